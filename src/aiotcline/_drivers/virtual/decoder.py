"""What a UART makes of the bits on its wire, whatever settings they were sent with. No I/O."""

import math

from ..._types.line import RATE_TOLERANCE
from ..._types.settings import Settings


def parity_bit(byte: int, parity: str) -> str:
    odd = byte.bit_count() % 2
    return str({"N": "", "E": odd, "O": 1 - odd, "M": 1, "S": 0}[parity])


class Decoder:
    """Waits for a falling edge, then samples the middle of each bit, up to the first stop bit."""

    def __init__(self, counts: dict[str, int]) -> None:
        self._counts = counts
        self.pending = ""  # The sender's bits, from just before a character that is not complete.

    def decode(self, data: bytes, meant: bytes, theirs: Settings, ours: Settings) -> bytes:
        """Take the next bytes, which were `meant` before any noise. No bytes is an idle line."""
        step = theirs.baudrate / ours.baudrate  # How many of their bits one of ours lasts.
        alike = (theirs.bytesize, theirs.parity) == (ours.bytesize, ours.parity)
        if alike and abs(step - 1) <= RATE_TOLERANCE and data == meant and not self.pending:
            return data
        stop = "1" * math.ceil(theirs.stopbits)
        bits = (self.pending or "1") + "".join(
            "0" + f"{byte:0{theirs.bytesize}b}"[::-1] + parity_bit(clean, theirs.parity) + stop
            for byte, clean in zip(data, meant, strict=True)
        )
        middles = [int((n + 0.5) * step) for n in range(2 + ours.bytesize + (ours.parity != "N"))]
        self.pending, received, at = "", bytearray(), 0
        while start := bits.find("10", at) + 1:
            at = start + middles[-1]
            if data and at >= len(bits):
                self.pending = bits[start - 1 :]
                break
            seen = "".join(bits[start + n : start + n + 1] or "1" for n in middles)
            if seen[0] == "1":  # Too short for a start bit.
                at = start + middles[0]
                continue
            received.append(byte := int(seen[ours.bytesize : 0 : -1], 2))
            parity = seen[ours.bytesize + 1 : -1]
            self._counts["parity_errors"] += parity != parity_bit(byte, ours.parity)
            self._counts["framing_errors"] += seen[-1] == "0"
        return bytes(received)
