"""Listens to a Modbus RTU bus, whose frames have no delimiter but silence."""

import asyncio

from simulation import run

import aiotcline


def crc(frame):
    value = 0xFFFF
    for byte in frame:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 * (value & 1)
    return value.to_bytes(2, "little")


async def main(url):
    async with aiotcline.open_port(url, "19200,8E1", low_latency=True) as port:
        for _ in range(4):  # Or for ever.
            frame = await port.read_frame()
            if len(frame) > 3 and frame[-2:] == crc(frame[:-2]):
                print(f"{frame.time:.4f} unit {frame[0]} function {frame[1]} ok")
            else:
                print(f"{frame.time:.4f} damaged: {frame.hex(' ')}")


async def bus(port):
    await port.wait_modem_lines(dsr=True)
    for frame in (b"\1\3\0\0\0\1", b"\1\3\2\0\xe6") * 2:
        await port.write(frame + crc(frame))
        await port.drain()
        await asyncio.sleep(0.003)


if __name__ == "__main__":
    run(main, bus, baudrate="19200,8E1")
