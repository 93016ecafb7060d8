"""An SDI-12 master: a 12 ms break wakes the sensors, and 8.33 ms of mark comes before a command."""

import asyncio

from simulation import run

import aiotcline


async def ask(port, command):
    async with port.exchange(), asyncio.timeout(2):
        await port.send_break(0.012, mark_after=0.009)
        await port.write(command)
        return (await port.readline()).strip(b"\0\r\n").decode()


async def main(url):
    async with aiotcline.open_port(url, "1200,7E1") as port:
        started = await ask(port, b"0M!")
        await asyncio.sleep(int(started[1:4]))
        print("sensor 0 measured", (await ask(port, b"0D0!"))[1:])


async def sensor(port):
    for reply in (b"00001\r\n", b"0+21.5\r\n"):
        await port.wait_break()
        await port.readuntil(b"!")
        await port.write(reply)


if __name__ == "__main__":
    run(main, sensor, detect_break=True, baudrate="1200,7E1")
