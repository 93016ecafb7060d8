"""What drivers share when input is pushed at them, by a socket's transport or by a thread."""

import abc
import asyncio
import errno

from ..._types.settings import Settings
from .interface import Driver

_MOST = 256 * 1024


class PushedDriver(Driver):
    """Keeps receiving for a while after reading is paused, to see a loss or a server's answer."""

    def __init__(self, loop: asyncio.AbstractEventLoop, name: str, settings: Settings) -> None:
        super().__init__(loop, name, settings)
        self.inbox = bytearray()
        self.failure: OSError | None = None
        self._reading = self._writing = self._poked = False

    @abc.abstractmethod
    def set_receiving(self, on: bool) -> None:
        """Let the source of input push, or hold it back."""

    @abc.abstractmethod
    def can_write(self) -> bool:
        """Return whether `write` would take anything."""

    def push(self, data: bytes) -> None:
        """Take input from the source."""
        if self._reading and not self.inbox:
            self.deliver(data)
        else:
            self.inbox += data
        self.set_receiving(len(self.inbox) < _MOST)

    def empty_inbox(self) -> None:
        """Deliver what has been kept."""
        data = bytes(self.inbox)
        self.inbox.clear()
        self.set_receiving(True)
        if data:
            self.deliver(data)

    def fail(self, error: BaseException) -> None:
        """Lose the port, after the input that came first."""
        if not self.failure:
            self.failure = error if isinstance(error, OSError) else OSError(errno.EIO, str(error))
            self.poke()

    def poke(self) -> None:
        """Tell the transport soon of whatever has changed."""
        if self.started and not self._poked:
            self._poked = True
            self.loop.call_soon(self._report)

    def _report(self) -> None:
        self._poked = False
        if self.inbox and (self._reading or self.failure):
            self.empty_inbox()
        if self.failure:
            self.events.lost(self.failure)
        elif self._writing and self.can_write():
            self.events.writable()

    def check(self) -> None:
        """Raise if the port has been lost."""
        if self.failure:
            if self.inbox and self.started:
                self.empty_inbox()
            raise self.failure.with_traceback(None)

    def set_reading(self, on: bool) -> None:
        self._reading = on
        if self.failure or (on and self.inbox):
            self.poke()

    def set_writing(self, on: bool) -> None:
        self._writing = on
        if on and self.can_write():
            self.poke()

    def input_waiting(self) -> int:
        return len(self.inbox)
