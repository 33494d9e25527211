"""What every termination does. The defaults are those of one that can do nothing."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from scudif_media.audio.feed import Sound
from scudif_media.bearers import G711, Amr, Multimedia, SpeechCodec, VideoCodec
from scudif_media.errors import ProtocolError
from scudif_media.frames import Picture
from scudif_media.rtp.packet import Packet
from scudif_media.rtp.reception import Reorderer
from scudif_media.settings import Address

if TYPE_CHECKING:
    from scudif_media.side import Side

MAX_DIGITS = 32
"""The most digits that wait to be sent."""


class OnSide:
    """Gives a part of a termination its side, which is no part of the saved state."""

    side: "Side"

    def attach(self, side: "Side") -> None:
        self.side = side


@dataclass(kw_only=True)
class Termination(OnSide):
    @property
    def video_codec(self) -> VideoCodec | None:
        """The codec of the peer's video, where signalling has fixed it."""
        return None

    @property
    def gives_video(self) -> bool:
        """Whether pictures can come from the peer."""
        return False

    @property
    def idle(self) -> bool:
        """Until a packet or an order comes, `tick` has only video or a channel to look after."""
        return False

    # From the peer. Each raises ProtocolError for a packet that it drops.

    def receive(self, data: bytes, source: Address, now: float) -> None:
        raise ProtocolError("no bearer")

    def receive_video(self, data: bytes, source: Address, now: float) -> None:
        raise ProtocolError("no video")

    def receive_video_rtcp(self, data: bytes, source: Address, now: float) -> None:
        raise ProtocolError("no video")

    # To the peer.

    def tick(self, slot: int, now: float) -> None:
        """Called once for every slot."""

    def send_sound(self, sound: Sound, slot: int, now: float) -> None:
        """The side's feed has brought it to a codec that the peer takes."""

    def send_digit(self, key: str, ms: int, now: float) -> bool:
        """False if it can only be sent as a tone."""
        return False

    def see(self, picture: Picture, now: float) -> None:
        """Takes a picture from the other side."""

    # Requests to the peer, on behalf of the other side.

    def ask_modes(self, modes: tuple[int, ...], now: float) -> None:
        """These are the AMR modes that can go on without transcoding."""

    def ask_intra(self, now: float) -> None:
        pass

    def ask_rate(self, bit_rate: int, now: float) -> None:
        """The peer's video is to take no more than this, until we ask again."""

    # For the context.

    def stop(self, now: float) -> None:
        """The bearer is of another kind from now on."""

    def resume(self, now: float) -> None:
        """Forgets what was passing through when the snapshot was taken: it has long been sent."""

    def describe(self) -> tuple[str, str]:
        """The audio and the video codec, for people."""
        return "", ""


@dataclass(kw_only=True)
class Vacant(Termination):
    """A side that has no bearer yet."""

    kind: Literal["vacant"] = "vacant"

    @property
    def idle(self) -> bool:
        return True


@dataclass(kw_only=True)
class WireTermination(Termination, ABC):
    """Takes the peer's packets on the audio port, and puts them in order."""

    order: Reorderer = field(default_factory=Reorderer)

    @abstractmethod
    def take(self, packet: Packet, now: float) -> None:
        """The next packet in order."""

    def receive(self, data: bytes, source: Address, now: float) -> None:
        self.take_all(self.order.put(self.side.audio.receive(data, source, now), now), now)

    def resume(self, now: float) -> None:
        self.order = Reorderer()

    def release_held(self, now: float) -> None:
        self.take_all(self.order.expire(now), now)

    def take_all(self, packets: Sequence[Packet], now: float) -> None:
        for packet in packets:
            try:
                self.take(packet, now)
            except ProtocolError:
                self.side.dropped += 1


def highest_wanted(own: tuple[int, ...], wanted: tuple[int, ...]) -> int | None:
    """The mode to ask of a peer that has `own`: None if it may as well send its highest."""
    best = max(set(own) & set(wanted), default=None)
    return None if best == max(own, default=None) else best


def codec_name(codec: SpeechCodec | Multimedia) -> str:
    match codec:
        case Amr():
            return "AMR"
        case G711(law):
            return "PCMA" if law == "alaw" else "PCMU"
        case Multimedia():
            return "H.223"
