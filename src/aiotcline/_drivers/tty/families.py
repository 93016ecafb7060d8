"""What each family of terminal drivers really does, whatever it reports."""

import enum
import os
import re
import sys
from dataclasses import dataclass, replace
from pathlib import Path

assert sys.platform != "win32"

from ..._system import abi, ioctl

Kind = enum.Enum("Kind", ["UART", "BRIDGE", "UNKNOWN", "NO_LINE", "PTY"])  # See kinds.py.


@dataclass(frozen=True, slots=True)
class Family:
    """One row of the table. The defaults are the cautious choice, for a driver we do not know."""

    name: str
    kind: Kind = Kind.BRIDGE
    usb_serial: bool = False  # Even TIOCOUTQ can wait behind a USB request.
    tcdrain: bool = True  # tcdrain may wait for more than the queue that TIOCOUTQ counts.
    tcflush: bool = True  # TCOFLUSH may do something.
    fifo: int = 256  # How many bytes the chip may hold.
    xonxoff: bool = False  # The kernel or the chip obeys the peer's XOFF.
    rtscts: bool = True  # CRTSCTS does something.
    breaks_in: bool = True  # A received break is reported.

    @property
    def real_baud(self) -> bool:
        return self.kind in (Kind.UART, Kind.BRIDGE, Kind.UNKNOWN)


_KERNEL = tuple(int(part) for part in re.findall(r"\d+", os.uname().release)[:2])

_PTY = Family("pty", Kind.PTY, tcdrain=False, fifo=0, xonxoff=True)
_UNKNOWN = Family(
    "unknown", Kind.UNKNOWN, usb_serial=True, xonxoff=not abi.LINUX
)  # BSD obeys XOFF itself.
_BRIDGE = Family("", usb_serial=True, tcflush=False)
_MODEM = Family("", Kind.NO_LINE, tcdrain=False, tcflush=False, fifo=0, rtscts=False)

# By the name of the kernel module. From the source of Linux 6.1 and 6.12: no usb-serial driver
# has flush_buffer or stop, and only those with tx_empty make tcdrain wait for the chip.
_TABLE = {
    "ftdi_sio": replace(_BRIDGE, xonxoff=True),
    "cp210x": replace(_BRIDGE, xonxoff=True, fifo=640),
    "pl2303": replace(_BRIDGE, xonxoff=True, tcdrain=False),
    "ch341": replace(_BRIDGE, tcdrain=False, breaks_in=False, rtscts=_KERNEL >= (6, 14)),
    **dict.fromkeys(["f81232", "f81534", "io_ti", "mxuport", "ti_usb_3410_5052"], _BRIDGE),
    **dict.fromkeys(["cdc_acm", "option", "qcserial", "sierra", "qcaux", "gadget"], _MODEM),
}
_MODULES = {"ch341-uart": "ch341", "option1": "option"}  # Built-in drivers have no module link.


def identify(fd: int) -> Family:
    """Find a terminal's family. This may be on the loop, so it reads no file and no device."""
    if not abi.LINUX:
        return by_device_name(os.ttyname(fd))
    number = os.fstat(fd).st_rdev
    node = Path(f"/sys/dev/char/{os.major(number)}:{os.minor(number)}")
    family = _PTY if abi.is_pty(fd) else by_sysfs(node)
    if family.kind is Kind.UART:
        (fifo,) = ioctl.get_struct(fd, abi.TIOCGSERIAL, abi.SERIAL_FIFO_SIZE)
        return replace(family, fifo=fifo)
    return family


def by_sysfs(node: Path) -> Family:
    if os.path.exists(node / "xmit_fifo_size"):  # Only the serial core has this.
        return Family("uart", Kind.UART, xonxoff=True)
    driver = node / "device/driver"
    link = next((link for link in (driver / "module", driver) if link.exists()), None)
    name = link.resolve().name if link else "unknown"
    name = "gadget" if node.resolve().name.startswith("ttyGS") else _MODULES.get(name, name)
    return replace(_TABLE.get(name, _UNKNOWN), name=name)


def by_device_name(path: str) -> Family:
    if re.fullmatch(abi.PTY_NAME, path):
        return _PTY
    return replace(_UNKNOWN, name="usbmodem", kind=Kind.NO_LINE) if "usbmodem" in path else _UNKNOWN
