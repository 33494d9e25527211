"""The CPU and memory of every process that this one has started, and of theirs."""

import os
import time
from collections import Counter
from pathlib import Path

_NAMES = {"scudif_media": "media", "scudif": "signalling"}


def _descendants(pid: int) -> list[int]:
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(word) for path in lists for word in path.read_text().split()]
    return children + [further for child in children for further in _descendants(child)]


def _name(pid: int) -> str:
    words = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
    return next((_NAMES[word] for word in words if word in _NAMES), Path(words[0].split()[0]).name)


def cpu() -> Counter[str]:
    """Seconds so far, in user and system mode and in all threads, by the kind of process."""
    seconds: Counter[str] = Counter()
    for pid in _descendants(os.getpid()):
        seconds[_name(pid)] += time.clock_gettime(~pid << 3 | 2)  # clock_getcpuclockid(3)
    return seconds


def memory() -> int:
    """KiB that are in RAM and belong to no file."""
    pids = _descendants(os.getpid())
    lines = (line for pid in pids for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return sum(int(line.split()[1]) for line in lines if line.startswith("RssAnon:"))
