"""When a picture may be sent on a bearer of fixed rate, and how long it may be."""

from dataclasses import dataclass

from scudif_media.frames import VideoWant

ENCODED_DELAY = 0.28
"""The longest from our encoding a picture until its last octet has left."""
_BUSY = 0.05
_IDLE = 0.02
_TICK = 0.02


def duration(octets: int, want: VideoWant) -> float:
    """How long they take on the bearer."""
    return 8 * octets / want.bit_rate if want.bit_rate else 0.0


@dataclass(frozen=True, slots=True)
class Slot:
    """Leave to encode one picture."""

    want: VideoWant
    time: float
    intra: bool = False
    seconds: float = ENCODED_DELAY
    """How much of the bearer it may take."""


@dataclass(slots=True)
class Pacer:
    """Counts what was sent, so that the rate holds even where no queue is reported."""

    _clear_at: float = 0.0
    _next_at: float = 0.0

    def backlog(self, now: float, reported: float) -> float:
        """The seconds of video that are queued, by our count or the sink's."""
        counted = self._clear_at - now
        return counted if counted > reported else reported

    def slot(self, want: VideoWant, intra: bool, now: float, backlog: float = 0.0) -> Slot | None:
        """None while pictures must be skipped. An intra picture waits for an idle bearer."""
        backlog = self.backlog(now, backlog)
        if backlog > (_IDLE if intra else _BUSY) or now < self._next_at - _TICK / 2:
            return None
        return Slot(want, max(self._next_at, now - _TICK), intra, ENCODED_DELAY - backlog)

    def sent(self, octets: int, time: float, want: VideoWant, now: float) -> None:
        self._next_at = (time if time < now + _TICK else now + _TICK) + 1 / want.max_fps
        if want.bit_rate:
            start = self._clear_at if self._clear_at > now else now
            self._clear_at = start + 8 * octets / want.bit_rate
