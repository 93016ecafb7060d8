"""Small files and links, as in /sys. One that is missing or forbidden reads as empty."""

import contextlib
import os
from pathlib import Path


def read_bytes(path: str | Path) -> bytes:
    with contextlib.suppress(OSError):
        fd = os.open(path, os.O_RDONLY | getattr(os, "O_NONBLOCK", 0))  # It might be a FIFO.
        try:
            return os.read(fd, 4096)
        finally:
            os.close(fd)
    return b""


def read(path: str | Path) -> str:
    return read_bytes(path).decode(errors="replace").strip()


def link_name(link: Path) -> str:
    return os.path.basename(os.path.realpath(link)) if os.path.exists(link) else ""


def lineage(node: Path) -> list[Path]:
    """Return the folder of a terminal's device, and those of the two that it hangs from."""
    device = Path(os.path.realpath(node / "device"))
    return [device, *device.parents][:3]
