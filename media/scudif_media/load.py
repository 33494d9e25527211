"""How many more calls a worker can take without harm to those that it has."""

from collections.abc import Callable

PERIOD = 1.0

FULL = 0.85
"""The share of a core beyond which bursts of work would make sound late."""

CALL_COST = 0.003
"""The share of a core that a new call is taken to need, until the next period shows it."""

MANY_CALLS = 100
"""A load is shared among at least so many calls, if that makes a call dearer than CALL_COST."""

LATE_TICKS = 25
"""A period has 50 ticks. One with fewer than this has kept sound waiting."""

OWN_DOING = 0.3
"""Below this load, late ticks are the machine's fault, and refusing calls would cure nothing."""

CpuTimes = Callable[[], tuple[float, float]]
"""The seconds that the packet loop has used, and the whole process."""


class Gauge:
    def __init__(self, cores: int) -> None:
        """`cores` is how many the process can keep busy."""
        self._cores = cores
        self._since: float | None = None
        self._used = (0.0, 0.0)
        self._ticks = 0

    def tick(self, now: float, calls: int, cpu_times: CpuTimes) -> int | None:
        """At the end of each period, gives the number of calls that may be added in the next."""
        self._ticks += 1
        since, before, ticks = self._since, self._used, self._ticks
        if since is not None and now < since + PERIOD:
            return None
        self._since, self._used, self._ticks = now, cpu_times(), 0
        if since is None:
            return None
        loop, process = ((b - a) / (now - since) for a, b in zip(before, self._used, strict=True))
        if ticks < LATE_TICKS and loop > OWN_DOING:
            return 0
        load = max(loop, process / self._cores)
        return max(int((FULL - load) / max(CALL_COST, load / max(calls, MANY_CALLS))), 0)
