"""What a port reports: its modem lines, queues and error counts."""

import dataclasses


@dataclasses.dataclass(frozen=True, slots=True)
class ModemLines:
    """The modem lines. True is asserted. `dtr` and `rts` are ours, and the rest the peer's."""

    cts: bool = False
    dsr: bool = False
    ri: bool = False
    cd: bool = False
    dtr: bool = False
    rts: bool = False


@dataclasses.dataclass(frozen=True, slots=True)
class LineStatus:
    """Bytes waiting in each layer, and running totals of errors: None where nothing counts them."""

    write_buffer: int = 0
    """Written, and not yet handed to the driver."""
    output_queue: int = 0
    """Handed to the driver, and not yet sent."""
    input_queue: int = 0
    """Received by the driver, and not yet given to the protocol."""
    read_buffer: int = 0
    """Waiting to be read from the `Port` or `StreamReader`."""
    breaks: int | None = None
    framing_errors: int | None = None
    parity_errors: int | None = None
    overruns: int | None = None
    echo_mismatches: int = 0
    """With `echo=True`, how often what came back was not what was sent."""
