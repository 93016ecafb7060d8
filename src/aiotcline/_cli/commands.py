"""The short commands, and what all of them share."""

import contextlib
import json
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from .. import Port, Support, UnsupportedError, open_port
from .text import printable

SETTINGS = ("baudrate", "bytesize", "parity", "stopbits", "xonxoff", "rtscts", "rs485", "pace")


def settings_of(args: Namespace) -> dict[str, Any]:
    """Return the settings on the command line. Only `flush` discards input that was waiting."""
    given = {name: getattr(args, name) for name in SETTINGS if getattr(args, name) is not None}
    return {"flush_on_open": False, "exclusive": True, **given}


def opened(args: Namespace, **settings: Any) -> contextlib.AbstractAsyncContextManager[Port]:
    return open_port(args.port, **settings_of(args), **settings)


def show(args: Namespace, value: object, text: str) -> None:
    print(json.dumps(value) if args.json else text, flush=True)


def words(values: Mapping[str, object]) -> str:
    spelled = {"True": "on", "False": "off", "None": "unknown"}
    return " ".join(f"{name}={spelled.get(str(value), value)}" for name, value in values.items())


async def list_ports(args: Namespace) -> None:
    """List the serial ports, without opening any."""
    from serial.tools.list_ports import comports

    fields = "device", "description", "vid", "pid", "serial_number", "location"
    ports = [{name: getattr(port, name) for name in fields} for port in sorted(comports())]
    rows = [printable(f"{port['device']:<16} {port['description']}") for port in ports]
    show(args, ports, "\n".join(rows) or "no serial ports were found")


async def info(args: Namespace) -> None:
    """Show a port's driver, capabilities, modem lines and counters."""
    async with opened(args) as port:
        port.transport.pause_reading()
        capabilities, status = asdict(port.capabilities), asdict(await port.get_status())
        lines = None
        with contextlib.suppress(UnsupportedError):
            lines = asdict(await port.get_modem_lines())
    driver = capabilities.pop("driver")
    facts = {"port": args.port, "driver": driver, "capabilities": capabilities}
    rows = [f"port: {printable(args.port)}", f"driver: {driver}", "capabilities:"]
    rows += [f"  {name}: {value}" for name, value in capabilities.items()]
    rows += [f"modem lines: {words(lines) if lines else 'none'}", f"counters: {words(status)}"]
    show(args, {**facts, "modem_lines": lines, "counters": status}, "\n".join(rows))


async def send_break(args: Namespace) -> None:
    """Send a break."""
    async with opened(args) as port:
        await port.send_break(args.duration, mark_after=args.mark_after)
        how = port.capabilities.send_break
    note = ", which has no effect on this port" if how is Support.NO_EFFECT else ""
    result = {"duration": args.duration, "support": how}
    show(args, result, f"sent a break of {args.duration:g} s{note}")


async def flush(args: Namespace) -> None:
    """Discard a port's unread input, unsent output or both."""
    async with opened(args) as port:
        await port.flush_queue(args.queue, quiet=args.quiet)
    show(args, {"flushed": args.queue}, f"flushed {args.queue}")


async def lines(args: Namespace) -> None:
    """Show the modem lines, after setting DTR and RTS if asked. They stay set afterwards."""
    setting = args.dtr is not None or args.rts is not None
    hangup = False if setting else None
    async with opened(args, dtr=args.dtr, rts=args.rts, hangup_on_close=hangup) as port:
        levels = asdict(await (port.wait_modem_lines() if args.wait else port.get_modem_lines()))
    show(args, levels, words(levels))
