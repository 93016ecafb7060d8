"""Terms of the wire that the core and the drivers both use."""

XON, XOFF = b"\x11", b"\x13"

FRAME = 256
"""A write up to this long is never split by pacing, since a gap would end a Modbus frame."""

RATE_TOLERANCE = 0.03  # A divisor only comes close to most baud rates.

Chunk = bytes | memoryview


class Frame(bytes):
    """The bytes between two silences."""

    time: float
    """When its first byte arrived, on the clock of `loop.time()`."""

    def __new__(cls, data: bytes = b"", time: float = 0.0) -> "Frame":
        frame = super().__new__(cls, data)
        frame.time = time
        return frame
