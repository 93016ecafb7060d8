"""Line control in the commands of RFC 2217."""

import asyncio
import contextlib
from dataclasses import replace

from ..._system.timers import sleep, wait_shielded
from ..._types.capabilities import Support
from ..._types.errors import LineError, refused
from ..._types.settings import Levels, Settings
from ..._types.status import ModemLines
from ..common.base import IN_SOFTWARE
from ..common.line_model import Profile
from . import telnet
from .rfc2217_session import Answers, Code, Command, Exchange, Session

_BREAK_ON, _BREAK_OFF = (Code.CONTROL, b"\5"), (Code.CONTROL, b"\6")
_PURGE_INPUT, _PURGE_OUTPUT = (Code.PURGE, b"\1"), (Code.PURGE, b"\2")
_OFF = {"dtr": 9, "rts": 12}  # One less turns the line on.
_REPORT_MODEM = (Code.MODEM_MASK, b"\xff")


def _commands(settings: Settings) -> dict[str, Command]:
    flow = 3 if settings.rtscts else 2 if settings.xonxoff else 1
    return {
        "baudrate": (Code.BAUDRATE, settings.baudrate.to_bytes(4)),
        "bytesize": (Code.DATASIZE, bytes([settings.bytesize])),
        "parity": (Code.PARITY, bytes(["NOEMS".index(settings.parity) + 1])),
        "stopbits": (Code.STOPSIZE, bytes([(1, 2, 1.5).index(settings.stopbits) + 1])),
        "rtscts" if settings.rtscts else "xonxoff": (Code.CONTROL, bytes([flow])),
    }


def _line_commands(levels: Levels) -> list[Command]:
    return [(Code.CONTROL, bytes([_OFF[name] - on])) for name, on in levels.items()]


class Rfc2217Driver(Session):
    """A port on an RFC 2217 server."""

    FLAGS = ("ign_set_control", "poll_modem")

    def _plan(self) -> None:
        settings = self.settings
        if settings.detect_break:
            raise refused(self.name, settings, ["detect_break"])
        paced = settings.pace is not False
        self.line.set_profile(Profile(settings.char_time, True, timed=paced, paced=paced))
        self.modem_poll = 0.1 if "poll_modem" in self.address.flags else None
        self._checkpoints: list[Exchange] = []
        self._checked = 0
        self.capabilities = replace(IN_SOFTWARE, driver="rfc2217", paced=paced)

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
            super().purge_input()

    def _obeyed(self, answers: Answers) -> bool:
        # Only that an answer came: ser2net 4.3 answers "break off" with "break on".
        return Code.CONTROL in answers or "ign_set_control" in self.address.flags

    async def _apply(self, new: Settings, old: Settings | None) -> None:
        if new.xonxoff and new.rtscts:  # The protocol has one setting for both.
            raise refused(self.name, new, ["xonxoff", "rtscts"])
        before = _commands(old).values() if old else ()
        changes = {name: each for name, each in _commands(new).items() if each not in before}
        answers = await self.ask(*changes.values())

        def taken(code: int, value: bytes) -> bool:
            if code == Code.BAUDRATE:
                return abs(int.from_bytes(answers[code]) - new.baudrate) <= 0.03 * new.baudrate
            if code == Code.CONTROL:  # A server that knows nothing of flow control has none on.
                return self._obeyed(answers) or (value == b"\1" and not old)
            return answers.get(code) == value

        if names := [name for name, command in changes.items() if not taken(*command)]:
            if old:
                await self.ask(*before)
            raise refused(self.name, new, names)

    def can_write(self) -> bool:
        self._checkpoints = [each for each in self._checkpoints if each.rates_due]
        keeping_up = len(self._checkpoints) < 2 or self.is_detached()
        return keeping_up and super().can_write()

    def start_write(self, data: bytes) -> None:
        self.transmit(telnet.escape(data))
        paced, char_time = self.line.profile.paced, self.settings.char_time
        if (
            paced
            and not self.is_detached()
            and self.line.written - self._checked >= max(512, 0.25 / char_time)
        ):
            # The clock cannot see a stalled server, so now and then ask whether it is keeping up.
            self._checked = self.line.written
            self._checkpoints.append(self.send())

    def check_queue(self) -> None:
        super().check_queue()  # For its check. Its count includes Telnet's own bytes.
        self.line.observe(0)

    async def drain(self) -> None:
        if self.line.undrained():
            start, left = self.now(), self.line.drain_delay()
            await self.ask()
            if self.line.profile.timed:  # The line may have stood still until the answer came.
                whole = self.line.undrained() * self.settings.char_time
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
        self.line.observe(0)
        keeping_up = self.line.profile.timed and self.can_write()
        count = self.line.unsent() if keeping_up else self.line.undrained()
        if not count or self.settings.echo:  # An echo needs to know exactly what went.
            return 0
        self.send(_PURGE_OUTPUT)
        return count

    async def discard_input(self) -> None:
        self.read_now()
        await self.ask(*[_PURGE_INPUT] * (not self.settings.echo))

    def purge_input(self) -> None:
        super().purge_input()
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
                await wait_shielded(changing, self.address.timeout)
                changing.cancel()
            with contextlib.suppress(asyncio.CancelledError, asyncio.InvalidStateError):
                changing.exception()

    def apply_now(self, settings: Settings) -> None:
        if settings != self.settings:
            self.send(*_commands(settings).values())
        super().apply_now(settings)

    async def get_modem_lines(self) -> ModemLines:
        if self.modem_poll or self.modem_state is None:
            # Servers answer one or the other.
            await self.ask(_REPORT_MODEM, (Code.MODEM_STATE, b""))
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
