"""What a receiver and a terminal report."""

from dataclasses import dataclass

from scudif_media.bearers import VideoCodec
from scudif_media.control import DigitHeard, Noted


@dataclass(slots=True)
class AudioReceived:
    """One SDU of an AMR channel: a frame in IF2."""

    channel: int
    data: bytes
    damaged: bool = False
    """Its CRC failed, so even its frame type and length may be wrong."""


@dataclass(slots=True)
class VideoReceived:
    """One SDU of a video channel, which need not start or end with a picture."""

    channel: int
    codec: VideoCodec
    data: bytes
    damaged: bool = False
    """Its CRC failed; or it is empty, and stands where something was lost."""


@dataclass(slots=True)
class OtherReceived:
    """One SDU of a channel that is neither AMR nor video that we know."""

    channel: int
    data: bytes
    damaged: bool = False


@dataclass(frozen=True)
class VideoOpened:
    """The peer has opened a video channel."""

    channel: int
    codec: VideoCodec
    config: bytes
    """MPEG-4's decoder configuration, which belongs before the channel's data. May be empty."""


@dataclass(frozen=True)
class IntraRequested:
    """The next picture that we send should be a whole one."""


@dataclass(frozen=True)
class SessionEnded:
    """The peer has ended the H.245 session, or has answered our ending it."""


@dataclass(frozen=True)
class SessionFailed:
    reason: str


Media = AudioReceived | VideoReceived | OtherReceived | VideoOpened
Event = Media | IntraRequested | DigitHeard | Noted | SessionEnded | SessionFailed
