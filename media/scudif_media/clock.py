"""The time that the edges hand to protocols."""

import time

_EPOCH = time.time() - time.monotonic()


def now() -> float:
    """Seconds since 1970, never stepping. A saved deadline means the same in another process."""
    return _EPOCH + time.monotonic()


def earliest(*deadlines: float | None) -> float | None:
    soonest = None
    for deadline in deadlines:
        if deadline is not None and (soonest is None or deadline < soonest):
            soonest = deadline
    return soonest
