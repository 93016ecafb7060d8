"""Runs the lab: `python -m tests.wine [PYTEST OPTIONS]`.

The tests in windows/ run on Windows CPython. Those beside this file run on Linux, and start it.
"""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from . import far_end, lab

PYTEST = ["-m", "pytest", "-q", "-p", "no:cacheprovider", *sys.argv[1:]]
STREAMS = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
NOTHING_CHOSEN = 5
# The tests mostly wait, so processes share them. The endings keep every core busy.
STAGES = [
    ["windows/test_contract.py", "windows/test_com.py", "test_command.py"],
    ["test_endings.py"],
]


def run(name):
    arguments = *PYTEST, f"tests/wine/{name}"
    if name.startswith("windows/"):
        child = lab.python(*arguments, env=ADDRESS, **STREAMS)
    else:
        child = subprocess.Popen([sys.executable, *arguments], cwd=lab.ROOT, **STREAMS)
    said = child.communicate()[0].decode(errors="replace").replace("\r\n", "\n")
    print(f"{name}:\n{said}", flush=True)
    return child.returncode


with ThreadPoolExecutor() as pool, lab.running():
    ADDRESS = far_end.start()
    statuses = {status for stage in STAGES for status in pool.map(run, stage)}
sys.exit(statuses - {NOTHING_CHOSEN} != {0})
