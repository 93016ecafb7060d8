"""The part of the interface that every driver fills in the same way."""

import asyncio
import threading
from collections.abc import Callable

from ..._system.timers import Backoff, Signal, clock_of
from ..._system.workers import post
from ..._types.capabilities import Capabilities, Support
from ..._types.settings import Settings
from .interface import Driver, Events, Sink
from .line_model import LineModel, Profile

IN_SOFTWARE = Capabilities(
    "",
    drain=Support.ESTIMATED,
    flush_output=Support.EMULATED,
    suspend_output=Support.EMULATED,
    suspend_input=Support.EMULATED,
    detect_break=Support.UNSUPPORTED,
)
"""Where to start from, for a driver whose device is out of direct reach."""


class BaseDriver(Driver):
    """Keeps the loop, the settings and the listeners. A new driver derives from this."""

    sink: Sink
    events: Events

    def __init__(self, loop: asyncio.AbstractEventLoop, name: str, settings: Settings) -> None:
        self.loop, self.name, self.settings = loop, name, settings
        self.now = clock_of(loop)
        self.line = LineModel(self.now, Profile(settings.char_time))
        self.changed = Signal(loop)  # Wakes whatever waits for the device.
        self._thread = threading.get_ident()

    @property
    def connected(self) -> bool:
        return hasattr(self, "events")

    def start(self, events: Events) -> None:
        self.events = events

    def deliver(self, data: bytes) -> None:
        try:
            self.sink.data_received(data)
        except Exception as error:
            self.events.crashed(error, "data_received")

    async def drain(self) -> None:
        """Wait for the system's queue and for the clock. A driver adds what its device can tell."""
        backoff, line = Backoff(self.now), self.line
        self.check_queue()
        while (left := line.drain_delay()) or line.queued():
            # Never for long, so that a loss is seen.
            await self.changed.wait(min(left, 0.25) or backoff.delay(line.queued()))
            self.check_queue()

    def serial_closed(self) -> None:
        """Stand in for `serial.close()`, which would free the descriptor under the transport."""
        if self.loop.is_closed():
            type(self.serial).close(self.serial)
        else:
            post(self.loop, self.events.close)

    def call_on_loop(self, callback: Callable[[], object]) -> None:
        if threading.get_ident() == self._thread:
            callback()
        else:
            post(self.loop, callback)
