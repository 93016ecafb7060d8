"""The handler that `serial.serial_for_url` looks for, by this very name, for `virtual://`."""

from ..common.serial_proxy import Facade
from .driver import open_virtual


class Serial(Facade):
    """One end of a virtual line, for `connection_for_serial` or `SerialTransport` to take over."""

    opener = staticmethod(open_virtual)
