"""Threads for the calls that sleep in the kernel.

A `ThreadPoolExecutor` will not do. Its size is fixed, so stalled ports would starve healthy ones,
and it joins its threads at exit, so one stalled port would hang the process.
"""

import asyncio
import contextlib
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

from .timers import wait_shielded

T = TypeVar("T")
_Job = Callable[[], None]

_LINGER = 0.05  # A thread is cheap to start, so an idle one stays only for a burst of calls.
_FEW = 16
_STUCK = 0.01
_LONG = 0.1  # A thread that has been in one call for this long no longer counts among the few.
_SPIN = 0.0015  # A sleep can overshoot by this much,
_TICK = 0.02  # and on Windows a wait by this much.


class _Pool:
    """Daemon threads. A burst of calls queues for a few of them, but never behind stuck ones."""

    def __init__(self) -> None:
        self._ready = threading.Condition()
        self._jobs: deque[_Job] = deque()
        self._threads = self._idle = self._finished = 0
        self._began: dict[int, float] = {}
        self._watched = False

    def start(self, job: _Job) -> bool:
        """Queue a job, or return False if there is no thread to be had for it."""
        if sys.is_finalizing():  # Other threads no longer run, and starting one would hang.
            return False
        with self._ready:
            if len(self._jobs) < self._idle:
                self._ready.notify()
            else:
                long_ago = time.monotonic() - _LONG
                live = self._threads - sum(at < long_ago for at in self._began.values())
                if live >= _FEW:
                    self._watched = self._watched or _spawn(self._watch)
                elif _spawn(self._work):
                    self._threads += 1
                elif not live:
                    return False
            self._jobs.append(job)
            return True

    def _work(self) -> None:
        while job := self._next():
            job()
            del job  # An idle thread must not keep a port alive.
            self._finished += 1

    def _next(self) -> _Job | None:
        with self._ready:
            self._began.pop(threading.get_ident(), None)
            self._idle += 1
            self._ready.wait_for(lambda: self._jobs, _LINGER)
            self._idle -= 1
            if self._jobs:
                self._began[threading.get_ident()] = time.monotonic()
                return self._jobs.popleft()
            self._threads -= 1
            return None

    def _watch(self) -> None:
        """While calls queue, add ever more threads for as long as none finishes one."""
        seen = -1
        while True:
            with self._ready:
                if not self._jobs:
                    self._watched = False
                    return
                if seen == self._finished:
                    for _ in range(min(len(self._jobs), max(1, self._threads - _FEW))):
                        self._threads += _spawn(self._work)
                seen = self._finished
            time.sleep(_STUCK)


def _spawn(target: _Job) -> bool:
    try:
        threading.Thread(target=target, name="aiotcline", daemon=True).start()
    except RuntimeError:
        return False
    return True


_pool, _waking = _Pool(), threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Pool.__init__(_pool))


class Lane:
    """Runs blocking calls one after another, so however many wait, they hold one thread."""

    def __init__(self, executor: Executor | None = None) -> None:
        self._executor = executor
        self._lock = threading.Lock()
        self._jobs: deque[tuple[Future[Any], Callable[[], Any]]] = deque()
        self._queued: Future[None] | None = None  # Our place in the executor.
        self._stop: threading.Event | None = None
        self.busy = False  # A call is running or waiting.

    def submit(self, call: Callable[[], T], *, must_run: bool = False) -> Future[T]:
        """Queue a call, from any thread.

        With no thread to be had it fails with `RuntimeError`, or if it `must_run` is made here.
        """
        future: Future[T] = Future()
        with self._lock:
            while self._jobs and self._jobs[-1][0].cancelled():
                self._jobs.pop()
            self._jobs.append((future, call))
            if self.busy:
                return future
            self.busy = True
        if not self._start():
            if not must_run:
                future.set_exception(RuntimeError("can't start new thread"))
            self._work()
        return future

    async def run(self, call: Callable[[], T], stop: threading.Event | None = None) -> T:
        """Make a call. Cancelling drops it if it has not begun, and else ends only the wait.

        With `stop`, cancelling a call that has begun sets that event and waits for its end.
        """
        self._stop = stop or self._stop
        return await finish(self.submit(call), stop)

    def interrupt(self) -> None:
        """Set the `stop` of the latest call, whose caller's loop may no longer run."""
        if self._stop:
            self._stop.set()

    def leave_executor(self) -> None:
        """Use our own threads from now on, for the calls that are waiting too."""
        self._executor = None
        if self._queued:
            self._queued.cancel()

    def _start(self) -> bool:
        if self._executor:
            # A port must still close after its executor has been shut down.
            with contextlib.suppress(RuntimeError):
                self._queued = self._executor.submit(self._work)
                self._queued.add_done_callback(self._rescue)
                return True
        return _pool.start(self._work)

    def _rescue(self, queued: Future[None]) -> None:
        if queued.cancelled() and not _pool.start(self._work):
            self._work()

    def _work(self) -> None:
        more = True
        while more:
            with self._lock:
                future, call = self._jobs.popleft()
            result = error = None
            if wanted := not future.done() and future.set_running_or_notify_cancel():
                try:
                    result = call()
                except BaseException as failure:
                    error = failure
            with self._lock:  # First, so that whoever is woken finds the lane free.
                more = self.busy = bool(self._jobs)
            if error:
                future.set_exception(error)
            elif wanted:
                future.set_result(result)


def after(lanes: Sequence[Lane], call: Callable[[], None]) -> Future[None]:
    """Make a last call when every lane has finished its work, with no thread to wait for it."""
    first, *rest = lanes
    first.interrupt()
    if not rest:
        return first.submit(call, must_run=True)
    if not first.busy:
        return after(rest, call)
    done: Future[None] = Future()

    def go_on() -> None:
        after(rest, call).add_done_callback(lambda _: done.set_result(None))

    first.submit(go_on, must_run=True)
    return done


def finished() -> Future[None]:
    """Return the future of a job that needed no worker."""
    (done := Future[None]()).set_result(None)
    return done


def completion(job: Future[Any]) -> asyncio.Future[None]:
    loop = asyncio.get_running_loop()
    ended = loop.create_future()

    def settle() -> None:
        if not ended.done():
            ended.set_result(None)

    if job.done():
        settle()
    else:
        job.add_done_callback(lambda _: post(loop, settle))
    return ended


async def finish(job: Future[T], stop: threading.Event | None = None) -> T:
    try:
        await completion(job)
    except asyncio.CancelledError:
        if not job.cancel() and stop:
            stop.set()
            await wait_shielded(completion(job))
        raise
    return job.result()


def post(loop: asyncio.AbstractEventLoop, callback: Callable[..., object], *args: object) -> None:
    """Call back on the loop from a worker, which may have outlived it."""
    # Wine refuses the second of two wake-ups that overlap, and asyncio takes it for delivered.
    alone = sys.platform == "win32" and _waking.acquire(timeout=_LONG)
    with contextlib.suppress(RuntimeError):
        loop.call_soon_threadsafe(callback, *args)
    if alone:
        _waking.release()


def runs_here(loop: asyncio.AbstractEventLoop) -> bool:
    """Return whether this code was called by that loop."""
    try:
        return asyncio.get_running_loop() is loop
    except RuntimeError:
        return False


def call_on_loop(loop: asyncio.AbstractEventLoop, callback: Callable[[], object]) -> None:
    """Call back now, or soon if the loop is running in another thread."""
    if runs_here(loop) or not loop.is_running():
        callback()
    else:
        post(loop, callback)


def hold(duration: float, stop: threading.Event) -> None:
    """Keep a worker for `duration` seconds and hardly any longer, or until `stop` is set."""
    deadline = time.perf_counter() + duration
    while (left := deadline - time.perf_counter()) > 0 and not stop.is_set():
        if left > _TICK:
            stop.wait(min(left - _TICK, 3600))
        else:
            time.sleep(max(0, left - _SPIN))


def timed_break(
    set_break: Callable[[bool], object], duration: float, mark_after: float, stop: threading.Event
) -> None:
    """Send a break from a worker. libc's own ignores or rounds the length that it is given."""
    set_break(True)
    try:
        hold(duration, stop)
    finally:
        set_break(False)
    hold(mark_after, stop)
