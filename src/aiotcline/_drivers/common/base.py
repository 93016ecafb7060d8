"""The part of the interface that every driver fills in the same way."""

import abc
import asyncio
from collections.abc import Callable

from ..._system.timers import Backoff, Signal, clock_of
from ..._system.workers import Lane, call_on_loop
from ..._types.capabilities import Capabilities, Support
from ..._types.settings import Settings
from . import pyserial_private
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
        self.lanes: list[Lane] = []

    @property
    def connected(self) -> bool:
        return hasattr(self, "events")

    def start(self, events: Events) -> None:
        """Also make the `serial` object's calls reach the layers above the driver."""
        self.events = events

        def reset_input() -> None:
            self.call_on_loop(self.purge_input) if self.needs_loop else self.purge_input()
            self.call_on_loop(events.input_was_reset)

        def flush() -> None:
            events.send_blocking()
            type(self.serial).flush(self.serial)

        pyserial_private.replace_steps(
            self.serial,
            close=events.close_blocking,  # Its own would free the descriptor under the transport.
            reset_input=reset_input,
            reset_output=events.discard_output,
            flush=flush,
        )

    @abc.abstractmethod
    def purge_input(self) -> None:
        """Drop received input for `serial.reset_input_buffer()`, which cannot await."""

    def new_lane(self) -> Lane:
        self.lanes.append(lane := Lane(self.settings.executor))
        return lane

    def leave_executor(self) -> None:
        for lane in self.lanes:
            lane.leave_executor()

    def deliver(self, data: bytes) -> None:
        try:
            self.sink.data_received(data)
        except (Exception, asyncio.CancelledError) as error:
            self.events.crashed(error, "data_received")

    async def drain(self) -> None:
        """Wait for the system's queue and for the clock. A driver adds what its device can tell."""
        backoff, line = Backoff(self.now), self.line
        self.check_queue()
        while (left := line.drain_delay()) or line.queued():
            # Never for long, so that a loss is seen.
            await self.changed.wait(min(left, 0.25) or backoff.delay(line.queued()))
            self.check_queue()

    def call_on_loop(self, callback: Callable[[], object]) -> None:
        call_on_loop(self.loop, callback)
