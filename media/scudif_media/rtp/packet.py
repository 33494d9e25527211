"""An RTP packet (RFC 3550 5.1)."""

import struct
from dataclasses import dataclass

from aiortc.rtp import RtpPacket

from scudif_media.errors import ProtocolError

HEADER = struct.Struct("!BBHLL")
PLAIN = 0x80
"""The first octet of a packet with no padding, extension or contributing source."""

RTCP_TYPES = range(192, 224)
"""In the second octet, these mark RTCP (RFC 5761 4)."""


@dataclass(slots=True)
class Packet:
    payload_type: int
    marker: bool
    sequence: int
    timestamp: int
    ssrc: int
    payload: bytes


def parse(data: bytes) -> Packet:
    """Nearly every packet has the plain header, which is read here in a third of aiortc's time."""
    try:
        first, second, sequence, timestamp, ssrc = HEADER.unpack_from(data)
        payload = data[HEADER.size :] if first == PLAIN else RtpPacket.parse(data).payload
    except (ValueError, struct.error) as error:
        raise ProtocolError(f"bad RTP packet: {error}") from None
    if second in RTCP_TYPES:
        raise ProtocolError("RTCP on an RTP port")
    return Packet(second & 0x7F, second > 0x7F, sequence, timestamp, ssrc, payload)


def timestamp_step(later: int, earlier: int) -> int:
    """The difference of two timestamps, which wrap."""
    return (later - earlier + 0x8000_0000 & 0xFFFF_FFFF) - 0x8000_0000
