"""The media gateway. It carries out `control`'s commands, and does no I/O of its own."""

import heapq
import logging
from collections.abc import Callable
from random import Random

from scudif_media import state
from scudif_media.context import Context, Receiver, Record, Surroundings
from scudif_media.control import (
    Add,
    Added,
    Command,
    Failed,
    Ports,
    Preview,
    Report,
    Restore,
    Sockets,
    Subtract,
    Tap,
    ToSide,
)
from scudif_media.errors import ProtocolError
from scudif_media.express import Inlet, Lanes
from scudif_media.frames import LocalParty
from scudif_media.ports import PortPool
from scudif_media.rtp.timing import SLOTS
from scudif_media.settings import Address, MediaSettings
from scudif_media.side import Side
from scudif_media.video.threads import Executor

TICK = 1 / SLOTS

MAX_CATCH_UP = 25
"""The most ticks that are made up for after a late call. Older sound is of no use to anybody."""

FEW_REPORTS = 3
"""So many resting contexts are woken in one tick, and one more for each hundred that there are.
The reports of all that are due together would make every call's sound late."""

_PAIRS = {"none": 0, "audio": 1, "audio+video": 2}

log = logging.getLogger(__name__)


class MediaGateway:
    """With no `executor`, video is transcoded within `tick`."""

    def __init__(
        self,
        settings: MediaSettings,
        sockets: Sockets,
        rng: Random,
        local: Callable[[str], LocalParty] | None = None,
        executor: Executor | None = None,
        snapshots: bool = True,
    ) -> None:
        self.reports: list[Report] = []
        """For the caller to empty."""
        self.contexts: dict[str, Context] = {}
        self._around = Surroundings(
            settings.address, sockets.send, rng, self._report, local, executor, snapshots
        )
        self._pool = PortPool(*settings.ports, sockets)
        self._receivers: dict[int, tuple[Context, Side, Receiver]] = {}
        self._awake: dict[str, Context] = {}
        self._inlets: list[Inlet | None] = [None] * 0x10000
        self._channels: dict[str, Callable[[float], bool]] = {}
        """What takes the packets of resting contexts, by port, and their ticks."""
        self._alarms: list[tuple[float, str]] = []
        """A heap of when resting contexts are to be woken."""
        self._slot = 0

    def command(self, command: Command, now: float) -> None:
        self.command_all([command], now)

    def command_all(self, commands: list[Command], now: float) -> None:
        """A context that several of them change is saved once."""
        for command in commands:
            self._obey(command, now)
        for name in dict.fromkeys(each.context for each in commands if isinstance(each, ToSide)):
            try:
                if (context := self.contexts.get(name)) and context.changed:
                    context.snapshot(now)
            except Exception as error:
                self._fail(name, error)

    def _obey(self, command: Command, now: float) -> None:
        try:
            self.wake(command.context, now)
            match command:
                case Add():
                    self._add(command, now)
                case Restore():
                    self._restore(command, now)
                case ToSide(name, side, order) if name in self.contexts:
                    self.contexts[name].obey(side, order, now)
                case Tap(name, on) if name in self.contexts:
                    self.contexts[name].tap(on)
                    self._listen(self.contexts[name])
                case Preview(name) if name in self.contexts:
                    self.contexts[name].preview(now)
                case Subtract(name):
                    self._remove(name)
        except Exception as error:
            self._fail(command.context, error)

    def receive(self, port: int, data: bytes, source: Address, now: float) -> None:
        self.receive_all([port], [(data, source)], now)

    def receive_all(
        self, ports: list[int], packets: list[tuple[bytes, Address]], now: float
    ) -> None:
        inlets = self._inlets
        for port, (data, source) in zip(ports, packets, strict=True):
            try:
                if (inlet := inlets[port]) is None or not inlet.carry(data, source, now):
                    self._receive(port, data, source, now)
            except ProtocolError:
                self._receivers[port][1].dropped += 1
            except Exception as error:
                self._fail(self._receivers[port][0].name, error)

    def _receive(self, port: int, data: bytes, source: Address, now: float) -> None:
        if (found := self._receivers.get(port)) is None:
            return
        context, side, receiver = found
        if context.lanes and port == side.ports.audio:  # RTCP and video concern no lane.
            self.wake(context.name, now)
        reserved = side.reserved
        receiver(data, source, now)
        if reserved and context.changed:  # the peer will not repeat its initialisation
            context.snapshot(now)

    def tick(self, now: float, exhausted: Callable[[], bool] = lambda: False) -> None:
        """To be called every TICK seconds. Once `exhausted`, it makes up for no more ticks."""
        behind = now * SLOTS - self._slot
        if not -MAX_CATCH_UP < behind <= MAX_CATCH_UP + 1:
            self._slot, behind = round(now * SLOTS) - 1, 1
        # A call that is a little early or late is still one step, so that packets leave evenly.
        last = self._slot + max(int(behind), behind >= 0.25)
        for _ in range(FEW_REPORTS + len(self.contexts) // 100):
            if self._alarms and self._alarms[0][0] <= now:
                self.wake(heapq.heappop(self._alarms)[1], now)
        while self._slot < last:
            self._slot += 1
            for name, fill in list(self._channels.items()):
                try:
                    if not fill(now):
                        self.wake(name, now)
                except Exception as error:
                    self._fail(name, error)
            for context in list(self._awake.values()):
                try:
                    context.tick(self._slot, now)
                    if context.lanes:
                        self._rest(context, context.lanes)
                except Exception as error:
                    self._fail(context.name, error)
            if self._slot < last and exhausted():
                self._slot = last

    def wake(self, name: str, now: float) -> None:
        """Brings the state of a context up to date, if it rests."""
        context = self.contexts.get(name)
        if context and context.lanes:
            for port in context.lanes.inlets:
                self._inlets[port] = None
            self._channels.pop(name, None)
            context.wake(now)
            self._awake[name] = context

    def _rest(self, context: Context, lanes: Lanes) -> None:
        del self._awake[context.name]
        for port, inlet in lanes.inlets.items():
            self._inlets[port] = inlet
        if lanes.tick:
            self._channels[context.name] = lanes.tick
        if context.alarm != context.report_at:
            context.alarm = context.report_at
            heapq.heappush(self._alarms, (context.alarm, context.name))

    def _add(self, command: Add, now: float) -> None:
        self._remove(command.context)
        taken: list[int] = []
        sides = []
        for need in command.needs:
            for _ in range(_PAIRS[need]):
                if (port := self._pool.take_any()) is None:
                    self._refuse(command.context, taken, "no media port is free")
                    return
                taken.append(port)
            ports = Ports(self._around.address, *taken[len(taken) - _PAIRS[need] :])
            sides.append(Side.new(ports, self._around.rng))
        self._install(command.context, Record((sides[0], sides[1]), command.tap), now)

    def _restore(self, command: Restore, now: float) -> None:
        if running := self.contexts.get(command.context):
            running.changed = True
            self._announce(running)
            return
        try:
            record = state.restore(Record, command.snapshot)
        except ValueError:
            self._refuse(command.context, [], "the media snapshot cannot be read")
            return
        taken: list[int] = []
        for old in _pairs(record):
            port = self._pool.take_any() if command.moved else self._pool.take(old) and old
            if not port:
                self._refuse(command.context, taken, f"media port {old} is taken")
                return
            taken.append(port)
        new = dict(zip(_pairs(record), taken, strict=True)) | {0: 0}
        for side in record.sides:
            side.audio.port, side.video.port = new[side.ports.audio], new[side.ports.video]
            side.ports = Ports(self._around.address, side.audio.port, side.video.port)
        self._install(command.context, record, now)
        for side in record.sides:
            side.resume(max(now - record.saved_at, 0), now)

    def _refuse(self, name: str, taken: list[int], reason: str) -> None:
        for port in taken:
            self._pool.release(port)
        self._report(Failed(name, reason))

    def _install(self, name: str, record: Record, now: float) -> None:
        context = self.contexts[name] = Context(name, record, self._around, now, changed=True)
        self._awake[name] = context
        self._listen(context)
        self._announce(context)

    def _announce(self, context: Context) -> None:
        first, second = context.record.sides
        self._report(Added(context.name, (first.ports, second.ports)))

    def _listen(self, context: Context) -> None:
        for port, side, receiver in context.receivers():
            self._receivers[port] = context, side, receiver

    def _remove(self, name: str) -> None:
        if (context := self.contexts.pop(name, None)) is None:
            return
        self._awake.pop(name, None)
        self._channels.pop(name, None)
        context.flush_tap()
        for port in _pairs(context.record):
            self._inlets[port] = None
            del self._receivers[port], self._receivers[port + 1]
            self._pool.release(port)

    def _fail(self, name: str, error: Exception) -> None:
        log.error("call %s failed in its media worker", name, exc_info=error)
        self._remove(name)
        self._report(Failed(name, f"{type(error).__name__}: {error}"))

    def _report(self, report: Report) -> None:
        self.reports.append(report)


def _pairs(record: Record) -> list[int]:
    return [port for side in record.sides for port in (side.ports.audio, side.ports.video) if port]
