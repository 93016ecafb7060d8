"""Every use of pyserial's private names."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from serial import SerialBase

from ..._types.settings import LINE_SETTINGS, Settings

_STEPS = {
    "configure": ["_reconfigure_port"],
    "modem": ["_update_dtr_state", "_update_rts_state"],
    "set_break": ["_update_break_state"],
    "first_reset": ["_reset_input_buffer", "reset_input_buffer"],  # The one in open().
    "reset_input": ["reset_input_buffer"],
    "reset_output": ["reset_output_buffer"],
    "flush": ["flush"],
    "close": ["close"],
}


def replace_steps(port: SerialBase, **steps: Callable[[], object]) -> None:
    for step, function in steps.items():
        for name in _STEPS[step]:
            setattr(port, name, lambda *_, call=function, **__: call())


def own_step(port: SerialBase, step: str) -> None:
    """Take a step as the instance's class does, if it can, whatever has replaced it."""
    getattr(type(port), _STEPS[step][-1], lambda _: None)(port)


def restore_steps(port: SerialBase) -> None:
    for names in _STEPS.values():
        for name in names:
            vars(port).pop(name, None)


@contextlib.contextmanager
def skipping(port: SerialBase, *steps: str) -> Iterator[None]:
    """Leave some steps out of what the instance does meanwhile."""
    replace_steps(port, **dict.fromkeys(steps, lambda: None))
    try:
        yield
    finally:
        restore_steps(port)


def store(port: SerialBase, **values: object) -> None:
    """Set what the instance's properties report, without touching the device."""
    for name, value in values.items():
        setattr(port, f"_{name}_state" if name in ("dtr", "rts") else f"_{name}", value)


def store_settings(port: SerialBase, settings: Settings) -> None:
    store(port, **{name: getattr(settings, name) for name in (*LINE_SETTINGS, "exclusive")})


def settings_of(port: SerialBase, base: Settings) -> Settings:
    held = {name: getattr(port, name) for name in (*LINE_SETTINGS, "exclusive")}
    return dataclasses.replace(base, **held)


def set_custom_baudrate(port: Any, rate: int) -> None:
    port._set_special_baudrate(rate)


def apply_rs485_mode(port: Any) -> None:
    if port.rs485_mode is not None:
        port._set_rs485_mode(port.rs485_mode)


def socket_of(port: SerialBase) -> object:
    return getattr(port, "_socket", None)
