"""Settings as termios attributes.

pyserial can set these too, but it clears VMIN and PARMRK each time, and input that arrived before
we had put them back would be misread. Here everything changes in one call.
"""

import contextlib
import errno
import sys
import termios

from serial import SerialBase

assert sys.platform != "win32"

from ..._system import abi, ioctl
from ..._types.settings import Settings
from ..common.pyserial_private import set_custom_baudrate
from .families import Family

_TOLERANCE = 0.03  # A UART's divisor only comes close to most rates.
_SIZES = {5: termios.CS5, 6: termios.CS6, 7: termios.CS7, 8: termios.CS8}
_PARITIES = {
    "N": 0,
    "E": termios.PARENB,
    "O": termios.PARENB | termios.PARODD,
    "S": termios.PARENB | abi.CMSPAR,
    "M": termios.PARENB | termios.PARODD | abi.CMSPAR,
}


def _control_bits(settings: Settings) -> dict[str, tuple[int, int]]:
    return {
        "bytesize": (termios.CSIZE, _SIZES[settings.bytesize]),
        "parity": (_PARITIES["M"], _PARITIES[settings.parity]),
        "stopbits": (termios.CSTOPB, termios.CSTOPB * (settings.stopbits > 1)),
        "rtscts": (termios.CRTSCTS, termios.CRTSCTS * bool(settings.rtscts)),
    }


def apply(port: SerialBase, settings: Settings, family: Family) -> None:
    """Put the terminal in raw mode with these settings. The driver may ignore any of them."""
    fd = port.fileno()
    old = ioctl.get_attributes(fd)
    chars, cflag = old.cc, old.cflag | termios.CLOCAL | termios.CREAD
    for mask, bits in _control_bits(settings).values():
        cflag = cflag & ~mask | bits
    if settings.hangup_on_close is not None:
        cflag = cflag & ~termios.HUPCL | termios.HUPCL * settings.hangup_on_close
    # Where we obey XOFF ourselves, IXON would keep it from us.
    iflag = termios.IXOFF | termios.IXON * family.xonxoff if settings.xonxoff else 0
    if settings.detect_break:  # cp210x reports nothing without INPCK.
        iflag |= termios.PARMRK | termios.INPCK * (family.name == "cp210x")
    chars[termios.VMIN], chars[termios.VTIME] = 1, 0
    chars[termios.VSTART], chars[termios.VSTOP] = b"\x11", b"\x13"
    standard = getattr(termios, f"B{settings.baudrate}", None)
    speed = old.ospeed if standard is None else standard
    try:
        ioctl.set_attributes(fd, ioctl.Attributes(iflag, 0, cflag, 0, speed, speed, chars))
    except OSError as error:
        if error.errno != errno.EINVAL:  # Debian's libc says so when the driver changed a bit.
            raise
    if standard is None:
        with contextlib.suppress(ValueError, NotImplementedError):  # ignored() will tell.
            set_custom_baudrate(port, settings.baudrate)


def stop_marking(fd: int) -> None:
    """Clear PARMRK, which would outlive us and double each 0xFF for the next reader."""
    old = ioctl.get_attributes(fd)
    ioctl.set_attributes(fd, old._replace(iflag=old.iflag & ~termios.PARMRK))


def ignored(fd: int, settings: Settings, family: Family) -> list[str]:
    found = ioctl.get_attributes(fd)
    cflag, speed = found.cflag, found.ospeed
    names = [name for name, (mask, bits) in _control_bits(settings).items() if cflag & mask != bits]
    if settings.parity in "MS" and not abi.CMSPAR:
        names.append("parity")
    if settings.rtscts and not family.rtscts:
        names.append("rtscts")
    if speed != getattr(termios, f"B{settings.baudrate}", None):
        if abi.LINUX:
            with contextlib.suppress(OSError):
                (speed,) = ioctl.get_struct(fd, abi.TCGETS2, abi.TERMIOS2_OSPEED)
        if abs(speed - settings.baudrate) > _TOLERANCE * settings.baudrate:
            names.append("baudrate")
    return list(dict.fromkeys(names))
