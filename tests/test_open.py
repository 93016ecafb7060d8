"""Settings, and the errors of opening."""

import asyncio
import errno
import grp
import os
import pickle
import termios
import threading
from pathlib import Path

import pytest
import serial

import aiotcline

from .support.helpers import Recorder, begin, cancel, until


@pytest.mark.parametrize(
    ("name", "typed", "meant"),
    [
        ("baudrate", "9600", 9600),
        ("baudrate", " 115200\n", 115200),
        ("baudrate", 19200.0, 19200),
        ("bytesize", "7", 7),
        ("parity", "n", "N"),
        ("parity", "even", "E"),
        ("parity", "Odd", "O"),
        ("parity", None, "N"),
        ("stopbits", "1.5", 1.5),
        ("stopbits", "2", 2),
        ("xonxoff", "false", False),
        ("xonxoff", "Yes", True),
        ("rtscts", 1, True),
        ("rtscts", "0", False),
    ],
)
async def test_settings_as_people_type_them(pty, name, typed, meant):
    for _ in range(2):  # The second open changes nothing, which Debian's libc treats differently.
        async with aiotcline.open_port(Path(pty.url), **{name: typed}) as port:
            assert getattr(port.transport.get_extra_info("serial"), name) == meant


async def test_settings_reach_the_terminal(pty):
    await pty.open(baudrate="57600", stopbits=2, xonxoff="on", rtscts=True)
    iflag, oflag, cflag, lflag, _, speed, _ = termios.tcgetattr(pty.slave)
    assert (speed, oflag, lflag) == (termios.B57600, 0, 0)
    assert iflag == termios.IXON | termios.IXOFF
    assert cflag & termios.CSTOPB and cflag & termios.CRTSCTS and cflag & termios.CLOCAL


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("baudrate", bad) for bad in ("fast", 0, -1, 9600.5, None, True, "nan", 10**400)],
        *[("close_timeout", bad) for bad in (-1, "inf", float("nan"), None)],
        ("bytesize", 9),
        ("parity", "evn"),
        ("parity", ""),
        ("stopbits", 3),
        ("rtscts", "maybe"),
        ("executor", 4),
        ("baud", 9600),
    ],
    ids=lambda value: repr(value)[:12],
)
async def test_a_bad_setting_is_named_before_the_port_is_touched(name, value):
    with pytest.raises(ValueError, match=f"/no/such/port: .*{name}"):
        await aiotcline.open_port("/no/such/port", **{name: value})


async def test_a_bad_port_name():
    for bad, kind in ((None, TypeError), (3, TypeError), ("", ValueError), ("x://", ValueError)):
        with pytest.raises(kind):
            await aiotcline.open_port(bad)


async def test_a_missing_port():
    with pytest.raises(aiotcline.LineError, match="/no/such/port: no such port") as caught:
        await aiotcline.open_port("/no/such/port")
    error = caught.value
    assert isinstance(error, serial.SerialException)
    assert (error.errno, error.port) == (errno.ENOENT, "/no/such/port")
    assert isinstance(error.__cause__, FileNotFoundError) and error.__context__ is error.__cause__
    clone = pickle.loads(pickle.dumps(error))
    assert (str(clone), clone.port) == (str(error), error.port)


async def test_not_a_terminal(tmp_path):
    (tmp_path / "file").write_bytes(b"intact")
    for path in (tmp_path, tmp_path / "file", "/dev/null"):
        with pytest.raises(aiotcline.LineError, match=f"{path}: not a terminal"):
            await aiotcline.open_port(path)
    assert (tmp_path / "file").read_bytes() == b"intact"


async def test_no_permission_names_the_group(pty):
    os.chmod(pty.url, 0)
    group = grp.getgrgid(os.stat(pty.url).st_gid).gr_name
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        with pytest.raises(aiotcline.LineError, match=f"permission denied.*'{group}'") as caught:
            await aiotcline.open_port(pty.url)
    finally:
        os.seteuid(user)
    assert caught.value.errno == errno.EACCES


async def test_open_port_is_exclusive_and_leaves_the_holder_alone(pty):
    port = await pty.open(baudrate=19200)
    port.transport.pause_reading()
    await pty.send(b"mine")
    with pytest.raises(aiotcline.PortBusyError, match=f"{pty.url}: the port is in use"):
        await aiotcline.open_port(pty.url, baudrate=300)
    assert termios.tcgetattr(pty.slave)[5] == termios.B19200
    port.transport.resume_reading()
    assert await port.readexactly(4) == b"mine"


async def test_the_protocol_functions_are_not_exclusive(pty):
    first, _ = await pty.connect()
    second, _ = await pty.connect()
    first.write(b"1")
    second.write(b"2")
    await pty.expect(b"12")


async def test_connection_for_serial_takes_over_and_closes(pty):
    loop, instance = asyncio.get_running_loop(), serial.Serial(pty.url)
    transport, protocol = await aiotcline.connection_for_serial(loop, Recorder, instance)
    await pty.send(b"in")
    await until(lambda: protocol.data == b"in")
    transport.close()
    await protocol.lost
    assert not instance.is_open
    with pytest.raises(aiotcline.PortClosedError):
        await aiotcline.connection_for_serial(loop, Recorder, instance)
    with pytest.raises(TypeError, match=r"serial\.Serial"):
        await aiotcline.connection_for_serial(loop, Recorder, pty.url)


async def test_a_failing_protocol_factory_releases_the_port(pty):
    with pytest.raises(ZeroDivisionError):
        await pty.connect(lambda: 1 / 0, exclusive=True)
    assert not (await pty.open()).transport.is_closing()


async def test_an_open_cancelled_in_the_kernel_closes_when_it_returns(pty, monkeypatch):
    entered, release, real = threading.Event(), threading.Event(), termios.tcsetattr

    def stuck(*args):
        entered.set()
        release.wait()
        real(*args)

    monkeypatch.setattr(termios, "tcsetattr", stuck)
    task = await begin(aiotcline.open_port(pty.url))
    await until(entered.is_set)
    await cancel(task)
    release.set()
    await asyncio.sleep(0.2)
    assert not (await pty.open()).transport.is_closing()
