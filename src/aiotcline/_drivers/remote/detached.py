"""A TCP connection that has outlived its event loop."""

import asyncio
import contextlib
import socket
import time


class DetachedLink(asyncio.Transport):
    """Takes the place of the loop's transport. Nothing moves except within a call."""

    def __init__(self, link: socket.socket, unsent: bytes) -> None:
        super().__init__()
        self.socket, self._unsent = link.dup(), unsent
        self.socket.setblocking(False)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self._unsent += data
        with contextlib.suppress(BlockingIOError):
            self.socket.recv(1 << 20)  # A server may not read until it has been heard.
        with contextlib.suppress(BlockingIOError):
            self._unsent = self._unsent[self.socket.send(self._unsent) :]

    def get_write_buffer_size(self) -> int:
        return len(self._unsent)

    def is_closing(self) -> bool:
        return self.socket.fileno() < 0

    def linger(self, quiet: float, patience: float) -> None:
        """End our half, and wait for the server to end its own or to fall silent."""
        deadline = time.monotonic() + patience
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_WR)
            self.socket.settimeout(min(quiet, patience))
            while self.socket.recv(65536) and time.monotonic() < deadline:
                pass

    def abort(self) -> None:
        self.socket.close()
