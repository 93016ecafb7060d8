"""Settings as termios attributes.

pyserial can set these too, but it clears VMIN and PARMRK each time, and input that arrived before
we had put them back would be misread. Here everything changes in one call.
"""

import contextlib
import errno
import struct
import sys
import termios

from serial import SerialBase

assert sys.platform != "win32"

from ..._system import ioctl
from ..._types.settings import Settings
from ..common.pyserial_private import set_custom_baudrate
from .families import Family

_CMSPAR = 0o10000000000 if ioctl.LINUX else 0
_TCGETS2 = 0x802C542A
_TOLERANCE = 0.03  # A UART's divisor only comes close to most rates.
_SIZES = {5: termios.CS5, 6: termios.CS6, 7: termios.CS7, 8: termios.CS8}
_PARITIES = {
    "N": 0,
    "E": termios.PARENB,
    "O": termios.PARENB | termios.PARODD,
    "S": termios.PARENB | _CMSPAR,
    "M": termios.PARENB | termios.PARODD | _CMSPAR,
}


def _control_bits(settings: Settings) -> dict[str, tuple[int, int]]:
    """Return the mask and the wanted value in c_cflag of each setting."""
    return {
        "bytesize": (termios.CSIZE, _SIZES[settings.bytesize]),
        "parity": (_PARITIES["M"], _PARITIES[settings.parity]),
        "stopbits": (termios.CSTOPB, termios.CSTOPB * (settings.stopbits > 1)),
        "rtscts": (termios.CRTSCTS, termios.CRTSCTS * bool(settings.rtscts)),
    }


def apply(port: SerialBase, settings: Settings, family: Family) -> None:
    """Put the terminal in raw mode with these settings. The driver may ignore any of them."""
    fd = port.fileno()
    _, _, cflag, _, _, old_speed, chars = ioctl.call(termios.tcgetattr, fd)
    cflag |= termios.CLOCAL | termios.CREAD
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
    speed = old_speed if standard is None else standard
    try:
        attributes = [iflag, 0, cflag, 0, speed, speed, chars]
        ioctl.call(termios.tcsetattr, fd, termios.TCSANOW, attributes)
    except OSError as error:
        if error.errno != errno.EINVAL:  # Debian's libc says so when the driver changed a bit.
            raise
    if standard is None:
        with contextlib.suppress(ValueError, NotImplementedError):  # ignored() will tell.
            set_custom_baudrate(port, settings.baudrate)


def stop_marking(fd: int) -> None:
    """Clear PARMRK, which would outlive us and double each 0xFF for the next reader."""
    iflag, *rest = ioctl.call(termios.tcgetattr, fd)
    ioctl.call(termios.tcsetattr, fd, termios.TCSANOW, [iflag & ~termios.PARMRK, *rest])


def ignored(fd: int, settings: Settings, family: Family) -> list[str]:
    """Read the terminal back, and name the settings that it did not take."""
    _, _, cflag, _, _, speed, _ = ioctl.call(termios.tcgetattr, fd)
    names = [name for name, (mask, bits) in _control_bits(settings).items() if cflag & mask != bits]
    if settings.parity in "MS" and not _CMSPAR:
        names.append("parity")
    if settings.rtscts and not family.rtscts:
        names.append("rtscts")
    if speed != getattr(termios, f"B{settings.baudrate}", None):
        if ioctl.LINUX:
            with contextlib.suppress(OSError):  # The last field of termios2 is the true rate.
                speed = struct.unpack("11I", ioctl.ioctl(fd, _TCGETS2, bytes(44)))[-1]
        if abs(speed - settings.baudrate) > _TOLERANCE * settings.baudrate:
            names.append("baudrate")
    return list(dict.fromkeys(names))
