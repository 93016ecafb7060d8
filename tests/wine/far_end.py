"""Owns the ptys behind COM ports, for a Windows program to drive over loopback.

A connection that sends `plug [NAME]` is told a port's name, and then carries that port's bytes.
One that sends `drive NAME` gives orders, a line each, and gets a line once each has been obeyed.
"""

import asyncio
import contextlib
import json
import os
import socket
import termios
import threading

from ..support.rigs import PtyRig
from . import lab


class Port(PtyRig):
    def __init__(self, writer, name):
        super().__init__()
        self.writer, self.name, self.plugged = writer, name, contextlib.ExitStack()

    async def start(self):
        await super().start()
        self.name = self.plugged.enter_context(lab.com_port(self.path, self.name))

    def _read(self):
        with contextlib.suppress(BlockingIOError):
            self.writer.write(os.read(self.master, 65536))

    async def send(self, data):
        """Unlike a rig's, this may be sent more after an unplug."""
        while data and self.master:
            try:
                data = data[os.write(self.master, data) :]
            except BlockingIOError:
                await asyncio.sleep(0.001)

    def line(self):
        _, _, flags, _, _, speed, _ = termios.tcgetattr(self.slave)
        rate = next(n for n in dir(termios) if n[1:].isdigit() and getattr(termios, n) == speed)
        return [int(rate[1:]), 2 if flags & termios.CSTOPB else 1]

    def deny(self):
        """Make an open fail with ERROR_ACCESS_DENIED, as one of a folder does."""
        self.plugged.enter_context(lab.com_port(lab.PREFIX, self.name))

    def unplug(self):
        self.plugged.close()
        super().unplug()


async def _serve(listener):
    ports = {}

    async def talk(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            verb, _, name = (await reader.readline()).decode().strip().partition(" ")
            if verb == "drive":
                port = ports.pop(name)
                async for order in reader:
                    answer = getattr(port, order.decode().strip())()
                    writer.write(json.dumps(answer).encode() + b"\n")
                port.unplug()
            else:
                port = Port(writer, name)
                await port.start()
                ports[port.name] = port
                writer.write(f"{port.name}\n".encode())
                while data := await reader.read(65536):
                    await port.send(data)

    await (await asyncio.start_server(talk, sock=listener)).serve_forever()


def start():
    """Serve until this process ends. Return what a Windows program needs in its environment."""
    listener = socket.create_server(("127.0.0.1", 0))
    threading.Thread(target=asyncio.run, args=[_serve(listener)], daemon=True).start()
    return {"AIOTCLINE_FAR_END": str(listener.getsockname()[1])}
