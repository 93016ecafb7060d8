"""Pacing, for devices that cannot stop or discard what they have been given."""

from ..._system.timers import Backoff, Clock, sleep
from ..._types.wire import FRAME

_WINDOW = 0.1  # Seconds of line time that the device may hold, if that is more than a frame.
_LEAD = 0.004  # A frame as long as the window goes this early, or the line would idle before it.
_LATE = 0.02  # Bytes still queued this long after they were due are held by flow control.


class Pacer:
    """Tracks how much a device still holds, and says how much more it may be given.

    If `timed`, the baud rate is real, and bytes cannot have left sooner than it allows, whatever
    the device says. `chip` is how many bytes the device may hide after a stall.
    """

    def __init__(self, now: Clock, char_time: float, *, timed: bool, chip: int = 0) -> None:
        self.timed = timed
        self._now = now
        self._char_time = char_time
        self._chip = chip
        self._backoff = Backoff(now)
        self._due = 0.0  # When all that was handed over can have left.
        self._held = 0  # The queue at which flow control was seen to stop the device.
        self._burst_start = 0.0
        self._burst = 0

    def retime(self, char_time: float) -> None:
        """Follow a change of baud rate. What is still to go may go at either rate."""
        left = max(0.0, self._due - self._now())
        self._due += left * max(0.0, char_time / self._char_time - 1)
        self._char_time = char_time

    def add(self, count: int) -> None:
        """Note that the device took `count` bytes."""
        if self.timed:
            self._due = max(self._due, self._now()) + count * self._char_time
        else:
            self._burst += count

    def time_left(self) -> float:
        """Return the seconds until the last byte can have left."""
        return max(0.0, self._due - self._now())

    def backlog(self, queued: int) -> int:
        """Return how many bytes have yet to leave, given how many the device owns up to."""
        now = self._now()
        if queued < self._held:  # The stall is over, and the chip's FIFO is full.
            self._due = max(self._due, now + (queued + self._chip) * self._char_time)
            self._held = 0
        elif self.timed and queued and now > self._due + _LATE:
            self._held = queued
        return max(queued, round(self.time_left() / self._char_time))

    def allow(self, queued: int, first_write: int) -> tuple[int, float]:
        """Return how many bytes may go now, or 0 and how long to wait before asking again."""
        window = self._window()
        backlog = self.backlog(queued)
        need = first_write if first_write <= FRAME else min(first_write, window // 2)
        lead = int(_LEAD / self._char_time) if self.timed else 0
        excess = backlog - max(window - need, min(lead, window // 2))
        if excess <= 0 and not self._held:
            self._backoff.reset()
            return max(need, window - backlog), 0.0
        estimate = min(excess * self._char_time, _WINDOW if self.timed else _LEAD)
        return 0, self._backoff.delay(backlog, estimate)

    async def wait(self) -> None:
        """Return when the last byte can have left."""
        while left := self.time_left():
            await sleep(left)

    def _window(self) -> int:
        # Where the baud rate is fiction, line time is measured: what was taken in the last 100 ms.
        if (now := self._now()) > self._burst_start + _WINDOW:
            self._burst_start, self._burst = now, 0
        return max(FRAME, int(_WINDOW / self._char_time), self._burst // 2)
