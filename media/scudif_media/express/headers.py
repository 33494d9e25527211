"""The two ends of a lane, which keep an RTP session's numbers while its context rests."""

import struct
from functools import cache
from typing import Protocol

from scudif_media.rtp.packet import HEADER, PLAIN, RTCP_TYPES
from scudif_media.rtp.session import PAUSE
from scudif_media.rtp.timing import SLOTS, Timeline
from scudif_media.settings import Address
from scudif_media.terminations.base import WireTermination


class Reader(Protocol):
    def take(self, payload: bytes, slot: int, now: float) -> bool:
        """False if it turns the packet down."""


_SIZE, _unpack, _pack = HEADER.size, HEADER.unpack_from, HEADER.pack


@cache
def _second_octets(payload_type: int | None) -> frozenset[int]:
    octets = range(256) if payload_type is None else (payload_type, payload_type | 0x80)
    return frozenset(octets) - set(RTCP_TYPES)


def in_sequence(source: WireTermination, timeline: Timeline | None) -> bool:
    """Whether all that keeps count of the peer's packets has seen the same one last."""
    session, order = source.side.audio, source.order
    reception, latch = session.reception, session.latch
    if session.verifier or not session.remote or (latch and latch.rtp != session.remote):
        return False
    if timeline and abs(timeline.at * session.rate - timeline.timestamp - reception.transit) > 1:
        return False
    same_source = order.ssrc is not None and order.ssrc == reception.ssrc
    return same_source and order.expected == reception.highest + 1 & 0xFFFF


class Inlet:
    __slots__ = (
        *("_frame", "_highest", "_jitter", "_origin", "_peer", "_rate", "_seconds", "_source"),
        *("_ssrc", "_reader", "_timeline", "_transit", "timestamp"),
    )

    def __init__(
        self,
        source: WireTermination,
        payload_type: int | None,
        timeline: Timeline | None,
        reader: Reader,
    ) -> None:
        """Without a `timeline` the packets are not of 20 ms, and their slots mean nothing."""
        session, reception = source.side.audio, source.side.audio.reception
        assert session.remote
        self._source, self._timeline, self._reader = source, timeline, reader
        self._peer, self._rate = session.remote, session.rate
        self._seconds, self._ssrc = _second_octets(payload_type), reception.ssrc
        self._highest = reception.highest
        self._transit, self._jitter = reception.transit, reception.jitter
        self._frame, self._origin, self.timestamp = 1, 0, -1
        if timeline:
            self._frame, self.timestamp = session.rate // SLOTS, timeline.timestamp
            self._origin = timeline.slot * self._frame - timeline.timestamp

    def carry(self, data: bytes, source: Address, now: float) -> bool:
        """False if the packet must go the ordinary way."""
        try:
            first, second, sequence, timestamp, ssrc = _unpack(data)
        except struct.error:
            return False
        highest, position = self._highest + 1, timestamp + self._origin
        transit = now * self._rate - timestamp
        change = abs(transit - self._transit)
        if (
            first != PLAIN
            or second not in self._seconds
            or sequence != highest & 0xFFFF
            or ssrc != self._ssrc
            or (source != self._peer and not self._is_peer(source))
            or timestamp <= self.timestamp
            or position % self._frame
            or change > self._rate  # The sender may have started afresh.
            or not self._reader.take(data[_SIZE:], position // self._frame, now)
        ):
            return False
        self._highest, self.timestamp, self._transit = highest, timestamp, transit
        self._jitter += (change - self._jitter) / 16.0
        return True

    def _is_peer(self, source: Address) -> bool:
        session = self._source.side.audio
        return session.latch is None and session.is_peer(source)

    def close(self) -> None:
        order, session, timeline = self._source.order, self._source.side.audio, self._timeline
        reception = session.reception
        if not (count := self._highest - reception.highest):
            return
        order.expected, order.strays = self._highest + 1 & 0xFFFF, (0, 0)
        session.packets_in += count
        reception.received += count
        reception.highest = self._highest
        reception.transit, reception.jitter = self._transit, self._jitter
        if timeline:
            timeline.slot = (self.timestamp + self._origin) // self._frame
            timeline.timestamp = self.timestamp
            timeline.at = (self._transit + self.timestamp) / self._rate


class Outlet:
    __slots__ = (
        *("_duration", "_end", "_octets", "_offset", "_port", "_remote", "_sequence", "_session"),
        *("_ssrc", "_transmit", "sent_at"),
    )

    def __init__(self, sink: WireTermination, duration: int) -> None:
        """Each packet lasts for `duration`, in the units of its timestamps."""
        self._session = session = sink.side.audio
        assert session.remote and not session.verifier
        self._transmit, self._port, self._remote = session.transmit, session.port, session.remote
        self._ssrc, self._sequence, self._offset = session.ssrc, session.sequence, session.offset
        self._duration, self._end, self.sent_at = duration, session.end, session.sent_at
        self._octets = 0

    def send(self, second_octet: int, payload: bytes, slot: int, now: float) -> None:
        """A packet whose slot has been filled already follows the last."""
        position, sequence = slot * self._duration, self._sequence
        if position < self._end:
            position = self._end
        timestamp = self._offset + position & 0xFFFF_FFFF
        header = _pack(PLAIN, second_octet, sequence & 0xFFFF, timestamp, self._ssrc)
        self._transmit(self._port, header + payload, self._remote)
        self._sequence, self._end, self.sent_at = sequence + 1, position + self._duration, now
        self._octets += len(payload)

    def skip_pause(self, now: float) -> None:
        """For packets that have no slots, as `Session.next_position` does."""
        if now >= self.sent_at + PAUSE:
            self._end = max(self._end, int(now * self._session.rate))

    def close(self) -> None:
        session = self._session
        if count := self._sequence - session.sequence:
            session.sequence, session.sent_at = self._sequence & 0xFFFF, self.sent_at
            session.position, session.end = self._end - self._duration, self._end
            session.packets_out += count
            session.octets_out += self._octets
