"""Debian's ser2net in front of the 16550, on the guest's loopback."""

import aiotcline

from ..support.helpers import Stopwatch, begin, pattern
from ..support.rigs import ser2net
from .host import UART
from .uart import breaks_and_bytes


async def drain_break_and_flush_through_ser2net():
    async with (
        ser2net("/usr/sbin/ser2net", UART.url, "/dev") as (_, url),
        aiotcline.open_port(f"{url}?timeout=10") as port,
    ):
        watch = Stopwatch()
        await port.write(bytes(959) + b"A")
        await port.drain()
        elapsed, arrived = watch.elapsed, len(UART.received())
        assert elapsed >= 1 and arrived >= 900
        task = await begin(port.send_break(0.05))
        await port.write(b"B")
        await task
        await port.drain()
        await UART.settled()
        times, kinds = zip(*breaks_and_bytes()[-4:], strict=True)
        assert kinds == (b"A", "break", "mark", b"B") and times[2] - times[1] >= 0.05
        await port.set_modem_lines(dtr=False)
        await port.write(pattern(9600))
        await port.flush_queue("output")
        escaped = len(await UART.settled()) - 961
        assert escaped <= 256
    return {"drain": elapsed, "arrived": arrived, "break": times[2] - times[1], "escaped": escaped}
