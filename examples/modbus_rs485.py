"""A Modbus RTU poll on a two-wire RS-485 bus. Drop `echo` if your adapter does not hear itself."""

import asyncio
import struct

from simulation import run

import aiotcline

READ_TWO_REGISTERS = bytes.fromhex("01 03 00 00 00 02 c4 0b")


async def main(url):
    async with aiotcline.open_port(url, "19200,8E1", rs485=True, echo=True) as port:
        async with port.exchange(), asyncio.timeout(1):
            await port.write(READ_TWO_REGISTERS)
            reply = await port.read_frame()
        print("registers:", struct.unpack(">2H", reply[3:7]))


async def meter(port):
    await port.read_frame()
    await port.write(bytes.fromhex("01 03 04 00 e6 00 32 9a 11"))


if __name__ == "__main__":
    run(main, meter, echo=True, baudrate="19200,8E1", rs485=True)
