"""The driver interface: all that the transport knows about a device.

A driver moves bytes and works the line, and knows nothing of order. Its plain methods never block.
Any of them may raise `OSError`, which the transport turns into the right `LineError`.
"""

import abc
import asyncio
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Protocol

from serial import SerialBase

from ..._system.timers import clock_of
from ..._system.workers import post
from ..._types.capabilities import Capabilities, Support
from ..._types.errors import UnsupportedError, line_error
from ..._types.settings import Levels, Settings
from ..._types.status import LineStatus, ModemLines
from ..._types.wire import Chunk
from .line_model import Pacer

IN_SOFTWARE = Capabilities(
    "",
    drain=Support.ESTIMATED,
    flush_output=Support.EMULATED,
    suspend_output=Support.EMULATED,
    suspend_input=Support.EMULATED,
    detect_break=Support.UNSUPPORTED,
)
"""Where to start from, for a driver whose device is out of direct reach."""


class Sink(Protocol):
    """Where input goes. When nothing stands between them, this is the user's protocol itself."""

    def data_received(self, data: bytes, /) -> None:
        """Take some input, never empty."""


class Events(Protocol):
    """What a driver tells the transport, always on the loop."""

    closing: bool

    def writable(self) -> None:
        """Output may move again, or the way to pace it has changed."""

    def break_received(self) -> None:
        """A break came, after all the input delivered so far."""

    def modem_changed(self) -> None:
        """A modem line has changed."""

    def lost(self, cause: BaseException) -> None:
        """The device has gone."""

    def crashed(self, error: Exception, where: str) -> None:
        """The protocol raised an exception."""

    def close(self) -> None:
        """The user closed the `serial` object."""

    async def wait_closed(self) -> None:
        """Return once the connection has ended."""


class Driver(abc.ABC):
    """One open device."""

    sink: Sink
    events: Events
    serial: SerialBase
    capabilities: Capabilities
    pacer: Pacer | None = None
    started = False
    sent = 0
    """How many bytes `write` has taken. The transport keeps the count."""
    drained = 0
    """What `sent` was when a drain last succeeded."""
    fifo_time = 0.0
    """How long `queued()` can stand still while bytes are leaving."""
    peer_stopped = False
    """The peer has sent XOFF, and the device will not act on it."""
    modem_poll: float | None = None
    """How often to look at the modem lines, if `events.modem_changed()` cannot be relied on."""

    def __init__(self, loop: asyncio.AbstractEventLoop, name: str, settings: Settings) -> None:
        self.loop = loop
        self._thread = threading.get_ident()
        self.now = clock_of(loop)
        self.name = name
        self.settings = settings

    def start(self, events: Events, sink: Sink) -> None:
        """Begin to report. Reading is off until `set_reading(True)`."""
        self.events, self.sink, self.started = events, sink, True

    @abc.abstractmethod
    def set_reading(self, on: bool) -> None:
        """Start or stop passing input to the sink. A bounded amount may still follow a stop."""

    @abc.abstractmethod
    def write(self, data: Chunk, /) -> int:
        """Take what fits, and return how much that was. `BlockingIOError` means none."""

    @abc.abstractmethod
    def set_writing(self, on: bool) -> None:
        """While on, call `events.writable()` whenever the queue has run low."""

    @abc.abstractmethod
    def queued(self) -> int:
        """Return how many of the bytes taken are known to be unsent. Raise if the line is gone."""

    def input_waiting(self) -> int:
        """Return how many received bytes have yet to reach the sink, as far as is known."""
        return 0

    def is_drained(self) -> bool:
        """Return True if it is certain, and cheap to tell, that `drain()` has nothing to do."""
        return False

    def may_hold_output(self) -> bool:
        """Guess, without asking the device, whether a loss now takes unsent bytes with it."""
        return bool(self.pacer and self.pacer.time_left())

    @abc.abstractmethod
    async def drain(self) -> None:
        """Return when the last byte taken has left the line."""

    async def hang_up(self, patience: float) -> None:  # noqa: B027
        """End the conversation after the last drain of a close, within `patience` seconds."""

    async def send_break(self, duration: float, mark_after: float) -> None:
        """Send a break on the drained line. However this ends, the break is over."""
        raise self.unsupported("send a break")

    def hold_output(self, on: bool) -> None:  # noqa: B027
        """Stop or restart the bytes already taken, where that is possible."""

    def send_flow(self, char: bytes) -> bool:
        """Send STOP or START past the queue. False asks for an ordinary write instead."""
        return False

    def discard_output(self) -> int:
        """Drop the bytes already taken, where that is possible. Return how many may be lost."""
        return 0

    @abc.abstractmethod
    async def discard_input(self) -> None:
        """Drop what has been received, or pass it to the sink, which is discarding."""

    async def configure(self, settings: Settings) -> None:
        """Apply new settings to the drained line, or raise and keep the old ones."""
        raise self.unsupported("change its settings")

    async def get_modem_lines(self) -> ModemLines:
        """Read the modem lines."""
        raise self.unsupported("read modem lines")

    async def set_modem_lines(self, levels: Levels) -> None:
        """Change DTR, RTS or both together."""
        raise self.unsupported("set modem lines")

    async def get_status(self) -> LineStatus:
        """Return the input queue and the error counts. The transport adds the rest."""
        return LineStatus(input_queue=self.input_waiting())

    @abc.abstractmethod
    def close(self, discard: bool) -> Future[None]:
        """Release the device, once no worker can touch it. `discard` says not to wait for it."""

    def close_by_hand(self) -> None:
        """Stand in for `serial.close()`, which would free the descriptor under the transport."""
        if self.loop.is_closed():
            type(self.serial).close(self.serial)
        else:
            post(self.loop, self.events.close)

    def on_the_loop(self, callback: Callable[[], object]) -> None:
        """Call back now, or soon if this is another thread, as a user of `serial` may be."""
        if threading.get_ident() == self._thread:
            callback()
        else:
            post(self.loop, callback)

    def extra_info(self, name: str) -> object:
        """Answer `get_extra_info`, with None for a name that means nothing here."""
        return self.serial if name == "serial" else None

    def deliver(self, data: bytes) -> None:
        """Pass input to the sink."""
        try:
            self.sink.data_received(data)
        except Exception as error:
            self.events.crashed(error, "data_received")

    def unsupported(self, action: str) -> UnsupportedError:
        """Build the error for something that this kind of port cannot do."""
        reason = f"this port ({self.capabilities.driver}) cannot {action}"
        return line_error(UnsupportedError, self.name, reason)


def refused(port: str, wanted: Settings, names: Iterable[str]) -> UnsupportedError:
    """Build the error for settings that a device would not take."""
    listing = ", ".join(f"{name}={getattr(wanted, name)!r}" for name in names)
    return line_error(UnsupportedError, port, f"the device refused {listing}")
