import asyncio
import os

if "AIOTCLINE_WINE" not in os.environ:  # `make test-wine` runs these, confined.
    collect_ignore_glob = ["*"]


def pytest_asyncio_loop_factories(config, item):
    return {"asyncio": asyncio.new_event_loop}  # On Windows, that is the proactor loop.
