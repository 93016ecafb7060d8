"""Line control in the commands of RFC 2217."""

import asyncio
import contextlib
from dataclasses import replace

from ..._system.timers import outlast, sleep
from ..._types.capabilities import Support
from ..._types.errors import LineError
from ..._types.settings import Levels, Settings
from ..._types.status import ModemLines
from ..._types.wire import Chunk
from ..common.interface import IN_SOFTWARE, refused
from ..common.line_model import Pacer
from . import telnet
from .rfc2217_session import (
    BAUDRATE,
    CONTROL,
    DATASIZE,
    MODEM_MASK,
    MODEM_STATE,
    PARITY,
    PURGE,
    STOPSIZE,
    Answers,
    Command,
    Exchange,
    Session,
)

_BREAK_ON, _BREAK_OFF = (CONTROL, b"\5"), (CONTROL, b"\6")
_PURGE_INPUT, _PURGE_OUTPUT = (PURGE, b"\1"), (PURGE, b"\2")
_OFF = {"dtr": 9, "rts": 12}  # One less turns the line on.
_REPORT_MODEM = (MODEM_MASK, b"\xff")


def _commands(settings: Settings) -> dict[str, Command]:
    flow = 3 if settings.rtscts else 2 if settings.xonxoff else 1
    return {
        "baudrate": (BAUDRATE, settings.baudrate.to_bytes(4)),
        "bytesize": (DATASIZE, bytes([settings.bytesize])),
        "parity": (PARITY, bytes(["NOEMS".index(settings.parity) + 1])),
        "stopbits": (STOPSIZE, bytes([(1, 2, 1.5).index(settings.stopbits) + 1])),
        "rtscts" if settings.rtscts else "xonxoff": (CONTROL, bytes([flow])),
    }


def _line_commands(levels: Levels) -> list[Command]:
    return [(CONTROL, bytes([_OFF[name] - on])) for name, on in levels.items()]


class Rfc2217Driver(Session):
    """A port on an RFC 2217 server."""

    FLAGS = ("ign_set_control", "poll_modem")

    def _plan(self) -> None:
        settings = self.settings
        if settings.detect_break:
            raise refused(self.name, settings, ["detect_break"])
        if settings.pace is not False:
            self.pacer = Pacer(self.now, settings.char_time, timed=True)
        self.modem_poll = 0.1 if "poll_modem" in self.address.flags else None
        self._checkpoints: list[Exchange] = []
        self._unchecked = 0
        self.capabilities = replace(IN_SOFTWARE, driver="rfc2217", paced=self.pacer is not None)

    async def _set_up(self) -> None:
        settings = self.settings
        try:
            await self.negotiate()
            await self._apply(settings, None)
            lines = _line_commands(settings.initial_lines)
            if lines and not self._obeyed(await self.ask(*lines)):
                if settings.needing_lines:
                    raise refused(self.name, settings, settings.needing_lines)
                no = Support.UNSUPPORTED
                self.capabilities = replace(self.capabilities, modem_lines=no, rs485=no)
            super().set_lines_now(settings.initial_lines)
            await self.ask(_REPORT_MODEM, *[_PURGE_INPUT] * settings.flush_on_open)
        except LineError:
            raise
        except OSError as error:
            raise self.opening_error(error) from error
        if settings.flush_on_open:
            super().purge_now()

    def _obeyed(self, answers: Answers) -> bool:
        # Only that an answer came: ser2net 4.3 answers "break off" with "break on".
        return CONTROL in answers or "ign_set_control" in self.address.flags

    async def _apply(self, new: Settings, old: Settings | None) -> None:
        if new.xonxoff and new.rtscts:  # The protocol has one setting for both.
            raise refused(self.name, new, ["xonxoff", "rtscts"])
        before = _commands(old).values() if old else ()
        changes = {name: each for name, each in _commands(new).items() if each not in before}
        answers = await self.ask(*changes.values())

        def taken(code: int, value: bytes) -> bool:
            if code == BAUDRATE:
                return abs(int.from_bytes(answers[code]) - new.baudrate) <= 0.03 * new.baudrate
            if code == CONTROL:  # A server that knows nothing of flow control has none on.
                return self._obeyed(answers) or (value == b"\1" and not old)
            return answers.get(code) == value

        if names := [name for name, command in changes.items() if not taken(*command)]:
            if old:
                await self.ask(*before)
            raise refused(self.name, new, names)

    def can_write(self) -> bool:
        self._checkpoints = [each for each in self._checkpoints if each.rates_due]
        return len(self._checkpoints) < 2 and super().can_write()

    def write(self, data: Chunk, /) -> int:
        self.check()
        if not self.can_write():
            return 0
        self.transmit(telnet.escape(taken := bytes(data[:16384])))
        self._unchecked += len(taken)
        char_time = self.settings.char_time
        if not self.pacer:
            self.busy_until = max(self.busy_until, self.now()) + len(taken) * char_time
        elif self._unchecked >= max(512, 0.25 / char_time):
            # The clock cannot see a stalled server, so now and then ask whether it is keeping up.
            self._unchecked = 0
            self._checkpoints.append(self.send())
        return len(taken)

    def queued(self) -> int:
        super().queued()  # For its check. Its count includes Telnet's own bytes.
        return 0

    async def drain(self) -> None:
        if self.sent == self.drained:
            self.check()
            return
        start, left = self.now(), self.pacer.time_left() if self.pacer else 0
        await self.ask()
        if self.pacer:  # The line may have stood still for as long as the answer took.
            whole = (self.sent - self.drained) * self.settings.char_time
            await sleep(min(left + self.now() - start, whole))
        self.check()

    async def send_break(self, duration: float, mark_after: float) -> None:
        started = self.send(_BREAK_ON)
        try:
            if not self._obeyed(await self.answers(started)):
                raise self.unsupported("send a break: the server did not acknowledge it")
            await sleep(duration)
        finally:
            ended = self.send(_BREAK_OFF)  # Whatever follows it on the stream comes after it.
        await self.answers(ended)
        await sleep(mark_after)

    def set_break_now(self, on: bool) -> None:
        self.send(_BREAK_ON if on else _BREAK_OFF)

    def discard_output(self) -> int:
        count = self.sent - self.drained
        if self.pacer and self.can_write():
            count = min(count, self.pacer.backlog(0))
        if not count or self.settings.echo:  # An echo needs to know exactly what went.
            return 0
        self.send(_PURGE_OUTPUT)
        return count

    async def discard_input(self) -> None:
        self.empty_inbox()
        await self.ask(*[_PURGE_INPUT] * (not self.settings.echo))

    def purge_now(self) -> None:
        super().purge_now()
        self.send(_PURGE_INPUT)

    async def configure(self, settings: Settings) -> None:
        async def change() -> None:
            await self._apply(settings, self.settings)
            super(Rfc2217Driver, self).apply_now(settings)

        changing = asyncio.ensure_future(change())  # Once asked for, it must be seen through.
        try:
            await asyncio.shield(changing)
        finally:
            if not changing.done():
                await outlast(changing, self.address.timeout)
                changing.cancel()
            with contextlib.suppress(asyncio.CancelledError, asyncio.InvalidStateError):
                changing.exception()

    def apply_now(self, settings: Settings) -> None:
        if settings != self.settings:
            self.send(*_commands(settings).values())
        super().apply_now(settings)

    async def get_modem_lines(self) -> ModemLines:
        if self.modem_poll or self.modem_state is None:
            await self.ask(_REPORT_MODEM, (MODEM_STATE, b""))  # Servers answer one or the other.
        if self.modem_state is None:
            raise self.unsupported("read modem lines: the server does not report them")
        return self.lines_now()

    def lines_now(self) -> ModemLines:
        cts, dsr, ri, cd = (bool((self.modem_state or 0) & 16 << bit) for bit in range(4))
        return replace(super().lines_now(), cts=cts, dsr=dsr, ri=ri, cd=cd)

    async def set_modem_lines(self, levels: Levels) -> None:
        if commands := _line_commands(levels):
            if not self._obeyed(await self.ask(*commands)):
                raise self.unsupported("set modem lines: the server did not acknowledge it")
            super().set_lines_now(levels)

    def set_lines_now(self, levels: Levels) -> None:
        self.send(*_line_commands(levels))
        super().set_lines_now(levels)
