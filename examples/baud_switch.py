"""An IEC 62056-21 meter: sign on at 300 baud, agree on 9600, and switch without losing the tail."""

import asyncio

from simulation import run

import aiotcline


async def main(url):
    async with aiotcline.open_port(url, "300,7E1") as port, asyncio.timeout(10):
        await port.write(b"/?!\r\n")
        print("meter:", (await port.readline()).decode().strip())
        await port.write(b"\x06050\r\n")
        await port.configure(baudrate=9600)  # After those 6 bytes, which take 200 ms.
        print("reading:", (await port.expect(rb"\x02(.*)\r\n"))[1].decode())


async def meter(port):
    await port.readline()
    await port.write(b"/ABC5\r\n")
    await port.readline()
    await port.configure(baudrate=9600)
    await asyncio.sleep(0.2)
    await port.write(b"\x021.8.0(001234.5*kWh)\r\n")


if __name__ == "__main__":
    run(main, meter, baudrate="300,7E1")
