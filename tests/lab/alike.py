"""Scenarios that must end alike on the virtual line and on real drivers, at 9600 baud."""

import asyncio

import aiotcline

from ..support.helpers import Stopwatch, begin, failure, pattern, times_out


async def drain_then_flush(wire):
    async with aiotcline.open_port(wire.url) as port:
        watch = Stopwatch()
        await port.write(pattern(240))
        await port.drain()
        took_line_time = watch.elapsed >= 0.24
        await port.write(pattern(9600))
        drain = await begin(port.drain())
        await port.flush_queue("output")
        error = await failure(drain)
    sent = await wire.settled()
    return [took_line_time, sent[:240] == pattern(240), len(sent) <= 640, type(error).__name__]


async def suspend_stop_and_resume(wire):
    async with aiotcline.open_port(wire.url) as port:
        await port.suspend_output()
        await port.write(b"data")
        await port.suspend_input()
        held, meanwhile = await times_out(port.drain()), await wire.settled()
        await port.resume_output()
    return [held, meanwhile.hex(), (await wire.settled()).hex()]


async def stall_and_close(wire):
    port = await aiotcline.open_port(wire.url, close_timeout=0.3)
    wire.stall()
    await port.write(pattern(6000))
    held, error = await times_out(port.drain()), await failure(port.close())
    return [held, type(error).__name__, error.count >= 5950]


async def receive_a_break(wire):
    async with aiotcline.open_port(wire.url, detect_break=True) as port:
        for step in (lambda: wire.send(b"a\xff"), wire.send_break, lambda: wire.send(b"b")):
            step()
            await asyncio.sleep(0.15)
        return [await port.wait_break(), (await port.readexactly(3)).hex()]


async def unplug_during_a_drain(wire):
    async with aiotcline.open_port(wire.url) as port:
        await port.write(pattern(9600))
        drain = await begin(port.drain())
        await asyncio.sleep(0.2)
        async with wire.unplugged():
            errors = [await failure(drain), await failure(aiotcline.open_port(wire.url))]
    return [type(error).__name__ for error in errors]


OUTCOMES = {
    "drain_then_flush": [True, True, True, "OutputDiscardedError"],
    "suspend_stop_and_resume": [True, "13", "1364617461"],
    "stall_and_close": [True, "OutputDiscardedError", True],
    "receive_a_break": [2, "61ff62"],
    "unplug_during_a_drain": ["PortLostError", "LineError"],
}
# The lab's UART cannot be unplugged, and its adapter cannot stall.
CASES = [(name, "UART") for name in OUTCOMES if name != "unplug_during_a_drain"]
CASES += [(name, "FTDI") for name in OUTCOMES if name not in ("stall_and_close", "receive_a_break")]
