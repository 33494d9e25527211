"""What can be made wrong with the built-in phone."""

from collections.abc import Iterable
from enum import StrEnum

from scudif_media.errors import UsageError


class Fault(StrEnum):
    """docs/testing.md describes each, and names the scenario that catches it."""

    SENDS_NO_VIDEO = "sends-no-video"
    DROPS_M_LINE = "drops-m-line"
    STALLS_AFTER_488 = "stalls-after-488"
    KEEPS_PORT_0 = "keeps-port-0"
    WRONG_AMR_PACKING = "wrong-amr-packing"
    GARBLED_AMR = "garbled-amr"
    IGNORES_MODE_SET = "ignores-mode-set"
    STALE_VERSION = "stale-version"
    ENDLESS_VIDEO = "endless-video"
    LATE_PICTURE = "late-picture"
    FROZEN_PICTURE = "frozen-picture"
    LONG_GAP = "long-gap"
    MUTE = "mute"
    DEAF = "deaf"
    BLIND = "blind"
    NO_491 = "no-491"
    IGNORES_HOLD = "ignores-hold"
    LOSES_DIGITS = "loses-digits"
    IGNORES_BYE = "ignores-bye"
    NO_CAMERA = "no-camera"
    """No fault: it lawfully declines all video."""


def read_faults(names: Iterable[str]) -> frozenset[Fault]:
    """Raises UsageError."""
    faults = set()
    for name in names:
        try:
            faults.add(Fault(name.strip().lower()))
        except ValueError:
            raise UsageError(f"--fault {name!r} is none of {', '.join(Fault)}") from None
    return frozenset(faults)
