"""Scenarios on ftdi_sio, whose emulated chip swallows everything at once, and on cdc-acm."""

import asyncio
import contextlib
import os
import termios
from pathlib import Path

import serial

import aiotcline

from ..support.helpers import Stopwatch, begin, cancel, failure, pattern, threads, times_out, until
from .host import FTDI, usb_switch

ACM, GADGET = "/dev/ttyACM0", "/dev/ttyGS0"


async def ftdi_drains_in_the_line_time():
    with serial.Serial(FTDI.url) as plain:
        watch = Stopwatch()
        os.write(plain.fd, bytes(960))
        termios.tcdrain(plain.fd)
        kernel = watch.elapsed
    async with aiotcline.open_port(FTDI.url, low_latency=True) as port:
        assert port.capabilities.driver == "ftdi_sio" and port.capabilities.paced
        assert Path("/sys/class/tty/ttyUSB0/device/latency_timer").read_text() == "1\n"
        watch = Stopwatch()
        await port.write(pattern(960))
        await port.drain()
        elapsed = watch.elapsed
    assert elapsed >= 1
    assert (await FTDI.settled())[960:] == pattern(960)
    return {"seconds": elapsed, "plain tcdrain": kernel}


async def ftdi_flush_lets_little_out():
    async with aiotcline.open_port(FTDI.url) as port:
        await port.write(pattern(9600))
        await port.flush_queue("output")
        escaped = len(await FTDI.settled())
    assert escaped <= 400
    return {"escaped": escaped}


async def ftdi_sends_nothing_while_suspended():
    async with aiotcline.open_port(FTDI.url) as port:
        await port.suspend_output()
        await port.write(pattern(600))
        assert await FTDI.settled() == b""
        await port.resume_output()
        await port.suspend_output()
        assert len(await FTDI.settled()) <= 256
        await port.suspend_input()
        await port.resume_output()
    received = await FTDI.settled()
    assert received.index(b"\x13") <= 256 and received.replace(b"\x13", b"") == pattern(600)


async def ftdi_switches_baud_only_after_the_wire():
    async with aiotcline.open_port(FTDI.url, baudrate=300, bytesize=7, parity="E") as port:
        watch = Stopwatch()
        await port.write(b"\x06050\r\n")
        await port.configure(baudrate=250_000)
        assert watch.elapsed >= 0.2
        error = await failure(port.configure(baudrate=4_000_000))
        assert isinstance(error, aiotcline.UnsupportedError) and "baudrate" in str(error)


async def ftdi_rs485_is_emulated():
    async with aiotcline.open_port(FTDI.url, rs485=True) as port:
        assert port.capabilities.rs485 is aiotcline.Support.EMULATED
        rts, watch = port.transport.get_extra_info("serial"), Stopwatch()
        await port.write(pattern(200))
        await until(lambda: rts.rts)
        await until(lambda: not rts.rts)
        assert watch.elapsed >= 200 / 960


async def reconnecting_follows_a_replug_to_a_new_device():
    link, switch, names = Path("/dev/by-id-adapter"), usb_switch(), []

    async def gateway():
        async with contextlib.aclosing(aiotcline.reconnecting(link)) as ports:
            async for port in ports:
                names.append(link.resolve().name)
                with contextlib.suppress(aiotcline.PortLostError):
                    await port.write(b"hello")
                    await port.read()

    link.symlink_to(FTDI.url)
    holder = os.open(FTDI.url, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)  # Keeps ttyUSB0 taken.
    task = await begin(gateway())
    try:
        await until(lambda: FTDI.received() == b"hello")
        switch.write_text("0")
        link.unlink()
        await asyncio.sleep(0.5)
        switch.write_text("1")
        await until(lambda: os.path.exists("/dev/ttyUSB1"))
        link.symlink_to("/dev/ttyUSB1")  # As udev would.
        await until(lambda: FTDI.received() == b"hellohello")
        assert names == ["ttyUSB0", "ttyUSB1"]
    finally:
        await cancel(task)
        os.close(holder)
        link.unlink(missing_ok=True)
        switch.write_text("0")
        switch.write_text("1")
        await until(lambda: os.path.exists(FTDI.url))


async def acm_is_not_slowed_by_its_baud_rate():
    data = pattern(100_000)  # That would be 55 minutes at 300 baud.
    async with aiotcline.open_port(GADGET) as far, aiotcline.open_port(ACM, 300) as port:
        assert port.capabilities.driver == "cdc_acm"
        watch = Stopwatch()
        port.transport.write(data)
        _, received = await asyncio.gather(port.drain(), far.readexactly(len(data)))
        assert received == data
        return {"bytes a second": len(data) / watch.elapsed}


async def acm_obeys_xoff_though_the_kernel_does_not():
    async with aiotcline.open_port(GADGET) as far, aiotcline.open_port(ACM, xonxoff=True) as port:
        assert port.capabilities.xonxoff is aiotcline.Support.EMULATED
        await far.write(b"a\x13b")
        assert await port.readexactly(2) == b"ab"
        await port.write(b"held")
        assert await times_out(far.read(), 0.3)
        await far.write(b"\x11")
        assert await far.readexactly(4) == b"held"


async def acm_stalled_drains_cancel_and_abort_is_bounded():
    for end in ("abort", "close"):
        port = await aiotcline.open_port(ACM, close_timeout=20 if end == "abort" else 0.5)
        await port.write(pattern(60_000))
        for _ in range(10):
            assert await times_out(port.drain(), 0.1)
        assert len(threads()) == 1
        watch = Stopwatch()
        getattr(port.transport, end)()
        await port.wait_closed()
        assert not port.transport.get_extra_info("serial").is_open
        assert watch.elapsed < 15, "the kernel's 30 s were not cut short"
        if end == "abort":
            aborted = watch.elapsed
    assert isinstance(await failure(port.close()), aiotcline.OutputDiscardedError)
    async with aiotcline.open_port(GADGET) as far:
        await far.flush_queue("input", quiet=0.3)
    return {"abort": aborted}


async def ftdi_timing_follows_a_baud_rate_changed_by_hand():
    async with aiotcline.open_port(FTDI.url, baudrate=115200) as port:
        port.transport.serial.baudrate = 2400
        watch = Stopwatch()
        await port.write(pattern(120))
        await port.drain()
        assert watch.elapsed >= 0.5


async def ports_are_listed_and_a_replug_is_seen():
    (link := Path("/dev/serial/by-id/usb-lab")).parent.mkdir(parents=True, exist_ok=True)
    link.symlink_to("../../ttyUSB0")
    try:
        ports = {port.device: port for port in await aiotcline.list_ports()}
        assert set(ports) == {"/dev/ttyS0", "/dev/ttyS1", FTDI.url, ACM, GADGET}
        ftdi = ports[FTDI.url]
        assert (ftdi.vid, ftdi.pid, ftdi.driver) == (0x403, 0x6001, "ftdi_sio")
        assert ftdi.stable_path == str(link) and ftdi.location and ftdi.manufacturer == "QEMU"
        assert (ports[ACM].driver, ports[ACM].vid) == ("cdc_acm", 0x525)
        async with contextlib.aclosing(aiotcline.watch_ports()) as changes:
            first = await begin(anext(changes))
            await asyncio.sleep(1)
            async with FTDI.unplugged():
                assert await first == aiotcline.PortChange("removed", ftdi)
            assert await anext(changes) == aiotcline.PortChange("added", ftdi)
            async with FTDI.unplugged():  # Between two looks.
                pass
            assert [(await anext(changes)).kind for _ in "12"] == ["removed", "added"]
    finally:
        link.unlink()
