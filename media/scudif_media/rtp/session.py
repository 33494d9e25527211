"""One RTP session: a pair of ports, and the numbering that runs on for as long as the call."""

import ipaddress
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from random import Random
from typing import Self

from aiortc.rtp import RtcpRrPacket, RtcpSdesPacket, RtcpSenderInfo, RtcpSrPacket

from scudif_media.bearers import Srtp, Stream
from scudif_media.errors import ProtocolError
from scudif_media.rtp import rtcp
from scudif_media.rtp.latch import Latch
from scudif_media.rtp.packet import HEADER, PLAIN, Packet, parse
from scudif_media.rtp.reception import Reception
from scudif_media.rtp.srtp import Protector, Verifier
from scudif_media.settings import Address

REPORT_INTERVAL = 5.0
"""The mean, in seconds."""

MAX_PACKET_RATE = 200
"""The most packets that a session is taken to send in a second: Nb's 5 ms frames."""

PAUSE = 0.2
"""After so long without a packet, the next is placed by the clock."""

_NTP_EPOCH = 2_208_988_800

Send = Callable[[int, bytes, Address], None]


def incoming_type(stream: Stream) -> int:
    given = stream.receive_payload_type
    return stream.payload_type if given is None else given


@lru_cache(1024)
def _reachable(address: Address | None) -> Address | None:
    """As a socket would write it. A name is of no use: looking it up would stop every call."""
    if address is None or not 0 < address[1] <= 0xFFFF:
        return None
    try:
        host = ipaddress.ip_address(address[0])
    except ValueError:
        return None
    host = getattr(host, "ipv4_mapped", None) or host
    return None if host.is_unspecified or host.is_multicast else (sys.intern(str(host)), address[1])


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
    latch: Latch | None = None
    protector: Protector | None = None
    """Kept while there is no stream: its key may be used again, and its indexes must not."""
    verifier: Verifier | None = None
    position: int = 0
    end: int = 0
    """Where the last packet began and ended."""
    sent_at: float = 0.0
    packets_out: int = 0
    octets_out: int = 0
    packets_in: int = 0
    reception: Reception = field(default_factory=Reception)
    changed: bool = False
    """There is something to save that is more than the count of packets."""

    @classmethod
    def new(cls, port: int, cname: str, rng: Random) -> Self:
        return cls(port, cname, rng.getrandbits(32), rng.getrandbits(15), rng.getrandbits(32))

    def connect(self, stream: Stream | None, rate: int, now: float) -> None:
        self.remote = _reachable(stream.remote) if stream else None
        self.remote_rtcp = _reachable(stream.remote_rtcp) if stream else None
        self._use_keys(stream.srtp if stream else None)
        if stream is None:  # What is still on its way will be dropped, and is not lost.
            self.reception.forget()
        if stream and stream.symmetric and self.remote:
            self.latch = self.latch or Latch(self.remote, 0)
            self.latch.move(self.remote, now)
            self.latch.payload_type = incoming_type(stream)
            self.remote = self.latch.rtp or self.remote
        else:
            self.latch = None
        if rate != self.rate:
            end = self.end * rate // self.rate
            self.offset = self.offset + self.end - end & 0xFFFF_FFFF
            self.position, self.end, self.rate = end, end, rate

    def _use_keys(self, keys: Srtp | None) -> None:
        out, back = self.protector, self.verifier
        if keys is None:
            self.verifier = None
            return
        if not out or out.key != keys.send_key:
            self.protector = Protector(keys.suite, keys.send_key, self.ssrc)
        elif out.suite != keys.suite:  # The key stream is the same, so its indexes must go on.
            self.protector = replace(out, suite=keys.suite)
        if not back or (back.suite, back.key) != (keys.suite, keys.receive_key):
            self.verifier = Verifier(keys.suite, keys.receive_key)

    def resume(self, elapsed: float) -> None:
        """Skips every number that may have been used since this state was saved."""
        if self.protector:
            self.sequence = self.protector.resume(self.sequence)
        else:
            self.sequence = self.sequence + int(elapsed * MAX_PACKET_RATE) & 0xFFFF
        self.reception.forget()

    def save_due(self) -> bool:
        due, self.changed = self.changed, False
        for counters in (self.protector, self.verifier):
            due |= counters is not None and counters.save_due()
        return due

    # Sending.

    def next_position(self, now: float) -> int:
        """Where a packet goes that has no time of its own: after the last, unless that is old."""
        return self.end if now < self.sent_at + PAUSE else max(self.end, int(now * self.rate))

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
        if self.verifier and self.protector:
            self.transmit(self.port, self.protector.rtp(header + payload), self.remote)
        else:
            self.transmit(self.port, header + payload, self.remote)
        self.sequence = self.sequence + 1 & 0xFFFF
        self.position, self.end, self.sent_at = position, position + duration, now
        self.packets_out += 1
        self.octets_out += len(payload)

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
        if self.verifier and self.protector:
            data = self.protector.rtcp(data)
        self.transmit(self.port + 1, data, self._rtcp_peer(self.remote))

    def _rtcp_peer(self, remote: Address) -> Address:
        after = remote[0], remote[1] + 1 & 0xFFFF
        if self.latch and self.latch.rtp not in (None, self.latch.signalled):
            return self.latch.rtcp or after
        return self.remote_rtcp or after

    # Receiving. Each raises ProtocolError for what is broken, or is not the peer's.

    def receive(self, data: bytes, source: Address, now: float) -> Packet:
        latch = self.latch
        if latch is not None and source != latch.rtp:
            packet = self._first_from(latch, data, source, now)
        elif not self.is_peer(source):
            raise ProtocolError("not from the peer")
        else:
            packet = parse(self.verifier.rtp(data) if self.verifier else data)
        self.count(packet, now)
        return packet

    def is_peer(self, source: Address) -> bool:
        """Only the host counts, since phones may send from another port than they name."""
        return self.remote is not None and source[0] == self.remote[0]

    def count(self, packet: Packet, now: float) -> None:
        self.packets_in += 1
        self.reception.count(packet, now * self.rate)

    def _first_from(self, latch: Latch, data: bytes, source: Address, now: float) -> Packet:
        if not latch.may_take(source, now):
            raise ProtocolError("not from the peer")
        packet = parse(self.verifier.rtp(data) if self.verifier else data)
        if packet.payload_type != latch.payload_type:
            raise ProtocolError("not the stream that was agreed")
        self.remote = latch.rtp = source
        latch.rtcp, self.changed = None, True
        return packet

    def receive_rtcp(self, data: bytes, source: Address, now: float) -> rtcp.Feedback:
        if self.remote is None or source[0] != self._rtcp_peer(self.remote)[0]:
            raise ProtocolError("not from the peer")
        latch = self.latch
        if latch and latch.rtcp not in (None, source):
            raise ProtocolError("not from the peer")
        feedback = rtcp.parse(self.verifier.rtcp(data) if self.verifier else data, self.ssrc)
        if latch and latch.rtp and not latch.rtcp and feedback.ssrc == self.reception.ssrc:
            latch.rtcp, self.changed = source, True
        if feedback.sender_report is not None:
            self.reception.sender_report = feedback.sender_report, now
        return feedback
