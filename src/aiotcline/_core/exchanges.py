"""Lets one request and its reply have the port at a time."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable

from .readers import Readers


class Exchanges:
    """The queue of tasks that wait for an exchange, and whether the last one ran its course."""

    def __init__(self, readers: Readers) -> None:
        self._readers, self._lock = readers, asyncio.Lock()
        self._owner: asyncio.Task[object] | None = None
        self._unsettled: float | None = None  # The `settle` of an exchange that was cut short.

    @contextlib.asynccontextmanager
    async def turn(
        self, settle: float, clear: Callable[[float | None], Awaitable[None]]
    ) -> AsyncIterator[None]:
        """`clear` discards input, after the silence that it is given."""
        if self._owner and self._owner is asyncio.current_task():
            raise RuntimeError("this task is already in an exchange, and would wait for itself")
        async with self._lock:
            await clear(None if self._unsettled is None else max(settle, self._unsettled))
            self._owner, self._unsettled = asyncio.current_task(), settle
            cancelled = self._readers.cancelled
            try:
                yield
            finally:
                self._owner = None
            if cancelled == self._readers.cancelled:
                self._unsettled = None
