"""Takes input from the driver to the protocol."""

import asyncio
import functools
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from .._drivers.common.interface import Driver, Events
from .echo import Echo

_WATCH = 0.5  # While nothing reads the port, look this often to see whether it is still there.


class Owner(Events, Protocol):
    """What the receiver tells the connection."""

    def notify(self, callback: str) -> None:
        """Call the protocol."""

    def echo_mismatch(self, detail: str) -> None:
        """What came back is not what was sent."""


class Receiver:
    """The input side of a connection.

    In the common case it stands aside, and the driver calls the protocol itself. It steps in to
    discard, to remove an echo, to hold what arrives in a pause, and to fill a `BufferedProtocol`.
    """

    def __init__(self, driver: Driver, events: Owner, protocol: Any, echo: Echo | None) -> None:
        self._driver = driver
        self._events = events
        self._echo = echo
        self.protocol = protocol
        self.paused = False
        self.last_discard = 0.0
        self._started = self._stopped = False
        self._discarding = 0
        self._held: deque[bytes | Callable[[], None]] = deque()
        self._timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        """Begin, once the protocol has had `connection_made`."""
        self._started = True
        self._release()

    def set_protocol(self, protocol: Any) -> None:
        """Send later input to another protocol."""
        self.protocol = protocol
        self._route()

    def set_paused(self, on: bool) -> None:
        """Pause or resume. What was held follows on a later turn of the loop."""
        self.paused = on
        if self._held and not on:
            self._driver.loop.call_soon(self._release)
        self._route()

    def set_discarding(self, on: bool) -> None:
        """Start or stop reading input only to drop it. Calls nest."""
        self._discarding += 1 if on else -1
        if on:
            self._held.clear()
        self._route()

    def stop(self) -> None:
        """Stop reading for good."""
        self._started = False
        self._route()
        self._stopped = True

    def hand_over(self) -> None:
        """Deliver what is held even to a paused protocol, since the port is gone."""
        while self._held:
            self._deliver(self._held.popleft())

    def held(self) -> int:
        """Return how many bytes wait here."""
        return sum(len(item) for item in self._held if isinstance(item, bytes))

    def data_received(self, data: bytes) -> None:
        """Take input from the driver."""
        if self._echo:
            data, mismatch = self._echo.strip(data)
            if mismatch:
                self._accept(functools.partial(self._events.echo_mismatch, mismatch))
        if data:
            self._accept(data)

    def break_received(self) -> None:
        """Take a break from the driver, at its place in the input."""
        if not (self._echo and self._echo.strip_break()):
            self._accept(functools.partial(self._events.notify, "break_received"))

    def _accept(self, item: bytes | Callable[[], None]) -> None:
        if self._discarding:
            self.last_discard = self._driver.now()
        else:
            self._held.append(item)
            self._release()

    def _release(self) -> None:
        while self._held and self._started and not self.paused:
            self._deliver(self._held.popleft())
        self._route()

    def _deliver(self, item: bytes | Callable[[], None]) -> None:
        try:
            if callable(item):
                item()
            elif isinstance(self.protocol, asyncio.BufferedProtocol):
                self._fill(self.protocol, item)
            else:
                self.protocol.data_received(item)
        except Exception as error:
            self._held.clear()
            self._events.crashed(error, "data_received")

    def _fill(self, protocol: asyncio.BufferedProtocol, data: bytes) -> None:
        with memoryview(protocol.get_buffer(len(data))) as view, view.cast("B") as buffer:
            count = min(len(buffer), len(data))
            if not count:
                raise RuntimeError("get_buffer() returned an empty buffer")
            buffer[:count] = data[:count]
        if count < len(data):
            self._held.appendleft(data[count:])
        protocol.buffer_updated(count)

    def _route(self) -> None:
        if self._stopped:
            return
        flowing = self._started and not self.paused and not self._held
        plain = flowing and not (
            self._discarding or self._echo or isinstance(self.protocol, asyncio.BufferedProtocol)
        )
        self._driver.sink = self.protocol if plain else self
        reading = flowing or (self._started and self._discarding > 0)
        self._driver.set_reading(reading)
        if self._timer and (reading or not self._started):
            self._timer.cancel()
            self._timer = None
        elif self._started and not reading and not self._timer:
            self._timer = self._driver.loop.call_later(_WATCH, self._watch)

    def _watch(self) -> None:
        self._timer = None
        try:
            self._driver.queued()
        except OSError as error:
            self._events.lost(error)
        self._route()
