"""Multiplex table entries: which logical channel each octet of a PDU belongs to."""

from dataclasses import dataclass
from itertools import chain, cycle
from typing import Any

from scudif_media.errors import ProtocolError

Slot = tuple[int, int]
"""A logical channel, and a number of octets."""

REST = 0x10000
"""The size of a slot that lasts until the closing flag."""
MAX_SLOTS = 256
MAX_DEPTH = 15

CONTROL_CODE = 0
WNSRP_CODE = 15
"""Carries the control channel too, until the table says otherwise (H.324 A.4)."""


@dataclass(frozen=True, slots=True)
class Entry:
    """An entry with its nesting unrolled: some slots once, then others until the closing flag."""

    once: tuple[Slot, ...]
    repeated: tuple[Slot, ...] = ()

    def split(self, payload: bytes) -> list[tuple[int, bytes]]:
        """Each slot's channel and octets. An entry that is too short starts again."""
        once = self.once
        if once and len(payload) <= once[0][1]:
            return [(once[0][0], payload)]
        if len(once) > 1 and once[1][1] == REST:  # audio, and then video: the other usual entry
            (first, size), (second, _) = once[:2]
            return [(first, payload[:size]), (second, payload[size:])]
        parts = []
        at = 0
        for channel, size in chain(self.once, cycle(self.repeated or self.once)):
            parts.append((channel, payload[at : at + size]))
            at += size
            if at >= len(payload):
                break
        return parts

    def __str__(self) -> str:
        def text(slots: tuple[Slot, ...]) -> str:
            return ",".join(f"LC{lc}x{'*' if size == REST else size}" for lc, size in slots)

        loop = self.repeated and f"({text(self.repeated)})x*"
        return ",".join(part for part in (text(self.once), loop) if part)

    def elements(self) -> list[dict[str, Any]]:
        """H.245's element list, for an entry like ours, which has no repeated part."""
        return [
            {
                "type": ("logicalChannelNumber", channel),
                "repeatCount": ("untilClosingFlag", 0) if size == REST else ("finite", size),
            }
            for channel, size in self.once
        ]


def initial_table() -> dict[int, Entry]:
    return dict.fromkeys((CONTROL_CODE, WNSRP_CODE), Entry(((0, REST),)))


def read_entry(elements: list[dict[str, Any]], depth: int = 0) -> Entry:
    """Raises ProtocolError if H.245's element list is too complex."""
    if depth > MAX_DEPTH:
        raise ProtocolError("a multiplex entry is nested too deeply")
    once: tuple[Slot, ...] = ()
    for element in elements:
        kind, content = element["type"]
        count = element["repeatCount"][1] or REST
        if kind == "logicalChannelNumber":
            once += ((content, count),)
        else:
            inner = read_entry(content, depth + 1)
            if inner.repeated:
                return Entry(once + inner.once, inner.repeated)
            # More rounds than any PDU has slots are as good as endless.
            if count * len(inner.once) > MAX_SLOTS:
                return Entry(once, inner.once)
            once += inner.once * count
        if len(once) > MAX_SLOTS:
            raise ProtocolError("a multiplex entry has too many slots")
    if not once:
        raise ProtocolError("a multiplex entry is empty")
    return Entry(once)
