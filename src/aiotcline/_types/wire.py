"""Terms of the wire that the core and the drivers both use."""

XON, XOFF = b"\x11", b"\x13"

FRAME = 256
"""A write up to this long is never split by pacing, since a gap would end a Modbus frame."""

Chunk = bytes | memoryview
