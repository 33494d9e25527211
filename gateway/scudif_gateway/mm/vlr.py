"""The visitor location register: who is registered, where, and under which TMSI."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from random import Random

from scudif_gateway.mm.gsup import Vector
from scudif_gateway.mm.identities import Area
from scudif_gateway.stack import SharedTable
from scudif_media.state import Plain, restore, save

log = logging.getLogger(__name__)

VERSION = 1
MAX_REGISTRATIONS = 100_000
MAX_SPARE_VECTORS = 4
LIFETIME = 26 * 3600.0
"""A little over the longest period of location updating, T3212 (24.008 10.5.1.12.2)."""


@dataclass(frozen=True, kw_only=True)
class Registration:
    imsi: str
    number: str
    """Empty for a subscriber who has none."""
    area: Area
    rnc: int
    """The point code that the handset last spoke through."""
    seen: float
    attached: bool = True
    tmsis: tuple[str, ...] = ()
    """The newest first. The old one holds too, until that is confirmed (24.008 4.3.1.5)."""
    tmsi_confirmed: bool = False


def read_registrations(records: Iterable[Plain]) -> list[Registration]:
    """Those that are damaged, or of a later format, are left out."""
    found = []
    for record in records:
        try:
            if not isinstance(record, dict) or record.get("version") != VERSION:
                raise ValueError
            found.append(restore(Registration, record))
        except ValueError:
            log.warning("a stored registration cannot be read, and is left out")
    return found


class Vlr:
    def __init__(self, table: SharedTable, rng: Random) -> None:
        self._table = table
        self._rng = rng
        self._by_imsi: dict[str, Registration] = {}
        self._by_tmsi: dict[str, Registration] = {}
        self._by_number: dict[str, Registration] = {}
        self._spare_vectors: dict[str, list[Vector]] = {}
        """In this process's memory alone."""

    def load(self) -> None:
        for registration in sorted(read_registrations(self._table.items.values()), key=_seen):
            self._index(registration)

    def with_imsi(self, imsi: str) -> Registration | None:
        return self._by_imsi.get(imsi)

    def with_tmsi(self, tmsi: str) -> Registration | None:
        return self._by_tmsi.get(tmsi)

    def with_number(self, number: str) -> Registration | None:
        return self._by_number.get(number.lstrip("+"))

    def register(self, imsi: str, number: str, area: Area, rnc: int, now: float) -> str | None:
        """Gives the handset's new TMSI, or None if there is no room."""
        old = self._by_imsi.get(imsi)
        if old is None and len(self._by_imsi) >= MAX_REGISTRATIONS:
            return None
        # 23.003 2.4: those with both top bits set are the SGSN's.
        while (tmsi := f"{self._rng.randrange(0xC0000000):08x}") in self._by_tmsi:
            pass
        tmsis = (tmsi, *old.tmsis[:1]) if old else (tmsi,)
        self._put(Registration(imsi=imsi, number=number, area=area, rnc=rnc, seen=now, tmsis=tmsis))
        return tmsi

    def confirm_tmsi(self, imsi: str, tmsi: str) -> None:
        if (known := self._by_imsi.get(imsi)) and tmsi in known.tmsis:
            self._put(replace(known, tmsis=(tmsi,), tmsi_confirmed=True))

    def locate(self, imsi: str, area: Area, rnc: int, now: float) -> None:
        if known := self._by_imsi.get(imsi):
            self._put(replace(known, area=area, rnc=rnc, seen=now, attached=True))

    def renumber(self, imsi: str, number: str) -> None:
        if known := self._by_imsi.get(imsi):
            self._put(replace(known, number=number))

    def detach(self, imsi: str) -> None:
        if known := self._by_imsi.get(imsi):
            self._put(replace(known, attached=False))

    def remove(self, imsi: str) -> None:
        self._unindex(imsi)
        self._spare_vectors.pop(imsi, None)
        self._table.remove(imsi)

    def expire(self, now: float) -> list[str]:
        """Removes those that have not been heard from, and gives their IMSIs."""
        silent = [each.imsi for each in self._by_imsi.values() if now - each.seen > LIFETIME]
        for imsi in silent:
            self.remove(imsi)
        return silent

    def keep_vectors(self, imsi: str, vectors: list[Vector]) -> None:
        if imsi in self._by_imsi:
            self._spare_vectors[imsi] = vectors[:MAX_SPARE_VECTORS]

    def take_vectors(self, imsi: str) -> list[Vector]:
        return self._spare_vectors.pop(imsi, [])

    def _put(self, registration: Registration) -> None:
        self._index(registration)
        self._table.put(registration.imsi, {"version": VERSION} | save(registration))

    def _index(self, registration: Registration) -> None:
        self._unindex(registration.imsi)
        self._by_imsi[registration.imsi] = registration
        self._by_tmsi |= dict.fromkeys(registration.tmsis, registration)
        if registration.number:
            self._by_number[registration.number.lstrip("+")] = registration

    def _unindex(self, imsi: str) -> None:
        if old := self._by_imsi.pop(imsi, None):
            for tmsi in old.tmsis:
                self._by_tmsi.pop(tmsi, None)
            if self.with_number(old.number) is old:
                del self._by_number[old.number.lstrip("+")]


def _seen(registration: Registration) -> float:
    return registration.seen
