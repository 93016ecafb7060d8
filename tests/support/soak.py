"""Checksummed traffic on many ptys, under every kind of trouble. `make soak` runs it."""

import asyncio
import gc
import os
import random
import re
import signal
import sys
import zlib
from collections import Counter

from aiotcline import OutputDiscardedError, PortLostError

from .helpers import Stopwatch, clean_loop, descriptors, threads, times_out, until
from .rigs import PtyRig

FRAME = re.compile(rb"<(\d+):([0-9a-f]*):([0-9a-f]{8})>\n")
HUNG = 20  # Seconds. Nothing here waits for a tenth of that on a quiet machine.


def frame(number, rng):
    body = b"%d:%s" % (number, rng.randbytes(rng.choice([1, 8, 100, 4000])).hex().encode())
    return b"<%s:%08x>\n" % (body, zlib.crc32(body))


def numbers_in(data):
    """Return the numbers of the whole frames, which must be sound and in order."""
    frames = FRAME.findall(data)
    assert all(zlib.crc32(b"%s:%s" % (n, body)) == int(crc, 16) for n, body, crc in frames)
    numbers = [int(n) for n, _, _ in frames]
    assert numbers == sorted(set(numbers)), "reordered or duplicated"
    return numbers


class Life:
    """One opening of one port. `owed` are the frames that must arrive unless we are told not."""

    def __init__(self, rig, port, rng, tally):
        self.rig, self.port, self.rng, self.tally = rig, port, rng, tally
        self.written, self.owed, self.undrained = 0, set(), set()
        self.asked, self.heard, self.pending = 0, bytearray(), []
        self.told = False

    async def write(self):
        self.written += 1
        self.owed.add(self.written)
        self.undrained.add(self.written)
        await times_out(self.port.write(frame(self.written, self.rng)), 0.01)

    async def drain(self, operation=None):
        covered = set(self.undrained)

        async def wait():
            try:
                await (operation or self.port.drain)()
            except (OutputDiscardedError, PortLostError) as error:
                self.told |= isinstance(error, PortLostError)
            else:
                self.undrained -= covered

        self.pending.append(task := asyncio.create_task(wait()))
        await asyncio.wait([task], timeout=self.rng.random() / 100)

    async def send_break(self):
        await self.drain(lambda: self.port.send_break(self.rng.random() / 200))

    async def cancel(self):
        if self.pending:
            self.rng.choice(self.pending).cancel()

    async def flush(self):
        self.owed -= self.undrained
        self.undrained = set()
        await self.port.flush_queue("output")

    async def xoff(self):
        await self.rig.send(self.rng.choice([b"\x13", b"\x11", b"\x11"]))

    async def suspend(self):
        await self.rng.choice([self.port.suspend_output, *[self.port.resume_output] * 2])()

    async def receive(self):
        self.asked += 1
        sending = asyncio.create_task(self.rig.send(frame(self.asked, self.rng)))
        while await times_out(self.read_line(), self.rng.random() / 100):
            pass
        await sending
        assert numbers_in(self.heard) == [self.asked]

    async def read_line(self):
        self.heard = await self.port.readline()

    async def live(self):
        steps = [self.write] * 4 + [self.drain, self.send_break, self.cancel, self.flush]
        steps += [self.xoff, self.suspend, self.receive]
        for step in self.rng.choices(steps, k=self.rng.randrange(60)):
            self.tally[step.__name__] += 1
            await step()
            await asyncio.sleep(self.rng.random() / 50)
        if self.rng.random() < 0.3:
            await self.unplug()
        else:
            await self.port.resume_output()
            await self.rig.send(b"\x11")
            await self.port.close()
        await asyncio.gather(*self.pending, return_exceptions=True)
        assert all(task.cancelled() or not task.exception() for task in self.pending)
        await self.owed_frames_arrive()
        self.tally["frames checked"] += len(self.owed)

    async def owed_frames_arrive(self):
        await until(lambda: self.owed <= set(numbers_in(self.rig.received)), HUNG)

    async def unplug(self):
        self.tally["unplug"] += 1
        self.owed -= self.undrained  # And the pty would take drained, unread ones with it.
        await self.owed_frames_arrive()
        self.owed.clear()
        buffered = self.port.transport.get_write_buffer_size()
        self.rig.unplug()
        await self.port.wait_closed()
        await asyncio.gather(*self.pending, return_exceptions=True)
        try:
            await self.port.close()
        except PortLostError:
            self.told = True
        assert self.told or not buffered, "output was lost unreported"


async def worker(seed, until_time, tally):
    rng, loop = random.Random(seed), asyncio.get_running_loop()
    while True:
        async with PtyRig() as rig, asyncio.timeout(3 * HUNG):
            port = await rig.open(xonxoff=True, close_timeout=HUNG)
            await Life(rig, port, rng, tally).live()
        tally["reopen"] += 1
        if loop.time() > until_time:
            return


async def soak(seconds, ports=100, laps=4):
    """Run some laps, each ending with every port closed, and compare what each leaves behind."""
    tally, left, loop = Counter(), [], asyncio.get_running_loop()

    async def pester():
        while True:
            tally["signal"] += 1
            # With this thread deaf to it, the signal interrupts a worker's system call.
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1] * (tally["signal"] % 2))
            os.kill(os.getpid(), signal.SIGUSR1)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])
            await asyncio.sleep(0.005)

    previous = signal.signal(signal.SIGUSR1, lambda *_: None)
    pest = asyncio.create_task(pester())
    try:
        for lap in range(laps):
            end = loop.time() + seconds / laps
            await asyncio.gather(*(worker(f"{lap} {n}", end, tally) for n in range(ports)))
            await until(lambda: all(thread.name != "aiotcline" for thread in threads()))
            gc.collect()
            left.append((len(descriptors()), len(threads()), sys.getallocatedblocks()))
    finally:
        pest.cancel()
        signal.signal(signal.SIGUSR1, previous)
    assert len({each[:2] for each in left}) == 1, left
    assert left[-1][2] - left[0][2] < 20 * ports, f"memory grows: {left}"
    return tally, left


async def main(seconds):
    async with clean_loop():
        watch = Stopwatch()
        tally, left = await soak(seconds)
    print(f"{watch.elapsed:.0f} s: {dict(tally)}\n(descriptors, threads, blocks) by lap: {left}")


if __name__ == "__main__":
    import uvloop

    for runner in (asyncio, uvloop):
        print(runner.__name__)
        runner.run(main(float(sys.argv[1]) / 2))
