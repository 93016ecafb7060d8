"""The terminal system calls. Each raises `OSError`, never `termios.error`, and retries EINTR."""

import errno
import fcntl
import struct
import sys
import termios
from collections.abc import Callable
from typing import Any, TypeVar

assert sys.platform != "win32"

T = TypeVar("T")

LINUX = sys.platform.startswith("linux")
# Python's termios lacks these two. The second pair is BSD's and macOS's.
_TIOCSBRK, _TIOCCBRK = (0x5427, 0x5428) if LINUX else (0x2000747B, 0x2000747A)
_INT = struct.Struct("i")


def call(function: Callable[..., T], *args: Any) -> T:
    """Call a function of `termios`."""
    while True:
        try:
            return function(*args)
        except termios.error as error:
            code, message = error.args
        if code != errno.EINTR:
            raise OSError(code, message)


def ioctl(fd: int, request: int, argument: bytes) -> bytes:
    """Make an ioctl that takes a pointer, and return what it left there."""
    while True:
        try:
            return fcntl.ioctl(fd, request, argument)
        except InterruptedError:
            continue


def get_int(fd: int, request: int) -> int:
    """Make an ioctl that answers with one integer."""
    value: int = _INT.unpack(ioctl(fd, request, b"\0\0\0\0"))[0]
    return value


def set_int(fd: int, request: int, value: int) -> None:
    """Make an ioctl that takes a pointer to one integer."""
    ioctl(fd, request, _INT.pack(value))


def output_queue(fd: int) -> int:
    """Return how many bytes the kernel has yet to send. Fails once the line has hung up."""
    return get_int(fd, termios.TIOCOUTQ)


def drain(fd: int) -> None:
    """Block until the driver says that it has sent everything."""
    call(termios.tcdrain, fd)
    output_queue(fd)  # A hangup ends tcdrain with success; only the next call tells.


def set_break(fd: int, on: bool) -> None:
    """Start or end a break. On Linux, starting one drains first."""
    ioctl(fd, _TIOCSBRK if on else _TIOCCBRK, b"")
