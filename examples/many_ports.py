"""Reads lines from many ports on one loop, at little cost. Give it any number of ports."""

import asyncio
import contextlib
import sys

import aiotcline
from aiotcline.testing import VirtualLine


async def follow(url, readings):
    async for port in aiotcline.reconnecting(url, 115200, coalesce=0.02, limit=4096):
        with contextlib.suppress(aiotcline.PortLostError, ValueError):  # Or a line is too long.
            async for line in port:
                await readings.put((url, line))


async def main(*urls):
    readings = asyncio.Queue(1000)
    async with asyncio.TaskGroup() as tasks:
        for url in urls:
            tasks.create_task(follow(url, readings))
        while True:
            print(*await readings.get())


async def sensor(line):
    async with aiotcline.open_port(line.url_b, 115200) as port:
        await port.wait_modem_lines(dsr=True)
        await port.write(b"21.5\n")


async def simulate():
    with contextlib.ExitStack() as stack:
        lines = [stack.enter_context(VirtualLine()) for _ in range(20)]
        gateway = asyncio.create_task(main(*(line.url_a for line in lines)))
        await asyncio.gather(*map(sensor, lines))
        await asyncio.sleep(0.1)
        gateway.cancel()
        await asyncio.wait([gateway])


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]) if sys.argv[1:] else simulate())
