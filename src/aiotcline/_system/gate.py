"""Keeps the loop from ever waiting behind a worker inside the kernel.

While a driver sleeps in one call it holds a lock that the next ioctl needs: the port's mutex on
Linux, and one lock for everything on macOS. So every ioctl on a port passes its gate, and the loop
enters only if nobody is inside.

`tcdrain` and `close` can sleep for as long as flow control likes, and only a signal ends them. We
use SIGURG, which a process ignores by default.
"""

import contextlib
import functools
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import TypeVar

assert sys.platform != "win32"

T = TypeVar("T")

_GRACE = 0.02  # A wait is left alone for this long, so that a stream of calls cannot starve it.


class Gate:
    """The right to make an ioctl on one port."""

    def __init__(self) -> None:
        self._lock, self._signalling = threading.Lock(), threading.Lock()
        self.try_enter = functools.partial(self._lock.acquire, False)  # For the loop.
        self.leave = self._lock.release
        self._waiter: tuple[int, float] | None = None  # A thread in `wait`, and since when.
        self._grace = _GRACE

    def call(self, call: Callable[[], T]) -> T:
        """Make a call off the loop, and interrupt a `wait` that is in its way."""
        first = None
        while not self._lock.acquire(timeout=0.005):
            with self._signalling:  # Again and again, since one may land just before the sleep.
                if self._waiter and time.monotonic() > self._waiter[1] + self._grace:
                    first = first or time.monotonic()
                    signal.pthread_kill(self._waiter[0], signal.SIGURG)
        try:
            if first:  # A slow device needs longer to give even one answer.
                self._grace = _GRACE + 2 * (time.monotonic() - first)
            return call()
        finally:
            self._lock.release()

    def clear(self) -> None:
        """End any `wait`, and so free its thread."""
        self.call(lambda: None)

    def wait(self, call: Callable[[], T]) -> T:
        """Make a call that may sleep without limit, and so must expect EINTR."""
        _handle_the_signal()

        def interruptibly() -> T:
            self._waiter = threading.get_ident(), time.monotonic()
            try:
                return call()
            finally:
                with self._signalling:
                    self._waiter = None

        return self.call(interruptibly)


@functools.cache
def _handle_the_signal() -> None:
    """An ignored signal interrupts nothing. Python's own handlers can be set only by one thread."""
    with contextlib.suppress(ImportError, OSError):
        import ctypes

        if signal.getsignal(signal.SIGURG) is signal.SIG_DFL:
            libc = ctypes.CDLL(None)
            libc.signal(signal.SIGURG, libc.getpid)  # Any harmless function will do.
