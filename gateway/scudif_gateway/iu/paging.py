"""Who is being paged, and at which RNCs (25.413 8.15)."""

from typing import TYPE_CHECKING

from scudif_gateway.iu import ranap
from scudif_gateway.mm.identities import Area

if TYPE_CHECKING:
    from scudif_gateway.iu.leg import IuLeg
    from scudif_gateway.iu.stack import IuStack

MAX_AREAS = 256
"""For each RNC."""


class Pager:
    def __init__(self, stack: "IuStack") -> None:
        self._stack = stack
        self._legs: dict[str, list[IuLeg]] = {}
        """By IMSI, the oldest first. In an open lab one number takes many calls at once."""
        self._areas: dict[int, set[Area]] = {}
        """Those that each RNC's handsets have spoken from, by its point code."""

    def __contains__(self, imsi: str) -> bool:
        return imsi in self._legs

    def __len__(self) -> int:
        return len(self._legs)

    def add(self, leg: "IuLeg") -> None:
        self._legs.setdefault(leg.imsi, []).append(leg)

    def remove(self, leg: "IuLeg") -> None:
        if others := [each for each in self._legs.pop(leg.imsi, []) if each is not leg]:
            self._legs[leg.imsi] = others

    def take(self, imsi: str) -> "IuLeg":
        """The leg that a paging response is for."""
        leg = self._legs[imsi][0]
        self.remove(leg)
        return leg

    def learn(self, rnc: int, area: Area) -> None:
        if len(areas := self._areas.setdefault(rnc, set())) < MAX_AREAS:
            areas.add(area)

    def page(self, imsi: str, now: float, *, search: bool) -> None:
        """In the handset's location area, under its TMSI. A `search` is by IMSI, at every RNC."""
        stack, message = self._stack, ranap.Paging(imsi)
        rncs = stack.rncs
        if known := stack.vlr.with_imsi(imsi):
            tmsi = known.tmsis[0] if known.tmsi_confirmed and not search else None
            message = ranap.Paging(imsi, tmsi, known.area)
            self.learn(known.rnc, known.area)
            if not search:
                rncs = [rnc for rnc in rncs if self._may_serve(rnc.remote, known.area)]
        for rnc in rncs:
            stack.send_connectionless(stack.peer_at(rnc), message, now)

    def _may_serve(self, rnc: int, area: Area) -> bool:
        return rnc not in self._areas or area in self._areas[rnc]
