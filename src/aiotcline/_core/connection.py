"""The life of one open port, from `connection_made` to `connection_lost`."""

import asyncio
import errno
import logging
from typing import Any

from .._drivers.common.interface import Driver
from .._system.timers import Signal, outlast
from .._system.workers import completion
from .._types.capabilities import Support
from .._types.errors import (
    AbortedError,
    LineError,
    PortClosedError,
    PortLostError,
    UnsupportedError,
    describe,
    discarded,
    fresh,
    line_error,
)
from .asyncio_private import ReaderAccess
from .echo import Echo
from .receiver import Receiver
from .rs485 import Rs485Sender
from .sender import Sender, Turn

logger = logging.getLogger("aiotcline")

_REFUSALS = (errno.ENOTTY, errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EPIPE)
_HURRY = 0.5  # Seconds of patience when the loop is shutting down, and the least for a release.
_closers: set[asyncio.Task[None]] = set()  # The loop holds tasks only weakly.


class Connection:
    """Joins a driver to a protocol, and ends them both in the right order.

    It is open, then closing (what is queued still goes out), then stopped (the driver is being
    released), then closed. An abort or a loss skips the second state.
    """

    def __init__(self, driver: Driver, protocol: Any, transport: asyncio.Transport) -> None:
        self.driver = driver
        self.loop = driver.loop
        self.transport = transport
        self.echo = Echo() if driver.settings.echo else None
        self.echo_mismatches = 0
        switched = driver.settings.rs485 and driver.capabilities.rs485 is Support.EMULATED
        self.sender = (Rs485Sender if switched else Sender)(driver, self, self.echo)
        self.receiver = Receiver(driver, self, protocol, self.echo)
        self.reader = ReaderAccess.of(protocol)
        self.changed = Signal(self.loop)
        self.started = self.closing = self.stopped = self.closed = False
        self.unreported: LineError | None = None
        """A loss of output that no caller has been told of."""
        self._error: Exception | None = None  # For connection_lost.
        self._refusal: LineError = line_error(PortClosedError, driver.name, "the port is closed")
        self._orphans: list[tuple[Turn, LineError]] = []
        self._last: Turn | None = None
        driver.start(self, self.receiver)
        self.sender.pump()

    def start(self, announce: bool = True) -> None:
        """Call `connection_made` unless another transport has, and begin to read."""
        self.started = True
        if announce:
            self.notify("connection_made", self.transport)
        self.sender.check_water()
        self.receiver.start()

    def set_protocol(self, protocol: Any) -> None:
        """Switch to another protocol."""
        self.reader = ReaderAccess.of(protocol)
        self.receiver.set_protocol(protocol)

    def notify(self, callback: str, *args: object) -> None:
        """Call a method of the protocol, if it has one of that name and has been connected."""
        try:
            if self.started and (method := getattr(self.receiver.protocol, callback, None)):
                method(*args)
        except Exception as error:
            self.crashed(error, callback)

    def unread(self) -> int:
        """Return how many bytes wait in the stream above the protocol, if there is one."""
        if self.reader:
            return self.reader.buffered()
        count: int = getattr(self.receiver.protocol, "aiotcline_unread", 0)
        return count

    def was_lost(self) -> bool:
        """Return whether the port went away, as opposed to being open or closed by us."""
        return isinstance(self._refusal, PortLostError)

    def refusal(self) -> LineError:
        """Return the error for a call on a port that is closed or lost."""
        if self.was_lost():
            self.unreported = None
        return fresh(self._refusal)

    def explain(self, error: OSError) -> LineError | None:
        """Return the error for an operation that failed, or None if the port has been lost."""
        if not self.stopped:
            try:
                if error.errno in (errno.ENODEV, errno.ENXIO) or isinstance(error, ConnectionError):
                    raise error
                self.driver.queued()  # EIO may be a hangup, or only one USB request that failed.
            except OSError as proof:
                self.lost(proof)
        if self.stopped:
            return None
        if isinstance(error, LineError):
            return error
        kind = UnsupportedError if error.errno in _REFUSALS else LineError
        return line_error(kind, self.driver.name, f"the device refused: {describe(error)}", error)

    def writable(self) -> None:
        """Send more."""
        self.sender.pump()

    def break_received(self) -> None:
        """Pass a break on."""
        self.receiver.break_received()

    def modem_changed(self) -> None:
        """Wake whoever waits for a modem line."""
        self.changed.wake()

    def echo_mismatch(self, detail: str) -> None:
        """Count and report an echo that is not what was sent."""
        self.echo_mismatches += 1
        error = line_error(LineError, self.driver.name, f"echo mismatch: {detail}")
        if hasattr(self.receiver.protocol, "echo_mismatch"):
            self.notify("echo_mismatch", error)
        else:
            logger.warning("%s", error.strerror)

    def lost(self, cause: BaseException) -> None:
        """End the connection because the device has gone."""
        if self.stopped:
            return
        driver = self.driver
        reason = f"the port was lost: {describe(cause)}"
        if unsent := self.sender.outbox.size:
            reason += f"; at least {unsent} bytes were not sent"
        self._refusal = line_error(PortLostError, driver.name, reason, cause)
        if unsent or (driver.sent != driver.drained and (self._last or driver.may_hold_output())):
            self.unreported = self._refusal
        self._stop(fresh(self._refusal))

    def crashed(self, error: Exception, where: str) -> None:
        """Report an exception from the protocol, and end the connection with it."""
        context = {"transport": self.transport, "protocol": self.receiver.protocol}
        message = f"Fatal error: protocol.{where}() call failed."
        self.loop.call_exception_handler({"message": message, "exception": error, **context})
        if not self.stopped:
            self._stop(error)

    def close(self) -> None:
        """Send what is queued, and then end the connection."""
        if self.closing:
            return
        self.sender.refuse_writes()
        # Reading goes on, for XON and for a peer that will not read until it has been heard.
        self.receiver.set_discarding(True)
        try:
            if not self.sender.is_drained():
                self._add_last_turn(self.driver.settings.close_timeout)
        except OSError as error:
            self.lost(error)
        if self._last:
            self._begin_closing()
        else:
            self.abort()

    def abort(self) -> None:
        """Discard what is queued, and end the connection."""
        if not self.stopped:
            self.receiver.set_discarding(True)
            self._stop(None)

    async def wait_closed(self) -> None:
        """Return once `connection_lost` has run."""
        while not self.closed:
            await self.changed.wait()

    def _add_last_turn(self, patience: float) -> None:
        self._last = self.sender.add_turn(lambda: self.driver.hang_up(patience))

    def _unsent(self) -> int:
        try:
            return self.sender.unsent()
        except OSError:
            return 0

    def _stop(self, error: Exception | None) -> None:
        self.stopped, self._error = True, error
        in_driver = self._unsent()
        for turn, count in self.sender.stop():
            failure = fresh(self._refusal)
            if count + in_driver and isinstance(failure, PortClosedError):
                why = "when the port was closed"
                failure = discarded(self.driver.name, count + in_driver, why, AbortedError)
            self._orphans.append((turn, failure))
        self.receiver.stop()
        if self._last:
            self.sender.withdraw(self._last)
        self._begin_closing()

    def _begin_closing(self) -> None:
        if not self.closing:
            self.closing = True
            self._start_closer()

    def _start_closer(self, previous: asyncio.Task[None] | None = None) -> None:
        if previous:
            _closers.discard(previous)
            if not previous.cancelled():  # Cancelled before its first step, it did nothing.
                return
        task = self.loop.create_task(self._shut_down(), name="aiotcline close")
        _closers.add(task)
        task.add_done_callback(self._start_closer)

    async def _shut_down(self) -> None:
        """Finish closing. This ignores cancellation, so that `asyncio.run` waits for it."""
        driver = self.driver
        patience = max(driver.settings.close_timeout, _HURRY)
        try:
            await asyncio.sleep(0)  # An eager task would call the protocol from inside close().
        except asyncio.CancelledError:
            await self._send_the_rest(_HURRY)
        else:
            await self._send_the_rest(driver.settings.close_timeout)
        await self.sender.wind_down(patience)
        released = completion(driver.close(discard=driver.sent != driver.drained))
        await outlast(released, patience)
        if not released.done():
            logger.warning("%s: the system is still closing the stalled port", driver.name)
        self.receiver.hand_over()
        self.closed = True
        self.notify("connection_lost", self._error)
        if self.reader:
            self.reader.defer_error()
        for turn, failure in self._orphans:
            if not turn.done.done():
                turn.done.set_exception(failure)
                if self.was_lost():
                    self.unreported = None
        self._orphans.clear()
        self.changed.wake()

    async def _send_the_rest(self, patience: float) -> None:
        """Wait for the last drain, for as long as bytes keep moving."""
        driver, sender = self.driver, self.sender
        progress, since = None, driver.now()
        while self._last and not self.stopped:
            done = self._last.done
            if done.cancelled():  # asyncio.run has cancelled every task, and that drain's too.
                self._add_last_turn(_HURRY)
            elif done.done():
                if failure := done.exception():
                    self.unreported = failure if isinstance(failure, LineError) else None
                self._stop(self.unreported)
            elif (left := driver.sent - self._unsent()) != progress or sender.is_acting():
                progress, since = left, driver.now()
            elif driver.now() - since >= patience + driver.fifo_time:
                self._give_up(patience)
            if not self.stopped and await outlast(self._last.done, min(patience / 8, 0.1) + 0.001):
                patience = min(patience, _HURRY)

    def _give_up(self, patience: float) -> None:
        self.sender.note_drained()
        count = self.sender.outbox.size + self._unsent()
        # With no count, either the chip holds the last bytes or only a break was waiting.
        if count or self.driver.sent != self.driver.drained:
            why = f"at close, because nothing had left for {patience:g} s"
            self.unreported = discarded(self.driver.name, count or 1, why)
        self._stop(self.unreported and fresh(self.unreported))
