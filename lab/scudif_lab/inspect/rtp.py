"""A bearer in RTP: bare, as in CLEARMODE and Iu's transparent mode, or in Nb's support mode."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from scudif_lab.inspect.flow import Flow, Key
from scudif_lab.inspect.order import Chunk, Reorderer, distance
from scudif_media.errors import ProtocolError
from scudif_media.iuup import pdu
from scudif_media.rtp.packet import HEADER, Packet, parse

MAX_SOURCES = 8
_NEAR = 100
_SOON = 0.5
_FRAMES_TO_CHANGE = 3


def is_rtp(data: bytes) -> bool:
    return len(data) >= HEADER.size and data[0] >> 6 == 2


@dataclass
class _Source:
    """An SSRC, on probation until two of its packets are near in sequence (RFC 3550 A.1)."""

    last: Packet
    last_time: float
    order: Reorderer | None = None

    def is_confirmed_by(self, packet: Packet, time: float) -> bool:
        near = 0 < abs(distance(self.last.sequence, packet.sequence)) < _NEAR
        soon = time - self.last_time < _SOON
        return near and soon and packet.payload_type == self.last.payload_type


class RtpFlow(Flow):
    transport = "RTP"

    def __init__(self, key: Key) -> None:
        super().__init__(key)
        self._sources: dict[int, _Source] = {}
        self._support_mode = _SupportMode()

    def receive(self, data: bytes, time: float) -> list[Chunk] | None:
        """None if the datagram is not known to be RTP."""
        try:
            packet = parse(data)
        except ProtocolError:
            return None
        source = self._sources.pop(packet.ssrc, None) or _Source(packet, time)
        self._sources[packet.ssrc] = source
        if len(self._sources) > MAX_SOURCES:
            del self._sources[next(iter(self._sources))]
        chunks: list[Chunk] = []
        if source.order is None:
            if not source.is_confirmed_by(packet, time):
                source.last, source.last_time = packet, time
                return None
            chunks += self.flush()  # The stream goes on under a new SSRC.
            source.order = Reorderer(self.counters)
            chunks += self._push(source.order, source.last, source.last_time)
        return [*chunks, *self._push(source.order, packet, time)]

    def flush(self) -> Iterator[Chunk]:
        for source in self._sources.values():
            if source.order:
                yield from self._support_mode.unwrap(source.order.flush())

    def _push(self, order: Reorderer, packet: Packet, time: float) -> Iterator[Chunk]:
        self.counters["packets"] += 1
        carriage = f"payload type {packet.payload_type}"
        chunk = Chunk(time, packet.payload, packet.payload_type, carriage)
        return self._support_mode.unwrap(order.push(packet.sequence, 1, chunk))


class _SupportMode:
    """Takes off IuUP's headers for as long as the packets have them.

    On Iu they come and go with speech. A bare packet can pass for a frame, so one decides nothing.
    """

    def __init__(self) -> None:
        self._on: bool | None = None
        self._against = 0

    def unwrap(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in chunks:
            payload, sound = _read_frame(chunk.data)
            if any(chunk.data):  # Zeros have sound CRCs, and are filler too.
                framed = sound or (bool(self._on) and payload is not None)
                self._against = self._against + 1 if framed != self._on else 0
                if self._on is None or self._against >= _FRAMES_TO_CHANGE:
                    self._on, self._against = framed, 0
            if self._on and payload is not None:
                yield chunk._replace(data=payload, carriage=f"{chunk.carriage}, NbUP")
            else:
                yield chunk


def _read_frame(data: bytes) -> tuple[bytes | None, bool]:
    """The user's octets if the header is sound, and whether all of the frame is."""
    try:
        if data and data[0] >> 4 == pdu.CONTROL:
            return b"", pdu.Control.parse(data).intact
        _, payload, good = pdu.decode_data(data)
    except ProtocolError:
        return None, False
    if not (good or any(data[:2])):
        return None, False  # A header of zeros has a sound CRC, and stuffing is full of them.
    return payload, good
