"""The rates that chips really run at, where Linux reports the rate that was asked for."""


def divided(clock: float, rate: float) -> float:
    """A plain 8250 divides its clock by a whole number."""
    return clock / int(clock / rate + 0.5) if 0 < rate <= clock else rate


def ch341(rate: float) -> float:
    """As `ch341_get_divisor`: below 9 the divisor is even, and the ends are clamped."""
    divisor = 12e6 / max(rate, 46)
    return 12e6 / (round(divisor) if divisor >= 9 else max(4, 2 * round(divisor / 2)))


def ftdi(clock: float, rate: float) -> float:
    """The divisor counts eighths, has no fractions below 2 but 1.5, and overflows at 183 baud."""
    eighths = round(8 * clock / max(rate, 1))
    return 8 * clock / eighths if rate > 183 and (eighths >= 16 or eighths in (8, 12)) else 0
