"""Two simulated UARTs and the cable between them.

Nothing runs between calls. `Cable.advance` works out what has crossed the wire since the last one,
so whoever looks at the state or changes it advances first. Nothing here calls a protocol.
"""

import dataclasses
from collections import deque

from ..._types.line import FRAME, XOFF, XON
from ..._types.settings import Settings
from .decoder import Decoder

QUEUE = 4096  # Each way, as in Linux.
_NEARLY_FULL = QUEUE - 256
_STEP = 16  # With flow control, the other end gets to react after this many bytes.
_EPSILON = 1e-9


@dataclasses.dataclass(slots=True)
class Event:
    """Something that happened on a virtual line."""

    time: float
    """Seconds from the first opening of the line."""
    side: str
    """The end that did it, `"a"` or `"b"`, or `""` for a fault of the whole line."""
    kind: str
    """`"data"`, `"break"`, `"dtr"`, `"rts"`, `"flush"`, `"overrun"`, or the name of a fault."""
    duration: float = 0.0
    data: bytes = b""
    """The bytes that crossed the wire back to back, or that a flush or an overrun dropped."""
    level: bool | None = None
    """The new level of DTR or RTS."""
    framing: tuple[int, int, str, float] | None = None
    """The baud rate, data bits, parity and stop bits that data was sent with."""


class Uart:
    """One end of the cable."""

    peer: "Uart"

    def __init__(self, cable: "Cable", side: str) -> None:
        self.cable, self.side = cable, side
        self.settings = Settings()
        self.plugged = True
        self.is_open = self.reading = self.held = self.xoffed = False
        self._break: Event | None = None
        self.lines = {"dtr": False, "rts": False}
        self.output = bytearray()
        self.urgent: deque[bytes] = deque()
        self.shifting = b""  # The byte on the wire, which nothing can stop,
        self.ends = 0.0  # and when its stop bit ends.
        self.input: deque[tuple[bytes, float]] = deque()  # With when each ended. Empty is a break.
        self.unread = 0
        self.throttled = self.lines_changed = False
        self.behind = False  # Something has held up the bytes that are now queued.
        self.counts = dict.fromkeys(["breaks", "framing_errors", "parity_errors", "overruns"], 0)
        self._decoders = {side: Decoder(self.counts) for side in "ab"}  # By who is sending.
        self.corrupt, self.corrupt_mask = 0, 0

    @property
    def unsent(self) -> int:
        return len(self.output) + len(self.urgent) + len(self.shifting)

    @property
    def blocked(self) -> bool:
        """Whether even STOP and START must wait."""
        no_cts = self.settings.rtscts and not self.peer.lines["rts"]
        return bool(self.cable.stalled or self._break or no_cts)

    def set_line(self, name: str, on: bool) -> None:
        if self.lines[name] != on:
            self.lines[name] = on
            self.peer.lines_changed = True
            self.cable.record(self.side, name).level = on

    def set_break(self, on: bool) -> None:
        if on:
            self._break = self._break or self.cable.record(self.side, "break")
        elif self._break:
            self._break.duration = self.cable.time - self._break.time
            self._break = None
            for listener in self._listeners():
                listener.receive_break()

    def shut(self, hang_up: bool) -> None:
        self.output.clear()
        self.urgent.clear()
        self.shifting = b""
        self.is_open = self.held = self.throttled = False
        if hang_up:
            for name in self.lines:
                self.set_line(name, False)

    def load(self, at: float) -> None:
        """Start the next byte, if the transmitter is free and may."""
        self.behind = bool(self.unsent) and (self.behind or self.blocked or self.xoffed)
        if not (self.shifting or self.blocked):
            if self.urgent:
                self.shifting = self.urgent.popleft()
            elif not (self.held or self.xoffed):
                self.shifting = bytes(self.output[:1])
                del self.output[:1]
            self.ends = at + self.settings.char_time
        if not self.shifting and self.peer._decoders[self.side].pending:
            self.peer.receive(b"", b"", self, at)  # The idle line completes a character.

    def finish(self, now: float) -> float:
        """Complete the byte on the wire and those that have followed it. Return when they ended."""
        settings, char_time = self.settings, self.settings.char_time
        more = int((now - self.ends + _EPSILON) / char_time)
        if self.blocked or self.held or self.xoffed or self.urgent:
            more = 0
        elif settings.rtscts or settings.xonxoff:
            more = min(more, _STEP)
        meant, self.shifting = self.shifting + self.output[:more], b""
        del self.output[:more]
        start, end = self.ends - char_time, self.ends + (len(meant) - 1) * char_time
        flipped = min(self.corrupt, len(meant))
        self.corrupt -= flipped
        data = bytes(byte ^ self.corrupt_mask for byte in meant[:flipped]) + meant[flipped:]
        if settings.bytesize < 8:
            mask = (1 << settings.bytesize) - 1
            data, meant = (bytes(byte & mask for byte in each) for each in (data, meant))
        self._record(data, start, end)
        self.cable.time = max(self.cable.time, end)
        for listener in self._listeners():
            listener.receive(data, meant, self, end)
        return end

    def _listeners(self) -> list["Uart"]:
        ends = [self.peer, self] if self.cable.echo else [self.peer]
        return [end for end in ends if end.plugged]

    def _record(self, data: bytes, start: float, end: float) -> None:
        """Add to our last run of data, if it is among the last few events and this follows on."""
        settings, recent = self.settings, reversed(self.cable.events[-4:])
        run = next((e for e in recent if (e.side, e.kind) == (self.side, "data")), None)
        framing = settings.baudrate, settings.bytesize, settings.parity, settings.stopbits
        joins = run and run.framing == framing and abs(run.time + run.duration - start) < 1e-7
        if not (run and joins and len(run.data) < QUEUE):
            run = self.cable.record(self.side, "data")
            run.time, run.framing = start, framing
        run.data += data
        run.duration = end - run.time

    def receive(self, data: bytes, meant: bytes, sender: "Uart", end: float) -> None:
        ours = self.settings if self.is_open else sender.settings
        data = self._decoders[sender.side].decode(data, meant, sender.settings, ours)
        if self.is_open and ours.xonxoff and (last := max(data.rfind(XON), data.rfind(XOFF))) >= 0:
            self.xoffed = data[last] == XOFF[0]
            data = data.translate(None, XON + XOFF)
        # A port that is reading keeps up, however late a busy machine runs the loop.
        room = len(data) if self.reading else max(0, QUEUE - self.unread)
        if dropped := data[room:]:
            self.counts["overruns"] += len(dropped)
            self.cable.record(self.side, "overrun").data = dropped
        if data := data[:room]:
            self.unread += len(data)
            tail, ended = self.input[-1] if self.input else (b"", 0.0)
            if 0 < len(tail) < QUEUE and end - ended < len(data) * ours.char_time + 1e-7:
                data = self.input.pop()[0] + data
            self.input.append((data, end))
        if self.unread > _NEARLY_FULL and self.is_open and not self.reading:
            self.throttle(True)

    def receive_break(self) -> None:
        self.counts["breaks"] += 1
        if self.reading or self.unread < QUEUE:
            self.input.append((b"", self.cable.time))
            self.unread += 1

    def take_input(self) -> tuple[bytes, float]:
        data, end = self.input.popleft()
        while data and not self.reading and self.input and self.input[0][0]:  # For `coalesce`.
            more, end = self.input.popleft()
            data += more
        self.unread -= len(data) or 1
        if not self.input:
            self.throttle(False)
        return data, end

    def purge_input(self) -> None:
        while self.input:
            self.take_input()

    def throttle(self, on: bool) -> None:
        if on != self.throttled:
            self.throttled = on
            if self.settings.rtscts:
                self.set_line("rts", not on)
            if self.settings.xonxoff:
                self.urgent.append(XOFF if on else XON)


class Cable:
    """Both ends, the time that they have been brought up to, and the record of what they did."""

    def __init__(self, adapter: bool, echo: bool) -> None:
        self.adapter, self.echo = adapter, echo
        self.stalled = False
        self.time = 0.0
        self.events: list[Event] = []
        self.ends = {side: Uart(self, side) for side in "ab"}
        self.ends["a"].peer, self.ends["b"].peer = self.ends["b"], self.ends["a"]

    def record(self, side: str, kind: str) -> Event:
        self.events.append(event := Event(self.time, side, kind))
        return event

    def advance(self, now: float) -> None:
        """Move every byte that has finished by `now`, in the order that they did."""
        ends = self.ends.values()
        while due := [end for end in ends if end.shifting and end.ends <= now + _EPSILON]:
            first = min(due, key=lambda end: end.ends)
            at = first.finish(now)
            first.load(at)
            first.peer.load(at)
        self.time = now
        for end in ends:
            end.load(now)

    def next_due(self, batch: float) -> float | None:
        times = []
        for end in (end for end in self.ends.values() if end.shifting):
            queued = len(end.output)  # A writer must hear of room before the queue runs dry.
            count = queued - FRAME + 1 if queued >= FRAME else queued
            latest = end.ends + count * end.settings.char_time
            times.append(max(end.ends, min(self.time + batch, latest)))
        return min(times, default=None)
