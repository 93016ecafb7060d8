"""Port settings: frozen, validated, and accepted as people type them in config files."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any, Self

from serial.rs485 import RS485Settings

LINE_SETTINGS = ("baudrate", "bytesize", "parity", "stopbits", "xonxoff", "rtscts", "dsrdtr")
"""The settings that a `serial.Serial` also holds, and that can change while a port is open."""

Levels = dict[str, bool]
"""The levels of some modem lines, by name."""

_PARITIES = {"none": "N", "even": "E", "odd": "O", "mark": "M", "space": "S"}
_TRUE, _FALSE = ("1", "true", "yes", "on"), ("0", "false", "no", "off")
# Deadlines are asyncio.timeout()'s job, but pyserial's users pass these out of habit.
_IGNORED = ("timeout", "write_timeout", "inter_byte_timeout", "writeTimeout", "interCharTimeout")


@dataclasses.dataclass(frozen=True, slots=True)
class Rs485:
    """A checked copy of pyserial's `RS485Settings`."""

    rts_level_for_tx: bool = True
    rts_level_for_rx: bool = False
    loopback: bool = False
    delay_before_tx: float = 0.0
    delay_before_rx: float = 0.0


@dataclasses.dataclass(frozen=True, slots=True)
class Settings:
    """Everything that a caller can choose about a port. None leaves the choice to the driver."""

    baudrate: int = 9600
    bytesize: int = 8
    parity: str = "N"
    stopbits: float = 1
    xonxoff: bool = False
    rtscts: bool = False
    dsrdtr: bool = False
    exclusive: bool | None = None
    close_timeout: float = 5.0
    executor: Executor | None = None
    dtr: bool | None = None
    rts: bool | None = None
    hangup_on_close: bool | None = None
    flush_on_open: bool = True
    low_latency: bool | None = None
    detect_break: bool = False
    pace: bool | None = None
    rs485: Rs485 | None = None
    echo: bool = False

    @property
    def initial_lines(self) -> Levels:
        """DTR and RTS at open: as asked, else raised unless flow control or RS-485 has them."""
        dtr = self.dtr if self.dtr is not None or self.dsrdtr else True
        rts = self.rts if self.rts is not None or self.rtscts else True
        return levels(dtr=dtr, rts=self.rs485.rts_level_for_rx if self.rs485 else rts)

    @property
    def needing_lines(self) -> list[str]:
        """The names of the chosen settings that a port without modem lines must refuse."""
        return [name for name in ("dtr", "rts", "rs485") if getattr(self, name) is not None]

    @property
    def char_time(self) -> float:
        """Seconds that one character takes. POSIX sends 1.5 stop bits as 2."""
        bits = 1 + self.bytesize + (self.parity != "N") + math.ceil(self.stopbits)
        return bits / max(self.baudrate, 1)

    def updated(self, port: str, changes: Mapping[str, object]) -> Self:
        """Return a copy with `changes` applied, or raise an error that names port and setting."""
        parsed = {}
        for name, value in changes.items():
            if name in _IGNORED:
                continue
            name = "rs485" if name == "rs485_mode" else name  # pyserial's name for it.
            if name not in _PARSERS:
                known = ", ".join(_PARSERS)
                raise ValueError(f"{port}: unknown setting {name!r}; the settings are {known}")
            parse, expected = _PARSERS[name]
            try:
                parsed[name] = parse(value)
            except (TypeError, ValueError, OverflowError):
                raise ValueError(f"{port}: {name} must be {expected}, not {value!r}") from None
        settings = dataclasses.replace(self, **parsed)
        if settings.rs485 and settings.rtscts:
            raise ValueError(f"{port}: rs485 and rtscts cannot both have the RTS line")
        if settings.echo and settings.xonxoff:
            raise ValueError(f"{port}: with echo, xonxoff would obey our own STOP")
        return settings


def port_name(url: object) -> str:
    """Return a path or URL as the string that opens it."""
    if not isinstance(url, str | bytes | os.PathLike):
        raise TypeError(f"the port must be a path or a URL, not {url!r}")
    name = os.fsdecode(url).strip()
    if not name or "\0" in name:
        raise ValueError(f"the port must be a path or a URL, not {name!r}")
    return name


def seconds(name: str, value: object) -> float:
    """Check that an argument is a length of time."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 <= value < 1e300:
        raise ValueError(f"{name} must be finite and not negative, not {value!r}")
    return float(value)


def levels(**lines: object) -> Levels:
    """Check that arguments are levels, and leave out those that are None."""
    for name, level in lines.items():
        if level is not None and not isinstance(level, int):
            raise TypeError(f"{name} must be True, False or None, not {level!r}")
    return {name: bool(level) for name, level in lines.items() if level is not None}


def _number(value: Any) -> float:
    if isinstance(value, bool):
        raise TypeError
    return float(value)


def _baudrate(value: object) -> int:
    rate = _number(value)
    if not (rate.is_integer() and 0 < rate < 2**31):
        raise ValueError
    return int(rate)


def _one_of(*choices: float) -> Callable[[object], float]:
    return lambda value: choices[choices.index(_number(value))]


def _parity(value: object) -> str:
    word = str(value).strip().lower()
    for name, letter in _PARITIES.items():
        if word in (name, name[0]):
            return letter
    raise ValueError


def _flag(value: object) -> bool:
    if value is None or isinstance(value, int):
        return bool(value)
    word = str(value).strip().lower()
    if word not in _TRUE + _FALSE:
        raise ValueError
    return word in _TRUE


def _rs485(value: object) -> Rs485 | None:
    if not isinstance(value, RS485Settings):
        return Rs485() if _flag(value) else None
    return Rs485(
        _flag(value.rts_level_for_tx),
        _flag(value.rts_level_for_rx),
        _flag(value.loopback),
        _seconds(value.delay_before_tx or 0),
        _seconds(value.delay_before_rx or 0),
    )


def _seconds(value: object) -> float:
    return seconds("a time", _number(value))


def _executor(value: object) -> Executor | None:
    if value is None or isinstance(value, Executor):
        return value
    raise TypeError


_FLAG = (_flag, "true or false")
_CHOICE = (
    lambda value: None if value is None else _flag(value),
    "true or false (on or off), or None",
)
_PARSERS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "baudrate": (_baudrate, "a positive whole number"),
    "bytesize": (_one_of(5, 6, 7, 8), "5, 6, 7 or 8"),
    "parity": (_parity, "none, even, odd, mark or space (or its first letter)"),
    "stopbits": (_one_of(1, 1.5, 2), "1, 1.5 or 2"),
    "xonxoff": _FLAG,
    "rtscts": _FLAG,
    "dsrdtr": _FLAG,
    "exclusive": _CHOICE,
    "close_timeout": (_seconds, "finite seconds, not negative"),
    "executor": (_executor, "a concurrent.futures.Executor"),
    "dtr": _CHOICE,
    "rts": _CHOICE,
    "hangup_on_close": _CHOICE,
    "flush_on_open": _FLAG,
    "low_latency": _CHOICE,
    "detect_break": _FLAG,
    "pace": _CHOICE,
    "rs485": (_rs485, "true, false or a serial.rs485.RS485Settings with finite delays"),
    "echo": _FLAG,
}
