"""Opening: true rates, locks, and devices that /sys does not explain."""

import asyncio
import contextlib
import os
import subprocess

import aiotcline
from aiotcline._system import abi, ioctl

from ..support.helpers import Stopwatch, failure, pattern
from .host import FTDI, UART, uart_events
from .usb import ACM, GADGET


def _divisor():
    return [kind for _, kind in uart_events() if "divisor" in str(kind)][-1]


@contextlib.contextmanager
def _as_nobody():
    os.seteuid(65534)
    try:
        yield
    finally:
        os.seteuid(0)


async def a_uart_is_judged_by_the_rate_that_it_will_use():
    for rate in (31250, 74880, 100_000):
        error = await failure(aiotcline.open_port(UART.url, rate))
        assert isinstance(error, aiotcline.UnsupportedError) and f"baudrate={rate}" in str(error)
    async with aiotcline.open_port(UART.url, 10400) as port:
        assert _divisor() == "divisor=11"
        assert isinstance(await failure(port.configure(baudrate=74880)), aiotcline.UnsupportedError)
        assert _divisor() == "divisor=11"
        ioctl.set_serial_flags(port.transport.serial.fd, abi.ASYNC_SPD_MASK, 0x20)  # spd_vhi
    async with aiotcline.open_port(UART.url, 38400):
        assert _divisor() == "divisor=3"


async def a_refused_open_leaves_the_holders_lines_alone():
    for url in (UART.url, FTDI.url, ACM):
        os.chmod(url, 0o666)
        async with aiotcline.open_port(url, dtr=False, rts=False) as holder:
            for user in (contextlib.nullcontext, _as_nobody):
                with user():
                    error = await failure(aiotcline.open_port(url))
                assert isinstance(error, aiotcline.PortBusyError) and "this program" in str(error)
            lines = await holder.get_modem_lines()
            assert not (lines.dtr or lines.rts)


async def enforced_keeps_out_programs_that_take_no_lock():
    os.chmod(UART.url, 0o666)
    async with aiotcline.open_port(UART.url, exclusive="enforced"):
        with _as_nobody():
            error = await failure(aiotcline.open_port(UART.url, exclusive=False))
        assert isinstance(error, aiotcline.PortBusyError)


async def ports_open_and_run_at_speed_where_sys_is_forbidden():
    for url in (UART.url, FTDI.url, ACM, GADGET):
        os.chmod(url, 0o666)
    subprocess.run(["mount", "-t", "tmpfs", "-o", "mode=700", "none", "/sys"], check=True)
    try:
        with _as_nobody():
            async with aiotcline.open_port(UART.url) as port:
                assert port.capabilities.driver == "uart"
            async with aiotcline.open_port(GADGET) as far, aiotcline.open_port(ACM) as port:
                assert port.capabilities.driver == "cdc_acm"
                port.transport.write(data := pattern(50_000))
                watch = Stopwatch()
                _, received = await asyncio.gather(port.drain(), far.readexactly(len(data)))
                assert received == data and watch.elapsed < 25, "it was held to 960 bytes a second"
            async with aiotcline.open_port(FTDI.url, 115200) as port:
                await port.write(b"hello")
            assert await FTDI.settled() == b"hello"
    finally:
        subprocess.run(["umount", "/sys"], check=True)
