"""Fake devices for libraries that use serialx. `REAL_SERIALX=1` runs them on serialx itself."""

import asyncio
import contextlib
import os
import sys
import tty

import pytest

if not os.environ.get("REAL_SERIALX"):
    from aiotcline.compat import serialx

    sys.modules["serialx"] = serialx


class Device(asyncio.Protocol):
    """Answers each request in `replies` when it has arrived in full."""

    def __init__(self):
        self.replies, self.received, self._unanswered = {}, b"", b""
        self.link = None

    def connection_made(self, transport):
        self.link = transport

    def data_received(self, data):
        self.received += data
        self._unanswered += data
        for request, reply in self.replies.items():
            if request in self._unanswered:
                self._unanswered = self._unanswered.partition(request)[2]
                self.link.write(reply)

    async def until(self, condition):
        async with asyncio.timeout(5):
            while not condition():
                await asyncio.sleep(0.01)

    async def send(self, data):
        await self.until(lambda: self.link)
        self.link.write(data)

    async def unplug(self):
        await self.until(lambda: self.link)
        self.link.close()


class Master:
    """The far end of a pty."""

    def __init__(self, fd, device):
        self.fd, self.loop = fd, asyncio.get_running_loop()
        self.loop.add_reader(fd, lambda: device.data_received(os.read(fd, 4096)))

    def write(self, data):
        os.write(self.fd, data)

    def close(self):
        if self.fd is not None:
            self.loop.remove_reader(self.fd)
            os.close(self.fd)
            self.fd = None


@pytest.fixture
async def pty():
    device, (master, slave) = Device(), os.openpty()
    tty.setraw(slave)
    device.url, device.link = os.ttyname(slave), Master(master, device)
    with contextlib.closing(device.link):
        yield device
    os.close(slave)


@pytest.fixture
async def tcp():
    device = Device()
    server = await asyncio.get_running_loop().create_server(lambda: device, "127.0.0.1", 0)
    device.url = f"socket://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    yield device
    server.close()
    server.abort_clients()
    await server.wait_closed()


@pytest.fixture(params=["pty", "tcp"])
def device(request):
    return request.getfixturevalue(request.param)
