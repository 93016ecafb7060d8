"""The errors, split by what the caller must do about them."""

import copy
import errno
from typing import TypeVar

from serial import SerialException


class LineError(SerialException):
    """A port failed. It is a `serial.SerialException`, and so an `OSError`.

    The message names the port and the cause. The system's own error, if any, is `__cause__`.
    """

    port: str = ""
    """The path or URL that the port was opened with."""


class PortClosedError(LineError):
    """Your program closed the port."""


class PortLostError(LineError):
    """The port went away: it was unplugged or hung up, or its server is gone. Open it again."""


class PortBusyError(LineError):
    """Another program, or another part of this one, holds the port."""


class OutputDiscardedError(LineError):
    """Written bytes were thrown away by a flush, an abort or a close that timed out."""

    count: int = 0
    """How many bytes were thrown away. Any that a chip was hiding are not all counted."""


class UnsupportedError(LineError):
    """This port cannot do what was asked, and it cannot be emulated. Retrying will not help."""


class AbortedError(OutputDiscardedError, PortClosedError):
    """Both are true of a drain that `abort()` cut short, so a handler for either catches it."""


_ERRNOS = {
    PortClosedError: errno.EBADF,
    PortBusyError: errno.EBUSY,
    OutputDiscardedError: errno.ECANCELED,
    AbortedError: errno.ECANCELED,
    UnsupportedError: errno.ENOTSUP,
}

E = TypeVar("E", bound=LineError)


def line_error(kind: type[E], port: str, reason: str, cause: BaseException | None = None) -> E:
    """Build an error that names the port, with the errno of its cause or else of its kind."""
    code = getattr(cause, "errno", None) or _ERRNOS.get(kind, errno.EIO)
    error = kind(code, f"{port}: {reason}")
    error.port = port
    error.__cause__ = cause
    return error


def discarded(
    port: str, count: int, why: str, kind: type[OutputDiscardedError] = OutputDiscardedError
) -> OutputDiscardedError:
    """Build the report of `count` bytes thrown away."""
    error = line_error(kind, port, f"{count} unsent bytes were discarded {why}")
    error.count = count
    return error


def fresh(error: E) -> E:
    """Copy a stored error: raising one instance again and again grows its traceback for ever."""
    clone = copy.copy(error)
    clone.__cause__ = error.__cause__
    return clone


def describe(error: BaseException) -> str:
    """Say what went wrong, without the `[Errno n]` prefix."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
