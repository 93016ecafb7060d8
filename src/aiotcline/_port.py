"""A serial port as a stream."""

import asyncio
from collections import deque
from types import TracebackType
from typing import Self

from ._control import LineControl
from ._core.connection import Connection
from ._system.timers import Signal
from ._transport import SerialTransport
from ._types.errors import LineError, fresh


class Stream(asyncio.Protocol):
    """The protocol behind a `Port`: a bounded buffer of input, and the signals to wait on."""

    transport: SerialTransport

    def __init__(self, loop: asyncio.AbstractEventLoop, limit: int) -> None:
        self.buffer = bytearray()
        self.limit = limit
        self.skipping = False  # The buffer begins with the rest of an over-long line.
        self.paused = False
        self.received = 0
        self.breaks: deque[int] = deque(maxlen=1024)  # Each is the count of bytes before it.
        self.mismatch: LineError | None = None
        self.readable = Signal(loop)
        self.writable = Signal(loop)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, SerialTransport)
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        self.buffer += data
        self.received += len(data)
        self.readable.wake()
        if len(self.buffer) > 2 * self.limit and not self.paused:
            self.set_paused(True)

    @property
    def aiotcline_unread(self) -> int:
        """For `get_status`."""
        return len(self.buffer)

    def break_received(self) -> None:
        self.breaks.append(self.received)
        self.readable.wake()

    def echo_mismatch(self, error: LineError) -> None:
        self.mismatch = error
        self.readable.wake()

    def raise_mismatch(self) -> None:
        """Report a bad echo, once, before anything that followed it can be taken for a reply."""
        error, self.mismatch = self.mismatch, None
        if error:
            raise error

    def input_flushed(self) -> None:
        self.breaks.clear()
        self.mismatch = None
        self.take(len(self.buffer))

    def resume_writing(self) -> None:
        self.writable.wake()

    def connection_lost(self, exc: Exception | None) -> None:
        self.readable.wake()
        self.writable.wake()

    def set_paused(self, on: bool) -> None:
        """Stop or restart the input."""
        self.paused = on
        if on:
            self.transport.pause_reading()
        else:
            self.transport.resume_reading()

    def take(self, count: int) -> bytes:
        """Remove and return up to `count` bytes."""
        if self.mismatch:
            self.raise_mismatch()
        buffer = self.buffer
        data = bytes(buffer[:count])
        del buffer[:count]
        self.skipping = False
        if self.paused and len(buffer) <= self.limit:
            self.set_paused(False)
        return data


class Port(LineControl):
    """An open serial port, made by `open_port`.

    A read that is cancelled or fails consumes nothing. Once the port is closed or lost, what was
    received can still be read; a read that needs more raises `PortClosedError` or `PortLostError`.
    With `echo=True`, the first read after a wrong echo raises `LineError`.
    """

    def __init__(self, transport: SerialTransport, stream: Stream) -> None:
        self._transport = transport
        self._stream = stream
        self._connection: Connection = transport._connection

    def __repr__(self) -> str:
        return repr(self._transport).replace("SerialTransport", "Port", 1)

    @property
    def transport(self) -> SerialTransport:
        """The transport under this port."""
        return self._transport

    async def read(self, n: int = -1) -> bytes:
        """Wait for input, then return up to `n` bytes, or all that have come if `n` is negative."""
        stream = self._stream
        while n and not stream.buffer:
            await self._more()
        return stream.take(n if n >= 0 else len(stream.buffer))

    async def readexactly(self, n: int) -> bytes:
        """Return exactly `n` bytes. Raises `ValueError` if `n` is negative."""
        stream = self._stream
        buffer = stream.buffer
        while len(buffer) < n:
            await self._more()
        if n < 0:
            raise ValueError(f"cannot read {n} bytes")
        if stream.paused or stream.mismatch or stream.skipping:
            return stream.take(n)
        data = bytes(buffer[:n])  # This is the rest of take(), spelled out to save a call.
        del buffer[:n]
        return data

    async def readuntil(self, separator: bytes = b"\n") -> bytes:
        """Return the input up to and including `separator`.

        Raises `asyncio.LimitOverrunError`, and leaves the input to be read another way, if more
        than `limit` bytes come first. Raises `ValueError` if the separator is empty.
        """
        if not separator:
            raise ValueError("the separator must not be empty")
        stream = self._stream
        while (at := stream.buffer.find(separator)) < 0:
            if len(stream.buffer) >= stream.limit + len(separator):
                at = len(stream.buffer) - len(separator) + 1
                break
            await self._more()
        if at > stream.limit:
            reason = f"no {bytes(separator)!r} within the limit of {stream.limit} bytes"
            raise asyncio.LimitOverrunError(f"{self._connection.driver.name}: {reason}", at)
        return stream.take(at + len(separator))

    async def readline(self) -> bytes:
        """Return one line, with its `b"\\n"`.

        Raises `ValueError` for a line longer than `limit` bytes. The next call skips the rest of
        that line; until then `read()` can have it.
        """
        stream = self._stream
        while stream.skipping:
            if (at := stream.buffer.find(b"\n")) >= 0:
                stream.take(at + 1)
            else:
                stream.take(len(stream.buffer))
                stream.skipping = True  # Taking clears it, but the line has not ended.
                await self._more()
        if 0 <= (at := stream.buffer.find(b"\n")) <= stream.limit:
            return stream.take(at + 1)
        try:
            return await self.readuntil()
        except asyncio.LimitOverrunError as error:
            stream.skipping = True
            raise ValueError(f"{error}: the line is too long") from None

    async def wait_break(self) -> int:
        """Wait for a break, and return how many unread bytes came before it. It consumes none.

        Each break since the last input flush, up to the latest 1,024, ends one call. None is seen
        while a full buffer has paused reading. Raises `UnsupportedError` unless the port was opened
        with `detect_break=True`.
        """
        connection, stream = self._connection, self._stream
        if not connection.driver.settings.detect_break:
            raise connection.driver.unsupported("report breaks without detect_break=True")
        while not stream.breaks:
            if connection.closed:
                raise connection.refusal()
            await stream.readable.wait()
        return max(0, stream.breaks.popleft() - stream.received + len(stream.buffer))

    async def write(self, data: bytes | bytearray | memoryview) -> None:
        """Queue bytes in order, then wait while the buffer is over its high water mark.

        Cancelling ends only the wait; `drain()` tells when the bytes have left. Raises `TypeError`
        for anything that is not bytes-like, and `PortClosedError` or `PortLostError`.
        """
        connection = self._connection
        if connection.closing:
            raise connection.refusal()
        sender = connection.sender
        sender.write(data)
        while sender.protocol_paused and not connection.closed:
            await self._stream.writable.wait()
            if not sender.protocol_paused:
                return
        if connection.stopped:
            raise connection.refusal()

    async def close(self) -> None:
        """Send what is queued, and release the device. Cancelling ends only the wait.

        Raises `OutputDiscardedError` if nothing left for `close_timeout` seconds, and
        `PortLostError` if a loss took output with it and no other call has said so.
        """
        connection = self._connection
        connection.close()
        await self.wait_closed()
        if error := connection.unreported:
            connection.unreported = None
            raise fresh(error)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """Close. Cancellation and Ctrl-C ask for a prompt end, so they abort instead."""
        if isinstance(error, asyncio.CancelledError | KeyboardInterrupt):
            self._connection.abort()
        try:
            await self.close()
        except asyncio.CancelledError:
            self._connection.abort()
            raise
        except OSError as failure:
            if error is None:
                raise
            error.add_note(f"Closing the port also failed: {failure}")

    async def _more(self) -> None:
        if self._stream.mismatch:
            self._stream.raise_mismatch()
        if self._connection.closed:
            raise self._connection.refusal()
        if self._stream.paused:
            self._stream.set_paused(False)
        await self._stream.readable.wait()
