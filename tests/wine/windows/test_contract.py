"""The contract suite, on Windows CPython."""

import pytest

from ...drivers.test_contract import *  # noqa: F403
from ...support import rigs
from .rig import ComRig

PORTABLE = "virtual", "virtual adapter", "socket", "PortManager"
RIGS = {"com": ComRig} | {name: rigs.RIGS[name] for name in PORTABLE}


@pytest.fixture(params=RIGS)
async def rig(request):
    async with RIGS[request.param]() as rig:
        yield rig
