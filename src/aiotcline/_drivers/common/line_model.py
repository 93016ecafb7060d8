"""What has become of the bytes that a driver took. Nothing here does I/O.

They pass through the system's queue, which can be counted, then a chip's FIFO, which cannot, and
then the wire. The driver reports each write and each count. From those and the clock, the model
says how many may still be unsent, when the last can have left, whether they are moving, and so how
many more a paced device may be given.
"""

import dataclasses

from ..._system.timers import Backoff, Clock
from ..._types.wire import FRAME

_WINDOW = 0.1  # Seconds of line time that a paced device may hold, if that is more than a frame.
_LEAD = 0.004  # A frame as long as the window goes this early, or the line would idle before it.
_LATE = 0.02  # Bytes still queued this long after they were due are held by flow control.


@dataclasses.dataclass(frozen=True, slots=True)
class Profile:
    """How a device treats output, at its present settings."""

    char_time: float
    real_baud: bool = False  # Bytes take as long as the baud rate says.
    timed: bool = False
    """The device may report bytes as sent too soon, so the clock has the last word."""
    paced: bool = False
    """It cannot stop or discard what it has been given, so it is given a little at a time."""
    fifo: int = 0
    """How many bytes it may hold outside the system's queue."""
    can_stall: bool = False  # Flow control or a suspend may hold bytes in it.

    @classmethod
    def by_clock(cls, char_time: float, paced: bool) -> "Profile":
        return cls(char_time, real_baud=paced, timed=paced, paced=paced)


class LineModel:
    """The output of one device, from the driver's `write` to the last stop bit."""

    def __init__(self, now: Clock, profile: Profile) -> None:
        self.profile, self.now = profile, now
        self.written = 0
        """How many bytes the driver has taken."""
        self.drained = 0
        """What `written` was when a drain last succeeded."""
        self._dequeued = 0  # How many had left the system's queue at the last count.
        self._idle_at = -1  # What `written` was when the device last vouched for an idle line.
        self._due = 0.0  # When the last byte can have left.
        self._stalled_at = 0  # The queue at which flow control was seen to stop the device.
        self._departed, self._moved = -1, 0.0
        self._burst_start, self._before_burst = 0.0, 0
        self._backoff = Backoff(now)

    def set_profile(self, profile: Profile) -> None:
        self._due += self.wire_time() * max(0.0, profile.char_time / self.profile.char_time - 1)
        self.profile = profile

    def add(self, count: int) -> None:
        self.written += count
        if self.profile.real_baud:
            self._due = max(self._due, self.now()) + count * self.profile.char_time

    def observe(self, queued: int, idle: bool = False) -> None:
        self._dequeued = self.written - queued
        self._idle_at = self.written if idle else -1
        if (profile := self.profile).timed:
            now = self.now()
            if queued < self._stalled_at:  # The stall is over, and the chip's FIFO is full.
                self._due = max(self._due, now + (queued + profile.fifo) * profile.char_time)
                self._stalled_at = 0
            elif queued and now > self._due + _LATE:
                self._stalled_at = queued

    def mark_drained(self) -> None:
        self.drained = self.written

    def is_idle(self) -> bool:
        return self._idle_at == self.written

    def undrained(self) -> int:
        return self.written - self.drained

    def queued(self) -> int:
        """Return the system's queue at the last count, plus what has been written since."""
        return self.written - self._dequeued

    def unsent(self) -> int:
        return min(self._backlog(), self.undrained())  # cdc-acm overcounts.

    def limit_unsent(self, most: int) -> None:
        self._due = min(self._due, self.now() + most * self.profile.char_time)

    def wire_time(self) -> float:
        """Return the seconds until the last byte can have left."""
        return max(0.0, self._due - self.now())

    def drain_delay(self) -> float:
        """Return how long a drain must still wait by the clock, whatever the device says."""
        return self.wire_time() if self.profile.timed else 0.0

    def may_hold_output(self) -> bool:
        if self.is_idle() or not self.undrained():
            return False
        return self.profile.can_stall or self.now() < self._due

    def still_for(self) -> float:
        """Return for how long nothing can have left, going by the progress seen. 0 means moving."""
        now, profile = self.now(), self.profile
        if (departed := self.written - self.unsent()) != self._departed:
            self._departed, self._moved = departed, now
        unseen = 1 if profile.timed else profile.fifo  # No count shows a FIFO emptying.
        return max(0.0, now - self._moved - unseen * profile.char_time)

    def room(self, first_write: int) -> tuple[int, float]:
        """Return how many bytes a paced device may have now, or 0 and when to ask again.

        A delay of 0 means when the driver says that its queue has run low.
        """
        timed, char_time = self.profile.timed, self.profile.char_time
        window, backlog = self._window(), self._backlog()
        need = first_write if first_write <= FRAME else min(first_write, window // 2)
        lead = int(_LEAD / char_time) if timed else 0
        excess = backlog - max(window - need, min(lead, window // 2))
        if excess <= 0 and not self._stalled_at:
            self._backoff.reset()
            return max(need, window - backlog), 0.0
        if backlog >= FRAME and not timed:
            return 0, 0.0
        return 0, self._backoff.delay(backlog, min(excess * char_time, _WINDOW if timed else _LEAD))

    def _backlog(self) -> int:
        return max(self.queued(), round(self.drain_delay() / self.profile.char_time))

    def _window(self) -> int:
        # A device may be faster than its baud rate, so count what it took in the last 100 ms too.
        if (now := self.now()) > self._burst_start + _WINDOW:
            self._burst_start, self._before_burst = now, self.written
        burst = 0 if self.profile.timed else self.written - self._before_burst
        return max(FRAME, int(_WINDOW / self.profile.char_time), burst // 2)
