"""`aiotcline monitor`."""

import asyncio
import contextlib
import datetime
import io
import json
import os
import sys
from argparse import Namespace
from dataclasses import asdict
from typing import Any

from .. import SerialTransport, UnsupportedError, create_serial_connection
from .._system.workers import Lane, post
from .commands import settings_of, words
from .text import escape

_ROW = 16
_BEHIND = 1000  # With this many rows unprinted, reading pauses.


class _Printer(asyncio.Protocol):
    """Prints from a thread, so that a full pipe cannot keep signals and timeouts from us."""

    transport: SerialTransport

    def __init__(self, args: Namespace) -> None:
        self._args, self._loop, self._behind = args, asyncio.get_running_loop(), 0
        self.lane = Lane()
        self.failure: OSError | None = None
        self.ended: asyncio.Future[Exception | None] = self._loop.create_future()

    def connection_made(self, transport: Any) -> None:
        self.transport = transport

    def emit(self, event: str, text: str = "", /, **details: object) -> None:
        now = datetime.datetime.now().astimezone()
        stamp = now.time().isoformat("milliseconds")
        record = {"time": now.isoformat(), "event": event, **details}
        row = json.dumps(record) if self._args.json else f"{stamp}  {event:<5}  {text}".rstrip()
        self._behind += 1
        if self._behind == _BEHIND:
            self.transport.pause_reading()
        self.lane.submit(lambda: self._print(f"{row}\n".encode()))

    def _print(self, row: bytes) -> None:
        try:
            while row:  # A thread stuck in print() would hold a lock that Python needs to exit.
                row = row[os.write(sys.stdout.fileno(), row) :]
        except io.UnsupportedOperation:  # Standard output has been replaced, in this process.
            print(row.decode(), end="")
        except OSError as error:  # Most often, `head` has seen enough.
            self.failure = error
            post(self._loop, self.connection_lost, None)
        post(self._loop, self._printed)

    def _printed(self) -> None:
        self._behind -= 1
        if self._behind == _BEHIND // 2:
            self.transport.resume_reading()

    def data_received(self, data: bytes) -> None:
        size = len(data) if self._args.json else _ROW
        for row in (data[at : at + size] for at in range(0, len(data), size)):
            digits, text = row.hex(" "), escape(row)
            shown = digits if self._args.hex else f"{digits:<{3 * _ROW}} {text}"
            self.emit("data", shown, hex=row.hex(), text=text)

    def break_received(self) -> None:
        self.emit("break")

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.ended.done():
            self.ended.set_result(exc)


async def monitor(args: Namespace) -> None:
    """Show input, breaks and changes of the modem lines, with timestamps, until Ctrl-C."""
    loop, printer, settings = asyncio.get_running_loop(), _Printer(args), settings_of(args)
    connect = loop, lambda: printer, args.port
    try:
        transport, _ = await create_serial_connection(*connect, detect_break=True, **settings)
    except UnsupportedError:
        transport, _ = await create_serial_connection(*connect, **settings)
    watcher = asyncio.create_task(_watch_lines(transport, printer))
    try:
        await asyncio.wait([printer.ended], timeout=args.duration)
    finally:
        watcher.cancel()
        transport.abort()
        await transport.wait_closed()
    await printer.lane.run(lambda: None)  # It ends after the last row is printed.
    if error := printer.ended.result() or printer.failure:
        raise error


async def _watch_lines(transport: SerialTransport, printer: _Printer) -> None:
    with contextlib.suppress(OSError):  # It has no modem lines, or has gone, as will be reported.
        shown, lines = None, await transport.get_modem_lines()
        while True:
            if lines != shown:
                printer.emit("lines", words(asdict(lines)), **asdict(lines))
            shown = lines
            try:
                async with asyncio.timeout(0.5):  # A change can fall between two waits.
                    lines = await transport.wait_modem_lines()
            except TimeoutError:
                lines = await transport.get_modem_lines()
