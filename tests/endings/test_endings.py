"""However a program ends, its bytes arrive or are reported, and the port is free."""

import asyncio
import contextlib

import pytest

from ..conftest import linux_only
from . import ptys, table
from .forks import Forks

# Long enough for every cell to hang and be named.
pytestmark = [linux_only, pytest.mark.timeout(180)]


def check(cells):
    with contextlib.closing(Forks()) as forks:
        if failed := asyncio.run(ptys.run(forks, cells)):
            pytest.fail(failed, pytrace=False)


@pytest.mark.parametrize("line", ptys.LINES)
def test_each_ending_by_some_ways_in(line):
    check([cell for cell in table.covering(ptys.LINES) if cell.line == line])


@pytest.mark.slow
@pytest.mark.parametrize("ending", table.ENDINGS)
def test_every_way_in(ending):
    check([cell for cell in table.product(ptys.LINES) if cell.ending == ending])
