"""Putting datagrams back in their sender's order, by a 16-bit number that wraps."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

WAIT = 1.0
"""How long a missing packet is waited for, in seconds of the capture."""
MAX_HELD = 256
MEMORY = 256
"""How many packets back a copy is recognised."""
_LEAD_IN = 4
_MOST = 0.75  # of a packet: less of a gap is jitter in the timestamps
_MAX_GAP = 3000  # RFC 3550 A.1


class Chunk(NamedTuple):
    """The next octets of a bearer."""

    time: float
    data: bytes
    payload_type: int | None = None
    carriage: str = ""
    """How the transport held them, for people."""


@dataclass(frozen=True, slots=True)
class _Held:
    position: int
    span: float
    chunk: Chunk


def distance(start: float, end: float) -> float:
    """How far a 16-bit counter moved, forwards or backwards."""
    return (end - start + 0x8000) % 0x10000 - 0x8000


class Reorderer:
    """A packet covers `span` from its position: 1 for a sequence number, or its milliseconds.

    Senders' numbering is not to be trusted, so a packet is moved only into a gap, and dropped only
    as a copy or as too late for its gap. After any other jump the order of arrival holds.
    """

    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._next: float | None = None
        self._held: list[_Held] = []
        self._seen: deque[int] = deque(maxlen=MEMORY)
        self._given_up: deque[tuple[float, float]] = deque(maxlen=16)

    def push(
        self, position: int, span: float, chunk: Chunk, resent: bool = False
    ) -> Iterator[Chunk]:
        identity = hash((position, chunk.data))
        if identity in self._seen:
            self._counters["duplicates"] += 1
            return
        self._seen.append(identity)
        ahead = 0 if self._next is None else distance(self._next, position)
        behind = ahead < -span / 2
        if behind and (resent or self._was_given_up(position)):
            self._counters["too_late"] += 1
            return
        if behind or ahead > _MAX_GAP or self._overlaps(position, span):
            while self._held:
                yield self._pop()
            self._next = position
        place = sum(distance(held.position, position) >= 0 for held in self._held)
        if place < len(self._held):
            self._counters["reordered"] += 1
        self._held.insert(place, _Held(position, span, chunk))
        while self._held and self._may_go(self._held[0], chunk.time):
            yield self._pop()

    def flush(self) -> Iterator[Chunk]:
        if self._next is None and len(self._held) == 1:
            self._held.clear()  # One datagram is no stream, whatever it looks like.
        while self._held:
            yield self._pop()

    def _overlaps(self, position: int, span: float) -> bool:
        return any(
            -span * _MOST < distance(held.position, position) < held.span * _MOST
            for held in self._held
        )

    def _was_given_up(self, position: int) -> bool:
        return any(0 <= distance(start, position) < size for start, size in self._given_up)

    def _may_go(self, first: _Held, now: float) -> bool:
        if self._next is None:
            return len(self._held) >= _LEAD_IN
        in_turn = distance(self._next, first.position) < first.span * _MOST
        return in_turn or len(self._held) > MAX_HELD or now - first.chunk.time > WAIT

    def _pop(self) -> Chunk:
        held = self._held.pop(0)
        if self._next is not None:
            gap = distance(self._next, held.position)
            if gap >= held.span * _MOST:
                self._counters["lost"] += round(gap / held.span)
                self._given_up.append((self._next, gap))
        self._next = held.position + held.span
        return held.chunk
