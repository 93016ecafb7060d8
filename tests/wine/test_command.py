"""The command's own tests, with Windows CPython running it and each pty named as a COM port.

Wine makes a console of a pty that is a program's standard input.
"""

import asyncio
import contextlib
import json
import os
import subprocess

import pytest

from ..cli import test_cli, test_terminal
from ..cli.test_cli import (  # noqa: F401
    run,
    test_a_device_that_echoes_cannot_deadlock_send,
    test_a_loss_while_waiting_for_a_reply_is_an_error,
    test_escapes_are_read_when_asked_and_hinted_at_when_not,
    test_monitor_escapes_what_a_device_sends_and_reports_a_loss,
    test_monitor_shows_lines_of_text,
    test_send_shows_a_reply_and_does_not_take_old_input_for_it,
    test_send_text_hex_a_file_and_standard_input,
)
from ..cli.test_terminal import (  # noqa: F401
    test_piped_input_is_sent_whole_and_the_reply_is_shown,
    test_piped_input_to_a_port_that_is_lost_is_an_error,
    user,
)
from . import lab

pytestmark = pytest.mark.timeout(90)


@pytest.fixture(autouse=True)
def _on_windows(_strict, monkeypatch):
    def name(arg):
        is_pty = os.path.realpath(arg).startswith("/dev/pts/")
        return stack.enter_context(lab.com_port(arg)) if is_pty else arg

    def start(*args, **options):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        if file := hasattr(options.get("stdin"), "read") and options["stdin"]:
            cat = stack.enter_context(subprocess.Popen("cat", stdin=file, stdout=subprocess.PIPE))
            options["stdin"] = cat.stdout
        command = "-W", "error", "-m", "aiotcline", *(name(str(arg)) for arg in args)
        return lab.python(*command, text=True, **pipes | options)

    for module in (test_cli, test_terminal):
        monkeypatch.setattr(module, "start", start)
    with contextlib.ExitStack() as stack:
        yield


async def test_info_shows_the_settings_that_it_found(pty):
    await (await pty.open(baudrate="19200,8N2")).close()
    code, out, err = await run("info", pty.url)
    assert (code, err) == (0, "")
    assert "driver: com" in out and "settings: 19200,8N2" in out


async def test_a_missing_port_is_one_line():
    code, _, err = await run("info", "COM99")
    assert (code, err.count("\n")) == (3, 1) and "COM99: no such port" in err


async def test_list_works_or_says_why_not():
    code, out, err = await run("list", "--json")
    if code:
        assert "cannot list its ports" in err and err.count("\n") == 1
    else:
        assert isinstance(json.loads(out), list)


async def test_terminal_on_a_console(user, pty):  # noqa: F811
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], user.slave)
    user.process = test_terminal.start("terminal", pty.url, **streams)
    await user.sees(b"connected")
    await asyncio.sleep(0.2)
    # Wine's console drops the arrow keys, and takes Ctrl-C for the end of input.
    await user.send("lsé\r\x13\x14\x14".encode())
    await pty.expect("lsé\r\x13\x14".encode())
    await pty.send("bootü\n".encode())
    await user.sees("bootü".encode())
    await user.send(b"\x14q")
    assert (await test_cli.end(user.process))[0] == 0
