"""Line fill and cut bytes on the lab's model chips. `python -m benchmarks.chips`."""

import asyncio
import contextlib
import os
import tempfile
import termios
from pathlib import Path

import serial

from tests.lab.chip_models import CHIPS
from tests.lab.chips import busy_loop
from tests.lab.machine import ChipMachine
from tests.support.helpers import pattern

from .peers import US, connected, drain

BLOCKING = "os.write"  # In a thread, so that the busy loop does not hold it up.


async def send(name, rig, baudrate, data):
    if name == BLOCKING:
        with serial.Serial(rig.url, baudrate) as port, busy_loop():
            os.set_blocking(port.fd, True)
            await asyncio.to_thread(os.write, port.fd, data)
            await asyncio.to_thread(port.flush)
            return await rig.record()
    async with connected(name, rig.url, asyncio.Protocol(), baudrate) as transport:
        with busy_loop():
            transport.write(data)
            await drain(name, transport)
        return await rig.record()


async def fill(rig, name, baudrate):
    """Return the percentage of the line that a second's worth fills."""
    data = pattern(baudrate // 10)
    record = await send(name, rig, baudrate, data)
    assert record.data == data
    return f"{record.fill():.1f}"


async def cut(rig, name, size):
    """Return how many bytes had not ended when a break began, after the library's best drain."""
    async with connected(name, rig.url, asyncio.Protocol(), 9600) as transport:
        await rig.record()
        transport.write(pattern(size))
        await drain(name, transport)
        if name == US:
            await transport.send_break(0.01)
        else:  # The others have no break of their own.
            await asyncio.to_thread(termios.tcsendbreak, transport.serial.fileno(), 0)
        record = await rig.record()
    return size - record.ended_by(record.first("breaking"))


def table(lab, title, scenario, names, cases, unit):
    print(f"\n{title}\n{'':24}", *(f"{name:>17}" for name in names))
    for chip in CHIPS:
        for case in cases:
            row = [lab.run(__spec__.name, scenario, "asyncio", chip, name, case) for name in names]
            print(f"{chip:10}{case:>8} {unit:5}", *(f"{cell:>17}" for cell in row), flush=True)


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(ChipMachine(Path(folder))) as lab,
    ):
        lab.wait_for_boot()
        title = "Bytes cut by a drain and then a break, at 9600 baud"
        table(lab, title, "cut", [US, "pyserial-asyncio", "serialx"], [8, 960], "bytes")
        title = "% of the line filled, on a loop that is blocked for 20 ms in every 50"
        table(lab, title, "fill", [US, "serialx", BLOCKING], [921_600, 3_000_000], "baud")


if __name__ == "__main__":
    main()
