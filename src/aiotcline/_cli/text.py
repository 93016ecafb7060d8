"""From what people type to bytes, and from bytes to what is safe to show."""

import re

_SEPARATORS = re.compile(r"(?:\b0x|\\x)(?=[0-9a-f])|[\s,:;-]", re.IGNORECASE)


def parse_hex(text: str) -> bytes:
    """Read `01 03`, `0103`, `0x01,0x03`, `01:03` or `\\x01\\x03`, in either case."""
    data = bytearray()
    for word in filter(None, _SEPARATORS.split(text.strip().strip("[]{}"))):
        if not re.fullmatch(r"[0-9a-fA-F]|([0-9a-fA-F]{2})+", word):
            raise ValueError(f"{word[:20]!r} is not hex: give two digits a byte, such as 01 03")
        data += bytes.fromhex(word.zfill(2))
    if not data:
        raise ValueError("there are no hex bytes to send")
    return bytes(data)


def escape(data: bytes) -> str:
    """Spell bytes in printable ASCII, so that a device cannot drive the terminal."""
    return data.decode("latin-1").encode("unicode_escape").decode("ascii")


def printable(text: object) -> str:
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))
