"""The protocol behind a `Port`: a bounded buffer of input, and each way to take from it."""

import asyncio
import weakref
from collections import deque

from .._system.timers import Signal
from .._types.errors import LineError


class ReadBuffer(asyncio.Protocol):
    """A `take_` method returns None, and consumes nothing, if it needs more input."""

    _transport: asyncio.ReadTransport

    def __init__(self, loop: asyncio.AbstractEventLoop, name: str, limit: int) -> None:
        self._name, self._limit = name, limit
        self._data = bytearray()
        # Small reads are sliced from a copy of the data's front, which is three times as fast.
        self._front, self._taken = b"", 0
        self._searched = b"", 0  # A separator, and how much of the data cannot begin with it.
        self._skipping = False  # The data begins with the rest of an over-long line.
        self._paused, self._received = False, 0
        self._breaks: deque[int] = deque(maxlen=1024)  # Each is the count of bytes before it.
        self._mismatch: LineError | None = None
        self.readable, self.writable = Signal(loop), Signal(loop)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.ReadTransport)
        self._transport = weakref.proxy(transport)  # So that a dropped `Port` is collected.

    def data_received(self, data: bytes) -> None:
        self._data += data
        self._received += len(data)
        self.readable.wake()
        if len(self._data) - self._taken > 2 * self._limit and not self._paused:
            self._paused, self._front = True, b""
            self._transport.pause_reading()

    def break_received(self) -> None:
        self._breaks.append(self._received)
        self.readable.wake()

    def echo_mismatch(self, error: LineError) -> None:
        self._mismatch, self._front = error, b""
        self.readable.wake()

    def input_flushed(self) -> None:
        self._breaks.clear()
        self._mismatch = None
        self._take(self.buffered())

    def resume_writing(self) -> None:
        self.writable.wake()

    def connection_lost(self, exc: Exception | None) -> None:
        self.readable.wake()
        self.writable.wake()

    def buffered(self) -> int:
        if self._front or self._taken:
            del self._data[: self._taken]
            self._front, self._taken, self._searched = b"", 0, (b"", 0)
        return len(self._data)

    def take_some(self, most: int) -> bytes | None:
        count = self.buffered()
        return self._take(most if most >= 0 else count) if count or not most else None

    def take_exactly(self, count: int) -> bytes | None:
        if (end := (start := self._taken) + count) < len(self._front):
            taken, self._taken = self._front[start:end], end
            return taken
        return self._take(count) if self.buffered() >= count else None

    def take_until(self, separator: bytes) -> bytes | None:
        size, (last, start) = self.buffered(), self._searched
        if (at := self._data.find(separator, start if last == separator else 0)) < 0:
            at = max(0, size - len(separator) + 1)  # The first place where it could yet begin.
            self._searched = bytes(separator), at
            if at <= self._limit:
                return None
        if at > self._limit:
            reason = f"no {bytes(separator)!r} within the limit of {self._limit} bytes"
            raise asyncio.LimitOverrunError(f"{self._name}: {reason}", at)
        return self._take(at + len(separator))

    def take_line(self) -> bytes | None:
        if end := self._front.find(b"\n", start := self._taken) + 1:
            self._taken = end
            return self._front[start:end]
        if not self._data:
            return None
        if self._skipping:
            end = self._data.find(b"\n") + 1
            self._take(end or len(self._data))
            self._front, self._skipping = b"", not end
        try:
            return self.take_until(b"\n")
        except asyncio.LimitOverrunError as error:
            self._skipping = True
            raise ValueError(f"{error}: the line is too long") from None

    def take_break(self) -> int | None:
        """Take the oldest break, and return how many unread bytes came before it."""
        if not self._breaks:
            return None
        return max(0, self._breaks.popleft() - self._received + self.buffered())

    def need_more(self) -> None:
        """Let input come, even past the limit, since a reader cannot go on without it."""
        self._raise_mismatch()
        self._resume()

    def _take(self, count: int) -> bytes:
        if self._mismatch:
            self._raise_mismatch()
        taken = bytes(self._data[:count])
        del self._data[:count]
        self._skipping, self._searched = False, (b"", 0)
        if self._paused and len(self._data) <= self._limit:
            self._resume()
        if self._data and not self._paused:
            self._front = bytes(self._data[: min(self._limit, 1024)])
        return taken

    def _resume(self) -> None:
        if self._paused:
            self._paused = False
            self._transport.resume_reading()

    def _raise_mismatch(self) -> None:
        """Report a bad echo, once, before anything that followed it can be taken for a reply."""
        error, self._mismatch = self._mismatch, None
        if error:
            raise error
