"""A port that outlives its adapter."""

import asyncio
import random
from collections.abc import AsyncGenerator
from typing import Any

from ._open import Url, open_port
from ._port import Port
from ._types.errors import LineError, UnsupportedError, logger
from ._types.settings import seconds


async def reconnecting(
    url: Url, *, min_delay: float = 0.1, max_delay: float = 5.0, **settings: Any
) -> AsyncGenerator[Port, None]:
    """Yield an open port, and another each time the loop's body ends, for ever.

    The previous port is closed first. The body must catch `PortLostError` itself, since Python does
    not pass it to an iterator. Each failure is logged to the `aiotcline` logger and retried after a
    random half to all of a delay, which doubles from `min_delay` to `max_delay`. A link such as
    `/dev/serial/by-id/...` is followed afresh each time.

    A bad setting is not retried: it raises `ValueError`, `TypeError` or `UnsupportedError`. Leaving
    the loop closes the port soon after, or at once under `contextlib.aclosing`.
    """
    delay = min_delay = min(seconds("min_delay", min_delay), seconds("max_delay", max_delay))
    if not delay:
        raise ValueError("min_delay and max_delay must be more than 0")
    loop = asyncio.get_running_loop()
    while True:
        try:
            async with open_port(url, **settings) as port:
                opened = loop.time()
                yield port
                if port._connection.was_lost():
                    logger.warning("%s; reopening", port._connection.refusal().strerror)
                if loop.time() - opened > delay:  # One that dies at once is a failure too.
                    delay = min_delay
        except UnsupportedError:
            raise
        except LineError as error:
            logger.warning("%s; retrying within %.3g s", error.strerror, delay)
        await asyncio.sleep(delay * random.uniform(0.5, 1))
        delay = min(delay * 2, max_delay)
