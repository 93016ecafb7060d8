"""The endings table on a COM port. The far ends and the verdicts are those of the ptys."""

import asyncio
import contextlib
import json
import signal
import socket

import pytest

from ..endings import ptys, table
from . import lab

pytestmark = pytest.mark.timeout(300)
CONTROL_C_EXIT = 0xC000013A & 0xFF


class Children:
    """Stands in for `Forks`, with a new Windows process for each cell."""

    def __init__(self, stack):
        self.stack, self.running = stack, {}

    def start(self, job):
        job = json.loads(job)
        job["url"] = self.stack.enter_context(lab.com_port(job["url"]))
        (talk, their_talk), (noise, their_noise) = socket.socketpair(), socket.socketpair()
        with their_talk, their_noise:
            streams = {"stdin": their_talk, "stdout": their_talk, "stderr": their_noise}
            child = lab.python("-m", "tests.wine.windows.cell", json.dumps(job), **streams)
        self.running[child.pid] = child
        return child.pid, talk, noise

    def reap(self, pid, *, kill):
        child = self.running.pop(pid)
        if kill:
            child.kill()
        return -signal.SIGINT if child.wait() == CONTROL_C_EXIT else child.returncode


def covering():
    """Meet each ending with moving and stalled output, and share out the rest and the ways in."""
    cells = []
    for n, ending in enumerate(table.ENDINGS):
        ways = table.ways(ending, "com")
        for m, output in enumerate(["moving", "stalled", ("tail", "idle")[n % 2]]):
            cells.append(
                table.Cell(ending, ways[(n + 3 * m) % len(ways)], output, "com", "asyncio")
            )
    return cells


def test_each_ending_by_some_ways_in(monkeypatch):
    monkeypatch.setattr(ptys, "AT_ONCE", 6)  # Each takes a core for a second to start.
    with contextlib.ExitStack() as stack:
        failed = asyncio.run(ptys.run(Children(stack), covering()))
    assert not failed, failed
