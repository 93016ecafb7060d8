"""The handler that `serial.serial_for_url` looks for, by this very name, for `virtual://`."""

from ..common.serial_proxy import SerialProxy
from .driver import VirtualDriver


class Serial(SerialProxy):
    """One end of a virtual line, for `connection_for_serial` or `SerialTransport` to take over."""

    opener = VirtualDriver
