"""A gateway that survives a replug. Give it a /dev/serial/by-id link, and pull the adapter out."""

import asyncio
import contextlib
import logging
import sys

import aiotcline
from aiotcline.testing import VirtualLine


async def main(url):
    async for port in aiotcline.reconnecting(url, baudrate=9600):
        with contextlib.suppress(aiotcline.PortLostError, ValueError):  # Or noise with no newline.
            async for line in port:
                print("received", line)


async def simulate():
    async with VirtualLine() as line, aiotcline.open_port(line.url_b) as sensor:
        gateway = asyncio.create_task(main(line.url_a))
        for reading in (b"before the replug\n", b"after the replug\n"):
            await sensor.wait_modem_lines(dsr=True)
            await sensor.write(reading)
            await sensor.drain()
            line.unplug("a")
            await asyncio.sleep(0.2)
            line.plug()
        gateway.cancel()


if __name__ == "__main__":
    logging.basicConfig()
    asyncio.run(main(sys.argv[1]) if sys.argv[1:] else simulate())
