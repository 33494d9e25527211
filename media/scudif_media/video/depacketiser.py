"""Pictures from RTP packets that may be reordered, lost or repeated."""

import math
from dataclasses import dataclass, field

from aiortc.rtp import RtpPacket

from scudif_media.bearers import VideoFormat
from scudif_media.errors import ProtocolError
from scudif_media.frames import Picture
from scudif_media.rtp.packet import Packet
from scudif_media.video.bitstream import MAX_PICTURE_OCTETS, READERS
from scudif_media.video.payloads import CODECS, UNPACK, configuration_in
from scudif_media.video.stream import CONFIGURED, MAX_HOLD_UP, Configuration, Timeline

CLOCK_RATE = 90000
REORDER_WAIT = 0.06
MARKER_WAIT = 0.3
MAX_HELD = 128
MAX_JUMP = 1000
"""A sequence number further off than this starts a new stream."""

_PERIOD = 2**32 / CLOCK_RATE


@dataclass(slots=True)
class _Partial:
    """The picture being received."""

    timestamp: int
    updated: float
    pieces: list[bytes]
    octets: int = 0
    spare_bits: int = 0
    damaged: bool = False

    def add(self, data: bytes, start_bits: int, end_bits: int) -> None:
        self.octets += len(data)
        if start_bits or end_bits or self.spare_bits:
            count = 8 * len(data) - start_bits - end_bits
            bits = int.from_bytes(data) >> end_bits & (1 << count) - 1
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
    deadline: float = math.inf
    """When `poll` next has something to give up on."""
    _ssrc: int | None = None
    _expected: int = 0
    _held: dict[int, tuple[Packet, float]] | None = None
    """What came after a gap, by sequence number and with its time."""
    _partial: _Partial | None = None
    _skipping: bool = True
    """What comes is of no use until a decoder can resume."""
    _missed: bool = False
    """Something was lost since the last picture."""
    _configuration: Configuration | None = None
    _timeline: Timeline = field(default_factory=Timeline)

    def __post_init__(self) -> None:
        codec = self._codec = CODECS[self.format]
        self._unpack, self._read = UNPACK[self.format], READERS[codec]
        if codec in CONFIGURED and not self._configuration:
            self._configuration = Configuration(codec, configuration_in(self.format, self.fmtp))

    def receive(self, packet: RtpPacket, now: float) -> list[Picture]:
        """`put`, for a packet that aiortc has read."""
        header = packet.payload_type, bool(packet.marker), packet.sequence_number, packet.timestamp
        return self.put(Packet(*header, packet.ssrc, packet.payload), now)

    def put(self, packet: Packet, now: float) -> list[Picture]:
        if packet.sequence == self._expected and packet.ssrc == self._ssrc and not self._held:
            return self._take(packet, now)
        pictures, held = [], self._held or {}
        ahead = (packet.sequence - self._expected + 0x8000) % 0x10000 - 0x8000
        if packet.ssrc != self._ssrc or abs(ahead) > MAX_JUMP:
            if self._ssrc is not None:
                held.clear()
                self._lose()
                pictures = self._finish(now)
            self._ssrc, self._expected = packet.ssrc, packet.sequence
        elif ahead < 0 or packet.sequence in held:
            self.dropped += 1
            return []
        held[packet.sequence] = packet, now
        self._held = held
        return pictures + self.poll(now)

    def poll(self, now: float) -> list[Picture]:
        """Gives up on packets that are overdue."""
        pictures: list[Picture] = []
        while held := self._held:
            if self._expected not in held:
                _, oldest = next(iter(held.values()))
                self.deadline = oldest + REORDER_WAIT
                if now < self.deadline and len(held) <= MAX_HELD:
                    return pictures
                gap = min((number - self._expected) & 0xFFFF for number in held)
                self.lost += gap
                self._expected = (self._expected + gap) & 0xFFFF
                self._lose()
            pictures += self._take(held.pop(self._expected)[0], now)
        self._held = None
        self.deadline = self._partial.updated + MARKER_WAIT if self._partial else math.inf
        return pictures + self._finish(now) if now >= self.deadline else pictures

    def _lose(self) -> None:
        self._skipping = self._missed = True
        if self._partial:
            self._partial.damaged = True
            self._partial.spare_bits = 0

    def _take(self, packet: Packet, now: float) -> list[Picture]:
        """The packet that was expected."""
        self._expected = packet.sequence + 1 & 0xFFFF
        if not packet.payload:  # padding or a keep-alive
            return []
        try:
            data, resumes, start_bits, end_bits = self._unpack(packet.payload)
        except (ValueError, IndexError):
            data, resumes, start_bits, end_bits = b"", False, 0, 0
        partial = self._partial
        if packet.marker and data and not (partial or self._skipping or start_bits or end_bits):
            return self._picture(data, packet.timestamp, False, now)  # all in one packet

        pictures = []
        if partial and partial.timestamp != packet.timestamp:
            pictures, partial = self._finish(now), None
        if not partial:
            partial = self._partial = _Partial(packet.timestamp, now, [])
        partial.updated, self.deadline = now, now + MARKER_WAIT
        if 8 * len(data) <= start_bits + end_bits or partial.octets > MAX_PICTURE_OCTETS:
            self.dropped += 1
            self._lose()
        elif self._skipping and not resumes:
            self._lose()
        else:
            self._skipping = False
            partial.add(data, start_bits, end_bits)
        return pictures + self._finish(now) if packet.marker else pictures

    def _finish(self, now: float) -> list[Picture]:
        partial, self._partial, self.deadline = self._partial, None, math.inf
        if not partial:
            return []
        return self._picture(b"".join(partial.pieces), partial.timestamp, partial.damaged, now)

    def _picture(self, data: bytes, timestamp: int, damaged: bool, now: float) -> list[Picture]:
        try:
            if not self._configuration:
                header = self._read(data)
            elif complete := self._configuration.complete(data):
                header, data = complete
            else:
                return []
        except ProtocolError:
            self.dropped += 1
            self._missed = True
            return []
        if self._missed:
            damaged, self._missed = damaged or not header.intra, False
        time = self._timeline.place(timestamp / CLOCK_RATE, now, _PERIOD, MAX_HOLD_UP)
        return [Picture(self._codec, data, time, header.intra, damaged)]
