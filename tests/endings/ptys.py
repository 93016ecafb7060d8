"""The table on ptys. To run the cells whose names match: `python -m tests.endings.ptys REGEX`."""

import asyncio
import contextlib
import os
import re
import sys
import threading
import time
import tty

from . import runner, table
from .forks import Forks

LINES = ("pty", "paced")
AT_ONCE = 32  # Cells mostly wait, but too many starting together would look like a stall.


class FarEnd:
    """Takes 40 kB a second, or nothing. A pty holds about 20 kB, and `write` waits at 64 kB."""

    hidden, starved = 0, False

    def __init__(self, cell):
        self.master, self.slave = os.openpty()
        tty.setraw(self.slave)
        os.set_blocking(self.master, False)
        self.url, self.data = os.ttyname(self.slave), bytearray()
        self.done, self.thread = threading.Event(), None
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
            # An open port has no timeout, so its output must go on after the far end takes a rest.
            rest = 0.6 if cell.ending == "loop_stopped_while_open" else 0
            # A thread, because the loop is held up whenever it starts a batch of children.
            self.thread = threading.Thread(target=self._keep_taking, args=[rest])
            self.thread.start()

    def _take(self):
        with contextlib.suppress(BlockingIOError):
            self.data += os.read(self.master, 4096)
            return True
        return False

    def _keep_taking(self, rest):
        last = time.monotonic()
        while not self.done.wait(0.1):
            took = self._take()
            self.starved |= time.monotonic() - last > 0.5
            if took and rest:
                self.done.wait(rest)
                rest = 0
            last = time.monotonic()

    def _stop(self):
        self.done.set()
        if self.thread:
            self.thread.join()

    def received(self):
        return bytes(self.data)

    async def settled(self):
        self._stop()
        while self._take():
            pass
        return self.received()

    def close(self):
        self._stop()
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
