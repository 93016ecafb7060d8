"""Streams commands to a machine, and stops its motor at once on Ctrl-C, SIGTERM or an error."""

import asyncio
import contextlib
import os
import signal

from simulation import run

import aiotcline


async def drive(url):
    async with aiotcline.open_port(url, 9600) as port:
        try:
            while True:
                await port.write(b"G1 X10\n")
        finally:
            await port.flush_queue("output")  # Or the stop would wait behind a minute of moves.
            await port.write(b"\nM5\n")  # The newline ends a command that the flush cut short.
            await asyncio.wait_for(port.drain(), 1)


async def main(url):
    driving = asyncio.create_task(drive(url))
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, driving.cancel)
    with contextlib.suppress(asyncio.CancelledError):
        await driving


async def machine(port):
    await port.readline()
    os.kill(os.getpid(), signal.SIGTERM)
    moves = (await port.readuntil(b"\nM5\n")).count(b"X10")
    print(f"the motor stopped, with {'few' if moves < 1000 else 'all'} of the queued moves made")


if __name__ == "__main__":
    run(main, machine)
