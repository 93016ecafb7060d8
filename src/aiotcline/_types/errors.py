"""The errors, split by what the caller must do about them."""

import copy
import errno
import logging
from collections.abc import Iterable
from typing import TypeVar

from serial import SerialException

logger = logging.getLogger("aiotcline")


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


_ERRNOS: dict[type, int] = {PortClosedError: errno.EBADF, PortBusyError: errno.EBUSY}
_ERRNOS |= {OutputDiscardedError: errno.ECANCELED, UnsupportedError: errno.ENOTSUP}

E = TypeVar("E", bound=LineError)


def line_error(kind: type[E], port: str, reason: str, cause: BaseException | None = None) -> E:
    usual = next((_ERRNOS[each] for each in kind.mro() if each in _ERRNOS), errno.EIO)
    error = kind(getattr(cause, "errno", None) or usual, f"{port}: {reason}")
    error.port = port
    error.__cause__ = cause
    return error


def discarded(
    port: str, count: int, why: str, kind: type[OutputDiscardedError] = OutputDiscardedError
) -> OutputDiscardedError:
    error = line_error(kind, port, f"{count} unsent bytes were discarded {why}")
    error.count = count
    return error


def refused(port: str, wanted: object, names: Iterable[str]) -> UnsupportedError:
    listing = ", ".join(f"{name}={getattr(wanted, name)!r}" for name in names)
    return line_error(UnsupportedError, port, f"the device refused {listing}")


def copy_error(error: E) -> E:
    """Copy a stored error: raising one instance again and again grows its traceback for ever."""
    clone = copy.copy(error)
    clone.__cause__ = error.__cause__
    return clone


def describe(error: BaseException) -> str:
    """Say what went wrong, without the `[Errno n]` prefix."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
