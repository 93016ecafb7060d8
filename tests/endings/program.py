"""One cell, as a user would write it: `python -m tests.endings.program JOB`.

It knows nothing of the far end, and makes no call that Windows lacks. It tells what it sees on
stdout, a line of JSON each time, so that whatever is on stderr is noise.
"""

import asyncio
import contextlib
import gc
import json
import logging
import os
import signal
import sys
import threading
import time
import warnings

import serial
import serial_asyncio

import aiotcline

from ..support.helpers import pattern
from .table import BLOCKS, HANDLES

PATIENCE = 12  # Seconds to wait for what must happen in the end.
kept = []  # What the program holds on to, so that no release is owed to the collector.


class MistakeError(Exception):
    pass


def tell(kind, text="", write=os.write, dumps=json.dumps):
    # The defaults keep this working while the interpreter takes its modules apart.
    write(1, dumps([kind, text]).encode() + b"\n")


def tell_error(error):
    """Tell all that a traceback would show."""
    while error:
        for text in (str(error), *getattr(error, "__notes__", ())):
            if text:
                tell("report", text)
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


@contextlib.contextmanager
def catching(*kinds):
    try:
        yield
    except (aiotcline.OutputDiscardedError, *kinds) as error:
        tell_error(error)


class Log(logging.Handler):
    def emit(self, record, tell=tell):
        tell("report", record.getMessage())


class Protocol(asyncio.Protocol):
    def connection_lost(self, exc):
        tell_error(exc)


def is_free(url):
    """Ask pyserial, because a call to aiotcline might be what prompts it to let go."""
    try:
        serial.Serial(url, exclusive=True).close()
    except serial.SerialException:
        return False
    return True


class Handle:
    """What a way in gives the program, with the same three calls whichever it is."""

    def __init__(self, transport, *, port=None, writer=None, front=None):
        self.transport, self.port, self.writer = transport, port, writer
        self.front = writer or front or transport

    async def write(self, data):
        if self.port:
            await self.port.write(data)
        else:
            self.front.write(data)
            if self.writer:
                await self.writer.drain()

    def close(self):
        self.front.close()

    async def close_and_wait(self):
        if self.port:
            await self.port.close()
        else:
            self.close()
            await (self.writer or self.transport).wait_closed()


class Program:
    def __init__(self, url, settings, size, ending, way, output, loop):
        self.url, self.settings, self.data = url, {**settings, "exclusive": True}, pattern(size)
        self.ending, self.way, self.output, self.loop = ending, way, output, loop

    def new_loop(self):
        if self.loop == "uvloop":
            import uvloop

            return uvloop.new_event_loop()
        return asyncio.new_event_loop()

    def run(self, main):
        with asyncio.Runner(loop_factory=self.new_loop) as runner:  # This is asyncio.run.
            runner.run(main)

    async def open(self):
        loop, url, settings = asyncio.get_running_loop(), self.url, self.settings
        match self.way:
            case "open_port":
                port = await aiotcline.open_port(url, **settings)
                return Handle(port.transport, port=port)
            case "create_serial_connection":
                made = await aiotcline.create_serial_connection(loop, Protocol, url, **settings)
                return Handle(made[0])
            case "open_serial_connection":
                _, writer = await aiotcline.open_serial_connection(url, **settings)
                return Handle(writer.transport, writer=writer)
        theirs = {name: settings[name] for name in ("baudrate", "exclusive")}
        if self.way == "attach":
            old, _ = await serial_asyncio.create_serial_connection(loop, Protocol, url, **theirs)
            return Handle(await aiotcline.attach(old), front=old)
        made = await aiotcline.connection_for_serial(loop, Protocol, serial.Serial(url, **theirs))
        return Handle(made[0])

    async def use(self, body, *, close=False):
        """Run `body` with the port open. With `close`, a handle is closed in a `finally`."""
        match self.way:
            case "async_with":
                async with aiotcline.open_port(self.url, **self.settings) as port:
                    await body(Handle(port.transport, port=port))
            case "reconnecting":
                async for port in aiotcline.reconnecting(self.url, **self.settings):
                    await body(Handle(port.transport, port=port))
                    break
            case "reconnecting_aclosing":
                ports = aiotcline.reconnecting(self.url, **self.settings)
                async with contextlib.aclosing(ports):
                    async for port in ports:
                        await body(Handle(port.transport, port=port))
                        return
            case _:
                handle = await self.open()
                try:
                    await body(handle)
                finally:
                    if close:
                        await handle.close_and_wait()

    async def write(self, handle):
        await handle.write(self.data)
        if self.output == "idle":
            await handle.transport.drain()

    async def write_and_keep(self, handle):
        kept.append(handle)
        await self.write(handle)

    async def write_and_close(self, handle):
        await self.write_and_keep(handle)
        if self.way in HANDLES:
            handle.close()

    def write_until(self, interrupt):
        """Return a body that waits to be interrupted. A tail is written on the way out."""

        async def body(handle):
            if self.output != "tail":
                await self.write(handle)
            try:
                asyncio.get_running_loop().call_soon(interrupt)
                await asyncio.sleep(3600)
            finally:
                if self.output == "tail":
                    await self.write(handle)

        return body

    def start(self, loop, written):
        """Start a task that writes and stays in its block. Return it, and an event to end it."""
        leave = asyncio.Event()

        async def body(handle):
            await self.write_and_keep(handle)
            written()
            await leave.wait()

        task = loop.create_task(self.use(body, close=self.ending == "loop_stopped_while_open"))
        task._log_destroy_pending = False  # Only the library's own tasks count as noise.
        kept.append(task)
        return task, leave

    def stopped_loop(self, body=None):
        """Return a loop that has stopped, after `body` or else with the port in use."""
        kept.append(loop := self.new_loop())
        if body:
            loop.run_until_complete(self.use(body))
        else:
            self.task, self.leave = self.start(loop, loop.stop)
            loop.run_forever()
        return loop

    async def reopen_at_once(self):
        if self.way == "reconnecting":  # Without aclosing, nothing waits for the close.
            await asyncio.to_thread(self.reopen_soon)
            return
        with contextlib.suppress(aiotcline.PortBusyError):
            async with aiotcline.open_port(self.url):
                tell("reopened")

    def reopen_soon(self):
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            if is_free(self.url):
                tell("reopened")
                return
            time.sleep(0.1)

    # The endings.

    async def close_awaited(self):
        with catching():
            await self.use(self.write_and_keep, close=True)
        await self.reopen_at_once()

    async def close_and_carry_on(self):
        await self.use(self.write_and_close)
        await asyncio.to_thread(self.reopen_soon)

    async def close_and_return(self):
        await self.use(self.write_and_close)

    async def return_without_close(self):
        await self.use(self.write_and_keep)

    async def return_and_forget(self):
        await self.use(self.write)

    def return_and_live_on(self):
        self.run(self.use(self.write_and_keep))
        self.reopen_soon()

    def return_with_a_task_left(self):
        async def main():
            written = asyncio.Event()
            self.start(asyncio.get_running_loop(), written.set)
            await written.wait()

        self.run(main())
        self.reopen_soon()

    def loop_stopped_while_open(self):
        loop = self.stopped_loop()
        tell("waiting")  # For the far end to have it all, unless it is stalled.
        sys.stdin.readline()
        if is_free(self.url):
            tell("fault", "the port was closed, though its loop had only stopped")
        self.leave.set()
        with catching():
            loop.run_until_complete(self.task)
        loop.run_until_complete(self.reopen_at_once())
        loop.close()

    def loop_stopped_after_close(self):
        self.stopped_loop(self.write_and_close)
        self.reopen_soon()

    def loop_closed_while_open(self):
        self.stopped_loop(None if self.way in BLOCKS else self.write_and_keep).close()
        self.reopen_soon()

    def loop_closed_after_close(self):
        self.stopped_loop(self.write_and_close).close()
        self.reopen_soon()

    def close_after_the_loop(self):
        self.stopped_loop(self.write_and_keep).close()
        kept[-1].close()
        self.reopen_soon()

    def close_on_another_loop(self):
        async def main():
            with catching():
                await kept[-1].close_and_wait()
            await self.reopen_at_once()

        self.stopped_loop(self.write_and_keep).close()
        self.run(main())

    async def dropped(self):
        await self.use(self.write)
        gc.collect()
        await asyncio.to_thread(self.reopen_soon)

    def exit_while_open(self):
        self.stopped_loop(None if self.way in BLOCKS else self.write_and_keep)

    def exit_after_close(self):
        self.stopped_loop(self.write_and_close)

    def exit_with_a_daemon_loop(self):
        loop, written = self.new_loop(), threading.Event()
        self.start(loop, written.set)
        threading.Thread(target=loop.run_forever, daemon=True).start()
        written.wait()

    async def exception(self):
        async def body(handle):
            await self.write(handle)
            raise MistakeError

        await self.use(body)

    async def sys_exit(self):
        async def body(handle):
            await self.write(handle)
            sys.exit(3)

        await self.use(body)

    async def ctrl_c(self):
        await self.use(self.write_until(lambda: signal.raise_signal(signal.SIGINT)))

    async def cancelled(self):
        task = asyncio.create_task(self.use(self.write_until(lambda: task.cancel()), close=True))
        with catching(asyncio.CancelledError):
            await task
            tell("fault", "the cancellation was swallowed")
        await self.reopen_at_once()

    async def timeout(self):
        with catching(TimeoutError):
            async with asyncio.timeout(None) as limit:
                await self.use(self.write_until(lambda: limit.reschedule(0)), close=True)
            tell("fault", "the timeout was swallowed")
        await self.reopen_at_once()

    async def timeout_in_close(self):
        async def body(handle):
            await self.write_and_keep(handle)
            limit.reschedule(0)  # It strikes at the next wait, which is the close.

        with catching(TimeoutError):
            async with asyncio.timeout(None) as limit:
                await self.use(body, close=True)
        await self.reopen_at_once()


def show_warning(message, category, *where, tell=tell, show=warnings.showwarning):
    if issubclass(category, ResourceWarning):
        tell("unclosed", str(message))
    else:
        show(message, category, *where)


def main(job):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    logging.getLogger("aiotcline").addHandler(Log(logging.WARNING))
    warnings.simplefilter("always")
    warnings.showwarning = show_warning
    program = Program(**json.loads(job))
    try:
        if main := getattr(program, program.ending)():
            program.run(main)
    except (MistakeError, SystemExit, KeyboardInterrupt) as error:
        tell("raised", type(error).__name__)
        tell_error(error)
        sys.excepthook = lambda *_: None  # This traceback is no noise.
        raise


if __name__ == "__main__":
    main(sys.argv[1])
