"""A USB bridge: a real line, behind a driver that ignores flush and stop and may answer early."""

import asyncio
import sys
from concurrent.futures import Future

assert sys.platform != "win32"

from ..._system.timers import Backoff, sleep
from ..._system.workers import call_on_loop, post
from ..._types.status import ModemLines
from ..._types.wire import Chunk
from ..common.line_model import Profile
from .driver import TtyDriver

_CTS_PERIOD = 0.01  # After a few seconds of stall it grows, to 60 ms.


class BridgeDriver(TtyDriver):
    """Paces output by the baud rate, and under `rtscts` follows CTS while bytes may be unsent."""

    _backoff: Backoff | None = None  # Set while CTS is being followed.
    _timer: asyncio.TimerHandle | None = None

    def _profile(self) -> Profile:
        settings, family, paced = self.settings, self._family, self.settings.pace is not False
        return Profile(
            settings.char_time,
            real_baud=True,
            timed=paced,
            paced=paced,
            fifo=family.fifo,
            can_stall=settings.flow_control,
            blind=paced and not family.tcdrain,
            watches_cts=paced and settings.rtscts and self._device.has_modem_lines,
            keeps=family.fifo if settings.flow_control and family.name != "cp210x" else 0,
        )

    def write(self, data: Chunk, /) -> int:
        count = super().write(data)
        if self.line.profile.watches_cts and not (self._backoff or self.loop.is_closed()):
            self._backoff = Backoff(self.now)
            call_on_loop(self.loop, self._ask_for_cts)
        return count

    def _ask_for_cts(self) -> None:
        if self._released or not (self.line.profile.watches_cts and self.line.is_in_flight()):
            self._backoff = None
        else:
            job = self._submit(self._device.get_modem_lines)
            job.add_done_callback(lambda _: post(self.loop, self._heard_cts, job))

    def _heard_cts(self, job: Future[ModemLines]) -> None:
        cts = bool(job.exception()) or job.result().cts  # A loss is for other calls to report.
        self.line.observe_cts(cts)
        self.changed.wake()
        if self._backoff and not self._released:
            if cts:
                self._backoff.reset()
                self.events.writable()
            period = max(_CTS_PERIOD, self._backoff.delay(0) / 16)
            self._timer = self.loop.call_later(period, self._ask_for_cts)

    def work_without_loop(self) -> None:
        super().work_without_loop()
        if self.line.profile.watches_cts:
            self.line.observe_cts(self._gate.call(self._device.get_modem_lines).cts)

    async def drain(self) -> None:
        await super().drain()
        # Only FTDI's status is known to cover the byte in the shift register.
        if self.line.profile.timed and self._family.tcdrain and self._family.name != "ftdi_sio":
            await sleep(1.02 * self.settings.char_time if self.line.undrained() else 0)

    def close(self, discard: bool) -> Future[None]:
        if self._timer:
            self._timer.cancel()
        return super().close(discard)
