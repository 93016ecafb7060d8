"""`aiotcline send`."""

import asyncio
import contextlib
import os
import stat
import sys
from argparse import Namespace
from collections.abc import AsyncIterator, Callable, Iterator
from functools import partial

from .. import Port
from .._system.workers import Lane
from .commands import opened, show
from .text import parse_hex

EOLS = {"none": b"", "cr": b"\r", "lf": b"\n", "crlf": b"\r\n"}


async def send(args: Namespace) -> None:
    """Send text, hex, a file or standard input, and wait until it has all left the line."""
    if args.data and args.file:
        raise ValueError("give either data or --file, not both")
    with contextlib.ExitStack() as stack:
        data, fd = None, 0
        if args.data and args.data != ["-"]:
            text = " ".join(args.data)
            data = parse_hex(text) if args.hex else os.fsencode(text)
        elif args.file in (None, "-"):
            if not sys.stdin:
                raise ValueError("cannot read standard input: it is closed")
        else:
            try:  # Opening a FIFO waits for its writer.
                fd = stack.enter_context(await Lane().run(partial(open, args.file, "rb"))).fileno()
            except OSError as error:
                raise ValueError(f"cannot read {args.file}: {error.strerror}") from error
        if data is None and args.hex:
            typed = b"".join([chunk async for chunk in _chunks(None, fd)])
            utf16 = typed.startswith((b"\xff\xfe", b"\xfe\xff"))
            data = parse_hex(typed.decode("utf-16" if utf16 else "utf-8-sig", "replace"))
        size = len(data) if data is not None else _size(fd)
        eol = EOLS[args.eol]
        async with opened(args) as port:
            with _progress_bar(None if size is None else size + len(eol), args) as report:
                count, seconds = await _transmit(port, _chunks(data, fd, eol), report)
    result = {"sent": count, "seconds": round(seconds, 6)}
    show(args, result, f"sent {count} bytes in {seconds:.3f} s")


def _size(fd: int) -> int | None:
    status = os.fstat(fd)
    return status.st_size if stat.S_ISREG(status.st_mode) else None


async def _chunks(data: bytes | None, fd: int, eol: bytes = b"") -> AsyncIterator[bytes]:
    lane = Lane()  # A thread that waits on a quiet pipe must not keep Ctrl-C from ending us.
    while data is None and (chunk := await lane.run(lambda: os.read(fd, 65536))):
        yield chunk
    yield (data or b"") + eol


async def _transmit(
    port: Port, chunks: AsyncIterator[bytes], report: Callable[[int], None]
) -> tuple[int, float]:
    loop, written = asyncio.get_running_loop(), 0

    async def write() -> None:
        nonlocal written
        async for chunk in chunks:
            written += len(chunk)
            await port.write(chunk)
        await port.drain()

    start, writing = loop.time(), asyncio.create_task(write())
    try:
        while not (await asyncio.wait([writing], timeout=0.1))[0]:
            status = await port.get_status()
            report(written - status.write_buffer - status.output_queue)
    finally:
        writing.cancel()
        await asyncio.gather(writing, return_exceptions=True)
    writing.result()
    report(written)
    return written, loop.time() - start


@contextlib.contextmanager
def _progress_bar(total: int | None, args: Namespace) -> Iterator[Callable[[int], None]]:
    try:
        from rich import console, progress
    except ImportError:
        wanted = False
    else:
        wanted = sys.stderr.isatty() and not args.json
    if not wanted:
        yield lambda _: None
        return
    columns = progress.BarColumn(), progress.DownloadColumn(), progress.TimeRemainingColumn()
    with progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
        task = bar.add_task("sending", total=total)
        yield lambda count: bar.update(task, completed=count)
