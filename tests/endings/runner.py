"""Runs cells against a far end, and collects what went wrong.

A far end has a `url`, the `settings` and `size` that give the cell its kind of output, `hidden` and
`starved` (see `Outcome`), `received()`, and `await settled()`, which ends a stall and returns all.
"""

import asyncio
import contextlib
import json
import textwrap
import time

from .program import PATIENCE, is_free
from .table import Outcome, faults


async def run(forks, cell, far):
    """Return the faults of one cell, as text. It is empty if there are none."""
    outcome = Outcome(far.size, far.hidden)
    job = {"url": far.url, "settings": far.settings, "size": far.size, **vars(cell)}
    del job["line"]
    pid, talk, noise = forks.start(json.dumps(job))
    events, answers = await asyncio.open_connection(sock=talk)
    stderr, unused = await asyncio.open_connection(sock=noise)
    ended = False
    try:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(2 * PATIENCE):
                async for line in events:
                    outcome.events.append(json.loads(line))
                    if outcome.events[-1][0] == "waiting":
                        if cell.output != "stalled" and not await all_arrives(far):
                            outcome.events.append(["fault", "the output stopped with the loop"])
                        answers.write(b"\n")
                ended = True
    finally:
        status = forks.reap(pid, kill=not ended)
        outcome.stderr = (await stderr.read()).decode(errors="replace")
        for writer in (answers, unused):
            writer.close()
            await writer.wait_closed()
    outcome.status = status if ended else None
    outcome.arrived = await far.settled()
    outcome.starved = far.starved
    outcome.free = is_free(far.url)
    found = "\n".join(faults(cell, outcome))
    return found and f"{cell}:\n{textwrap.indent(found, '    ')}"


async def all_arrives(far):
    deadline = time.monotonic() + PATIENCE
    while len(far.received()) < far.size and time.monotonic() < deadline:
        await asyncio.sleep(0.1)
    return len(far.received()) >= far.size


def summary(results):
    failed = [result for result in results if result]
    return "\n".join([f"{len(failed)} of {len(results)} cells failed", *failed]) if failed else ""
