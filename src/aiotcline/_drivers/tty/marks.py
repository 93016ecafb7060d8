"""Decodes the input of a terminal with PARMRK set. Nothing here does I/O."""

import re

# FF FF is a real FF, FF 00 x is an x with a parity or framing error, and FF 00 00 is a break. A USB
# driver flags a whole packet for one error, so there FF 00 00 may also be a NUL of such a packet.
_MARK = re.compile(rb"\xff(?:(\xff)|\x00(.)|(\x00?\Z))", re.DOTALL)


class Marks:
    """Splits input into data and breaks, however the reads cut it."""

    def __init__(self, unmarked: int = 0, breaks: int = 0) -> None:
        self._unmarked = unmarked  # So many bytes were queued before PARMRK was set.
        self._breaks = breaks  # How much of the driver's count of breaks has been accounted for.
        self._partial = b""

    def feed(self, data: bytes, counted: int | None = None) -> list[bytes | None]:
        """Return runs of data, perhaps empty, with None for each break between them.

        `counted` is the driver's total of breaks, if a flagged NUL can look like one.
        """
        run = bytearray(data[: self._unmarked])
        self._unmarked -= len(run)
        data, self._partial = self._partial + data[len(run) :], b""
        marks = list(_MARK.finditer(data))
        breaks = {mark.start() for mark in marks if mark[2] == b"\0"}
        if counted is not None:
            breaks = set(_likeliest_first(marks)[: max(0, counted - self._breaks)])
            self._breaks += len(breaks)
        pieces: list[bytes | None] = []
        position = 0
        for mark in marks:
            run += data[position : mark.start()]
            position = mark.end()
            if mark[3] is not None:
                self._partial = mark[0]
            elif mark.start() in breaks:
                pieces += [bytes(run), None]
                run.clear()
            else:
                run += mark[1] or mark[2]
        return [*pieces, bytes(run) + data[position:]]


def _likeliest_first(marks: list[re.Match[bytes]]) -> list[int]:
    """Rank the marks that may be breaks. One ends its packet, so no flagged byte follows it."""
    flagged = {mark.start() for mark in marks if mark[2] is not None}
    nuls = [mark for mark in reversed(marks) if mark[2] == b"\0"]
    return [mark.start() for mark in sorted(nuls, key=lambda mark: mark.end() in flagged)]
