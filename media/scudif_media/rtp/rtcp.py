"""RTCP feedback for video (RFC 4585, RFC 5104), and the reading of a compound packet."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

from aiortc import rtp

from scudif_media.errors import ProtocolError

_PLI = rtp.RTCP_PSFB, 1
_FIR = rtp.RTCP_PSFB, 4
_TMMBR = rtp.RTCP_RTPFB, 3
_TMMBN = rtp.RTCP_RTPFB, 4

_OVERHEAD = 40
"""The octets of IPv4, UDP and RTP header in each packet."""


@dataclass
class Feedback:
    """What a compound packet tells us."""

    ssrc: int = 0
    sender_report: int | None = None
    """The middle 32 bits of its NTP time."""
    picture_lost: bool = False
    intra_request: int | None = None
    """A FIR's sequence number."""
    rate_limit: int | None = None
    rate_entry: bytes = b""
    """The TMMBR as its TMMBN repeats it."""


def _split(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    # aiortc's own parser reads every transport feedback message as a NACK, and so loses a TMMBR.
    at = 0
    while at < len(data):
        end = at + 4 + 4 * int.from_bytes(data[at + 2 : at + 4])
        if data[at] >> 6 != 2 or end > len(data):
            raise ProtocolError("bad RTCP packet")
        yield data[at + 1], data[at] & 0x1F, data[at + 4 : end]
        at = end


def parse(data: bytes, our_ssrc: int) -> Feedback:
    feedback = Feedback(int.from_bytes(data[4:8]))
    for packet_type, count, body in _split(data):
        entries = struct.iter_unpack("!LL", body[8 : len(body) // 8 * 8])
        ours = (value for ssrc, value in entries if ssrc == our_ssrc)
        if packet_type == rtp.RTCP_SR and len(body) >= 24:
            feedback.sender_report = int.from_bytes(body[6:10])
        elif (packet_type, count) == _PLI:
            feedback.picture_lost = True
        elif (packet_type, count) == _FIR and (value := next(ours, None)) is not None:
            feedback.intra_request = value >> 24
        elif (packet_type, count) == _TMMBR and (value := next(ours, None)) is not None:
            feedback.rate_limit = (value >> 9 & 0x1FFFF) << (value >> 26)
            feedback.rate_entry = body[:4] + value.to_bytes(4)
    return feedback


def _message(kind: tuple[int, int], ssrc: int, media_ssrc: int, entry: bytes = b"") -> bytes:
    return rtp.pack_rtcp_packet(*kind, struct.pack("!LL", ssrc, media_ssrc) + entry)


def pli(ssrc: int, source: int) -> bytes:
    return _message(_PLI, ssrc, source)


def fir(ssrc: int, source: int, number: int) -> bytes:
    return _message(_FIR, ssrc, 0, struct.pack("!LB3x", source, number))


def tmmbr(ssrc: int, source: int, bit_rate: int) -> bytes:
    exponent = max(bit_rate.bit_length() - 17, 0)
    value = exponent << 26 | bit_rate >> exponent << 9 | _OVERHEAD
    return _message(_TMMBR, ssrc, 0, struct.pack("!LL", source, value))


def tmmbn(ssrc: int, entry: bytes) -> bytes:
    return _message(_TMMBN, ssrc, 0, entry)
