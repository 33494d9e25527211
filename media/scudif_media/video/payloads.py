"""The RTP payload formats: pictures to payloads, and one payload to its part of a picture."""

import base64
import re
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import av
from aiortc.codecs.h264 import PACKET_MAX, H264Encoder, H264PayloadDescriptor
from aiortc.codecs.vpx import VpxPayloadDescriptor

from scudif_media.bearers import VideoCodec, VideoFormat, VideoStream
from scudif_media.frames import Picture, VideoWant
from scudif_media.video.bitstream import QCIF, START_CODE, nal_units
from scudif_media.video.stream import MAX_CONFIGURATION_OCTETS

CODECS = {
    VideoFormat.H263: VideoCodec.H263,
    VideoFormat.H263_1998: VideoCodec.H263,
    VideoFormat.H263_2000: VideoCodec.H263,
    VideoFormat.MPEG4: VideoCodec.MPEG4,
    VideoFormat.H264: VideoCodec.H264,
    VideoFormat.VP8: VideoCodec.VP8,
}

_ROOM = PACKET_MAX - 8
_FULL_SLICE = 900
_H263_START = re.compile(rb"\x00\x00[\x80-\xff]")
_MPEG4_RESYNC = re.compile(rb"\x00\x00[\x02-\xff]")


def _parameter(fmtp: str, name: str) -> str:
    found = re.search(rf"(?:^|[;\s]){name}\s*=\s*([^;\s]*)", fmtp, re.IGNORECASE)
    return found[1] if found else ""


def want_for(stream: VideoStream) -> VideoWant:
    """What may be sent on a stream. Every H.263 receiver takes QCIF, and more only if it says."""
    codec = CODECS[stream.format]
    small = codec is VideoCodec.H263 and not _parameter(stream.fmtp, "CIF")
    return VideoWant(codec, size=QCIF if small else None)


def configuration_in(format: VideoFormat, fmtp: str) -> bytes:
    """MPEG-4's `config` or H.264's `sprop-parameter-sets`; nothing if it cannot be read."""
    data = b""
    try:
        if format is VideoFormat.MPEG4:
            data = bytes.fromhex(_parameter(fmtp, "config"))
        elif format is VideoFormat.H264:
            sets = filter(None, _parameter(fmtp, "sprop-parameter-sets").split(","))
            data = b"".join(b"\x00" + START_CODE + base64.b64decode(s + "==") for s in sets)
    except ValueError:
        return b""
    return data if len(data) <= MAX_CONFIGURATION_OCTETS else b""


@dataclass
class Packetiser:
    format: VideoFormat
    fmtp: str = ""
    _picture_id: int = 0

    def __post_init__(self) -> None:
        self._pack = _PACK.get(self.format)
        if self.format is VideoFormat.H264 and _parameter(self.fmtp, "packetization-mode") != "1":
            self._pack = nal_units

    def packetise(self, picture: Picture) -> list[bytes]:
        """The payloads, of which the last takes the marker bit."""
        if pack := self._pack:
            return pack(picture.data)
        self._picture_id = (self._picture_id + 1) & 0x7FFF
        return _pack_vp8(picture.data, self._picture_id)


def _cut(data: bytes, boundary: re.Pattern[bytes]) -> list[bytes]:
    """Pieces that fill a packet, each ending at a boundary if it holds one."""
    pieces, start = [], 0
    while len(data) - start > _ROOM:
        ends = [found.start() for found in boundary.finditer(data, start + 1, start + _ROOM)]
        end = ends[-1] if ends else start + _ROOM
        pieces.append(data[start:end])
        start = end
    return [*pieces, data[start:]]


def _pack_rfc2190(data: bytes) -> list[bytes]:
    picture_type = int.from_bytes(data[4:6])
    source_format, coding = picture_type >> 10 & 7, picture_type >> 6 & 0xF
    mode_a = (source_format << 21 | coding << 17).to_bytes(4)
    if len(data) <= _ROOM:
        return [mode_a + data]
    # Only a GOB longer than a packet needs mode B. Its macroblock address and motion vectors
    # would take a decoder to find, so they are zero, and the cut is at any octet.
    mode_b = (1 << 63 | source_format << 53 | coding << 28).to_bytes(8)
    pieces = _cut(data, _H263_START)
    return [(mode_a if _H263_START.match(piece) else mode_b) + piece for piece in pieces]


def _pack_rfc4629(data: bytes) -> list[bytes]:
    if len(data) <= _ROOM:
        return [b"\x04\x00" + data[2:]]
    return [
        b"\x04\x00" + piece[2:] if _H263_START.match(piece) else b"\x00\x00" + piece
        for piece in _cut(data, _H263_START)
    ]


def _pack_mpeg4(data: bytes) -> list[bytes]:
    return _cut(data, _MPEG4_RESYNC)


def _pack_h264(data: bytes) -> list[bytes]:
    units = nal_units(data)
    if len(units) <= 1 + len(data) // _FULL_SLICE and max(map(len, units), default=0) <= PACKET_MAX:
        return units  # There is nothing to fragment, and little to aggregate.
    packet = av.Packet(b"".join(START_CODE + unit for unit in units))
    packet.pts, packet.time_base = 0, Fraction(1)
    return H264Encoder().pack(packet)[0]


def _pack_vp8(data: bytes, picture_id: int) -> list[bytes]:
    return [
        bytes(VpxPayloadDescriptor(int(start == 0), 0, picture_id)) + data[start : start + _ROOM]
        for start in range(0, len(data), _ROOM)
    ]


_PACK: dict[VideoFormat, Callable[[bytes], list[bytes]]] = {
    VideoFormat.H263: _pack_rfc2190,
    VideoFormat.H263_1998: _pack_rfc4629,
    VideoFormat.H263_2000: _pack_rfc4629,
    VideoFormat.MPEG4: _pack_mpeg4,
    VideoFormat.H264: _pack_h264,
}
"""All but VP8, whose payloads number the pictures."""

Fragment = tuple[bytes, bool, int, int]
"""Part of a picture; whether a decoder can pick up there after a loss; and how many bits of its
first and last octets are not data (RFC 2190's SBIT and EBIT)."""


def _unpack_rfc2190(payload: bytes) -> Fragment:
    first = payload[0]
    length = (4, 4, 8, 12)[first >> 6]  # modes A, A with PB-frames, B and C
    return payload[length:], length == 4, first >> 3 & 7, first & 7


def _unpack_rfc4629(payload: bytes) -> Fragment:
    header = payload[0] << 8 | payload[1]
    redundancy, extra_header = header >> 9 & 1, header >> 3 & 0x3F
    data = payload[2 + redundancy + extra_header :]
    return (b"\x00\x00" + data, True, 0, 0) if header & 0x400 else (data, False, 0, 0)


def _unpack_mpeg4(payload: bytes) -> Fragment:
    return payload, payload.startswith(b"\x00\x00"), 0, 0


def _unpack_h264(payload: bytes) -> Fragment:
    if 0 < payload[0] & 0x1F < 24:  # a single NAL unit, which aiortc refuses if it is one octet
        return b"\x00\x00\x00\x01" + payload, True, 0, 0
    descriptor, data = H264PayloadDescriptor.parse(payload)
    return data, descriptor.first_fragment, 0, 0


def _unpack_vp8(payload: bytes) -> Fragment:
    descriptor, data = VpxPayloadDescriptor.parse(payload)
    return data, bool(descriptor.partition_start) and not descriptor.partition_id & 7, 0, 0


UNPACK: dict[VideoFormat, Callable[[bytes], Fragment]] = {
    VideoFormat.H263: _unpack_rfc2190,
    VideoFormat.H263_1998: _unpack_rfc4629,
    VideoFormat.H263_2000: _unpack_rfc4629,
    VideoFormat.MPEG4: _unpack_mpeg4,
    VideoFormat.H264: _unpack_h264,
    VideoFormat.VP8: _unpack_vp8,
}
"""Each raises ValueError or IndexError for a payload that is broken."""
