"""From a peer's timestamps to slots: the 20 ms steps of our own clock, counted from 1970.

Sound crosses the gateway as it arrives, each frame with its slot. The far end therefore sees the
sender's own timing, with its pauses, losses and drift, and none of the network's jitter.
"""

from dataclasses import dataclass
from typing import Literal

from scudif_media.frames import G711Frame
from scudif_media.rtp.packet import timestamp_step

SLOTS = 50
"""In a second."""

_JUMP = 2 * SLOTS
"""Timestamps that disagree with the clock by more than this have started afresh."""

_JITTER = 4
_G711_OCTETS = 160
_SILENCE = {"alaw": b"\xd5", "ulaw": b"\xff"}


@dataclass(slots=True)
class Timeline:
    slot: int = 0
    timestamp: int = 0
    at: float = 0.0

    def place(self, timestamp: int, rate: int, now: float) -> int:
        """The slot of the next frame, which has this timestamp."""
        step = (timestamp_step(timestamp, self.timestamp) * SLOTS + rate // 2) // rate
        if abs(step - (now - self.at) * SLOTS) > _JUMP:
            step = int(now * SLOTS) - self.slot
        self.slot += step if step > 0 else 1
        self.timestamp, self.at = timestamp, now
        return self.slot

    def follow(self, now: float) -> int:
        """The slot of a frame with no timestamp: the next, unless it comes after a pause."""
        present = int(now * SLOTS)
        self.slot = present if present > self.slot + _JITTER else self.slot + 1
        return self.slot


@dataclass(slots=True)
class G711Framer:
    """Cuts packets of any length into frames of 20 ms."""

    rest: bytes = b""
    timestamp: int = 0
    """Of the first octet of `rest`."""

    def put(
        self, law: Literal["alaw", "ulaw"], data: bytes, timestamp: int, rate: int
    ) -> list[tuple[G711Frame, int]]:
        """Whole frames, with their timestamps. What is missing within a frame becomes silence."""
        units = rate // 8000
        if self.rest:
            start = timestamp_step(timestamp, self.timestamp) // units
            if 0 <= start < _G711_OCTETS:
                data, timestamp = self.rest.ljust(start, _SILENCE[law]) + data, self.timestamp
            else:
                last = G711Frame(law, self.rest.ljust(_G711_OCTETS, _SILENCE[law])), self.timestamp
                self.rest = b""
                return [last, *self.put(law, data, timestamp, rate)]
        whole = len(data) - len(data) % _G711_OCTETS
        self.rest, self.timestamp = data[whole:], timestamp + whole * units
        return [
            (G711Frame(law, data[at : at + _G711_OCTETS]), timestamp + at * units)
            for at in range(0, whole, _G711_OCTETS)
        ]
