"""What is known of the peer's stream: its order, loss and jitter (RFC 3550 appendix A)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from aiortc.rtp import RtcpReceiverInfo, clamp_packets_lost

from scudif_media.errors import ProtocolError
from scudif_media.rtp.packet import Packet

MAX_DROPOUT = 3000
MAX_MISORDER = 100

LATE_RUN = 10
"""So many late packets in a row, with none in time, are a sender that has begun again."""

MAX_HELD = 32
LEAST_PATIENCE = 0.04
MOST_PATIENCE = 0.12
"""How long packets wait for one that is missing before them: longer once some came too late."""


@dataclass(slots=True)
class Reception:
    """The figures of a receiver report, for the present source."""

    ssrc: int | None = None
    first: int = 0
    highest: int = 0
    """Sequence numbers, extended so as not to wrap."""
    received: int = 0
    lost_before: int = 0
    """By earlier sources."""
    transit: float = 0.0
    jitter: float = 0.0
    reported: tuple[int, int] = (0, 0)
    """What had been expected and received at the last report."""
    sender_report: tuple[int, float] | None = None
    """The middle of the last sender report's NTP time, and when it came."""

    @property
    def lost(self) -> int:
        return self.lost_before + max(self._expected - self.received, 0)

    @property
    def _expected(self) -> int:
        return 0 if self.ssrc is None else self.highest - self.first + 1

    def count(self, packet: Packet, arrival: float) -> None:
        """`arrival` is in the units of the timestamps."""
        step = packet.sequence - self.highest & 0xFFFF
        transit = arrival - packet.timestamp
        if packet.ssrc != self.ssrc or MAX_DROPOUT < step < 0x10000 - MAX_MISORDER:
            self.forget()
            self.ssrc = packet.ssrc
            self.first = self.highest = packet.sequence
        else:
            if step <= MAX_DROPOUT:
                self.highest += step
            change = abs(transit - self.transit)
            if change < 0x100000:  # More is a timestamp that wrapped or jumped.
                self.jitter += (change - self.jitter) / 16
        self.transit = transit
        self.received += 1

    def forget(self) -> None:
        self.lost_before = self.lost
        self.ssrc = self.sender_report = None
        self.received, self.jitter, self.reported = 0, 0.0, (0, 0)

    def report(self, now: float) -> list[RtcpReceiverInfo]:
        """A report block, if anything came since the last."""
        expected, received = self._expected - self.reported[0], self.received - self.reported[1]
        if self.ssrc is None or not received:
            return []
        self.reported = self._expected, self.received
        stamp, at = self.sender_report or (0, now)
        block = RtcpReceiverInfo(
            ssrc=self.ssrc,
            fraction_lost=max(expected - received, 0) * 256 // max(expected, 1),
            packets_lost=clamp_packets_lost(self._expected - self.received),
            highest_sequence=self.highest & 0xFFFF_FFFF,
            jitter=int(self.jitter),
            lsr=stamp,
            dlsr=int(max(now - at, 0) * 0x10000) & 0xFFFF_FFFF,
        )
        return [block]


@dataclass(slots=True)
class Reorderer:
    """Passes on a packet that is in order at once, and holds back only those after a gap.

    aiortc's jitter buffer is no use for this: it keeps every audio frame until the next has come.
    """

    ssrc: int | None = None
    expected: int = 0
    held: dict[int, Packet] = field(default_factory=dict)
    held_since: float = 0.0
    patience: float = LEAST_PATIENCE
    given_up: tuple[int, int] = (0, 0)
    """The start and length of the last gap that was not filled in time."""
    strays: tuple[int, int] = (0, 0)
    """The last number and the length of a run of packets out of sequence: perhaps a new start."""

    def put(self, packet: Packet, now: float) -> Sequence[Packet]:
        """The packets that can now go on. Raises ProtocolError for one that is of no use."""
        ahead = packet.sequence - self.expected & 0xFFFF
        if packet.ssrc != self.ssrc:
            return self.restart(packet)
        if ahead == 0:
            self.expected, self.strays = packet.sequence + 1 & 0xFFFF, (0, 0)
            return [packet, *self._run()] if self.held else (packet,)
        if ahead <= MAX_MISORDER:
            if not self.held:
                self.held_since = now
            self.held[packet.sequence] = packet
            return self.expire(now)
        last, run = self.strays
        run = run + 1 if packet.sequence == last + 1 & 0xFFFF else 1
        self.strays = packet.sequence, run
        if run >= (2 if ahead < 0x10000 - MAX_MISORDER else LATE_RUN):
            return self.restart(packet)
        if packet.sequence - self.given_up[0] & 0xFFFF < self.given_up[1]:
            self.patience = min(self.patience + 0.02, MOST_PATIENCE)
        raise ProtocolError("RTP packet is late or repeated")

    def pass_over(self, packet: Packet, now: float) -> Sequence[Packet]:
        """Keeps the place of a packet that has been dealt with, if it has one in the sequence."""
        ahead = packet.sequence - self.expected & 0xFFFF
        return self.put(packet, now) if packet.ssrc == self.ssrc and ahead <= MAX_MISORDER else ()

    def expire(self, now: float) -> list[Packet]:
        """Gives up on the first gap, if it has been waited for long enough."""
        if now < self.held_since + self.patience and len(self.held) <= MAX_HELD:
            return []
        self.held_since = now
        return self._skip_gap()

    def _skip_gap(self) -> list[Packet]:
        length = min((sequence - self.expected & 0xFFFF for sequence in self.held), default=0)
        self.given_up = self.expected, length
        self.expected = self.expected + length & 0xFFFF
        return self._run()

    def _run(self) -> list[Packet]:
        run = []
        while packet := self.held.pop(self.expected, None):
            run.append(packet)
            self.expected = self.expected + 1 & 0xFFFF
        return run

    def restart(self, packet: Packet) -> list[Packet]:
        """The sequence starts afresh with this packet."""
        rest = []
        while self.held:
            rest += self._skip_gap()
        self.ssrc, self.expected, self.strays = packet.ssrc, packet.sequence + 1 & 0xFFFF, (0, 0)
        return [*rest, packet]
