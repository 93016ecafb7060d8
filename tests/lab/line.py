"""Settings, modem lines, breaks received and RS-485, on the 16550."""

import asyncio
import fcntl
import struct
import termios

from serial.rs485 import RS485Settings

import aiotcline

from ..support.helpers import Recorder, begin, failure, pattern, times_out, until
from .host import UART, uart_events


def _loop_back(port, on=True):
    """Feed the UART's output to its input, RTS to CTS and DTR to DSR."""
    request = termios.TIOCMBIS if on else termios.TIOCMBIC
    fcntl.ioctl(port.transport.get_extra_info("serial"), request, struct.pack("i", 0x8000))


def _kinds():
    return [kind for _, kind in uart_events()]


async def configure_switches_between_the_right_bytes():
    async with aiotcline.open_port(UART.url) as port:
        await port.write(bytes(300) + b"A")
        change = await begin(port.configure(baudrate=14400))
        await port.write(b"B")
        await change
        error = await failure(port.configure(baudrate=4_000_000))
        assert isinstance(error, aiotcline.UnsupportedError) and "baudrate=4000000" in str(error)
    kinds = _kinds()
    assert "divisor=8" in kinds[kinds.index(b"A") : kinds.index(b"B")]
    assert "divisor=8" not in kinds[kinds.index(b"\0") : kinds.index(b"A")]
    error = await failure(aiotcline.open_port(UART.url, baudrate=250_000))
    assert isinstance(error, aiotcline.UnsupportedError)


async def modem_lines_change_together_and_can_be_awaited():
    async with aiotcline.open_port(UART.url, dtr=False, rts=True) as port:
        await port.set_modem_lines(dtr=True, rts=False)
        assert [kind for kind in _kinds() if "dtr" in str(kind)][-2:] == [
            "dtr=0 rts=1",
            "dtr=1 rts=0",
        ]
        _loop_back(port)
        assert await times_out(port.wait_modem_lines(cts=True))
        waiting = await begin(port.wait_modem_lines(cts=True, dsr=False))
        await port.set_modem_lines(dtr=False, rts=True)
        assert (await waiting).cts
        _loop_back(port, False)


async def hangup_on_close_decides_whether_dtr_drops():
    for hangup, last in ((False, "dtr=1 rts=1"), (True, "dtr=0 rts=0")):
        await (await aiotcline.open_port(UART.url, hangup_on_close=hangup)).close()
        assert [kind for kind in _kinds() if "dtr" in str(kind)][-1] == last


async def cts_holds_a_drain_and_a_close_is_still_bounded():
    port = await aiotcline.open_port(UART.url, rtscts=True, close_timeout=0.3)
    _loop_back(port)
    await port.set_modem_lines(rts=False)
    await port.configure(baudrate=19200)  # The driver looks at CTS again.
    await port.write(b"held")
    assert await times_out(port.drain(), 0.3)
    assert (await port.get_status()).output_queue == 4
    assert (await failure(port.close())).count == 4
    async with aiotcline.open_port(UART.url) as port:
        _loop_back(port, False)


async def a_break_is_received_at_its_place():
    async with aiotcline.open_port(UART.url, detect_break=True) as port:
        before = (await port.get_status()).breaks
        UART.send(b"\xff\0\0a")
        await asyncio.sleep(0.2)
        UART.send_break()
        assert await port.wait_break() == 4
        UART.send(b"\xffb")
        assert await port.readexactly(6) == b"\xff\0\0a\xffb"
        assert (await port.get_status()).breaks == before + 1

    class Listener(Recorder):
        def break_received(self):
            self.data += b"<break>"

    loop = asyncio.get_running_loop()
    transport, protocol = await aiotcline.create_serial_connection(
        loop, Listener, UART.url, detect_break=True
    )
    transport.pause_reading()
    for step in (lambda: UART.send(b"a"), UART.send_break, lambda: UART.send(b"b")):
        step()
        await asyncio.sleep(0.1)
    transport.resume_reading()
    await until(lambda: protocol.data == b"a<break>b")
    transport.close()
    await protocol.lost


async def rs485_switches_rts_around_the_frame():
    mode = RS485Settings(delay_before_tx=0.005, delay_before_rx=0.003)
    async with aiotcline.open_port(UART.url, rs485=mode) as port:
        support = port.capabilities.rs485
        await port.write(bytes(40))
        await port.write(b"Z")
        await port.drain()
        await asyncio.sleep(0.05)
        times, kinds = zip(*uart_events()[-43:], strict=True)
    assert kinds == ("dtr=1 rts=1", *[b"\0"] * 40, b"Z", "dtr=1 rts=0")
    assert times[1] - times[0] >= 0.005 and times[-1] - times[-2] >= 0.003
    return {"support": support, "released after": times[-1] - times[-2]}


async def echo_is_removed_on_a_looped_back_line():
    async with aiotcline.open_port(UART.url, echo=True) as port:
        _loop_back(port)
        for _ in range(3):
            await port.write(pattern(8))
            await port.drain()
            await asyncio.sleep(0.05)
        assert await times_out(port.read())
        _loop_back(port, False)
        UART.send(b"reply")
        assert await port.readexactly(5) == b"reply"
