"""One deadline for each of many things."""

import heapq


class Timers:
    """A heap from which changed deadlines are dropped only when they come to the top."""

    def __init__(self) -> None:
        self._deadlines: dict[str, float] = {}
        self._heap: list[tuple[float, str]] = []

    def __len__(self) -> int:
        return len(self._deadlines)

    def set(self, key: str, deadline: float | None) -> None:
        if deadline is None:
            self._deadlines.pop(key, None)
        elif deadline != self._deadlines.get(key):
            self._deadlines[key] = deadline
            heapq.heappush(self._heap, (deadline, key))
        if len(self._heap) > 4 * len(self._deadlines) + 64:
            self._heap = sorted((when, key) for key, when in self._deadlines.items())

    @property
    def deadline(self) -> float | None:
        while self._heap:
            when, key = self._heap[0]
            if self._deadlines.get(key) == when:
                return when
            heapq.heappop(self._heap)
        return None

    def pop_due(self, now: float) -> list[str]:
        due = []
        while (deadline := self.deadline) is not None and deadline <= now:
            due.append(heapq.heappop(self._heap)[1])
            del self._deadlines[due[-1]]
        return due
