"""A Modbus RTU poll on a two-wire RS-485 bus. Drop `echo` if your adapter does not hear itself."""

import asyncio
import struct

from simulation import run

import aiotcline

BUS = {"baudrate": "19200,8E1", "rs485": True}


def with_crc(frame):
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return frame + struct.pack("<H", crc)


async def main(url):
    async with aiotcline.open_port(url, echo=True, **BUS) as port:
        async with port.exchange(), asyncio.timeout(1):
            await port.write(with_crc(struct.pack(">BBHH", 1, 3, 0, 2)))  # Unit 1: 2 registers.
            reply = await port.read_frame()
        if reply != with_crc(reply[:-2]):
            raise SystemExit(f"bad CRC in {reply.hex(' ')}")
        print("registers:", struct.unpack(">2H", reply[3:7]))


async def meter(port):
    await port.read_frame()
    await port.write(with_crc(struct.pack(">BBB2H", 1, 3, 4, 230, 50)))


if __name__ == "__main__":
    run(main, meter, echo=True, **BUS)
