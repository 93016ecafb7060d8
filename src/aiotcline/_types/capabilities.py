"""What a port can do, and how."""

import dataclasses
import enum


class Support(enum.StrEnum):
    """How one operation is done on one port."""

    DRIVER = "driver"
    """The device or its driver does it."""
    EMULATED = "emulated"
    """aiotcline does it, within the limits that the manual gives."""
    ESTIMATED = "estimated"
    """The far end cannot confirm it, so the moment of completion is calculated."""
    NO_EFFECT = "no effect"
    """It is accepted and does nothing, as on a pty."""
    UNSUPPORTED = "unsupported"
    """It raises `UnsupportedError`."""


@dataclasses.dataclass(frozen=True, slots=True)
class Capabilities:
    """How each operation is done on this very port, with its present settings.

    Each `Support` is named for a method or a setting. `flush_output` is `flush_queue("output")`,
    and `modem_lines` covers getting, setting and waiting.
    """

    driver: str
    """The kernel's driver, such as `ftdi_sio`, or the kind of port, such as `pty` or `rfc2217`."""
    paced: bool = False
    """Whether output is handed over a little at a time, to keep flush and suspend true."""
    drain: Support = Support.DRIVER
    flush_output: Support = Support.DRIVER
    suspend_output: Support = Support.DRIVER
    suspend_input: Support = Support.DRIVER
    send_break: Support = Support.DRIVER
    detect_break: Support = Support.DRIVER
    configure: Support = Support.DRIVER
    modem_lines: Support = Support.DRIVER
    xonxoff: Support = Support.DRIVER
    rtscts: Support = Support.DRIVER
    rs485: Support = Support.EMULATED
