"""Following each bearer through its sessions, and pairing the two directions into calls."""

from collections.abc import Callable, Iterator
from pathlib import Path

from scudif_lab.inspect.finder import Finder, Trial
from scudif_lab.inspect.flow import Flow, Key
from scudif_lab.inspect.order import Chunk
from scudif_lab.inspect.report import Arrow, CallReport, Side
from scudif_lab.inspect.stream import Stream
from scudif_media.h324.h245 import Message

MAX_ARROWS = 2000
MAX_WAITING = 32
"""Calls that have ended, and wait for an earlier one so as to be reported in order."""
PAIRING_TIME = 5.0
_PIECE = 160


class Call:
    def __init__(self, number: int, start: float) -> None:
        self.report = CallReport(number, start)
        self.streams: dict[Side, Stream] = {}
        self.flows: list[Flow] = []
        self.reading = 0

    def note(self, arrow: Arrow, message: Message | None) -> None:
        if len(self.report.ladder) < MAX_ARROWS:
            self.report.ladder.append(arrow)
        else:
            self.report.arrows_omitted += 1
        for side, stream in self.streams.items():
            if message and side != arrow.sender:
                stream.receiver.overhear(message)

    def finish(self) -> CallReport:
        report = self.report
        report.start = min(stream.report.start for stream in self.streams.values())
        for _, stream in sorted(self.streams.items()):
            stream.close(report.start)
            report.streams.append(stream.report)
        report.ladder.sort(key=lambda arrow: arrow.time)
        return report


class Calls:
    """The calls of one file. Media goes to files whose names start with `prefix`."""

    def __init__(self, prefix: Path | None, is_heard: Callable[[Key], bool]) -> None:
        self.count = 0
        self._prefix = prefix
        self._is_heard = is_heard
        self._running: dict[int, Call] = {}
        self._ended: dict[int, CallReport] = {}

    def begin(self, flow: Flow | None, trial: Trial) -> tuple[Call, Stream]:
        start = round(trial.start, 3)
        call = self._partner_call(flow, start) if flow else None
        if call:
            side: Side = "b" if "a" in call.streams else "a"
        else:
            side = "b" if flow and flow.answers else "a"
            self.count += 1
            call = self._running[self.count] = Call(self.count, start)
        number = call.report.number
        infix = f".call{number}.{side}" if flow else f".call{number}" if number > 1 else ""
        prefix = Path(f"{self._prefix}{infix}") if self._prefix else None
        stream = Stream(side, start, trial.receiver.sync.width, prefix, call.note)
        call.streams[side] = stream
        call.flows += [flow] if flow else []
        call.reading += 1
        return call, stream

    def end(self, call: Call) -> None:
        call.reading -= 1
        if not call.reading:
            del self._running[call.report.number]
            self._ended[call.report.number] = call.finish()

    def ended(self) -> Iterator[CallReport]:
        while self._ended:
            number = min(self._ended)
            if number > next(iter(self._running), number) and len(self._ended) <= MAX_WAITING:
                return
            yield self._ended.pop(number)

    def _partner_call(self, flow: Flow, time: float) -> Call | None:
        lone = [
            (call, call.flows[0])
            for call in self._running.values()
            if len(call.streams) == 1
            and all(time - stream.report.end < PAIRING_TIME for stream in call.streams.values())
        ]
        for call, other in lone:
            if flow.partner == other.key or other.partner == flow.key:
                return call
        # RTP need not be symmetric, and IAX2's mini frames do not name the other end's call.
        for call, other in lone:
            if flow.faces(other) and not (self._has_partner(flow) or self._has_partner(other)):
                return call
        return None

    def _has_partner(self, flow: Flow) -> bool:
        return flow.partner is not None and self._is_heard(flow.partner)


class Bearer:
    """A run of octets in one direction, in which sessions may follow one another."""

    def __init__(self, calls: Calls, flow: Flow | None) -> None:
        self._calls = calls
        self._flow = flow
        self._finder = Finder()
        self._reading: tuple[Call, Stream] | None = None

    def feed(self, chunk: Chunk) -> None:
        for at in range(0, len(chunk.data), _PIECE):
            self._read(chunk._replace(data=chunk.data[at : at + _PIECE]))

    def close(self) -> None:
        if self._reading:
            call, stream = self._reading
            if self._flow:
                stream.report.carrier = self._flow.describe(stream.carriage)
            self._reading = None
            self._calls.end(call)

    def _read(self, piece: Chunk) -> None:
        if self._reading:
            _, stream = self._reading
            if stream.feed(piece):
                return
            self.close()
            backlog = stream.backlog
        elif trial := self._finder.feed(piece):
            backlog, self._finder = self._finder.backlog, Finder()
            self._reading = self._calls.begin(self._flow, trial)
        else:
            return
        for earlier in backlog.chunks:
            self._read(earlier)
