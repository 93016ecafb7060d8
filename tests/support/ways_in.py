"""Tries every way in on each URL given, and prints what the loop should not have done.

It runs in a fresh process, where nothing else has made the imports for us.
"""

import asyncio
import contextlib
import json
import logging
import os
import sys

import serial

import aiotcline
from aiotcline.testing import VirtualLine

from . import audit


async def use(transport):
    try:
        transport.write(b"x")
        for call in (transport.drain, transport.get_status, transport.get_modem_lines):
            with contextlib.suppress(aiotcline.UnsupportedError):
                await call()
        with contextlib.suppress(aiotcline.UnsupportedError):
            await transport.configure(baudrate=19200)
    finally:
        transport.close()
        await transport.wait_closed()


async def as_port(url):
    await use((await aiotcline.open_port(url, timeout=1)).transport)


async def twice(url):
    async with aiotcline.open_port(url), aiotcline.open_port(url):
        pass


async def with_a_bad_setting(url):
    await aiotcline.open_port(url, parity="evn")


async def as_streams(url):
    _, writer = await aiotcline.open_serial_connection(url)
    await use(writer.transport)


async def reconnecting(url):
    async with contextlib.aclosing(aiotcline.reconnecting(url)) as ports, asyncio.timeout(0.3):
        await use((await anext(ports)).transport)


def in_thread(call, *args, **keywords):
    return asyncio.get_running_loop().run_in_executor(None, lambda: call(*args, **keywords))


async def taken_over(url):
    loop, instance = asyncio.get_running_loop(), await in_thread(serial.serial_for_url, url)
    await use((await aiotcline.connection_for_serial(loop, asyncio.Protocol, instance))[0])


async def constructed(url):
    loop, instance = asyncio.get_running_loop(), await in_thread(serial.serial_for_url, url)
    await use(aiotcline.SerialTransport(loop, asyncio.Protocol(), instance))


async def attached(url):
    loop, instance = asyncio.get_running_loop(), await in_thread(serial.serial_for_url, url)
    await use(await aiotcline.attach(theirs.SerialTransport(loop, asyncio.Protocol(), instance)))


async def main(urls):
    outcomes = {}
    async with VirtualLine() as line:
        for url in [*urls, line.url_a]:
            ways = [as_port, twice, with_a_bad_setting, as_streams, reconnecting]
            if "/dev/pts" in url or url == line.url_a:
                ways += [taken_over, constructed] + [attached] * url.startswith("/")
            for way in ways:
                try:
                    await way(url)
                except (OSError, ValueError) as error:
                    outcomes.setdefault(url, []).append(type(error).__name__)
                else:
                    outcomes.setdefault(url, []).append("ok")
    return outcomes


def off_the_loop(call):
    """Audit a call that Python does not."""

    def audited(*args, **keywords):
        sys.audit("open", f"{call.__name__}{args}", None, 0)
        return call(*args, **keywords)

    return audited


if __name__ == "__main__":
    import concurrent.futures.thread  # noqa: F401  (For in_thread.)
    import grp

    import serial_asyncio as theirs

    loop_module, *urls = sys.argv[1:]
    logging.getLogger("aiotcline").addHandler(logging.NullHandler())
    os.stat, grp.getgrgid = off_the_loop(os.stat), off_the_loop(grp.getgrgid)
    with asyncio.Runner(debug=False, loop_factory=__import__(loop_module).new_event_loop) as runner:
        offences = audit.watch(everything=True)
        print(json.dumps([runner.run(main(urls)), offences]))
