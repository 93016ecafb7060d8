"""What a terminal can do, from its family and its settings."""

import sys

assert sys.platform != "win32"

from ..._types.capabilities import Capabilities, Support
from .device import Device


def capabilities_of(device: Device, paced: bool, timed: bool, can_stop: bool) -> Capabilities:
    """Describe a terminal whose output is `paced`, by the baud rate if `timed`."""
    family = device.family
    real = Support.NO_EFFECT if family.pty else Support.DRIVER
    lines = real if device.has_modem_lines else Support.UNSUPPORTED
    switching = Support.EMULATED if device.has_modem_lines else Support.UNSUPPORTED

    def by_kernel(true: bool) -> Support:
        return Support.DRIVER if true else Support.EMULATED

    return Capabilities(
        driver=family.name,
        paced=paced,
        drain=by_kernel(not timed),
        flush_output=by_kernel(family.uart),
        suspend_output=by_kernel(can_stop),
        suspend_input=by_kernel(family.uart),
        send_break=real,
        detect_break=real if family.breaks_in else Support.UNSUPPORTED,
        modem_lines=lines,
        xonxoff=by_kernel(family.xonxoff),
        rtscts=real if family.rtscts else Support.UNSUPPORTED,
        rs485=Support.DRIVER if device.kernel_rs485 else switching,
    )
