"""Scenarios on the model chips. The clock is simulated, so they can assert upper bounds on time."""

import asyncio
import contextlib
import itertools
import os
import random
import subprocess
import time

from aiotcline import OutputDiscardedError, UnsupportedError

from ..support.helpers import Stopwatch, begin, cancel, failure, pattern, times_out
from .chip_models import LATENCY, SLOW

NOBODY = 65534
SHORTEST_STALL = 0.015  # CTS is sampled every 10 ms, plus the time that a look takes.

# Each in-order operation, and the edge that must follow the last stop bit, if not its return.
ORDERED = {
    "drain": (lambda port: port.drain(), None),
    "break": (lambda port: port.send_break(0.01), "breaking"),
    "configure": (lambda port: port.configure(baudrate=19200), "baud"),
    "close": (lambda port: port.close(), None),
}


async def _open(rig, baudrate, stalls=(), **settings):
    """Open the port, and plan stalls as (seconds after the one before, length)."""
    port = await rig.open(**{"baudrate": baudrate, "rtscts": bool(stalls), **settings})
    await rig.record()
    edges = itertools.accumulate(itertools.chain(*stalls))
    for switch, delay in zip(itertools.cycle([rig.stall, rig.unstall]), edges):
        switch(delay)
    return port


async def _check_nothing_is_cut(rig, operation, baudrate, size, stalls=()):
    """Return the milliseconds from the last stop bit to the operation."""
    call, edge = ORDERED[operation]
    async with await _open(rig, baudrate, stalls) as port:
        await port.write(pattern(size))
        await call(port)
        returned = time.monotonic()
        record = await rig.record()
    moment = record.first(edge) if edge else returned
    cut = size - record.ended_by(moment)
    assert not cut, f"{operation} cut {cut} of {size} bytes at {baudrate}, with stalls {stalls}"
    assert record.data == pattern(size)
    return round(1000 * (moment - record.runs[-1].end), 1)


async def nothing_cuts_a_byte(rig):
    cases = [(300, 3), (9600, 8), (9600, 960), (921_600, 10_000)]
    late = {
        operation: max([await _check_nothing_is_cut(rig, operation, *case) for case in cases])
        for operation in ORDERED
    }
    assert late["drain"] < 100, late  # A close also waits out the kernel's own delay.
    return late


async def a_long_drain_allows_for_a_slow_clock(rig):
    return {"late, ms": await _check_nothing_is_cut(rig, "drain", 9600, 9600)}


async def nothing_cuts_a_byte_under_random_stalls(rig):
    if not rig.has_rtscts:
        error = await failure(rig.open(rtscts=True))
        assert isinstance(error, UnsupportedError) and "rtscts" in str(error)
        return
    for seed, operation in enumerate([*ORDERED] * 8):
        dice = random.Random(f"{rig.name} {os.uname().release.split('.')[1]} {seed}")
        baudrate = dice.choice([9600, 9600, 38400, 115_200])
        size = dice.choice([dice.randint(1, rig.fifo), rig.fifo + dice.randint(1, 400)])
        seconds = 10 * size / baudrate
        stalls = [
            (dice.choice([0, dice.uniform(0, seconds)]), SHORTEST_STALL * 30 ** dice.random())
            for _ in range(dice.randint(1, 3))
        ]
        await _check_nothing_is_cut(rig, operation, baudrate, size, stalls)


@contextlib.contextmanager
def _as_user(user):
    os.seteuid(user)
    try:
        yield
    finally:
        os.seteuid(0)


async def an_unknown_chip_is_drained_through_a_stall(rig):
    os.chmod(rig.url, 0o666)
    subprocess.run(["mount", "-t", "tmpfs", "none", "/sys/dev/char"], check=True)
    try:
        async with await rig.open() as port:
            assert port.capabilities.driver == rig.name  # Root has another way to tell.
        with _as_user(NOBODY):
            async with await rig.open() as port:
                assert port.capabilities.driver == "unknown"
            for operation in ORDERED:
                stalls = [(0.05, 0.5)] * rig.has_rtscts
                await _check_nothing_is_cut(rig, operation, 9600, 300, stalls)
    finally:
        subprocess.run(["umount", "/sys/dev/char"], check=True)


async def frames_are_told_apart_by_the_default_gap(rig):
    async with await _open(rig, 9600) as port:
        packet = 15 if rig.name == "ftdi_sio" else 32  # What each holds back at 9600.
        for size in (8, 255, 1):
            for at in range(0, size, packet):
                await asyncio.sleep(min(packet, size - at) / 960)
                await rig.send(pattern(size)[at : at + packet])
            await asyncio.sleep(0.06)
        assert [len(await port.read_frame()) for _ in range(3)] == [8, 255, 1]


async def _give_up_on_a_stall(rig, ending, size):
    """Return the seconds until the port could be opened again, beyond `close_timeout`."""
    port = await _open(rig, 9600, rtscts=rig.has_rtscts, close_timeout=0.3)
    rig.stall()
    await port.write(pattern(size))
    drain = await begin(port.drain())
    await asyncio.sleep(0.3)
    watch = Stopwatch()
    getattr(port.transport, ending)()
    error = await failure(drain)
    await port.wait_closed()
    again = await rig.open(baudrate=9600)
    elapsed = watch.elapsed - 0.3 * (ending == "close")
    assert isinstance(error, OutputDiscardedError)
    assert size - len(rig.received) <= error.count <= size
    rig.unstall()
    later = len((await rig.record()).data)
    await again.close()
    assert later <= rig.fifo
    assert elapsed < 0.5, f"{ending} of {size} bytes took {elapsed} s"
    return round(elapsed, 3)


async def a_stalled_port_is_released_and_the_loss_is_counted(rig):
    os.chmod(rig.url, 0o666)
    sizes = [100, 2000] if rig.has_rtscts else [2000]
    times = []
    for user, ending, size in itertools.product([0, NOBODY], ["abort", "close"], sizes):
        with _as_user(user):
            times.append(await _give_up_on_a_stall(rig, ending, size))
    return {"slowest, s": max(times)}


async def close_at_300_baud_sends_everything(rig):
    for stalls in [(), [(0, 3), (1, 3)]][: 1 + rig.has_rtscts]:
        port = await _open(rig, 300, stalls, parity="E", stopbits=2)
        await port.write(pattern(400))
        await port.close()
        closed = time.monotonic()
        assert (await rig.record()).ended_by(closed) == 400


async def _count_escapes(rig, operation, baudrate, after, stalls=()):
    """Return how many bytes begin after a flush or a suspend that comes `after` seconds in."""
    async with await _open(rig, baudrate, stalls) as port:
        port.transport.write(pattern(int(baudrate / 10 * (after + 2))))
        await asyncio.sleep(after)
        await (port.flush_queue("output") if operation == "flush" else port.suspend_output())
        moment = time.monotonic()
        await asyncio.sleep(0.3)
        record = await rig.record()
        await port.flush_queue("output")
    return record.begun_after(moment)


def _most_escapes(baudrate, after):
    """Return the window and the lead, plus what the host cannot see: the bus and the slow clock."""
    rate = baudrate / 10
    return max(256, 0.1 * rate) + rate * (0.004 + LATENCY + after * (SLOW - 1)) + 1


async def little_follows_a_flush_or_a_suspend(rig):
    cases = [(9600, after, ()) for after in (0.001, 0.14, 0.27, 0.41)]
    cases += [(115_200, after, ()) for after in (0.001, 0.06, 0.11)]
    if rig.has_rtscts:
        cases += [(9600, after, [(0.1, 0.5)]) for after in (0.3, 0.59, 0.62, 0.75, 0.9)]
        cases += [(9600, after, [(0, 0.5)]) for after in (0.45, 0.64, 0.78)]
        cases += [(115_200, after, [(0.05, 0.2)]) for after in (0.2, 0.27, 0.32)]
    most, excess = {}, []
    for operation, (baudrate, after, stalls) in zip(itertools.cycle(["flush", "suspend"]), cases):
        count = await _count_escapes(rig, operation, baudrate, after, stalls)
        label = f"{baudrate}{', stalled' * bool(stalls)}"
        most[label] = max(count, most.get(label, 0))
        # A stall's edges are known only to within one look at CTS.
        if count > _most_escapes(baudrate, after) + len(stalls) * SHORTEST_STALL * baudrate / 10:
            excess.append((operation, baudrate, after, stalls, count))
    assert not excess, excess
    return most


async def a_slow_clock_adds_no_more_than_a_fifo_to_what_follows_a_flush(rig):
    count = await _count_escapes(rig, "flush", 9600, 60)
    assert count <= _most_escapes(9600, 0) + rig.fifo
    return {"after a minute": count}


async def the_loop_never_waits_behind_a_drain(rig):
    longest = 0

    async def tick():
        nonlocal longest
        while True:
            watch = Stopwatch()
            await asyncio.sleep(0.005)
            longest = max(longest, watch.elapsed - 0.005)

    for pace, stalls in [(None, ()), (False, ()), (None, [(0, 1)])][: 2 + rig.has_rtscts]:
        async with await _open(rig, 300, stalls, pace=pace) as port:
            ticker = await begin(tick())
            await port.write(pattern(30))
            drain = await begin(port.drain())
            for call in (
                port.get_status,
                port.get_modem_lines,
                lambda: port.flush_queue("input"),
                lambda: port.write(b"x"),
                port.suspend_input,
                port.suspend_output,
                port.resume_output,
                lambda: port.flush_queue("output"),
            ):
                await asyncio.sleep(0.05)
                await times_out(call(), 0.05)
            with contextlib.suppress(OutputDiscardedError):
                await drain
            await cancel(ticker)
            await rig.record()
    assert longest < 0.005
    return {"longest, ms": round(1000 * longest, 1)}


@contextlib.contextmanager
def busy_loop():
    """Block the loop for 20 ms in every 50."""
    loop = asyncio.get_running_loop()

    def block():
        nonlocal timer
        timer = loop.call_later(0.05, block)
        time.sleep(0.02)

    timer = loop.call_later(0.03, block)
    try:
        yield
    finally:
        timer.cancel()


async def a_busy_loop_keeps_the_line_full(rig):
    fill = {}
    for baudrate in (921_600, 3_000_000):
        data = pattern(baudrate // 20)
        async with await _open(rig, baudrate) as port:
            with busy_loop():
                await port.write(data)
                await port.drain()
        record = await rig.record()
        assert record.data == data
        fill[baudrate] = round(record.fill(), 1)
    assert fill[921_600] >= 98 and fill[3_000_000] >= 85, fill
    return fill
