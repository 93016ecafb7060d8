"""Speed of a COM port under Wine, beside -fast. `python -m benchmarks.wine [ROUNDS]`.

The devices are ptys, served on Linux. As in `speed`, rounds are interleaved in shuffled order, and
the figure that is compared is the median of the ratios within a round.
"""

import asyncio
import contextlib
import faulthandler
import os
import random
import subprocess
import sys
import threading
from statistics import median
from time import perf_counter

import serial_asyncio_fast

import aiotcline

LIBRARIES = {"aiotcline": aiotcline, "-fast": serial_asyncio_fast}
MIB, TRIPS = 1024 * 1024, 100
# For each case: what is asked, how much answers it, how often, and the factor for the unit.
CASES = {
    "µs for 32 bytes out and back": (32, 32, TRIPS, 1e6 / TRIPS),
    "ms for each MiB received": (1, MIB // 4, 1, 4e3),
    "ms for each MiB sent, of 32": (32 * MIB, 1, 1, 1e3 / 32),
    "ms for each MiB sent, of 4": (4 * MIB, 1, 1, 1e3 / 4),
}


class Asker(asyncio.Protocol):
    def __init__(self, question, answer, count):
        self.question, self.answer, self.left = bytes(question), answer, answer * count
        self.done = asyncio.get_running_loop().create_future()
        self.lost = asyncio.Event()

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self.left -= len(data)
        if not self.left:
            self.done.set_result(None)
        elif not self.left % self.answer:
            self.transport.write(self.question)

    def connection_lost(self, exc):
        self.lost.set()


async def measure(library, port, question, answer, count, factor):
    asker = Asker(question, answer, count)
    transport, _ = await library.create_serial_connection(
        asyncio.get_running_loop(), lambda: asker, port, baudrate=115200
    )
    await asyncio.sleep(0.02)
    try:
        start = perf_counter()
        transport.write(asker.question)
        await asyncio.wait_for(asker.done, 30)
        return (perf_counter() - start) * factor
    finally:
        transport.abort()
        await asyncio.wait_for(asker.lost.wait(), 10)


def tick(loop):
    """Wine can lose the wake-up from -fast's executor, if another thread's overlaps it."""
    loop.call_later(1, tick, loop)


async def compare(rounds, ports):
    tick(asyncio.get_running_loop())
    print("| Case |", " | ".join(LIBRARIES), "| ratio |\n" + "|---" * 4 + "|")
    for (title, case), port in zip(CASES.items(), ports, strict=True):
        samples = {name: [] for name in LIBRARIES}
        for number in range(rounds):
            for name in random.Random(number).sample(list(LIBRARIES), len(LIBRARIES)):
                samples[name].append(await measure(LIBRARIES[name], port, *case))
        ratio = median(ours / theirs for ours, theirs in zip(*samples.values(), strict=True))
        cells = [f"{median(each):.4g}" for each in samples.values()]
        print("|", " | ".join([title, *cells, f"{ratio:.2f}"]), "|", flush=True)


def device(master, question, answer):
    with open(master, "rb") as heard, open(master, "wb", closefd=False) as said:
        while heard.read(question):
            said.write(bytes(answer))
            said.flush()


def main(rounds):
    import tty

    from tests.wine import lab

    with lab.running(), contextlib.ExitStack() as stack:
        ports = []
        for question, answer, *_ in CASES.values():
            master, slave = os.openpty()
            tty.setraw(slave)
            threading.Thread(target=device, args=[master, question, answer], daemon=True).start()
            ports.append(stack.enter_context(lab.com_port(os.ttyname(slave))))
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "text": True}
        arguments = "-X", "utf8", "-m", "benchmarks.wine", rounds, *ports
        with lab.python(*arguments, stderr=subprocess.STDOUT, **streams) as child:
            sys.stdout.writelines(child.stdout)
        return child.returncode


if __name__ == "__main__":
    if sys.platform == "win32":
        faulthandler.dump_traceback_later(3 * int(sys.argv[1]) + 20, exit=True)  # For a hang.
        asyncio.run(compare(int(sys.argv[1]), sys.argv[2:]))
    else:
        sys.exit(main(sys.argv[1] if sys.argv[1:] else "101"))
