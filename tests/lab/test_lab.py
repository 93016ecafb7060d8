"""Runs every scenario on real drivers, on both loops, in one boot."""

import inspect
import subprocess

import pytest

from ..conftest import need, unavailable
from . import alike, endings, line, machine, remote, uart, usb

pytestmark = [pytest.mark.lab, pytest.mark.timeout(300)]

SCENARIOS = [
    (module.__name__, name)
    for module in (uart, line, usb, remote)
    for name, function in vars(module).items()
    if inspect.iscoroutinefunction(function)
    and function.__module__ == module.__name__
    and not name.startswith("_")
]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    for program in machine.PROGRAMS:
        need(program, machine.PACKAGES)
    try:
        machine.fetch_kernel()
    except (subprocess.CalledProcessError, AttributeError):
        unavailable("the lab needs Debian's linux-image-amd64 to be on offer: apt-get update")
    running = machine.Machine(tmp_path_factory.mktemp("lab"))
    try:
        running.wait_for_boot()
        yield running
    finally:
        running.close()


@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
@pytest.mark.parametrize(("module", "name"), SCENARIOS, ids=lambda name: name.split(".")[-1])
def test_in_the_lab(lab, module, name, loop):
    if module == remote.__name__:
        need("ser2net", "ser2net")
    if figures := lab.run(module, name, loop):
        print(f"\n{name} on {loop}: {figures}")


@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
@pytest.mark.parametrize(("name", "wire"), alike.CASES)
def test_the_same_outcome_as_on_the_virtual_line(lab, name, wire, loop):
    assert lab.run(alike.__name__, name, loop, wire) == alike.OUTCOMES[name]


def test_endings(lab):
    if failed := lab.run(endings.__name__, "run_the_cells", "asyncio"):
        pytest.fail(failed, pytrace=False)
