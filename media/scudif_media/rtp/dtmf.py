"""DTMF as telephone events (RFC 4733)."""

import struct
from dataclasses import dataclass, field

from scudif_media.control import KEYS, DigitHeard
from scudif_media.errors import ProtocolError
from scudif_media.rtp.packet import Packet, timestamp_step
from scudif_media.rtp.session import Session

_EVENT = struct.Struct("!BBH")
_END = 0x80
_VOLUME = 10
_STEP = 160
_END_COPIES = 3  # RFC 4733 2.5.1.4
_PAUSE_STEPS = 3
_SILENCE = 0.5
"""An event of which nothing is heard for so long has lost its end packets."""


@dataclass(slots=True)
class DigitSender:
    queue: list[tuple[str, int]] = field(default_factory=list)
    """Keys and their milliseconds. The first is being sent."""
    steps: int = 0
    position: int = 0

    def tick(self, session: Session, payload_type: int, now: float) -> None:
        """Sends the next 20 ms. No sound is to be sent while the queue holds anything."""
        key, ms = self.queue[0]
        if self.steps == 0:
            self.position = session.next_position(now)
        self.steps += 1
        whole = ms * 8
        duration = min(self.steps * _STEP, whole)
        after_end = self.steps - -(-whole // _STEP)
        if after_end < _END_COPIES:
            event = _EVENT.pack(KEYS.index(key), _END * (duration == whole) | _VOLUME, duration)
            session.send(payload_type, event, self.position, duration, now, self.steps == 1)
        elif after_end >= _PAUSE_STEPS:
            session.end = self.position + self.steps * _STEP
            self.steps = 0
            del self.queue[0]


@dataclass(slots=True)
class DigitReceiver:
    timestamp: int | None = None
    """Of the newest event."""
    key: str | None = None
    """Its key, until it has been reported."""
    duration: int = 0
    heard_at: float = 0.0

    def put(self, packet: Packet, now: float) -> list[DigitHeard]:
        """Each digit is reported once, when it ends."""
        if len(packet.payload) < _EVENT.size:
            raise ProtocolError("telephone event is cut short")
        event, flags, duration = _EVENT.unpack_from(packet.payload)
        if event >= len(KEYS):
            return []
        digits = []
        if packet.timestamp != self.timestamp:
            if not self._continues(KEYS[event], packet.timestamp):
                digits = self._finish()
            self.timestamp, self.key = packet.timestamp, KEYS[event]
        self.duration, self.heard_at = duration, now
        return digits + self._finish() if flags & _END else digits

    def expire(self, now: float) -> list[DigitHeard]:
        return self._finish() if now > self.heard_at + _SILENCE else []

    def _continues(self, key: str, timestamp: int) -> bool:
        """A key held for longer than the duration field can count goes on in a new segment."""
        return key == self.key and timestamp_step(timestamp, self.timestamp or 0) == 0xFFFF

    def _finish(self) -> list[DigitHeard]:
        key, self.key = self.key, None
        return [] if key is None else [DigitHeard(key, self.duration // 8)]
