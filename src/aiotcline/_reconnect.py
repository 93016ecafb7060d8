"""A port that outlives its adapter."""

import asyncio
import random
import sys
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import Any, Unpack

from ._open import Url, open_port
from ._port import Port
from ._system.asyncio_private import exception_of
from ._system.workers import post
from ._types.errors import LineError, UnsupportedError, logger
from ._types.keywords import PortSettings
from ._types.settings import typed_seconds

_SPACING = 0.1  # Opens are this far apart, so that a body which gives up at once does not spin.


def reconnecting(
    url: Url,
    *args: Any,
    min_delay: float | str = 0.1,
    max_delay: float | str = 5.0,
    limit: int | str | None = None,
    **settings: Unpack[PortSettings],
) -> AsyncGenerator[Port, None]:
    """Yield an open port, and another each time the loop's body ends, for ever.

    The previous port is closed first. The body must catch `PortLostError` itself, since Python does
    not pass it to an iterator. Each failure is logged to the `aiotcline` logger and retried after a
    random half to all of a delay, which doubles from `min_delay` to `max_delay`. A link such as
    `/dev/serial/by-id/...` is followed afresh each time.

    A bad setting is not retried: it raises `ValueError`, `TypeError` or `UnsupportedError`. Leaving
    the loop ends the port as leaving `async with` does, and `contextlib.aclosing` waits for that.
    """
    return _Ports(lambda: open_port(url, *args, limit=limit, **settings), min_delay, max_delay)


class _Ports(AsyncGenerator[Port, None]):
    """A real generator is not told why its loop was left, and is closed only some time later."""

    def __init__(self, opener: Callable[[], Awaitable[Port]], least: object, most: object) -> None:
        self._open, self._least, self._most = opener, least, most
        self._delay = 0.0
        self._pass: _Pass | None = None
        self._ended = False

    async def asend(self, value: None = None, /) -> Port:
        most = typed_seconds("max_delay", self._most)
        if not (least := min(typed_seconds("min_delay", self._least), most)):
            raise ValueError("min_delay and max_delay must be more than 0")
        while not self._ended:
            try:
                if last := self._pass:
                    self._pass = None
                    if not last.connection.was_lost() or last.length() > self._delay:
                        self._delay = 0.0  # A port that dies at once is no reason to try sooner.
                    await last.connection.leave(None)
                    if last.connection.was_lost():
                        raise last.connection.refusal()
                    await asyncio.sleep(min(least, _SPACING) - last.length())
                self._pass = _Pass(await self._open())
                return self._pass.port
            except UnsupportedError:
                raise
            except LineError as error:
                self._delay = min(max(least, 2 * self._delay), most)
                logger.warning("%s; retrying within %.3g s", error.strerror, self._delay)
            await asyncio.sleep(self._delay * random.uniform(0.5, 1))
        raise StopAsyncIteration

    async def athrow(self, kind: Any, value: Any = None, traceback: Any = None, /) -> Port:
        error = kind if isinstance(kind, BaseException) else value or kind()
        await self._end(error)
        raise error

    async def aclose(self) -> None:
        error = sys.exception()  # Under `aclosing`, this is what the loop's body raised.
        await self._end(None if self._pass and error is self._pass.handling else error)

    async def _end(self, error: BaseException | None) -> None:
        last, self._pass, self._ended = self._pass, None, True
        if last:
            await last.connection.leave(error)

    def __del__(self) -> None:
        if self._pass:
            self._pass.abandon()


class _Pass:
    """One port, and the task that was given it."""

    def __init__(self, port: Port) -> None:
        self.port, self.connection = port, port._connection
        self.handling = sys.exception()
        self._began = self.connection.loop.time()
        self._task = task = asyncio.current_task()
        self._cancellations = task.cancelling() if task else 0
        if task:  # A traceback can keep the iterator alive long after its task.
            task.add_done_callback(self._task_ended)
            unwatch = task.get_loop(), task.remove_done_callback, self._task_ended
            self.connection.closer.released.add_done_callback(lambda _: post(*unwatch))

    def length(self) -> float:
        return self.connection.loop.time() - self._began

    def abandon(self) -> None:
        """Begin to close, where nothing can wait for it."""
        if self._task and self._task.cancelling() > self._cancellations:
            self.connection.hurry()
        else:
            self.connection.close()

    def _task_ended(self, task: asyncio.Task[Any]) -> None:
        if task.cancelled() or isinstance(exception_of(task), KeyboardInterrupt):
            self.connection.hurry()
