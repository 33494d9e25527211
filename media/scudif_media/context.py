"""The media of one call: two sides, each passing what it receives to the other."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from random import Random

from scudif_media import state
from scudif_media.control import (
    PREVIEW_TIME,
    Datagram,
    FromSide,
    Notice,
    Order,
    Previewed,
    Report,
    Snapshot,
    Statistics,
    Tapped,
)
from scudif_media.errors import UsageError
from scudif_media.express import Lanes
from scudif_media.frames import LocalParty
from scudif_media.rtp.session import REPORT_INTERVAL, Send
from scudif_media.settings import Address
from scudif_media.side import Side
from scudif_media.video.preview import Previewer
from scudif_media.video.threads import Executor

WAKEFUL_TIME = 0.1
"""How long a context that was woken stays awake, since one odd packet brings others."""

REPORT_STEP = 0.5
"""Reports that are made together, and wake the parent once, cost a fraction of those made apart."""

Receiver = Callable[[bytes, Address, float], None]


def _rounded(time: float) -> float:
    return time - time % REPORT_STEP


@dataclass(frozen=True)
class Surroundings:
    """What all the contexts of a gateway share."""

    address: str
    send: Send
    rng: Random
    report: Callable[[Report], None]
    local: Callable[[str], LocalParty] | None
    executor: Executor | None
    snapshots: bool


@dataclass
class Record:
    """A context as its snapshot holds it."""

    sides: tuple[Side, Side]
    tap: bool = False
    saved_at: float = 0.0


@dataclass
class Context:
    name: str
    record: Record
    surroundings: Surroundings
    now: float
    """The time of the last command, packet or tick, where the context is tapped."""
    changed: bool = False
    tapped: list[Datagram] = field(default_factory=list)
    preview_until: float | None = None
    alarm: float | None = None
    """The time at which the gateway was last asked to wake it."""

    def __post_init__(self) -> None:
        self.sides = first, second = self.record.sides
        self.rng, self.executor = self.surroundings.rng, self.surroundings.executor
        self.report_at = _rounded(self.now + self.rng.uniform(1.5, 2))
        """When statistics and RTCP are next due."""
        self.lanes: Lanes | None = None
        """While the context rests. It then needs no tick of its own before `report_at`."""
        self._rest_at = self.now
        first.attach(self, second)
        second.attach(self, first)
        self.tap(self.record.tap)

    def tap(self, on: bool) -> None:
        """`receivers` are to be asked for again after this."""
        self.record.tap = on
        send = self._send_tapped if on else self.surroundings.send
        for side in self.sides:
            side.audio.transmit = side.video.transmit = send

    def preview(self, now: float) -> None:
        self.preview_until = now + PREVIEW_TIME
        for side in self.sides:
            side.previewer = side.previewer or Previewer()

    def receivers(self) -> Iterator[tuple[int, Side, Receiver]]:
        """Each of the context's ports, and what takes its packets."""
        for side in self.sides:
            for port, rtp, rtcp in (
                (side.ports.audio, side.receive_audio, side.receive_audio_rtcp),
                (side.ports.video, side.receive_video, side.receive_video_rtcp),
            ):
                if port:
                    yield port, side, self._tapping(port, rtp)
                    yield port + 1, side, self._tapping(port + 1, rtcp)

    def obey(self, side: int, order: Order, now: float) -> None:
        self.now = now
        self.sides[side].obey(order, now)

    def wake(self, now: float) -> None:
        """Comes before anything else is done with a context that rests."""
        if self.lanes:
            self.lanes.close()
        self.lanes, self._rest_at = None, now if now >= self.report_at else now + WAKEFUL_TIME

    def _try_to_rest(self, now: float) -> None:
        if not (self.record.tap or self.preview_until):
            self.lanes = Lanes.open(self.sides, now)
        self._rest_at = now + WAKEFUL_TIME

    def tick(self, slot: int, now: float) -> None:
        self.now = now
        first, second = self.sides
        first.tick(slot, now)
        second.tick(slot, now)
        if now >= self.report_at:
            self._statistics(now)
        if self.changed:
            self.snapshot(now)
        if self.tapped:
            self.flush_tap()
        if self.preview_until:
            self._report_previews(now < self.preview_until, now)
        if now >= self._rest_at:
            self._try_to_rest(now)

    def _report_previews(self, wanted: bool, now: float) -> None:
        for number, side in enumerate(self.sides):
            if not wanted:
                side.previewer = self.preview_until = None
            elif side.previewer and (jpeg := side.previewer.poll(now, self.executor)):
                self.surroundings.report(Previewed(self.name, number, now, jpeg))

    def flush_tap(self) -> None:
        if self.tapped:
            self.surroundings.report(Tapped(self.name, tuple(self.tapped)))
            self.tapped.clear()

    # For the sides.

    def notify(self, side: Side, notice: Notice) -> None:
        self.surroundings.report(FromSide(self.name, int(side is self.sides[1]), notice))

    def party(self, name: str) -> LocalParty:
        if self.surroundings.local is None:
            raise UsageError("this media gateway has no local parties")
        return self.surroundings.local(name)

    def snapshot(self, now: float) -> None:
        self.changed, self.record.saved_at = False, now
        if self.surroundings.snapshots:
            self.surroundings.report(Snapshot(self.name, state.dump(self.record)))

    def _statistics(self, now: float) -> None:
        interval = REPORT_INTERVAL * self.rng.uniform(0.5, 1.5)  # RFC 3550 6.3.1
        self.report_at = _rounded(now + interval)
        first, second = self.sides
        self.surroundings.report(Statistics(self.name, (first.statistics(), second.statistics())))
        for session in (first.audio, first.video, second.audio, second.video):
            session.report(now)
            self.changed |= session.save_due()

    def _send_tapped(self, port: int, data: bytes, destination: Address) -> None:
        self.tapped.append(Datagram(self.now, (self.surroundings.address, port), destination, data))
        self.surroundings.send(port, data, destination)

    def _tapping(self, port: int, receiver: Receiver) -> Receiver:
        def receive(data: bytes, source: Address, now: float) -> None:
            self.now = now
            self.tapped.append(Datagram(now, source, (self.surroundings.address, port), data))
            receiver(data, source, now)

        return receive if self.record.tap else receiver
