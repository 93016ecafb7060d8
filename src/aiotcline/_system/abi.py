"""The ioctl numbers, flags and structure layouts that Python's termios lacks."""

import os
import re
import struct
import sys

LINUX = sys.platform.startswith("linux")

TIOCSBRK, TIOCCBRK = (0x5427, 0x5428) if LINUX else (0x2000747B, 0x2000747A)  # Else BSD's.
CMSPAR = 0o10000000000 if LINUX else 0
PTY_NAME = r"/dev/(ttys\d+|ttyp\w|pts/\d+)"

# The rest is Linux's alone.

TIOCGSERIAL, TIOCSSERIAL = 0x541E, 0x541F
TIOCGRS485, TIOCSRS485 = 0x542E, 0x542F
TIOCSERGETLSR, TIOCGICOUNT = 0x5459, 0x545D
TCGETS2 = 0x802C542A


SERIAL_STRUCT_SIZE = 128  # More than it takes on any machine.
SERIAL_FLAGS = ("I", 16)  # Its layout and offset.
ASYNC_LOW_LATENCY = 0x2000

SERIAL_RS485 = struct.Struct("3I20x")  # Flags, then the delays before and after sending, in ms.
RS485_ENABLED, RS485_RTS_ON_SEND, RS485_RTS_AFTER_SEND, RS485_RX_DURING_TX = 1, 2, 4, 16

ERROR_COUNTS = struct.Struct("24x5i36x")  # Framing, overrun, parity, break and buffer overrun.
SERIAL_FIFO_SIZE = struct.Struct(f"20xi{SERIAL_STRUCT_SIZE - 24}x")
TERMIOS2_OSPEED = struct.Struct("40xI")


def is_pty(fd: int) -> bool:
    """Tell a pty by its device number or, on macOS and BSD, by its name."""
    if sys.platform == "linux":
        number = os.fstat(fd).st_rdev
        return os.major(number) in (3, *range(136, 144)) or number == os.makedev(5, 2)
    return sys.platform != "win32" and bool(re.fullmatch(PTY_NAME, os.ttyname(fd)))
