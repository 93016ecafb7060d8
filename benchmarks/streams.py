"""What twenty streaming ports cost, beside a bare `add_reader`. `python -m benchmarks.streams`."""

import asyncio
import os
import signal
import time
import tty
from statistics import median

import uvloop

import aiotcline

from .peers import Floor

PORTS, SECONDS, ROUNDS = 20, 1.0, 7


class Counter(asyncio.Protocol):
    count = 0

    def data_received(self, data):
        self.count += len(data)


def stream(masters):
    """Send each port 8 bytes a millisecond, from another process."""
    if child := os.fork():
        return child
    due = time.monotonic()
    while True:
        for master in masters:
            os.write(master, bytes(8))
        due += 0.001
        time.sleep(max(0, due - time.monotonic()))


async def cost(coalesce):
    """Return the CPU seconds for each byte. None is the floor."""
    loop, counter = asyncio.get_running_loop(), Counter()
    masters, slaves = zip(*(os.openpty() for _ in range(PORTS)), strict=True)
    transports = []
    for slave in slaves:
        tty.setraw(slave)
        if coalesce is None:
            transports.append(Floor(os.ttyname(slave), counter))
        else:
            opening = loop, lambda: counter, os.ttyname(slave), 115200
            transport, _ = await aiotcline.create_serial_connection(*opening, coalesce=coalesce)
            transports.append(transport)
    await asyncio.sleep(0.1)
    child, start = stream(masters), time.process_time()
    await asyncio.sleep(SECONDS)
    result = (time.process_time() - start) / counter.count
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    for transport in transports:
        transport.abort()
    await asyncio.sleep(0.1)
    for fd in masters + slaves:
        os.close(fd)
    return result


async def main():
    rounds = [[await cost(each) for each in (None, 0, 0.02)] for _ in range(ROUNDS)]
    plain, coalesced = (median(each[n] / each[0] for each in rounds) for n in (1, 2))
    return f"{plain:.2f} of the floor's CPU, and {coalesced:.2f} with coalesce=0.02"


if __name__ == "__main__":
    for runner in (asyncio, uvloop):
        print(f"{runner.__name__}: {runner.run(main())}", flush=True)
