"""A termination whose bearer can be a channel of H.223: passed through, or ended here."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from scudif_media.audio.feed import Sound
from scudif_media.bearers import Amr, Multimedia, StreamMode
from scudif_media.frames import Picture
from scudif_media.h324.line import octets_per_second
from scudif_media.rtp.packet import Packet, timestamp_step
from scudif_media.rtp.timing import SLOTS
from scudif_media.terminations.base import Vacant, WireTermination
from scudif_media.terminations.endpoint import Endpoint

if TYPE_CHECKING:
    from scudif_media.side import Side

PARTNER_WAIT = 35.0
"""How long the other side has to follow into multimedia. Its user may take T323's 30 s."""

MAX_FILL = 1600
"""The most lost octets that are made up, to keep the timing of a stream that passes through."""

FILLER = b"\xff"


@dataclass
class Channel:
    codec: Multimedia
    endpoint: Endpoint | None = None
    """Our own terminal. Once there is one, the peer's H.245 session is with us for good."""
    waiting_since: float | None = None
    passed: bool = False
    """The peer has been talking to the other side's."""
    unsent: bytes = b""
    """Less than a packet's worth."""
    next_timestamp: int | None = None
    last_sequence: int = 0

    def __post_init__(self) -> None:
        self.pace = octets_per_second(self.codec)


@dataclass(kw_only=True)
class CircuitTermination(WireTermination):
    channel: Channel | None = None
    """Only while the bearer is multimedia."""

    @property
    @abstractmethod
    def flow(self) -> StreamMode:
        """Which ways octets can flow at present."""

    @property
    @abstractmethod
    def packet_octets(self) -> int: ...

    @abstractmethod
    def send_packet(self, octets: bytes, duration: int, now: float) -> None: ...

    @property
    def _endpoint(self) -> Endpoint | None:
        return self.channel.endpoint if self.channel else None

    @property
    def gives_video(self) -> bool:
        return self.channel is not None

    def attach(self, side: "Side") -> None:
        self.side = side
        if self._endpoint:
            self._endpoint.attach(side)

    def open_channel(self, codec: Multimedia, now: float) -> None:
        """A channel that is open stays as it is, unless its framing is to be another."""
        channel = self.channel
        if channel is None or not _same_framing(channel.codec, codec):
            self.stop(now)
            self.channel = Channel(codec)
        elif channel.codec != codec:
            channel.codec = codec
            if channel.endpoint:
                channel.endpoint.terminal.set_rate(codec.rate)
        self.side.take_sound_in(Amr(), now)

    def stop(self, now: float) -> None:
        if self._endpoint:
            self.side.stop_video(now)
        self.channel = None

    def resume(self, now: float) -> None:
        super().resume(now)
        if self.channel:
            self.channel.unsent, self.channel.next_timestamp = b"", None

    def describe(self) -> tuple[str, str]:
        return self._endpoint.describe() if self._endpoint else ("H.223", "H.223")

    # Octets.

    def take_octets(self, octets: bytes, packet: Packet, now: float) -> None:
        channel = self.channel
        assert channel is not None
        missing = self._missing(channel, packet, len(octets))
        if not self.flow.receives:
            return
        if channel.endpoint:
            channel.endpoint.receive(octets, missing > 0, now)
        elif (partner := self._partner()) and partner.flow.sends:
            partner.send_octets(FILLER * min(missing, MAX_FILL) + octets, now)

    def _missing(self, channel: Channel, packet: Packet, length: int) -> int:
        """How many octets were lost before this packet. Timestamps may jump with none lost."""
        rate, pace = self.side.audio.rate, channel.pace
        missing = 0
        if packet.sequence != channel.last_sequence + 1 & 0xFFFF and channel.next_timestamp:
            missing = timestamp_step(packet.timestamp, channel.next_timestamp) * pace // rate
        self.note_packet(packet.sequence, packet.timestamp, length)
        return max(missing, 0)

    def note_packet(self, sequence: int, timestamp: int, length: int) -> None:
        channel = self.channel
        assert channel is not None
        channel.last_sequence = sequence & 0xFFFF
        channel.next_timestamp = timestamp + length * self.side.audio.rate // channel.pace

    def send_octets(self, octets: bytes, now: float) -> None:
        channel, size = self.channel, self.packet_octets
        assert channel is not None
        duration = size * self.side.audio.rate // channel.pace
        if len(octets) == size and not channel.unsent:
            self.send_packet(octets, duration, now)
            return
        octets = channel.unsent + octets
        whole = len(octets) - len(octets) % size
        for at in range(0, whole, size):
            self.send_packet(octets[at : at + size], duration, now)
        channel.unsent = octets[whole:]

    def tick_channel(self, channel: Channel, now: float) -> None:
        flow = self.flow
        if channel.endpoint is None:
            self._choose(channel, flow, now)
        if channel.endpoint and (octets := channel.endpoint.tick(flow, channel.pace // SLOTS, now)):
            self.send_octets(octets, now)

    # Passing through, or not.

    def _partner(self) -> "CircuitTermination | None":
        """The other side, if it carries the same channel and neither has a terminal of ours."""
        own, other = self.channel, self.side.other.termination
        if not (own and isinstance(other, CircuitTermination) and other.channel):
            return None
        theirs = other.channel
        return other if not theirs.endpoint and _same_rate(own.codec, theirs.codec) else None

    def _choose(self, channel: Channel, flow: StreamMode, now: float) -> None:
        """The two sides are modified one after the other, and a terminal cannot be taken back."""
        if self._partner():
            channel.passed, channel.waiting_since = True, None
            return
        if flow is not StreamMode.SENDRECV:
            channel.waiting_since = None
            return
        if channel.waiting_since is None or isinstance(self.side.other.termination, Vacant):
            channel.waiting_since = now  # Until it is answered, the call has its own deadlines.
        if self._expects_partner(channel) and now < channel.waiting_since + PARTNER_WAIT:
            self.send_octets(FILLER * (channel.pace // SLOTS), now)
        else:
            channel.endpoint = Endpoint.new(channel.codec, self.side, now)

    def _expects_partner(self, channel: Channel) -> bool:
        other = self.side.other
        if channel.passed or isinstance(other.termination, Vacant):
            return True
        if isinstance(reserved := getattr(other.reserved, "codec", None), Multimedia):
            return _same_rate(channel.codec, reserved)
        if isinstance(other.termination, CircuitTermination):
            return other.termination.channel is None
        # A trunk in speech, which has no video port, can follow only by becoming CLEARMODE.
        return bool(other.ports.audio) and not other.ports.video

    # With a terminal of ours.

    def send_sound(self, sound: Sound, slot: int, now: float) -> None:
        if self._endpoint and self.flow.sends:
            self._endpoint.send_sound(sound)

    def send_digit(self, key: str, ms: int, now: float) -> bool:
        if self._endpoint:
            self._endpoint.terminal.send_digit(key, ms)
        return self.channel is not None

    def see(self, picture: Picture, now: float) -> None:
        if self.channel and (endpoint := self.channel.endpoint):
            endpoint.see(picture, self.flow.sends, now)

    def ask_intra(self, now: float) -> None:
        if self._endpoint:
            self._endpoint.ask_intra(now)

    def ask_rate(self, bit_rate: int, now: float) -> None:
        if self.channel and self._endpoint:
            binding = bit_rate < self.channel.codec.rate
            self._endpoint.terminal.limit_video(bit_rate if binding else None)


def _same_rate(one: Multimedia, other: Multimedia) -> bool:
    return one.rate == other.rate and octets_per_second(one) == octets_per_second(other)


def _same_framing(old: Multimedia, new: Multimedia) -> bool:
    """A modem's user rate may change within its traffic channel (29.007 9.4)."""
    same_channel = (old.channel_rate or old.rate) == (new.channel_rate or new.rate)
    return same_channel and old.bit_order == new.bit_order
