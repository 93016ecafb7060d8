"""The calls on a terminal that can sleep. Workers make them, never the loop."""

import contextlib
import errno
import fcntl
import math
import os
import struct
import sys
import termios
import time
from dataclasses import replace

from serial import Serial, SerialBase

assert sys.platform != "win32"

from ..._system import ioctl
from ..._types.settings import Levels, Rs485, Settings
from ..._types.status import LineStatus, ModemLines
from ..common import pyserial_private
from ..common.interface import refused
from . import attributes
from .families import identify

_TIOCGSERIAL, _TIOCSSERIAL, _TIOCGRS485, _TIOCSRS485 = 0x541E, 0x541F, 0x542E, 0x542F
_TIOCSERGETLSR, _TIOCGICOUNT = 0x5459, 0x545D
_FLAGS, _LOW_LATENCY = ("I", 16), 0x2000
_CLOSING_WAIT, _NO_WAIT = ("H", 40), 0xFFFF
_RS485 = struct.Struct("3I20x")
_LINES = {
    "cts": termios.TIOCM_CTS,
    "dsr": termios.TIOCM_DSR,
    "ri": termios.TIOCM_RI,
    "cd": termios.TIOCM_CD,
    "dtr": termios.TIOCM_DTR,
    "rts": termios.TIOCM_RTS,
}
_closing_waits: dict[int, int] = {}


def open_device(name: str, port: Serial, settings: Settings) -> "Device":
    """Open and set up a terminal, or leave it closed."""
    with pyserial_private.skipping(port, "configure", "modem", "flush"):
        port.open()
    try:
        if not os.isatty(port.fileno()):
            raise OSError(errno.ENOTTY, os.strerror(errno.ENOTTY))
        device = Device(port)
        device.set_up(name, settings)
    except BaseException:
        port.close()
        raise
    return device


class Device:
    """An open terminal."""

    def __init__(self, port: SerialBase) -> None:
        self.port = port
        self.fd = port.fileno()
        self.family = identify(self.fd)
        self.has_modem_lines = self.family.name != "gadget"
        self.kernel_rs485 = False
        self.unmarked = 0
        """How many bytes of input were already queued when breaks began to be marked."""
        self._marking = False
        self._rs485_before = b""
        self._number = os.fstat(self.fd).st_rdev

    def set_up(self, name: str, settings: Settings) -> None:
        """Take the lock before anything else, so that a port in use is not disturbed."""
        if settings.exclusive:
            fcntl.flock(self.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        try:  # Early, because opening raised both lines and a board may be counting.
            self.set_modem_lines(settings.initial_lines)
        except OSError as error:
            if error.errno not in (errno.ENOTTY, errno.EINVAL):
                raise
            self.has_modem_lines = False
        self._marking = settings.detect_break
        if self._marking and not settings.flush_on_open:  # Only in raw mode is all input counted.
            attributes.apply(self.port, replace(settings, detect_break=False), self.family)
            self.unmarked = ioctl.get_int(self.fd, termios.FIONREAD)
        attributes.apply(self.port, settings, self.family)
        # Where the line is fiction so is its framing, and programs pass it all the same.
        names = attributes.ignored(self.fd, settings, self.family) if self.family.real_baud else []
        if settings.detect_break and not self.family.breaks_in:
            names.append("detect_break")
        if not self.has_modem_lines:
            names += settings.needing_lines
        if names:
            raise refused(name, settings, names)
        if settings.rs485 and not self.family.pty:
            self.kernel_rs485 = self._set_rs485(settings.rs485, settings.echo)
        with contextlib.suppress(OSError):  # Both are hints, which most drivers have no use for.
            if settings.low_latency is not None:
                self._set_serial(_FLAGS, _LOW_LATENCY, _LOW_LATENCY * settings.low_latency)
            if (wait := _closing_waits.pop(self._number, None)) is not None:
                self._set_serial(_CLOSING_WAIT, 0xFFFF, wait)
        if settings.flush_on_open:
            ioctl.call(termios.tcflush, self.fd, termios.TCIFLUSH)

    def configure(self, name: str, old: Settings, new: Settings, strict: bool = True) -> None:
        """Change the settings, or put the old ones back and say which the device refused."""
        if new.exclusive != old.exclusive:
            fcntl.flock(self.fd, fcntl.LOCK_EX | fcntl.LOCK_NB if new.exclusive else fcntl.LOCK_UN)
        attributes.apply(self.port, new, self.family)
        ignored = attributes.ignored(self.fd, new, self.family) if strict else []
        if names := [each for each in ignored if getattr(new, each) != getattr(old, each)]:
            attributes.apply(self.port, old, self.family)
            raise refused(name, new, names)

    def get_modem_lines(self) -> ModemLines:
        """Read all six lines at one instant."""
        if self.family.pty:
            return ModemLines(dtr=bool(self.port.dtr), rts=bool(self.port.rts))
        bits = ioctl.get_int(self.fd, termios.TIOCMGET)
        return ModemLines(**{name: bool(bits & bit) for name, bit in _LINES.items()})

    def set_modem_lines(self, levels: Levels) -> None:
        """Change DTR and RTS in one ioctl."""
        raised = sum(_LINES[name] for name, on in levels.items() if on)
        lowered = sum(_LINES[name] for name, on in levels.items() if not on)
        if self.family.pty or not levels:
            pass
        elif raised and lowered:
            bits = ioctl.get_int(self.fd, termios.TIOCMGET)
            ioctl.set_int(self.fd, termios.TIOCMSET, bits & ~lowered | raised)
        else:
            request = termios.TIOCMBIS if raised else termios.TIOCMBIC
            ioctl.set_int(self.fd, request, raised | lowered)
        pyserial_private.store(self.port, **levels)

    def get_status(self) -> LineStatus:
        """Read the input queue, and the error counts if the driver keeps any."""
        waiting = ioctl.get_int(self.fd, termios.FIONREAD)
        if ioctl.LINUX:
            with contextlib.suppress(OSError):
                counts = struct.unpack("20i", ioctl.ioctl(self.fd, _TIOCGICOUNT, bytes(80)))
                framing, overruns, parity, breaks, dropped = counts[6:11]
                return LineStatus(0, 0, waiting, 0, breaks, framing, parity, overruns + dropped)
        return LineStatus(input_queue=waiting)

    def _set_rs485(self, mode: Rs485, echo: bool) -> bool:
        """Leave RTS to the kernel if it will do exactly what was asked."""
        # It counts whole milliseconds, and must not be left to round down.
        delays = [math.ceil(delay * 1000) for delay in (mode.delay_before_tx, mode.delay_before_rx)]
        listens = mode.loopback or echo
        flags = 1 | mode.rts_level_for_tx << 1 | mode.rts_level_for_rx << 2 | listens << 4
        if not ioctl.LINUX:
            return False
        try:
            before = ioctl.ioctl(self.fd, _TIOCGRS485, bytes(_RS485.size))
            applied = ioctl.ioctl(self.fd, _TIOCSRS485, _RS485.pack(flags, *delays))
            self._rs485_before = before
            got_flags, *got_delays = _RS485.unpack(applied)
            if got_flags & 7 == flags & 7 and got_flags & flags == flags and got_delays == delays:
                return True
            ioctl.ioctl(self.fd, _TIOCSRS485, _RS485.pack(0, 0, 0))
        except OSError as error:
            if error.errno not in (errno.ENOTTY, errno.EINVAL):
                raise
        return False

    def _set_serial(self, field: tuple[str, int], mask: int, bits: int) -> int:
        """Change part of Linux's serial_struct, and return what that field was."""
        if not ioctl.LINUX:
            raise OSError(errno.ENOTTY, os.strerror(errno.ENOTTY))
        layout, offset = field
        info = bytearray(ioctl.ioctl(self.fd, _TIOCGSERIAL, bytes(128)))
        old: int = struct.unpack_from(layout, info, offset)[0]
        struct.pack_into(layout, info, offset, old & ~mask | bits)
        ioctl.ioctl(self.fd, _TIOCSSERIAL, bytes(info))
        return old

    def set_break(self, on: bool) -> None:
        """Start or end a break."""
        if not self.family.pty:  # Linux's ptys ignore it, and BSD's refuse it.
            ioctl.set_break(self.fd, on)

    def transmitter_empty(self) -> bool:
        """Tell whether a UART has sent its last stop bit. This call does not sleep."""
        # The status alone says "empty" while output is stopped with bytes still queued.
        return not ioctl.output_queue(self.fd) and bool(ioctl.get_int(self.fd, _TIOCSERGETLSR))

    def wait_for_uart(self, patience: float, step: float) -> bool:
        """Watch the last bytes leave, since tcdrain looks only every 4 to 8 ms."""
        deadline = time.monotonic() + patience
        while not self.transmitter_empty():
            if time.monotonic() > deadline:
                return False
            time.sleep(step)
        ioctl.drain(self.fd)
        return True

    def give_up_output(self, chip_may_stall: bool) -> None:
        """Keep close() from waiting 30 s for a stalled line, as far as we are allowed to."""
        with contextlib.suppress(OSError):
            if ioctl.output_queue(self.fd):
                ioctl.call(termios.tcflush, self.fd, termios.TCOFLUSH)
            if chip_may_stall or ioctl.output_queue(self.fd):
                # This outlasts the close, so our next open of the device puts it back.
                old = self._set_serial(_CLOSING_WAIT, 0xFFFF, _NO_WAIT)
                _closing_waits.setdefault(self._number, old)

    def close(self, restart_output: bool) -> None:
        """Release the lock, which a forked child would keep alive, and then the descriptor."""
        with contextlib.suppress(OSError):
            if restart_output:  # The stop would outlive us if anyone else has the port open.
                ioctl.call(termios.tcflow, self.fd, termios.TCOON)
        with contextlib.suppress(OSError):
            if self._marking:
                attributes.stop_marking(self.fd)
        with contextlib.suppress(OSError):
            if self._rs485_before:
                ioctl.ioctl(self.fd, _TIOCSRS485, self._rs485_before)
        with contextlib.suppress(OSError):
            fcntl.flock(self.fd, fcntl.LOCK_UN)
        pyserial_private.restore_steps(self.port)
        self.port.close()
