"""Pictures from RTP packets that may be reordered, lost or repeated."""

import math
from dataclasses import dataclass, field

from aiortc.rtp import RtpPacket

from scudif_media.bearers import VideoFormat
from scudif_media.errors import ProtocolError
from scudif_media.frames import Picture
from scudif_media.video.bitstream import MAX_PICTURE_OCTETS
from scudif_media.video.payloads import CODECS, Fragment, configuration_in, unpack
from scudif_media.video.stream import Configuration, Timeline

CLOCK_RATE = 90000
REORDER_WAIT = 0.06
MARKER_WAIT = 0.3
MAX_HELD = 128
MAX_JUMP = 1000
"""A sequence number further off than this starts a new stream."""


@dataclass(slots=True)
class _Packet:
    timestamp: int
    marker: bool
    payload: bytes
    arrived: float


@dataclass(slots=True)
class _Partial:
    """The picture being received."""

    timestamp: int
    updated: float
    pieces: list[bytes] = field(default_factory=list)
    octets: int = 0
    spare_bits: int = 0
    damaged: bool = False

    def add(self, fragment: Fragment) -> None:
        data = fragment.data
        self.octets += len(data)
        if fragment.start_bits or fragment.end_bits or self.spare_bits:
            count = 8 * len(data) - fragment.start_bits - fragment.end_bits
            bits = int.from_bytes(data) >> fragment.end_bits & (1 << count) - 1
            if self.spare_bits:
                last = self.pieces.pop()
                self.pieces.append(last[:-1])
                bits |= last[-1] >> self.spare_bits << count
                count += 8 - self.spare_bits
            self.spare_bits = -count % 8
            data = (bits << self.spare_bits).to_bytes((count + 7) // 8)
        self.pieces.append(data)


@dataclass
class Depacketiser:
    """Packets in order pass straight through. Only a gap makes any wait."""

    format: VideoFormat
    fmtp: str = ""
    lost: int = 0
    dropped: int = 0
    """Packets that were late, repeated or broken, and pictures that could not be read."""
    _ssrc: int | None = None
    _expected: int = 0
    _held: dict[int, _Packet] = field(default_factory=dict)
    _partial: _Partial | None = None
    _skipping: bool = True
    """What comes is of no use until a decoder can resume."""
    _missed: bool = False
    """Something was lost since the last picture."""
    _configuration: Configuration | None = None
    _timeline: Timeline = field(default_factory=Timeline)

    @property
    def deadline(self) -> float:
        """When `poll` next has something to give up on."""
        if self._held:
            return next(iter(self._held.values())).arrived + REORDER_WAIT
        return self._partial.updated + MARKER_WAIT if self._partial else math.inf

    def receive(self, packet: RtpPacket, now: float) -> list[Picture]:
        pictures = []
        ahead = (packet.sequence_number - self._expected + 0x8000) % 0x10000 - 0x8000
        if packet.ssrc != self._ssrc or abs(ahead) > MAX_JUMP:
            if self._ssrc is not None:
                self._held.clear()
                self._lose()
                pictures = self._finish(now)
            self._ssrc, self._expected = packet.ssrc, packet.sequence_number
        elif ahead < 0 or packet.sequence_number in self._held:
            self.dropped += 1
            return []
        held = _Packet(packet.timestamp, bool(packet.marker), packet.payload, now)
        self._held[packet.sequence_number] = held
        return pictures + self.poll(now)

    def poll(self, now: float) -> list[Picture]:
        """Gives up on packets that are overdue."""
        pictures: list[Picture] = []
        while self._held:
            if self._expected not in self._held:
                oldest = next(iter(self._held.values()))
                if now < oldest.arrived + REORDER_WAIT and len(self._held) <= MAX_HELD:
                    return pictures
                gap = min((number - self._expected) & 0xFFFF for number in self._held)
                self.lost += gap
                self._expected = (self._expected + gap) & 0xFFFF
                self._lose()
            pictures += self._take(self._held.pop(self._expected), now)
            self._expected = (self._expected + 1) & 0xFFFF
        if self._partial and now >= self._partial.updated + MARKER_WAIT:
            pictures += self._finish(now)
        return pictures

    def _lose(self) -> None:
        self._skipping = self._missed = True
        if self._partial:
            self._partial.damaged = True
            self._partial.spare_bits = 0

    def _take(self, packet: _Packet, now: float) -> list[Picture]:
        if not packet.payload:  # padding or a keep-alive
            return []
        pictures = []
        if self._partial and self._partial.timestamp != packet.timestamp:
            pictures = self._finish(now)
        self._partial = self._partial or _Partial(packet.timestamp, now)
        self._partial.updated = now
        try:
            self._add(self._partial, unpack(self.format, packet.payload))
        except ProtocolError:
            self.dropped += 1
            self._lose()
        return pictures + self._finish(now) if packet.marker else pictures

    def _add(self, partial: _Partial, fragment: Fragment) -> None:
        if partial.octets > MAX_PICTURE_OCTETS:
            raise ProtocolError("a picture is too long")
        if self._skipping and not fragment.resumes:
            self._lose()
        else:
            self._skipping = False
            partial.add(fragment)

    def _finish(self, now: float) -> list[Picture]:
        partial, self._partial = self._partial, None
        if not partial:
            return []
        codec = CODECS[self.format]
        if not self._configuration:
            self._configuration = Configuration(codec, configuration_in(self.format, self.fmtp))
        try:
            complete = self._configuration.complete(b"".join(partial.pieces))
        except ProtocolError:
            self.dropped += 1
            self._missed = True
            return []
        if not complete:
            return []
        header, data = complete
        damaged = partial.damaged or (self._missed and not header.intra)
        self._missed = False
        time = self._timeline.place(partial.timestamp / CLOCK_RATE, now, 2**32 / CLOCK_RATE)
        return [Picture(codec, data, time, header.intra, damaged)]
