"""The table on ptys. To run the cells whose names match: `python -m tests.endings.ptys REGEX`."""

import asyncio
import contextlib
import os
import re
import sys
import tty

from . import runner, table
from .forks import Forks

LINES = ("pty", "paced")
AT_ONCE = 32  # Cells mostly wait, but too many starting together would look like a stall.


class FarEnd:
    """Takes 40 kB a second, or nothing. A pty holds about 20 kB, and `write` waits at 64 kB."""

    hidden = 0

    def __init__(self, cell):
        self.master, self.slave = os.openpty()
        tty.setraw(self.slave)
        os.set_blocking(self.master, False)
        self.url, self.data, self.timer = os.ttyname(self.slave), bytearray(), None
        paced = cell.line == "paced"
        self.settings = {"pace": True} if paced else {}
        if cell.output == "stalled":
            # Fast, or a paced port would take long to fill the pty.
            self.settings |= {"baudrate": 921_600, "close_timeout": 0.3}
            self.size = 60_000
        else:
            # Moving output lasts a little longer than this, which must not cut it short.
            self.settings |= {"baudrate": 9600, "close_timeout": 1.0}
            self.size = 10 if cell.output != "moving" else 1200 if paced else 64_000
            self._tick()

    def _take(self):
        with contextlib.suppress(BlockingIOError):
            self.data += os.read(self.master, 4096)
            return True
        return False

    def _tick(self):
        self._take()
        self.timer = asyncio.get_running_loop().call_later(0.1, self._tick)

    def received(self):
        return bytes(self.data)

    async def settled(self):
        while self._take():
            pass
        return self.received()

    def close(self):
        if self.timer:
            self.timer.cancel()
        os.close(self.master)
        os.close(self.slave)


async def run(forks, cells):
    """Run cells side by side, and return a summary of those that failed."""
    room = asyncio.Semaphore(AT_ONCE)

    async def one(cell, delay):
        await asyncio.sleep(delay)
        async with room:
            with contextlib.closing(FarEnd(cell)) as far:
                return await runner.run(forks, cell, far)

    # Those with the default close_timeout take longest, so they start first.
    cells = sorted(cells, key=lambda c: not (c.output == "stalled" and c.way in table.ADOPTED))
    results = await asyncio.gather(*(one(cell, n * 0.01) for n, cell in enumerate(cells)))
    return runner.summary(results)


if __name__ == "__main__":
    chosen = [cell for cell in table.product(LINES) if re.search(sys.argv[1], str(cell))]
    with contextlib.closing(Forks()) as forks:
        sys.exit(asyncio.run(run(forks, chosen)) or print(len(chosen), "cells passed"))
