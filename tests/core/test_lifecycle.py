"""The life of a port, alone: every event in every state."""

import itertools

import pytest

from aiotcline._core.lifecycle import Event, Lifecycle, State, Step

TABLE = """
state         | START             | CLOSE                       | END                             | RELEASED
NEW           | OPEN ANNOUNCE     | NEW_CLOSING SHUT_DOWN DRAIN | NEW_RELEASING SHUT_DOWN DISCARD | -
NEW_CLOSING   | CLOSING ANNOUNCE  | -                           | NEW_RELEASING DISCARD           | -
NEW_RELEASING | RELEASING ANNOUNCE | -                          | -                               | -
OPEN          | -                 | CLOSING SHUT_DOWN DRAIN     | RELEASING SHUT_DOWN DISCARD     | -
CLOSING       | -                 | -                           | RELEASING DISCARD               | -
RELEASING     | -                 | -                           | -                               | CLOSED REPORT
CLOSED        | -                 | -                           | -                               | -
"""  # noqa: E501
HEAD, *ROWS = ([cell.strip() for cell in row.split("|")] for row in TABLE.strip().splitlines())
CELLS = {(row[0], event): cell for row in ROWS for event, cell in zip(HEAD, row, strict=True)}


@pytest.mark.parametrize("event", Event)
@pytest.mark.parametrize("state", State)
def test_each_event_in_each_state(state, event):
    life = Lifecycle()
    life.state = state
    steps = life.handle(event)
    expected = CELLS[state.name, event.name].replace("-", state.name)
    assert [life.state.name, *(step.name for step in steps)] == expected.split()


def test_in_any_order_of_events_each_step_is_taken_once_and_in_its_place():
    for events in itertools.product(Event, repeat=6):
        life, steps = Lifecycle(), []
        for event in events:
            before = life.state
            steps += life.handle(event)
            for fact in ("announced", "closing", "stopped"):
                assert getattr(life.state, fact) >= getattr(before, fact)
        assert len(steps) == len(set(steps))
        assert life.state.announced == (Step.ANNOUNCE in steps)
        assert life.state.closing == (Step.SHUT_DOWN in steps)
        assert life.state.stopped == (Step.DISCARD in steps)
        if Step.REPORT in steps:
            assert steps[-1] is Step.REPORT and {Step.ANNOUNCE, Step.DISCARD} < set(steps)
