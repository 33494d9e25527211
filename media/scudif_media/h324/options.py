"""What kind of terminal to be."""

from dataclasses import dataclass
from enum import StrEnum

from scudif_media.bearers import VideoCodec
from scudif_media.h324.framing import Level


class Retransmission(StrEnum):
    """The protocols that carry H.245. Each falls back to those before it."""

    SRP = "srp"
    NSRP = "nsrp"
    WNSRP = "wnsrp"


@dataclass(frozen=True, kw_only=True)
class Options:
    terminal_type: int = 128
    """The side with the higher number is the master. Handsets say 128."""
    levels: tuple[Level, ...] = (Level.TWO, Level.ONE, Level.ZERO, Level.TWO_WITH_HEADER)
    """We start at the first, and follow the peer to any of the others."""
    retransmission: Retransmission = Retransmission.WNSRP
    audio: bool = True
    video: tuple[VideoCodec, ...] = (VideoCodec.H263, VideoCodec.MPEG4)
    """H.263, MPEG-4 or both, the preferred one first; or neither, for a call with no video."""
    video_layers: tuple[int, ...] = (2, 3)
    """The adaptation layers in which we offer to receive video."""
    max_sdu_in: int = 1024
    max_sdu_out: int = 160
    """Our video SDUs' size, whatever more the peer allows. Some handsets fail on long ones."""
    product: str = "scudif"
