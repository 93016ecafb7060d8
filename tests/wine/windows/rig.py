"""A COM port, whose far end is a pty in `far_end`."""

import asyncio
import json
import os
import socket

from ...support.rigs import Rig


class ComRig(Rig):
    flood = 60_000

    def __init__(self, name=""):
        super().__init__()
        self.name = name

    async def start(self):
        address = "127.0.0.1", int(os.environ["AIOTCLINE_FAR_END"])
        reader, self.link = await asyncio.open_connection(*address)
        self.link.write(f"plug {self.name}\n".encode())
        self.url = (await reader.readline()).decode().strip()
        self.reading = asyncio.create_task(self._read(reader))
        self.orders = socket.create_connection(address, timeout=10)
        self.orders.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.orders.sendall(f"drive {self.url}\n".encode())

    async def _read(self, reader):
        while data := await reader.read(65536):
            self.received += data

    def order(self, what):
        """Block until it is done, as the calls of a rig on a pty do."""
        self.orders.sendall(f"{what}\n".encode())
        return json.loads(self.orders.recv(4096))

    def stall(self):
        self.order("stall")

    def unstall(self):
        self.order("unstall")

    def unplug(self):
        self.order("unplug")

    async def send(self, data):
        self.link.write(data)
        await self.link.drain()

    async def stop(self):
        self.orders.close()
        self.link.close()
        await self.link.wait_closed()
        await self.reading
