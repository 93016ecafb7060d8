"""A terminal, as the loop sees it."""

import asyncio
import errno
import functools
import os
import sys
import termios
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

assert sys.platform != "win32"

from ..._system import ioctl
from ..._system.timers import Backoff, Signal, sleep
from ..._system.workers import Lane, after, finish, timed_break
from ..._types.settings import Levels, Settings
from ..._types.status import LineStatus, ModemLines
from ..._types.wire import XOFF, XON, Chunk
from ..common import pyserial_private
from ..common.interface import Driver, Events, Sink
from ..common.line_model import Pacer
from .capabilities import capabilities_of
from .device import Device
from .marks import Marks

T = TypeVar("T")

_READ_SIZE = 4096  # The line discipline holds no more, and a larger buffer costs more to allocate.
_PTY_ROOM = 4095  # A pty that has been given less than this cannot be full.
_USB_DELAY = 0.003
_WATCH = 0.02  # A worker watches at most this much of the end of a UART's output.


class TtyDriver(Driver):
    """Moves bytes with `os.read` and `os.write`, and leaves whatever can sleep to two lanes."""

    def __init__(
        self, loop: asyncio.AbstractEventLoop, name: str, settings: Settings, device: Device
    ) -> None:
        super().__init__(loop, name, settings)
        self.serial = device.port
        self._device = device
        self._fd, self._family = device.fd, device.family
        self._wire = Lane(settings.executor)  # Drain and break, which can take any time.
        self._control = Lane(settings.executor)
        self._wanted = self._reading = self._writing = self._stopped = self._configuring = False
        self._flushed = self._refused = 0  # What `sent` was at the last flush, and when last full.
        self._due = 0.0
        self._sample = (0, 0)  # The queue at the last look, and what `sent` was then.
        self._released = False
        self._marks = Marks(device.unmarked) if settings.detect_break else None
        self._changed = Signal(loop)
        self.modem_poll = None if self._family.pty else 0.01
        os.set_blocking(self._fd, False)
        if not self._family.real_baud:  # Where the line is not the limit, a call saved shows.
            self.write = functools.partial(os.write, self._fd)  # type: ignore[method-assign]
        self._plan()
        self.sent = self.queued()  # Whoever had the port before may have left bytes in it.
        if self.pacer:
            self.pacer.add(self.sent)

    def start(self, events: Events, sink: Sink) -> None:
        super().start(events, sink)
        pyserial_private.store(self.serial, timeout=0, write_timeout=0)
        steps = {"close": self.close_by_hand, "configure": self._configure_by_hand}
        if self._family.pty:
            steps["modem"] = lambda: None
        if self._marks:
            steps["flush"] = self._flush_input
        pyserial_private.replace_steps(self.serial, **steps)

    def _flush_input(self) -> None:
        ioctl.call(termios.tcflush, self._fd, termios.TCIFLUSH)
        self._marks = self._marks and Marks()  # What it knew of the queue is no longer true.

    def _configure_by_hand(self) -> None:
        """Apply a change to the `serial` object's properties, from whichever thread made it."""
        old, new = self.settings, pyserial_private.settings_of(self.serial, self.settings)
        try:
            self._device.configure(self.name, old, new, strict=self._family.real_baud)
        except OSError:
            pyserial_private.store_settings(self.serial, old)
            raise
        pyserial_private.apply_rs485_mode(self.serial)
        self.settings = new
        self.on_the_loop(self._replan)

    def _replan(self) -> None:
        self._plan()
        self._changed.wake()
        self.events.writable()

    def _plan(self) -> None:
        """Decide how each operation is done, from the family and the settings."""
        family, settings = self._family, self.settings
        # TCOON after TCOOFF also cancels the peer's XOFF, so the pair is no use with xonxoff.
        # And bytes stopped in the kernel would keep an RS-485 bus that we switch taken.
        switched = settings.rs485 and not self._device.kernel_rs485
        self._can_stop = family.uart and not (settings.xonxoff or switched)
        self._obeys_xoff = bool(settings.xonxoff) and not family.xonxoff
        self.peer_stopped &= self._obeys_xoff
        self._decoding = self._obeys_xoff or self._marks is not None
        paced = not (self._can_stop or family.pty) if settings.pace is None else settings.pace
        timed = paced and bool(settings.pace or family.real_baud) and not family.uart
        if not paced:
            self.pacer = None
        elif self.pacer:
            self.pacer.retime(settings.char_time)
        else:
            self.pacer = Pacer(self.now, settings.char_time, timed=timed, chip=family.fifo * timed)
        self.fifo_time = family.fifo * settings.char_time * family.uart
        self.capabilities = capabilities_of(self._device, paced, timed, self._can_stop)

    def set_reading(self, on: bool) -> None:
        self._wanted = on
        on = on and not self._configuring
        if on and not self._reading:
            self.loop.add_reader(self._fd, self._read_ready)
        elif self._reading and not on:
            self.loop.remove_reader(self._fd)
        self._reading = on

    def _read_ready(self) -> bool:
        try:
            data = os.read(self._fd, _READ_SIZE)
            if not data:
                self._check_hangup()
                return False
        except BlockingIOError:
            return False
        except OSError as error:
            self.events.lost(error)
            return False
        if self._decoding:
            self._decode(data)
            return True
        try:  # This is deliver(), spelled out to save a call on the hot path.
            self.sink.data_received(data)
        except Exception as error:
            self.events.crashed(error, "data_received")
        return True

    def _decode(self, data: bytes) -> None:
        last = max(data.rfind(XON), data.rfind(XOFF)) if self._obeys_xoff else -1
        if last >= 0:
            self.peer_stopped = data[last] == XOFF[0]
            data = data.translate(None, XON + XOFF)
            self.events.writable()
        for piece in self._marks.feed(data) if self._marks else [data]:
            if piece is None:
                self.events.break_received()
            elif piece:
                self.deliver(piece)

    def _check_hangup(self) -> None:
        """An empty read is a hangup, unless someone has set VMIN to 0, as pyserial does."""
        chars = ioctl.call(termios.tcgetattr, self._fd)[6]  # On Linux a hangup fails this.
        if not ioctl.LINUX and chars[termios.VMIN]:
            raise OSError(errno.EIO, "the line hung up")

    async def discard_input(self) -> None:
        while self._configuring:
            await self._changed.wait()
        # Reading it off, unlike TCIFLUSH, cannot cut a marker or an echo in two.
        if all(not self._released and self._read_ready() for _ in range(64)):
            self._flush_input()

    def write(self, data: Chunk, /) -> int:
        count = os.write(self._fd, data)
        self._due = max(self._due, self.now()) + count * self.settings.char_time
        return count

    def may_hold_output(self) -> bool:
        stoppable = self._stopped or self.settings.rtscts or self.settings.xonxoff
        moving = self.now() < self._due or super().may_hold_output()
        return moving or (stoppable and self._family.real_baud)

    def set_writing(self, on: bool) -> None:
        if on and not self._writing:
            self.loop.add_writer(self._fd, self.events.writable)
        elif self._writing and not on:
            self.loop.remove_writer(self._fd)
        self._writing = on
        if on:
            self._refused = self.sent

    def _locked(self) -> bool:
        """Whether an ioctl might wait for the port's mutex, which a USB request holds."""
        return self._configuring or (self._family.usb_serial and self._control.busy)

    def queued(self) -> int:
        if not self._locked():
            return ioctl.output_queue(self._fd)
        queued, sent = self._sample
        return queued + self.sent - sent

    def _look(self) -> None:
        sent = self.sent
        self._sample = ioctl.output_queue(self._fd), sent

    def _submit(self, call: Callable[[], T]) -> Future[T]:
        """Make a control call, with a look at the queue on each side for `queued()` to go by."""

        def call_and_look() -> T:
            result = call()
            self._look()
            return result

        if not self._control.busy:
            self._look()
        return self._control.submit(call_and_look)

    def input_waiting(self) -> int:
        return 0 if self._locked() else ioctl.get_int(self._fd, termios.FIONREAD)

    def is_drained(self) -> bool:
        if self._locked():
            return False
        if self._family.uart:
            return self._device.transmitter_empty()
        if self._family.tcdrain or (self.pacer and self.pacer.timed):
            return False
        return not self.queued()

    async def drain(self) -> None:
        if self._family.uart:
            await self._drain_uart()
            return
        backoff, pacer = Backoff(self.now), self.pacer
        while True:
            queued = self.queued()
            if pacer and pacer.backlog(queued) > queued:
                await self._changed.wait(min(pacer.time_left(), 0.25))  # Look for a loss too.
            elif queued:
                await self._changed.wait(backoff.delay(queued))
            else:
                break
        if pacer and pacer.timed and self.sent != self.drained:
            await pacer.wait()
            if not self._family.tcdrain:  # Nothing confirms, so allow for the trip to the chip.
                await sleep(_USB_DELAY)
        if self._family.tcdrain:
            await self._wire.run(functools.partial(ioctl.drain, self._fd))
        else:
            self.queued()

    async def _drain_uart(self) -> None:
        char_time, backoff, watched = self.settings.char_time, Backoff(self.now), None
        watch = functools.partial(self._device.wait_for_uart, 2 * _WATCH, min(char_time, 2e-4))
        while not self._device.transmitter_empty():
            queued = self.queued()
            left = queued * char_time
            # A queue that stands still gets no second worker, so a stalled line holds none.
            if left < _WATCH and queued != watched:
                watched = queued
                if await self._wire.run(watch):
                    return
            else:
                await self._changed.wait(backoff.delay(queued, min(left / 2, 0.1)))

    async def send_break(self, duration: float, mark_after: float) -> None:
        stop, switch = threading.Event(), self._device.set_break
        await self._wire.run(lambda: timed_break(switch, duration, mark_after, stop), stop)

    def hold_output(self, on: bool) -> None:
        if on != self._stopped and (self._can_stop or not on):
            ioctl.call(termios.tcflow, self._fd, termios.TCOOFF if on else termios.TCOON)
            self._stopped = on
            self._changed.wake()

    def send_flow(self, char: bytes) -> bool:
        action = termios.TCIOFF if char == XOFF else termios.TCION
        if self._family.uart:
            ioctl.call(termios.tcflow, self._fd, action)
            return True
        if not (self._family.pty and self.settings.xonxoff and ioctl.LINUX):
            return False  # tcflow would make the same write, and hide its failure.
        try:
            return bool(os.write(self._fd, char))
        except BlockingIOError:
            # tcflow gets past the peer's XOFF but not past a full pty, and nothing tells the two
            # apart. Where it may be full the byte is also written later: twice does no harm.
            ioctl.call(termios.tcflow, self._fd, action)
            return not _PTY_ROOM <= self.sent == self._refused

    def discard_output(self) -> int:
        # On a pty TCOFLUSH reaches into the peer's input, where drained bytes may still be.
        family = self._family
        if not family.tcflush or (family.pty and (self.drained or self.settings.echo)):
            return 0
        count = self.sent - self._flushed if family.pty else ioctl.output_queue(self._fd)
        self._flushed = self.sent
        ioctl.call(termios.tcflush, self._fd, termios.TCOFLUSH)
        return max(0, count - ioctl.output_queue(self._fd))  # An unknown driver may ignore it.

    async def configure(self, settings: Settings) -> None:
        # The kernel holds a lock across tcsetattr that would put even our reads to sleep.
        job = self._submit(
            functools.partial(self._device.configure, self.name, self.settings, settings)
        )
        self._configuring = True
        self.set_reading(self._wanted)
        try:
            await finish(job, threading.Event())
        finally:
            if not (job.cancelled() or job.exception()):
                self.settings = settings
                pyserial_private.store_settings(self.serial, settings)
                self._plan()
            self._configuring = False
            self.set_reading(self._wanted)
            self._changed.wake()

    async def get_modem_lines(self) -> ModemLines:
        return await finish(self._submit(self._device.get_modem_lines))

    async def set_modem_lines(self, levels: Levels) -> None:
        await finish(self._submit(lambda: self._device.set_modem_lines(levels)))

    async def get_status(self) -> LineStatus:
        return await finish(self._submit(self._device.get_status))

    def close(self, discard: bool) -> Future[None]:
        self._released = True
        self.set_reading(False)
        self.set_writing(False)
        if discard and not self._family.pty:
            family, settings = self._family, self.settings
            # A UART's FIFO is held only by CTS. An adapter's obeys XOFF as well.
            stalls = settings.rtscts or (settings.xonxoff and not family.uart)
            self._control.submit(lambda: self._device.give_up_output(stalls and family.tcdrain))
        return after([self._wire, self._control], lambda: self._device.close(self._stopped))
