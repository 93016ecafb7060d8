"""The table: each way in, by each ending, by each state of the output. And what must be true."""

import collections
import dataclasses
import itertools
import re
import signal
import sys
from dataclasses import dataclass

from ..support.helpers import pattern

# These end the port when their block is left.
BLOCKS = ("async_with", "reconnecting_aclosing", "reconnecting")
# These leave that to the program.
HANDLES = (
    "open_port",
    "create_serial_connection",
    "open_serial_connection",
    "connection_for_serial",
    "attach",
)
WAYS = BLOCKS + HANDLES
# These take no `pace`, and keep the default `close_timeout`. The lab's adapter is their paced port.
ADOPTED = ("connection_for_serial", "attach")
# "idle" has been drained, and "tail" is one last command. The others take over a quarter second.
OUTPUTS = ("idle", "tail", "moving", "stalled")
LOOPS = ("asyncio", "uvloop")


def but(*ways):
    return tuple(way for way in WAYS if way not in ways)


@dataclass(frozen=True)
class Ending:
    ways: tuple[str, ...] = WAYS
    lives_on: bool = False  # The child itself must be able to reopen the port.
    tidy: bool = False  # The program has earned no ResourceWarning.
    hasty: bool = False  # A backlog may be discarded though it moves.
    raises: str = ""  # What ends the program.


# Each is a function in program.py.
ENDINGS = {
    "close_awaited": Ending(but("reconnecting"), lives_on=True, tidy=True),
    "close_and_carry_on": Ending((*HANDLES, "reconnecting"), lives_on=True, tidy=True),
    "close_and_return": Ending((*HANDLES, "reconnecting"), tidy=True),
    "return_without_close": Ending(HANDLES),
    "return_and_forget": Ending(HANDLES),
    "return_and_live_on": Ending(HANDLES, lives_on=True),
    "return_with_a_task_left": Ending(BLOCKS, lives_on=True, tidy=True, hasty=True),
    "loop_stopped_while_open": Ending(but("reconnecting"), lives_on=True, tidy=True),
    "loop_stopped_after_close": Ending(HANDLES, lives_on=True),
    "loop_closed_while_open": Ending(lives_on=True),
    "loop_closed_after_close": Ending(HANDLES, lives_on=True),
    "close_after_the_loop": Ending(HANDLES, lives_on=True),
    "close_on_another_loop": Ending(("open_port",), lives_on=True),
    "dropped": Ending(("open_port",), lives_on=True),
    "exit_while_open": Ending(),
    "exit_after_close": Ending(HANDLES),
    "exit_with_a_daemon_loop": Ending(),
    "exception": Ending(raises="MistakeError"),
    "sys_exit": Ending(raises="SystemExit"),
    "ctrl_c": Ending(hasty=True, raises="KeyboardInterrupt"),
    "cancelled": Ending(lives_on=True, tidy=True, hasty=True),
    "timeout": Ending(lives_on=True, tidy=True, hasty=True),
    # StreamWriter.wait_closed() is asyncio's, and so gives up at once.
    "timeout_in_close": Ending(
        but("reconnecting", "open_serial_connection"), lives_on=True, tidy=True, hasty=True
    ),
}
STATUSES = {"": 0, "MistakeError": 1, "SystemExit": 3}
STATUSES["KeyboardInterrupt"] = 0xC000013A if sys.platform == "win32" else -signal.SIGINT


@dataclass(frozen=True)
class Cell:
    ending: str
    way: str
    output: str
    line: str
    loop: str

    def __str__(self):
        return "-".join(dataclasses.astuple(self))


def ways(ending, line):
    return [way for way in ENDINGS[ending].ways if line != "paced" or way not in ADOPTED]


def product(lines):
    return [
        Cell(ending, way, output, line, loop)
        for ending, output, line, loop in itertools.product(ENDINGS, OUTPUTS, lines, LOOPS)
        for way in ways(ending, line)
    ]


def covering(lines):
    """Meet each ending with every way in, with every output on every line, and on both loops."""
    cells = []
    for shift, ending in enumerate(ENDINGS):
        used = collections.Counter()
        # The line with fewer ways to choose from chooses first.
        for n, line in enumerate(sorted(lines, key=lambda line: len(ways(ending, line)))):
            for m, output in enumerate(OUTPUTS[shift % 4 :] + OUTPUTS[: shift % 4]):
                used[way := min(ways(ending, line), key=used.__getitem__)] += 1
                cells.append(Cell(ending, way, output, line, LOOPS[(shift // 4 + n + m) % 2]))
    return cells


@dataclass
class Outcome:
    """What was seen of one cell from outside."""

    written: int
    hidden: int  # How many bytes a stalled chip may hold without anyone being able to count them.
    arrived: bytes = b""
    events: list = dataclasses.field(default_factory=list)  # What the child said: [kind, text].
    stderr: str = ""
    status: int | None = None  # None if it had to be killed.
    free: bool = False
    starved: bool = False  # A busy machine kept the far end waiting, which is a stall.

    def said(self, kind):
        return [text for each, text in self.events if each == kind]


def faults(cell, outcome):
    """Yield each way in which an outcome breaks a guarantee."""
    ending, written, arrived = ENDINGS[cell.ending], outcome.written, len(outcome.arrived)
    reports = outcome.said("report")
    # A set, so that one loss told in two places is not counted twice.
    reported = sum({int(n) for n in re.findall(r"(\d+) (?:unsent )?bytes?\b", " ".join(reports))})
    stalled = cell.output == "stalled"
    may_lose = stalled or (cell.output == "moving" and (ending.hasty or outcome.starved))
    tally = f"of {written} bytes, {arrived} arrived and {reported} were reported {reports}"

    # Late in the interpreter's exit, a warning goes straight to stderr.
    late = re.compile(r".*: ResourceWarning: .*\n(?:  .*\n)?")
    unclosed = outcome.said("unclosed") + late.findall(outcome.stderr)

    yield from outcome.said("fault")
    if outcome.status is None:
        yield "the program hung"
    elif outcome.status != STATUSES[ending.raises]:
        yield f"the exit status was {outcome.status}"
    if "".join(outcome.said("raised")) != ending.raises:
        yield f"it raised {outcome.said('raised')}"
    if outcome.arrived != pattern(written)[:arrived]:
        yield "the bytes arrived out of order"
    if arrived + reported + outcome.hidden * stalled < written:
        yield f"lost in silence: {tally}"
    elif arrived < written and not may_lose:
        yield f"discarded while moving: {tally}"
    elif reported and not may_lose:
        yield f"a false alarm: {tally}"
    if noise := late.sub("", outcome.stderr):
        yield f"noise: {noise}"
    if ending.tidy and unclosed:
        yield f"a needless warning: {unclosed}"
    if cell.ending == "dropped" and not (reports or unclosed):
        yield "there was no warning"
    if ending.lives_on and not outcome.said("reopened"):
        yield "the child could not reopen the port"
    if not outcome.free:
        yield "the port was not free afterwards"
