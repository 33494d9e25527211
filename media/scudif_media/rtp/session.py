"""One RTP session: a pair of ports, and the numbering that runs on for as long as the call."""

from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random
from typing import Self

from aiortc.rtp import RtcpRrPacket, RtcpSdesPacket, RtcpSenderInfo, RtcpSrPacket

from scudif_media.bearers import Stream
from scudif_media.rtp import rtcp
from scudif_media.rtp.packet import HEADER, PLAIN
from scudif_media.rtp.reception import Reception
from scudif_media.settings import Address

REPORT_INTERVAL = 5.0

MAX_PACKET_RATE = 200
"""The most packets that a session sends in a second: Nb's 5 ms frames."""

_NTP_EPOCH = 2_208_988_800
_PAUSE = 0.2

Send = Callable[[int, bytes, Address], None]


class _OnWire:
    transmit: Send
    """Set by the context, and no part of the saved state."""


@dataclass
class Session(_OnWire):
    """A position is a time on the gateway's clock, in units of `rate`: a timestamp in full."""

    port: int
    cname: str
    ssrc: int
    sequence: int
    offset: int
    rate: int = 8000
    remote: Address | None = None
    remote_rtcp: Address | None = None
    position: int = 0
    end: int = 0
    """Where the last packet began and ended."""
    sent_at: float = 0.0
    packets_out: int = 0
    octets_out: int = 0
    packets_in: int = 0
    report_at: float = 0.0
    reception: Reception = field(default_factory=Reception)

    @classmethod
    def new(cls, port: int, cname: str, rng: Random) -> Self:
        return cls(port, cname, rng.getrandbits(32), rng.getrandbits(15), rng.getrandbits(32))

    def connect(self, stream: Stream | None, rate: int) -> None:
        self.remote = stream.remote if stream else None
        self.remote_rtcp = stream.remote_rtcp if stream else None
        if rate != self.rate:
            end = self.end * rate // self.rate
            self.offset = self.offset + self.end - end & 0xFFFF_FFFF
            self.position, self.end, self.rate = end, end, rate

    def next_position(self, now: float) -> int:
        """Where a packet goes that has no time of its own: after the last, unless that is old."""
        return self.end if now < self.sent_at + _PAUSE else max(self.end, int(now * self.rate))

    def send(
        self,
        payload_type: int,
        payload: bytes,
        position: int,
        duration: int,
        now: float,
        marker: bool = False,
    ) -> None:
        if self.remote is None:
            return
        timestamp = self.offset + position & 0xFFFF_FFFF
        header = HEADER.pack(PLAIN, marker << 7 | payload_type, self.sequence, timestamp, self.ssrc)
        self.transmit(self.port, header + payload, self.remote)
        self.sequence = self.sequence + 1 & 0xFFFF
        self.position, self.end, self.sent_at = position, position + duration, now
        self.packets_out += 1
        self.octets_out += len(payload)

    def resume(self, elapsed: float) -> None:
        """Skips every number that may have been used since this state was saved."""
        self.sequence = self.sequence + int(elapsed * MAX_PACKET_RATE) & 0xFFFF
        self.reception.forget()

    def report_if_due(self, rng: Random, now: float) -> None:
        if now >= self.report_at and self.remote is not None:
            self.report_at = now + REPORT_INTERVAL * rng.uniform(0.5, 1.5)  # RFC 3550 6.3.1
            self.report(now)

    def report(self, now: float, feedback: bytes = b"") -> None:
        """Sends a compound RTCP packet, as which feedback must travel too (RFC 4585 3.1)."""
        if self.remote is None:
            return
        blocks = self.reception.report(now)
        report: RtcpSrPacket | RtcpRrPacket = RtcpRrPacket(self.ssrc, blocks)
        if self.packets_out and now < self.sent_at + 2 * REPORT_INTERVAL:
            position = self.position + int((now - self.sent_at) * self.rate)
            info = RtcpSenderInfo(
                ntp_timestamp=int((now + _NTP_EPOCH) * 2**32) % 2**64,
                rtp_timestamp=(self.offset + position) % 2**32,
                packet_count=self.packets_out % 2**32,
                octet_count=self.octets_out % 2**32,
            )
            report = RtcpSrPacket(self.ssrc, info, blocks)
        data = bytes(report) + bytes(RtcpSdesPacket.cname(self.ssrc, self.cname)) + feedback
        host, port = self.remote
        self.transmit(self.port + 1, data, self.remote_rtcp or (host, port + 1 & 0xFFFF))

    def receive_rtcp(self, data: bytes, now: float) -> rtcp.Feedback:
        feedback = rtcp.parse(data, self.ssrc)
        if feedback.sender_report is not None:
            self.reception.sender_report = feedback.sender_report, now
        return feedback
