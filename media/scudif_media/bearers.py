"""What call control tells the user plane about one side of a call."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Literal

from scudif_media.settings import Address

ALL_AMR_MODES = (0, 1, 2, 3, 4, 5, 6, 7)


@dataclass(frozen=True)
class Amr:
    modes: tuple[int, ...] = ALL_AMR_MODES
    """The active set, rising: 0 is 4.75 kbit/s and 7 is 12.2."""
    kind: Literal["amr"] = "amr"


@dataclass(frozen=True)
class G711:
    law: Literal["alaw", "ulaw"] = "alaw"
    kind: Literal["g711"] = "g711"


SpeechCodec = Amr | G711


@dataclass(frozen=True)
class Multimedia:
    """3G-324M: an H.223 multiplex. We end it, unless the other side carries the same."""

    rate: int = 64000
    """The user rate in bit/s: 64000, 56000 or 32000; over 3.1 kHz audio 33600, 31200 or 28800."""
    channel_rate: int | None = None
    """The traffic channel's rate where it is above the user rate, and stuffing fills it."""
    bit_order: Literal["auto", "msb", "lsb"] = "auto"
    """`msb` is ISDN's, with the flag 87 B2. `auto` starts so, and then follows the peer."""
    kind: Literal["multimedia"] = "multimedia"


class VideoCodec(StrEnum):
    H263 = "h263"
    MPEG4 = "mpeg4"
    H264 = "h264"
    VP8 = "vp8"


class VideoFormat(StrEnum):
    """An RTP payload format, by its name in SDP."""

    H263 = "H263"  # RFC 2190
    H263_1998 = "H263-1998"  # RFC 4629
    H263_2000 = "H263-2000"  # RFC 4629
    MPEG4 = "MP4V-ES"  # RFC 6416
    H264 = "H264"  # RFC 6184
    VP8 = "VP8"  # RFC 7741


class StreamMode(StrEnum):
    """Which ways media flows, as we see it: SENDONLY sends to the peer."""

    SENDRECV = "sendrecv"
    SENDONLY = "sendonly"
    RECVONLY = "recvonly"
    INACTIVE = "inactive"

    @cached_property
    def sends(self) -> bool:
        return self in (StreamMode.SENDRECV, StreamMode.SENDONLY)

    @cached_property
    def receives(self) -> bool:
        return self in (StreamMode.SENDRECV, StreamMode.RECVONLY)


@dataclass(frozen=True, kw_only=True)
class Srtp:
    """SRTP and SRTCP (RFC 3711). A key is 16 octets of master key, then 14 of salt."""

    suite: str
    """`AES_CM_128_HMAC_SHA1_80` or `AES_CM_128_HMAC_SHA1_32`."""
    send_key: bytes = field(repr=False)
    receive_key: bytes = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class Stream:
    remote: Address | None = None
    payload_type: int = 96
    receive_payload_type: int | None = None
    """What we receive on, if it is not what we send on (RFC 3264 6.1)."""
    stream_mode: StreamMode = StreamMode.SENDRECV
    remote_rtcp: Address | None = None
    """Where RTCP goes, if not to the port after `remote`."""
    srtp: Srtp | None = None
    symmetric: bool = False
    """The peer may be behind NAT: send to where its media first comes from, and to nobody later."""


@dataclass(frozen=True, kw_only=True)
class AudioStream(Stream):
    codec: SpeechCodec
    octet_aligned: bool = False
    ptime: int = 20
    dtmf_payload_type: int | None = None
    comfort_noise: bool = False
    """RFC 3389 was agreed."""


@dataclass(frozen=True, kw_only=True)
class VideoStream(Stream):
    format: VideoFormat
    fmtp: str = ""
    """The peer's format parameters, as text: a hint, not to be trusted."""
    feedback: tuple[str, ...] = ()
    """The RTCP feedback that was agreed, of `pli`, `fir` and `tmmbr`."""


@dataclass(frozen=True, kw_only=True)
class RtpBearer:
    """Audio and video, each in its own RTP session."""

    audio: AudioStream | None
    video: VideoStream | None = None
    kind: Literal["rtp"] = "rtp"


@dataclass(frozen=True, kw_only=True)
class IuupBearer(Stream):
    """The Iu or Nb user plane over RTP (25.415, 29.415).

    Multimedia on Iu is in transparent mode, and all else in support mode. With no `remote`, the
    peer is whoever sends the initialisation.
    """

    codec: SpeechCodec | Multimedia
    interface: Literal["iu", "nb"] = "iu"
    initiates: bool = False
    """The initialisation direction is `out`: we send it, whenever the codec is new."""
    kind: Literal["iuup"] = "iuup"


@dataclass(frozen=True, kw_only=True)
class ClearmodeBearer(Stream):
    """A 64 kbit/s channel in RTP (RFC 4040), on the audio port."""

    codec: Multimedia
    kind: Literal["clearmode"] = "clearmode"


@dataclass(frozen=True, kw_only=True)
class LocalBearer:
    """No wire: a termination that the program supplies, such as a simulator's sound and picture."""

    name: str
    kind: Literal["local"] = "local"


Bearer = RtpBearer | IuupBearer | ClearmodeBearer | LocalBearer
