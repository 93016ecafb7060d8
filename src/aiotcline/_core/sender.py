"""Moves the outbox into the driver, and runs each in-order operation when its turn comes."""

import asyncio
import contextlib
import dataclasses
import functools
from collections.abc import Awaitable, Callable
from typing import Protocol

from .._drivers.common.interface import Driver
from .._system.timers import outlast
from .._types.errors import LineError, discarded
from .._types.wire import FRAME, Chunk
from .echo import Echo
from .outbox import Outbox

_MOST = 256 * 1024  # One write to the driver is cut to this, so that other ports get their turn.
_HIGH_WATER = 64 * 1024

Action = Callable[[], Awaitable[None]]


@dataclasses.dataclass(eq=False, slots=True)
class Turn:
    """An in-order operation: a drain, and then perhaps an action on the idle line."""

    done: asyncio.Future[None]
    action: Action | None = None
    transmits: bool = False
    """It waits while output is suspended."""
    acting: bool = False


class Owner(Protocol):
    """What the sender tells the connection."""

    started: bool

    def lost(self, cause: BaseException) -> None:
        """A write found the device gone."""

    def explain(self, error: OSError) -> LineError | None:
        """An operation failed. Return its error, or None if the port has been lost."""

    def notify(self, callback: str) -> None:
        """Call the protocol."""


class Sender:
    """The output side of a connection."""

    def __init__(self, driver: Driver, owner: Owner, echo: Echo | None) -> None:
        self._echo = echo
        self._driver = driver
        self._owner = owner
        self._loop = driver.loop
        self.outbox: Outbox[Turn] = Outbox()
        self.low_water, self.high_water = _HIGH_WATER // 4, _HIGH_WATER
        self.protocol_paused = False
        self.task: asyncio.Task[None] | None = None
        self._turn: Turn | None = None  # The one that the task is running.
        self._timer: asyncio.TimerHandle | None = None
        self._flow: list[bytes] = []  # STOP and START, not yet offered to the driver,
        self._urgent = b""  # and those that it left to an ordinary write.
        self._suspended = False
        self._accepting = True
        self._stopped = False
        self._plain = not echo  # Nothing here needs to see each write.
        self._direct = False  # A write can go straight to the driver.
        self._waiting = False  # Something will call pump(), so a write need only be queued.

    def write(self, data: bytes | bytearray | memoryview) -> None:
        """Send bytes, or queue them behind whatever is waiting."""
        if type(data) is not bytes:
            data = snapshot(data)
        if self._direct:
            driver = self._driver
            try:
                count = driver.write(data)
            except OSError:
                count = 0  # pump() tries again, and deals with the error.
            driver.sent += count
            if count == len(data):
                return
            data = memoryview(data)[count:]
        elif not (data and self._accepting):
            return
        self.outbox.append(data)
        if not self._waiting:
            self.pump()
        elif not self.protocol_paused and self.outbox.size > self.high_water:
            self.check_water()

    def inherit(self, chunks: list[bytes], low: int, high: int, paused: bool) -> None:
        """Carry on from another transport's write buffer."""
        for chunk in filter(None, chunks):
            self.outbox.append(chunk)
        self.low_water, self.high_water, self.protocol_paused = low, high, paused
        self.pump()

    def is_drained(self) -> bool:
        """Return True if it is certain that a drain has nothing to wait for."""
        if self._waiting or not self._driver.is_drained():
            return False
        self._driver.drained = self._driver.sent
        return True

    def note_drained(self) -> None:
        """Record that what the driver took has left, if that is so, whatever waits here."""
        with contextlib.suppress(OSError):
            if self._driver.is_drained():
                self._driver.drained = self._driver.sent

    def add_turn(self, action: Action | None = None, *, transmits: bool = False) -> Turn:
        """Queue an in-order operation. Whoever stops waiting for it must withdraw it."""
        turn = Turn(self._loop.create_future(), action, transmits)
        if not self.outbox.size:
            self.note_drained()  # So that a flush does not blame it for bytes long gone.
        self.outbox.add_turn(turn)
        if not self._waiting:
            self.pump()
        return turn

    def withdraw(self, turn: Turn) -> None:
        """Give up a turn. One that has begun holds the line until it has cleaned up."""
        if turn.done.done() and not turn.done.cancelled():
            turn.done.exception()  # A caller that was cancelled just then has not seen it.
            return
        turn.done.cancel()
        self._remove(turn)
        self.pump()

    def set_suspended(self, on: bool) -> None:
        """Stop or restart transmission."""
        self._driver.hold_output(on)
        self._suspended = on
        self.pump()

    def send_flow(self, char: bytes) -> None:
        """Send STOP or START ahead of the queue."""
        self._flow.append(char)
        self.pump()

    def unsent(self) -> int:
        """Return how many of the bytes that the driver took have yet to leave."""
        driver = self._driver
        queued = driver.queued()
        if driver.pacer:
            queued = driver.pacer.backlog(queued)
        return min(queued, driver.sent - driver.drained)  # cdc-acm overcounts.

    def is_acting(self) -> bool:
        """Whether a break or a change of settings has the line."""
        return self._turn is not None and self._turn.acting

    def discard(self) -> None:
        """Drop all unsent output, and fail the operations that were waiting for any of it."""
        in_driver = self._driver.discard_output()
        if self._echo:
            self._echo.retract(in_driver)
        for turn, count in self.outbox.discard():
            if count + in_driver and not turn.acting:
                _settle(turn, discarded(self._driver.name, count + in_driver, "by a flush"))
                self._remove(turn)
        self.pump()

    def refuse_writes(self) -> None:
        """Ignore later writes, as a closing transport must."""
        self._accepting = self._direct = False

    def stop(self) -> list[tuple[Turn, int]]:
        """Stop for good. Return the unfinished turns, each with the bytes lost ahead of it."""
        self._stopped = self._waiting = True
        self.refuse_writes()
        self._wait_for(None)
        if self.task:
            self.task.cancel()
        return self.outbox.discard()

    async def wind_down(self, patience: float) -> None:
        """After `stop()`, wait for the line to be left idle. This ignores cancellation."""
        if self.task:
            await outlast(self.task, patience)

    def check_water(self) -> None:
        """Pause or resume the protocol, if the buffer has crossed a water mark."""
        size = self.outbox.size
        crossed = size <= self.low_water if self.protocol_paused else size > self.high_water
        if crossed and self._owner.started:
            self.protocol_paused = not self.protocol_paused
            self._owner.notify("pause_writing" if self.protocol_paused else "resume_writing")

    def pump(self) -> None:
        """Do whatever can be done now, and arrange to be called when more can."""
        if self._stopped:
            return
        try:
            self._wait_for(self._advance())
        except OSError as error:
            self._owner.lost(error)
            return
        outbox = self.outbox
        self._waiting = bool(outbox.size or self.task or self._urgent or outbox.first_turn())
        self._direct = (self._accepting and self._plain) and not (
            self._waiting or self._suspended or self._driver.pacer or self._driver.peer_stopped
        )
        if outbox.size <= self.low_water or not self.protocol_paused:  # Saves a call in bulk.
            self.check_water()

    def _advance(self) -> float | None:
        """Return what to wait for: a delay, 0 for room in the driver, or None for neither."""
        if self._turn and self._turn.acting:  # is_acting(), spelled out to save a call.
            return None  # Even STOP would be lost in a break.
        if self._clear_to_send():
            if (self._flow or self._urgent) and not self._send_flow():
                return 0
            if not self.task and self._has_data() and (wait := self._send_data()) is not None:
                return wait
        if not self.task and (turn := self._next_turn()):
            self._turn = turn
            self.task = self._loop.create_task(self._run(turn), name="aiotcline turn")
            self.task.add_done_callback(functools.partial(self._turn_ended, turn))
        return None

    def _clear_to_send(self) -> bool:
        return True

    def _has_data(self) -> bool:
        return not (self._suspended or self._driver.peer_stopped) and self.outbox.ready() > 0

    def _next_turn(self) -> Turn | None:
        turn = None if self.outbox.ready() else self.outbox.first_turn()
        return None if turn and turn.transmits and self._suspended else turn

    def _send_flow(self) -> bool:
        while self._flow:
            char = self._flow.pop(0)
            # The last one decides what the peer does, so older ones need not pile up.
            self._urgent = b"" if self._driver.send_flow(char) else self._urgent[-15:] + char
        if self._urgent:
            self._urgent = self._urgent[self._hand_over(self._urgent) :]
        return not self._urgent

    def _send_data(self) -> float | None:
        room = _MOST
        if pacer := self._driver.pacer:
            queued = self._driver.queued()
            room, delay = pacer.allow(queued, self.outbox.first_write())
            if not room:  # The driver calls back once its queue is shorter than a frame.
                return 0 if queued >= FRAME and not pacer.timed else delay
        self.outbox.consume(self._hand_over(self.outbox.peek(room)))
        return 0 if self.outbox.ready() else None

    def _hand_over(self, data: Chunk) -> int:
        driver = self._driver
        unread = driver.input_waiting() if self._echo else 0
        try:
            count = driver.write(data)
        except BlockingIOError:
            return 0
        driver.sent += count
        if driver.pacer:
            driver.pacer.add(count)
        if self._echo:
            self._echo.expect(data[:count], unread)
        return count

    def _wait_for(self, wait: float | None) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_later(wait, self.pump) if wait else None
        self._driver.set_writing(wait == 0)

    async def _run(self, turn: Turn) -> None:
        driver = self._driver
        try:
            sent = None
            while sent != driver.sent:  # A STOP may have gone out meanwhile.
                sent = driver.sent
                await driver.drain()
            driver.drained = sent
            if turn.transmits and self._suspended:
                return  # Suspended during the drain: the turn stays first, and runs again.
            if turn.action and not turn.done.done():
                turn.acting = True
                await turn.action()
        except OSError as error:
            if failure := self._owner.explain(error):
                _settle(turn, failure)
        except Exception as error:
            _settle(turn, error)
        else:
            _settle(turn, None)

    def _turn_ended(self, turn: Turn, task: asyncio.Task[None]) -> None:
        self.task = self._turn = None
        if task.cancelled() and not self._stopped:
            turn.done.cancel()
        if turn.done.done():
            self.outbox.remove_turn(turn)
        self.pump()

    def _remove(self, turn: Turn) -> None:
        self.outbox.remove_turn(turn)
        if self.task and turn is self._turn:
            self.task.cancel()


def snapshot(data: bytes | bytearray | memoryview) -> bytes:
    """Copy a buffer, which its owner may change as soon as `write` returns."""
    try:
        return bytes(memoryview(data))
    except TypeError:
        hint = "; encode it first" if isinstance(data, str) else ""
        raise TypeError(f"data must be bytes-like, not {type(data).__name__}{hint}") from None


def _settle(turn: Turn, error: BaseException | None) -> None:
    if turn.done.done():
        return
    if error:
        turn.done.set_exception(error)
    else:
        turn.done.set_result(None)
