"""One direction of a TCP connection, as the stream that its receiver read."""

import heapq
from collections.abc import Iterator

from scudif_lab.inspect.flow import Flow, Key
from scudif_lab.inspect.order import Chunk

WAIT = 10.0
"""How long a missing segment is waited for: retransmission backs off."""
MAX_HELD_OCTETS = 128 << 10
MAX_HELD = 1024
_LEAD_IN = 4


class TcpFlow(Flow):
    transport = "TCP"

    def __init__(self, key: Key) -> None:
        super().__init__(key)
        self.first_sequence: int | None = None
        self._next: int | None = None
        self._held: list[tuple[int, float, bytes]] = []
        self._held_octets = 0

    def open(self, first_sequence: int, answers: bool) -> None:
        """Takes the handshake. Without one, the stream starts at the lowest of a few segments."""
        self.first_sequence = self._next = first_sequence
        self.answers = answers

    def faces(self, other: Flow) -> bool:
        return self.partner == other.key

    def receive(self, sequence: int, data: bytes, time: float) -> Iterator[Chunk]:
        self.counters["packets"] += 1
        near = self._next if self._next is not None else self._held[0][0] if self._held else 0
        position = near + (sequence - near + (1 << 31)) % (1 << 32) - (1 << 31)
        if self._held and position < self._held[0][0]:
            self.counters["reordered"] += 1
        heapq.heappush(self._held, (position, time, data))
        self._held_octets += len(data)
        while self._held and self._may_go(time):
            yield from self._pop()

    def flush(self) -> Iterator[Chunk]:
        while self._held:
            yield from self._pop()

    def _may_go(self, now: float) -> bool:
        position, time, _ = self._held[0]
        if self._next is None:
            return len(self._held) >= _LEAD_IN
        full = self._held_octets > MAX_HELD_OCTETS or len(self._held) > MAX_HELD
        return position <= self._next or full or now - time > WAIT

    def _pop(self) -> Iterator[Chunk]:
        position, time, data = heapq.heappop(self._held)
        self._held_octets -= len(data)
        if self._next is None:
            self._next = position
        elif position > self._next:
            self.counters["lost_octets"] += position - self._next
            self._next = position
        if new := data[self._next - position :]:
            self._next += len(new)
            yield Chunk(time, new)
        else:
            self.counters["duplicates"] += 1
