"""The messages that belong to no connection: the resets, paging, and the error indication."""

from dataclasses import dataclass
from typing import ClassVar, Self

from scudif_gateway.iu.rab import Value
from scudif_gateway.iu.ranap.elements import (
    Message,
    RanapCause,
    Rnc,
    WithCause,
    cause_value,
    domain,
    extension,
    ie,
    lai,
    permanent_id,
    read_imsi,
    read_lai,
)
from scudif_gateway.mm.identities import Area

_RANGE_END = 282
"""The extension that makes a range of an identifier."""


@dataclass(frozen=True)
class Reset(WithCause):
    head = "initiatingMessage", 9, "reject", "Reset"
    title = "RESET"
    rnc: Rnc | None = None

    def ies(self) -> list[Value]:
        return [*super().ies(), domain("reject"), *([self.rnc.global_id()] if self.rnc else [])]


@dataclass(frozen=True)
class ResetAcknowledge(Message):
    head = "successfulOutcome", 9, "reject", "ResetAcknowledge"
    title = "RESET ACKNOWLEDGE"
    rnc: Rnc | None = None

    def ies(self) -> list[Value]:
        return [domain("reject"), *([self.rnc.global_id()] if self.rnc else [])]


@dataclass(frozen=True)
class ErrorIndication(WithCause):
    head = "initiatingMessage", 22, "ignore", "ErrorIndication"
    title = "ERROR INDICATION"
    connectionless: bool = False
    rnc: Rnc | None = None

    def ies(self) -> list[Value]:
        sender = [domain(), *([self.rnc.global_id()] if self.rnc else [])]
        return super().ies() + (sender if self.connectionless else [])


@dataclass(frozen=True)
class _WithIdentifiers(Message):
    ranges: tuple[tuple[int, int], ...]
    """The first and last of each run of Iu signalling connection identifiers."""
    rnc: Rnc | None = None
    group: ClassVar[str]

    def names(self, identifier: int) -> bool:
        return any(first <= identifier <= last for first, last in self.ranges)

    def ies(self) -> list[Value]:
        items = [[ie(f"{self.group}Item", _range(*each), "reject")] for each in self.ranges]
        sender = [self.rnc.global_id()] if self.rnc else []
        return [domain("reject"), ie(f"{self.group}List", items), *sender]

    @classmethod
    def read(cls, ies: Value) -> Self:
        ranges = []
        for (each,) in ies[f"{cls.group}List"]:
            item = dict([each["value"]])[f"{cls.group}Item"]
            last = extension(item, "IuSignallingConnectionIdentifier") or item["iuSigConId"]
            ranges.append((item["iuSigConId"][0], last[0]))
        return cls(tuple(ranges))


def _range(first: int, last: int) -> Value:
    item: Value = {"iuSigConId": (first, 24)}
    if last != first:
        end = "IuSignallingConnectionIdentifier", (last, 24)
        item["iE-Extensions"] = [{"id": _RANGE_END, "criticality": "reject", "extensionValue": end}]
    return item


class ResetResource(_WithIdentifiers):
    head = "initiatingMessage", 27, "reject", "ResetResource"
    title = "RESET RESOURCE"
    group = "ResetResource"

    def ies(self) -> list[Value]:
        first, *rest = super().ies()
        return [first, ie("Cause", cause_value(RanapCause.OM_INTERVENTION)), *rest]


class ResetResourceAcknowledge(_WithIdentifiers):
    head = "successfulOutcome", 27, "reject", "ResetResourceAcknowledge"
    title = "RESET RESOURCE ACKNOWLEDGE"
    group = "ResetResourceAck"


@dataclass(frozen=True)
class Paging(Message):
    head = "initiatingMessage", 14, "ignore", "Paging"
    title = "PAGING"
    imsi: str
    tmsi: str | None = None
    area: Area | None = None
    """None is all of the RNC's."""

    def ies(self) -> list[Value]:
        ies = [domain(), permanent_id(self.imsi)]
        if self.tmsi:
            ies.append(ie("TemporaryUE-ID", ("tMSI", bytes.fromhex(self.tmsi))))
        if self.area:
            ies.append(ie("PagingAreaID", ("lAI", lai(self.area))))
        return [*ies, ie("PagingCause", "terminating-conversational-call")]

    @classmethod
    def read(cls, ies: Value) -> Self:
        choices = dict(ies[name] for name in ("TemporaryUE-ID", "PagingAreaID") if name in ies)
        tmsi, area = choices.get("tMSI"), choices.get("lAI")
        return cls(read_imsi(ies), tmsi and tmsi.hex(), area and read_lai(area))
