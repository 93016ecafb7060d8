"""What many stalled ports cost. `python -m benchmarks.load`."""

import asyncio
import gc
import os
import resource
import threading
import time

import uvloop

import aiotcline
from tests.support.helpers import Stopwatch, descriptors


def resident():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize()


async def stalled_ports(count, seconds=3.0):
    """Hold `count` ports under XOFF with a drain pending on each, and use one more beside them."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 16384), hard))
    ptys = [os.openpty() for _ in range(count + 1)]
    paths, peak = [os.ttyname(slave) for _, slave in ptys], 0

    async def counting(awaitable):
        nonlocal peak
        result = await awaitable
        peak = max(peak, threading.active_count())
        return result

    gc.collect()
    open_before, memory_before = len(descriptors()), resident()
    opening = (counting(aiotcline.open_port(path, xonxoff=True)) for path in paths[1:])
    ports = await asyncio.gather(*opening)
    for port, (master, _) in zip(ports, ptys[1:], strict=True):
        os.write(master, b"\x13!")
        await port.read()
        await port.write(b"held")
    drains = [asyncio.create_task(port.drain()) for port in ports]
    await asyncio.sleep(0.6)
    figures = {
        "descriptors a port": (len(descriptors()) - open_before) / count,
        "resident KiB a port": (resident() - memory_before) / count / 1024,
        "threads while stalled": threading.active_count(),
    }
    cpu = time.process_time()
    await asyncio.sleep(seconds)
    figures["% of a core"] = (time.process_time() - cpu) / seconds * 100
    healthy, watch = await aiotcline.open_port(paths[0]), Stopwatch()
    await healthy.send_break(0.01)
    await healthy.close()
    figures["ms for a healthy port's 10 ms break and close"] = watch.elapsed * 1000
    assert not any(drain.done() for drain in drains)
    for port in ports:
        port.transport.abort()
    await asyncio.gather(*(counting(port.wait_closed()) for port in ports))
    outcomes = await asyncio.gather(*drains, return_exceptions=True)
    assert all(isinstance(each, aiotcline.OutputDiscardedError) for each in outcomes)
    for pair in ptys:
        os.close(pair[0])
        os.close(pair[1])
    return {**figures, "most threads while all open or close at once": peak}


if __name__ == "__main__":
    for runner in (asyncio, uvloop):
        for count in (100, 1000):
            if child := os.fork():  # Each gets a fresh heap.
                os.waitpid(child, 0)
                continue
            figures = runner.run(stalled_ports(count))
            summary = "; ".join(f"{name} {value:.3g}" for name, value in figures.items())
            print(f"{runner.__name__}, {count} ports: {summary}", flush=True)
            os._exit(0)
