"""The media of many simulated parties, from one loop and few sockets."""

import asyncio
import contextlib
import itertools
import selectors
import socket
import struct
import time
from collections.abc import Callable
from dataclasses import dataclass

from benchmarks.load.lines import Line, Sender, Tally, kind_for
from benchmarks.load.material import PHASES, RING, STEP
from scudif_lab.processes import LOOPBACK
from scudif_media import control
from scudif_media.bearers import Bearer, LocalBearer, RtpBearer

CALLS_PER_SOCKET = 20
LATE = 0.04
SETTLING = 0.4
"""How long the last frames of a window are waited for."""
HELD_UP = 0.008
"""A generator that has not read for so long asks the kernel when each packet came."""

_SO_TIMESTAMP, _TIMEVAL = 29, struct.Struct("ll")


def _stamped(sock: socket.socket) -> tuple[bytes, int, float]:
    """A packet, the port that it is from, and when it came."""
    packet, [(_, _, stamp)], _, (_, port) = sock.recvmsg(2048, 64)
    seconds, microseconds = _TIMEVAL.unpack(stamp)
    return packet, port, seconds + microseconds / 1e6 - time.time() + time.monotonic()


@dataclass(frozen=True)
class Arrival:
    """Shares of what was sent."""

    frames: float
    """Those that came as they were sent."""
    in_time: float
    """Of those, less than LATE after the quickest frame of their stream."""
    transcoded: float
    pictures: float
    reframed: float


class End:
    """A party's side of one call."""

    def __init__(self, generator: "Generator", number: int, sockets: list[socket.socket]) -> None:
        self.generator, self.phase = generator, number * 7 // 2 % PHASES
        self.senders = [Sender(sock, number + 1) for sock in sockets]
        self.ports = control.Ports(LOOPBACK, *(sock.getsockname()[1] for sock in sockets))
        self.line: Line | None = None
        self.on_up: Callable[[], None] | None = None
        self._sources: list[int] = []

    def use(self, bearer: Bearer) -> None:
        kind, line = kind_for(bearer), self.line
        self.stop()
        self.line = line = line if type(line) is kind else kind(*self.senders, self.generator.tally)
        line.use(bearer)
        streams = (bearer.audio, bearer.video) if isinstance(bearer, RtpBearer) else (bearer,)
        for stream, receiver in zip(streams, (line.receive, line.receive_video), strict=False):
            if stream and stream.remote:
                self._sources.append(stream.remote[1])
                self.generator.receivers[stream.remote[1]] = receiver
        for beat in range(line.beats):
            self.generator.phases[(self.phase + beat * PHASES // 2) % PHASES][self] = line

    def stop(self) -> None:
        while self._sources:
            self.generator.receivers.pop(self._sources.pop(), None)
        for phase in self.generator.phases:
            phase.pop(self, None)
        self.line = None


class Generator:
    def __init__(self) -> None:
        self.tally = Tally()
        self.phases: list[dict[End, Line]] = [{} for _ in range(PHASES)]
        self.receivers: dict[int, Callable[[bytes, float], None]] = {}
        """By the port that packets come from."""
        self.awaited: set[End] = set()
        self._selector = selectors.DefaultSelector()
        self._sockets: list[socket.socket] = []
        self._shared: list[list[socket.socket]] = []
        self._numbers = itertools.count()
        self._received_at = 0.0

    @property
    def lines(self) -> set[Line]:
        return {line for phase in self.phases for line in phase.values()}

    def new_end(self, party: int) -> End:
        """The two parties of a call never share a socket."""
        number = next(self._numbers)
        if number % (2 * CALLS_PER_SOCKET) == 0:
            self._shared = [[self._open(), self._open()] for _ in range(2)]
        return End(self, number, self._shared[party])

    def _open(self) -> socket.socket:
        """An even port. The next is held too, so that RTCP reaches nobody else."""
        while True:
            pair = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(2)]
            self._sockets += pair
            pair[0].bind((LOOPBACK, 0))
            if (port := pair[0].getsockname()[1]) % 2 == 0:
                with contextlib.suppress(OSError):
                    pair[1].bind((LOOPBACK, port + 1))
                    pair[0].setblocking(False)
                    pair[0].setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
                    pair[0].setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, True)
                    self._selector.register(pair[0], selectors.EVENT_READ)
                    return pair[0]

    async def run(self) -> None:
        step = int(time.monotonic() / STEP)
        try:
            while True:
                await asyncio.sleep(max((step + 1) * STEP - time.monotonic(), 0))
                due = int(time.monotonic() / STEP)
                step = max(step, due - RING // 4)
                for _ in range(min(due - step, PHASES)):  # When behind, it must still receive.
                    step += 1
                    self._send(step)
                self._receive()
        finally:
            self._selector.close()
            for sock in self._sockets:
                sock.close()

    def _send(self, step: int) -> None:
        now = self.tally.sent_at[step % RING] = time.monotonic()
        for line in self.phases[step % PHASES].values():
            line.beat(step, now)

    def _receive(self) -> None:
        receivers, last = self.receivers, self._received_at
        self._received_at = time.monotonic()
        for key, _ in self._selector.select(0):
            now, sock = time.monotonic(), key.fileobj
            held_up = now > last + HELD_UP
            with contextlib.suppress(BlockingIOError):
                while True:
                    if held_up:
                        packet, port, now = _stamped(sock)
                    else:
                        packet, (_, port) = sock.recvfrom(2048)
                    if receiver := receivers.get(port):
                        receiver(packet, now)
        for end in [end for end in self.awaited if not end.line or end.line.up]:
            self.awaited.remove(end)
            end.on_up()

    async def observe(self, seconds: float, at_end: Callable[[], None] = lambda: None) -> Arrival:
        tally, start = self.tally, time.monotonic()
        tally.__init__(start, start + seconds, tally.sent_at)
        await asyncio.sleep(seconds)
        at_end()
        await asyncio.sleep(SETTLING)
        frames = in_time = 0
        for delays in list(tally.delays.values()):  # a stream far behind can still join
            limit = min(delays) + LATE
            frames += len(delays)
            in_time += sum(delay < limit for delay in delays)
            await asyncio.sleep(0)
        frames_sent, pictures_sent = max(tally.frames_sent, 1), max(tally.pictures_sent, 1)
        return Arrival(
            frames / frames_sent,
            in_time / max(frames, 1),
            tally.frames_transcoded / frames_sent,
            tally.pictures / pictures_sent,
            tally.pictures_reframed / pictures_sent,
        )


class Party:
    """The generator as one station's `MediaService`."""

    def __init__(self, generator: Generator, number: int) -> None:
        self._generator, self._number = generator, number
        self._ends: dict[str, End] = {}

    async def start(self, on_report: Callable[[control.Report], None]) -> None:
        loop = asyncio.get_running_loop()
        self._report = lambda report: loop.call_soon(on_report, report)

    def send(self, command: control.Command) -> None:
        name = command.context
        match command:
            case control.Add():
                end = self._ends[name] = self._generator.new_end(self._number)
                self._report(control.Added(name, (end.ports, end.ports)))
            case control.Subtract() if name in self._ends:
                self._ends.pop(name).stop()
            case control.ToSide(side=side, order=control.Reserve()):
                self._report(control.FromSide(name, side, control.Reserved()))
            case control.ToSide(side=side, order=control.Modify(bearer=LocalBearer())):
                self._report(control.FromSide(name, side, control.BearerUp()))
            case control.ToSide(side=side, order=control.Modify(bearer=bearer)):
                end = self._ends[name]
                end.use(bearer)
                end.on_up = lambda: self._report(control.FromSide(name, side, control.BearerUp()))
                self._generator.awaited.add(end)

    async def close(self) -> None:
        while self._ends:
            self._ends.popitem()[1].stop()
