"""The Telnet framing under RFC 2217. Nothing here does I/O."""

import re
from typing import NamedTuple

SE, SB, WILL, WONT, DO, DONT, IAC = 240, 250, 251, 252, 253, 254, 255
BINARY, SUPPRESS_GO_AHEAD, TIMING_MARK, COM_PORT = 0, 3, 6, 44

LIMIT = 1024
"""The most bytes in one subnegotiation. RFC 2217's longest, a signature, is a line of text."""


class Negotiation(NamedTuple):
    """WILL, WONT, DO or DONT."""

    verb: int
    option: int


class Subnegotiation(NamedTuple):
    """What stood between SB and SE, beginning with the option."""

    payload: bytes


class Violation(NamedTuple):
    """The stream is not Telnet that we accept. Nothing follows this."""

    reason: str


Item = bytes | Negotiation | Subnegotiation | Violation


def escape(data: bytes) -> bytes:
    return data.replace(b"\xff", b"\xff\xff")


def negotiation(verb: int, option: int) -> bytes:
    return bytes([IAC, verb, option])


def subnegotiation(payload: bytes) -> bytes:
    return bytes([IAC, SB]) + escape(payload) + bytes([IAC, SE])


class Decoder:
    """Splits a stream into items, however the reads cut it."""

    def __init__(self) -> None:
        self._partial = b""  # The start of a command.
        self._payload: bytearray | None = None
        self._broken = False

    def feed(self, data: bytes) -> list[Item]:
        """Return the items that this completes."""
        data, self._partial = self._partial + data, b""
        items: list[Item] = []
        run, at = bytearray(), 0

        def emit(item: Item | None) -> None:
            items.extend(filter(None, [bytes(run), item]))
            run.clear()

        while at < len(data) and not self._broken:
            target = run if self._payload is None else self._payload
            if data[at] != IAC:
                end = found if (found := data.find(IAC, at)) >= 0 else len(data)
                target += data[at:end]
                at = end
            elif at + 1 == len(data) or (WILL <= data[at + 1] <= DONT and at + 2 == len(data)):
                self._partial = data[at:]
                break
            else:
                command, at = data[at + 1], at + 2
                if command == IAC:
                    target.append(IAC)
                elif command >= WILL:
                    emit(Negotiation(command, data[at]))
                    at += 1
                elif command == SB:
                    self._payload = bytearray()
                elif command == SE and self._payload is not None:
                    emit(Subnegotiation(bytes(self._payload)))
                    self._payload = None
            if self._payload and len(self._payload) > LIMIT:
                emit(Violation(f"a Telnet subnegotiation is longer than {LIMIT} bytes"))
                self._broken, self._payload = True, None
        emit(None)
        return items


class Options:
    """Agrees to a binary stream with RFC 2217 and refuses the rest, by RFC 1143's rules.

    Each option has two directions, named by the verb with which we agree: WILL for ours, and DO.
    """

    def __init__(self) -> None:
        wanted = BINARY, SUPPRESS_GO_AHEAD
        asked = [(WILL, COM_PORT), *((verb, option) for option in wanted for verb in (WILL, DO))]
        self.greeting = b"".join(negotiation(*each) for each in asked)
        self._asked, self._on = set(asked), set[tuple[int, int]]()
        self._after_cr = False

    def answer(self, heard: Negotiation) -> bytes:
        """Return the reply. Only a request for a change gets one, so there can be no loop."""
        yes, no = (DO, DONT) if heard.verb in (WILL, WONT) else (WILL, WONT)
        key, wanted = (yes, heard.option), heard.verb in (WILL, DO)
        on = wanted and heard.option in (BINARY, SUPPRESS_GO_AHEAD, COM_PORT)
        silent = key in self._asked or wanted == (key in self._on)
        self._asked.discard(key)
        self._on.add(key) if on else self._on.discard(key)
        return b"" if silent else negotiation(yes if on else no, heard.option)

    def encode(self, data: bytes) -> bytes:
        return escape(re.sub(rb"\r(?!\n)", b"\r\0", data) if self._is_text(WILL) else data)

    def decode(self, data: bytes) -> bytes:
        if not self._is_text(DO):
            return data
        start, self._after_cr = self._after_cr and data[0] == 0, data.endswith(b"\r")
        return data[start:].replace(b"\r\0", b"\r")

    def _is_text(self, direction: int) -> bool:
        """With BINARY refused, NUL follows a bare CR. A server that ignores a request is raw."""
        answered = not self._asked & {(WILL, BINARY), (DO, BINARY)}
        return answered and (direction, BINARY) not in self._on
