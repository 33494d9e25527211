"""What passes between the two terminations of a call."""

from dataclasses import dataclass
from typing import Literal, Protocol

from scudif_media.bearers import VideoCodec

AMR_SID = 8
AMR_NO_DATA = 15


@dataclass(slots=True)
class AmrFrame:
    """20 ms of AMR."""

    type: int
    """A mode from 0 to 7, AMR_SID or AMR_NO_DATA."""
    data: bytes = b""
    """The bits in order of sensitivity, padded to an octet, as in RFC 4867's storage format."""
    good: bool = True


@dataclass(slots=True)
class G711Frame:
    """20 ms of G.711: 160 octets."""

    law: Literal["alaw", "ulaw"]
    data: bytes


AudioFrame = AmrFrame | G711Frame


@dataclass(slots=True)
class Picture:
    """One whole coded picture, as an elementary stream holds it (H.264 with start codes)."""

    codec: VideoCodec
    data: bytes
    time: float
    """When it was taken, in seconds. Only differences between pictures have a meaning."""
    intra: bool
    damaged: bool = False
    """Part of it, or a picture before it, was lost."""


@dataclass(frozen=True, slots=True)
class VideoWant:
    """What a termination can send to its peer at present."""

    codec: VideoCodec
    bit_rate: int | None = None
    """What is left of a fixed bearer for video, in bit/s; None where nothing limits it."""
    size: tuple[int, int] | None = None
    """The only picture size that the peer takes; None for any."""
    max_fps: float = 30.0


class LocalParty(Protocol):
    """What stands behind a `LocalBearer`: a source and a sink of sound and pictures."""

    def speak(self, now: float) -> AudioFrame | None:
        """The next frame to send. Called once for every 20 ms."""

    def hear(self, frame: AudioFrame, now: float) -> None: ...

    def show(self, want: VideoWant, intra: bool, now: float) -> Picture | None:
        """A picture, if one is due. Called every 20 ms while the wire side can send video."""

    def see(self, picture: Picture, now: float) -> bool:
        """Takes a picture in the wire's own codec. False asks the sender for an intra picture."""
