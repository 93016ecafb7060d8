"""Timing on real drivers, and what each library gets wrong there. `python -m benchmarks.wire`."""

import asyncio
import os
import tempfile
import termios
from pathlib import Path
from statistics import median

import aiotcline
from tests.lab.host import FTDI, UART, uart_events
from tests.lab.machine import Machine
from tests.support.helpers import Stopwatch, times_out

from .peers import MODULES, connected, drain, flush_output


async def short_drain():
    ours, theirs = [], []
    async with aiotcline.open_port(UART.url) as port:
        fd = port.transport.serial.fileno()
        for number in range(60):
            await asyncio.sleep(0.06 + number % 7 / 2000)  # Out of step with the kernel's ticks.
            watch = Stopwatch()
            await port.write(bytes(8))
            await port.drain()
            ours.append(watch.elapsed * 1000)
            await asyncio.sleep(0.06 + number % 7 / 2000)
            watch = Stopwatch()
            os.write(fd, bytes(8))
            termios.tcdrain(fd)
            theirs.append(watch.elapsed * 1000)
    ratio = median(a / b for a, b in zip(ours, theirs, strict=True))
    return f"{median(ours):.1f} ms, tcdrain {median(theirs):.1f} ms, ratio {ratio:.2f}"


async def break_overshoot():
    lengths = [0.001, 0.012, 0.1] * 15
    async with aiotcline.open_port(UART.url) as port:
        for length in lengths:
            await port.send_break(length)
    edges = [at for at, kind in uart_events() if kind in ("break", "mark")]
    over = [
        (b - a - want) * 1000 for a, b, want in zip(edges[::2], edges[1::2], lengths, strict=True)
    ]
    return f"median {median(over):.2f} ms, from {min(over):.2f} to {max(over):.2f}"


async def paced_fill():
    fills = []
    for size in (4800, 256, 8):
        before = len(FTDI.times())
        async with aiotcline.open_port(FTDI.url) as port:
            for _ in range(4800 // size):
                await port.write(bytes(size))
        times, free = FTDI.times()[before:], 0
        for at in times:  # Play the arrivals into a line of 960 bytes a second.
            free = max(free, at) + 1 / 960
        fills.append(f"{len(times) / 960 / (free - times[0]):.1%} in writes of {size}")
    return ", ".join(fills)


async def _drain_time(name, wire, size):
    async with connected(name, wire.url, asyncio.Protocol(), 9600) as transport:
        watch = Stopwatch()
        transport.write(bytes(size))
        await drain(name, transport)
        elapsed = watch.elapsed
        await flush_output(name, transport)
    await wire.settled()
    return f"{elapsed:.2f} s"


async def _escaped(name, wire):
    before = len(wire.received())
    async with connected(name, wire.url, asyncio.Protocol(), 9600) as transport:
        transport.write(bytes(9600))
        await asyncio.sleep(0.05)
        await flush_output(name, transport)
        return str(len(await wire.settled()) - before)


async def _executor(name):
    async with connected(name, UART.url, asyncio.Protocol(), 9600) as transport:
        UART.stall()
        transport.write(bytes(500))
        for _ in range(6):
            await times_out(drain(name, transport), 0.1)
        starved = await times_out(asyncio.to_thread(int), 1)
        UART.stall(False)
        await UART.settled()
    return "starved" if starved else "free"


async def peers():
    asyncio.get_running_loop().set_exception_handler(lambda *_: None)  # The peers' own faults.
    rows = []
    for name in MODULES:
        cells = [await _drain_time(name, UART, 5760), await _drain_time(name, FTDI, 960)]
        cells += [await _escaped(name, UART), await _escaped(name, FTDI), await _executor(name)]
        rows.append(f"| {name} | {' | '.join(cells)} |")
    if closing := asyncio.all_tasks() - {asyncio.current_task()}:  # A peer closes in a task.
        await asyncio.wait(closing, timeout=20)
    head = "| | Drain 6 s, 16550 | Drain 1 s, FTDI | Escape, 16550 | Escape, FTDI | Executor |"
    return "\n".join(["", head, "|---" * 6 + "|", *rows])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        lab = Machine(Path(folder))
        try:
            lab.wait_for_boot()
            for name in ("short_drain", "break_overshoot", "paced_fill"):
                for loop in ("asyncio", "uvloop"):
                    print(f"{name} on {loop}:", lab.run("benchmarks.wire", name, loop), flush=True)
            print(lab.run("benchmarks.wire", "peers", "asyncio"))
        finally:
            lab.close()
