"""The conversation with an RFC 2217 server: negotiation, then commands and their answers.

Servers leave out the answer to a command that failed, so answers cannot simply be counted. Each
batch of commands therefore ends with a query of the baud rate, which every server answers. What has
not been answered by then never will be, and all that was sent before it has reached the server.
"""

import asyncio
import dataclasses
import enum
import errno
from collections import deque

from ..._types.errors import LineError, PortBusyError, describe, line_error, logger, open_error
from ..._types.settings import Settings
from ..._types.status import LineStatus
from . import telnet
from .tcp import TcpDriver

_FROM_SERVER = 100

Command = tuple[int, bytes]
Answers = dict[int, bytes]


class Code(enum.IntEnum):
    BAUDRATE, DATASIZE, PARITY, STOPSIZE, CONTROL = 1, 2, 3, 4, 5
    MODEM_STATE, MODEM_MASK, PURGE = 7, 11, 12
    SUSPEND, RESUME = 8, 9  # We obey these but never send them: ser2net takes them for a setting.


@dataclasses.dataclass(slots=True)
class Exchange:
    """A batch of commands, and the first answer of each kind that has come for it."""

    rates_due: int
    position: int  # How many bytes of data were sent before it.
    answers: Answers = dataclasses.field(default_factory=dict)


class Session(TcpDriver):
    """A Telnet connection that speaks RFC 2217."""

    def __init__(self, loop: asyncio.AbstractEventLoop, name: str, settings: Settings) -> None:
        super().__init__(loop, name, settings)
        self.modem_state: int | None = None
        self._decoder, self._options = telnet.Decoder(), telnet.Options()
        self._agreed = self._dropping = False
        self._dropped = 0
        self._exchanges: deque[Exchange] = deque()
        self._watchdog: asyncio.TimerHandle | None = None

    async def negotiate(self) -> None:
        self.transmit(self._options.greeting)
        self._watch()
        while not self._agreed:
            self.check()
            await self.changed.wait()

    def opening_error(self, error: OSError) -> LineError:
        said = bytes(self.inbox[:60].strip())
        words = f"; it said {said!r}" if said else ""
        if b"in use" in said:  # How the connection then ended is beside the point.
            reason = f"cannot open: the port is in use{words}"
            return line_error(PortBusyError, self.name, reason, error)
        return open_error(self.name, f"cannot open: {describe(error)}{words}", error)

    def send(self, *commands: Command) -> Exchange:
        self.check()
        batch = [*commands, (Code.BAUDRATE, bytes(4))]
        payloads = (bytes([telnet.COM_PORT, code]) + value for code, value in batch)
        self.transmit(b"".join(map(telnet.subnegotiation, payloads)))
        exchange = Exchange(sum(code == Code.BAUDRATE for code, _ in batch), self.line.written)
        self._exchanges.append(exchange)
        if len(self._exchanges) == 1:
            self._watch()
        return exchange

    async def answers(self, exchange: Exchange) -> Answers:
        while exchange.rates_due:
            self.check()
            await self.changed.wait()
        return exchange.answers

    async def ask(self, *commands: Command) -> Answers:
        """Send a batch and wait for it. With no commands, this is a plain round trip."""
        return await self.answers(self.send(*commands))

    async def get_status(self) -> LineStatus:
        return LineStatus(input_queue=self.input_waiting(), overruns=self._dropped or None)

    def feed(self, data: bytes) -> None:
        self._dropping &= bool(self.inbox)
        if self._dropping:
            self._dropped += len(data)
        else:
            super().feed(data)

    def decode(self, data: bytes) -> None:
        for item in self._decoder.feed(data):
            if self.failure:
                break
            if isinstance(item, bytes):
                self.feed(item)
            elif isinstance(item, telnet.Violation):
                self._give_up(errno.EPROTO, item.reason)
            elif isinstance(item, telnet.Negotiation):
                self._negotiated(item)
            elif len(item.payload) > 1 and item.payload[0] == telnet.COM_PORT:
                self._answered(item.payload[1] - _FROM_SERVER, item.payload[2:])

    def _negotiated(self, heard: telnet.Negotiation) -> None:
        if reply := self._options.answer(heard):
            self.transmit(reply)
        if heard == (telnet.DONT, telnet.COM_PORT):
            self._give_up(errno.EPROTO, "the server refuses RFC 2217")
        elif heard == (telnet.DO, telnet.COM_PORT):
            self._agreed = True
            self._progress()

    def _answered(self, code: int, value: bytes) -> None:
        if code == Code.MODEM_STATE and value:
            self.modem_state = value[0]
            if self.connected:
                self.events.modem_changed()
        elif code in (Code.SUSPEND, Code.RESUME):
            self.peer_stopped = code == Code.SUSPEND
            if self.connected:
                self.events.writable()
        elif self._exchanges:
            exchange = self._exchanges[0]
            exchange.answers.setdefault(code, value)
            exchange.rates_due -= code == Code.BAUDRATE
            if not exchange.rates_due:
                self._exchanges.popleft()
                if not self.line.profile.paced:
                    self.line.limit_unsent(self.line.written - exchange.position)
                self._progress()

    def _progress(self) -> None:
        self._watch()
        self.report_soon()

    def _watch(self) -> None:
        if self._watchdog:
            self._watchdog.cancel()
        over = self.failure or self._hung_up or self.loop.is_closed()
        if (self._exchanges or not self._agreed) and not over:
            # Unpaced output may keep the server from seeing a command.
            delay = self.address.timeout + self.line.wire_time() * (not self.line.profile.paced)
            self._watchdog = self.loop.call_later(delay, self._late, self._reads)

    def _late(self, reads: int) -> None:
        # A server stops listening while flow control holds its line, and we while we are full.
        held = self.peer_stopped or self.settings.flow_control
        if self.connected and ((held and self.line.written) or not self._receiving):
            if not held and reads == self._reads:  # Input nobody reads stands before the answer.
                logger.warning("%s: input overrun: dropping input until some is read", self.name)
                self._dropping = True
                self.set_receiving(True)
            self._watch()
            return
        reason = f"the server has not answered for {self.address.timeout:g} s"
        hint = "" if self._agreed else ", so it may not speak RFC 2217 (for raw TCP use socket://)"
        self._give_up(errno.ETIMEDOUT, reason + hint)

    def _give_up(self, code: int, reason: str) -> None:
        self.fail(OSError(code, reason))
        self._link.abort()

    def fail(self, error: BaseException) -> None:
        super().fail(error)
        self._progress()
