"""The life of one open port, from `connection_made` to `connection_lost`."""

import asyncio
import errno

from .._drivers.common.interface import Driver
from .._system.timers import Signal, clock_of, wait_shielded
from .._system.workers import completion
from .._types import errors
from .._types.capabilities import Support
from .._types.errors import LineError, PortClosedError, PortLostError, copy_error, line_error
from .callbacks import Callbacks
from .echo import Echo
from .lifecycle import Event, Lifecycle, State, Step
from .receiver import Receiver
from .rs485 import Rs485Sender
from .sender import Sender, Turn

_REFUSALS = (errno.ENOTTY, errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EPIPE)
_HURRY = 0.5  # Seconds of patience when the loop is shutting down, and the least for a release.
_closers: set[asyncio.Task[None]] = set()  # The loop holds tasks only weakly.


class Connection:
    """Joins a driver to a protocol, and takes the steps that the lifecycle asks for."""

    def __init__(
        self, driver: Driver, protocol: asyncio.BaseProtocol, transport: asyncio.Transport
    ) -> None:
        self.driver, self.loop, self._now = driver, driver.loop, clock_of(driver.loop)
        self._transport, self._announce = transport, True
        self.life = life = Lifecycle()
        self.callbacks = Callbacks(protocol, life, self.crashed)
        self.echo = Echo() if driver.settings.echo else None
        switched = driver.settings.rs485 and driver.capabilities.rs485 is Support.EMULATED
        sender = Rs485Sender if switched else Sender
        self.sender = sender(driver, life, self.callbacks, self, self.echo)
        self.receiver = Receiver(driver, life, self.callbacks, self, self.echo)
        self.changed = Signal(self.loop)
        self._unreported: LineError | None = None  # A loss of output that nobody has been told of.
        self._error: Exception | None = None  # For connection_lost.
        self._refusal: LineError = line_error(PortClosedError, driver.name, "the port is closed")
        self._unfinished: list[tuple[Turn, LineError]] = []
        self._last_drain: Turn | None = None
        driver.start(self)
        self.receiver.reroute()
        self.sender.pump()

    def start(self, announce: bool = True) -> None:
        """Without `announce`, another transport has already called `connection_made`."""
        self._announce = announce
        self._handle(Event.START)

    def is_closing(self) -> bool:
        return self.life.state.closing

    def take_unreported(self) -> LineError | None:
        error, self._unreported = self._unreported, None
        return error and copy_error(error)

    def was_lost(self) -> bool:
        return isinstance(self._refusal, PortLostError)

    def refusal(self) -> LineError:
        """Return the error for a call on a port that is closed or lost."""
        if self.was_lost():
            self._unreported = None
        return copy_error(self._refusal)

    def explain(self, error: OSError) -> LineError | None:
        """Return the error for an operation that failed, or None if the port has been lost."""
        if not self.life.state.stopped:
            try:
                if error.errno in (errno.ENODEV, errno.ENXIO) or isinstance(error, ConnectionError):
                    raise error
                self.driver.check_queue()  # EIO may be a hangup, or one USB request that failed.
            except OSError as proof:
                self.lost(proof)
        if self.life.state.stopped:
            return None
        if isinstance(error, LineError):
            return error
        kind = errors.UnsupportedError if error.errno in _REFUSALS else LineError
        reason = f"the device refused: {errors.describe(error)}"
        return line_error(kind, self.driver.name, reason, error)

    def writable(self) -> None:
        self.sender.pump()

    def break_received(self) -> None:
        self.receiver.break_received()

    def modem_changed(self) -> None:
        self.changed.wake()

    async def flush_input(self, quiet: float) -> None:
        self.receiver.set_discarding(True)
        try:
            if self.callbacks.reader:
                self.callbacks.reader.flush()
            self.callbacks.call("input_flushed")
            if not self.life.state.stopped:
                await self.driver.discard_input()
            start = self._now()
            while quiet and not self.life.state.stopped:
                left = max(start, self.receiver.last_discard) + quiet - self._now()
                if left <= 0:
                    break
                await self.changed.wait(left)
        finally:
            self.receiver.set_discarding(False)

    def lost(self, cause: BaseException) -> None:
        if self.life.state.stopped:
            return
        driver, line = self.driver, self.driver.line
        reason = f"the port was lost: {errors.describe(cause)}"
        if unsent := self.sender.outbox.size:
            reason += f"; at least {unsent} bytes were not sent"
        self._refusal = line_error(PortLostError, driver.name, reason, cause)
        if unsent or line.may_hold_output() or (line.undrained() and self._last_drain):
            self._unreported = self._refusal
        self._stop(copy_error(self._refusal))

    def crashed(self, error: Exception, callback: str) -> None:
        context = {"transport": self._transport, "protocol": self.callbacks.protocol}
        message = f"Fatal error: protocol.{callback}() call failed."
        self.loop.call_exception_handler({"message": message, "exception": error, **context})
        self._stop(error)

    def close(self) -> None:
        if not self.is_closing():
            # Reading goes on, for XON and for a peer that reads only once it has been heard.
            self.receiver.set_discarding(True)
            self._handle(Event.END if self.sender.is_drained() else Event.CLOSE)

    def abort(self) -> None:
        if not self.life.state.stopped:
            self.receiver.set_discarding(True)
            self._stop(None)

    async def wait_closed(self) -> None:
        while self.life.state is not State.CLOSED:
            await self.changed.wait()

    def _stop(self, error: Exception | None) -> None:
        if not self.life.state.stopped:
            self._error = error
            self._handle(Event.END)

    def _handle(self, event: Event) -> None:
        for step in self.life.handle(event):
            match step:
                case Step.ANNOUNCE:
                    if self._announce:
                        self.callbacks.call("connection_made", self._transport)
                    self.sender.check_water()
                    self.receiver.release()
                case Step.DRAIN:
                    self._add_last_drain(self.driver.settings.close_timeout)
                case Step.DISCARD:
                    self._discard()
                case Step.SHUT_DOWN:
                    self._start_closer()
                case Step.REPORT:
                    self._report()

    def _add_last_drain(self, patience: float) -> None:
        self._last_drain = self.sender.add_turn(lambda: self.driver.end_session(patience))

    def _unsent(self) -> int:
        try:
            return self.sender.unsent()
        except OSError:
            return 0

    def _discard(self) -> None:
        in_driver = self._unsent()
        for turn, count in self.sender.stop():
            failure = copy_error(self._refusal)
            if count + in_driver and isinstance(failure, PortClosedError):
                name, why = self.driver.name, "when the port was closed"
                failure = errors.discarded(name, count + in_driver, why, errors.AbortedError)
            self._unfinished.append((turn, failure))
        self.receiver.reroute()
        if self._last_drain:
            self.sender.withdraw(self._last_drain)

    def _report(self) -> None:
        self.callbacks.call("connection_lost", self._error)
        if self.callbacks.reader:
            self.callbacks.reader.defer_error()
        for turn, failure in self._unfinished:
            if not turn.done.done():
                turn.done.set_exception(failure)
                if self.was_lost():
                    self._unreported = None
        self._unfinished.clear()
        self.changed.wake()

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
        released = completion(driver.close(discard=driver.line.undrained() > 0))
        await wait_shielded(released, patience)
        if not released.done():
            errors.logger.warning("%s: the system is still closing the stalled port", driver.name)
        self.receiver.deliver_held()
        self._handle(Event.RELEASED)

    async def _send_the_rest(self, patience: float) -> None:
        """Wait for the last drain, for as long as bytes keep moving."""
        since, first = self._now(), True
        while self._last_drain and not self.life.state.stopped:
            done = self._last_drain.done
            if done.cancelled():  # asyncio.run has cancelled every task, and that drain's too.
                self._add_last_drain(_HURRY)
            elif done.done():
                if isinstance(failure := done.exception(), LineError):
                    self._unreported = failure
                self._stop(self._unreported)
            else:
                self._unsent()
                since = self._now() if self.sender.is_acting() or first else since
                if min(self.driver.line.still_for(), self._now() - since) > patience and not first:
                    self._give_up(patience)
                first = False
            step = min(patience / 8, 0.1) + 0.001
            if not self.life.state.stopped and await wait_shielded(self._last_drain.done, step):
                patience = min(patience, _HURRY)

    def _give_up(self, patience: float) -> None:
        self.sender.note_drained()
        count = self.sender.outbox.size + self._unsent()
        # With no count, either the chip holds the last bytes or only a break was waiting.
        if count or self.driver.line.undrained():
            why = f"at close, because nothing had left for {patience:g} s"
            self._unreported = errors.discarded(self.driver.name, count or 1, why)
        self._stop(self._unreported and copy_error(self._unreported))
