"""V.8's coded signals (clauses 5 to 7): CI, the call menu CM, the joint menu JM, and CJ."""

import re
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

_PREAMBLE = "1" * 10
_CI_SYNC, _MENU_SYNC = 0x00, 0xE0
_TAG, _CALL_FUNCTION, _MODULATION = 0x1F, 0x01, 0x05
_EXTENSION_MASK, _EXTENSION = 0x38, 0x10
_V34_DUPLEX = 0x40
_MAX_BITS = 640
_SEQUENCE = re.compile(f"{_PREAMBLE}((?:0[01]{{8}}1){{2,}})(?=1)")

CHARACTER_BITS = 10


def _characters(*octets: int) -> str:
    return "".join(f"1{octet:08b}0"[::-1] for octet in octets)


CJ = _characters(0, 0, 0)


class Function(IntEnum):
    RESERVED = 0
    H324 = 1
    TEXTPHONE = 2
    VIDEOTEX = 3
    SEND_FAX = 4
    RECEIVE_FAX = 5
    DATA = 6
    EXTENSION = 7

    def __str__(self) -> str:
        return "H.324" if self is Function.H324 else self.name.lower().replace("_", " ")


@dataclass(frozen=True)
class Menu:
    """What matters here of a CM or a JM; or a CI, which has only the call function."""

    function: Function
    v34: bool = False
    modulation_octets: int = 1
    """A JM has as many as the CM that it answers (8.2.3)."""
    is_ci: bool = False

    def __str__(self) -> str:
        modulation = "" if self.is_ci else ", V.34" if self.v34 else ", no V.34"
        return f"{self.function}{modulation}"

    def bits(self) -> str:
        function = self.function << 5 | _CALL_FUNCTION
        if self.is_ci:
            return _PREAMBLE + _characters(_CI_SYNC, function)
        extensions = [_EXTENSION] * (self.modulation_octets - 1)
        modulation = _MODULATION | _V34_DUPLEX * self.v34
        return _PREAMBLE + _characters(_MENU_SYNC, function, modulation, *extensions)

    @classmethod
    def read(cls, octets: bytes) -> Self | None:
        """From the synchronisation octet on. Other categories and signals are passed over."""
        sync, first, *rest = octets
        if sync not in (_CI_SYNC, _MENU_SYNC) or first & _TAG != _CALL_FUNCTION:
            return None
        modulation: list[int] = []
        for octet in rest:
            if modulation and octet & _EXTENSION_MASK != _EXTENSION:
                break
            if modulation or octet & _TAG == _MODULATION:
                modulation.append(octet)
        v34 = bool(modulation and modulation[0] & _V34_DUPLEX)
        return cls(Function(first >> 5), v34, max(1, len(modulation)), sync == _CI_SYNC)


@dataclass
class MenuReader:
    bits: str = ""
    last: bytes = b""
    heard_cj: bool = False

    def take(self, bits: str) -> Menu | None:
        """A menu, each time that it has come twice running: it has no other check (7.4, 8.1.2)."""
        self.bits = (self.bits + bits)[-_MAX_BITS:]
        self.heard_cj |= CJ in self.bits
        if not (found := _SEQUENCE.search(self.bits)):
            return None
        self.bits = self.bits[found.end() :]
        octets = bytes(int(data[::-1], 2) for data in re.findall("0(.{8})1", found[1]))
        repeated, self.last = octets == self.last, octets
        return Menu.read(octets) if repeated else None
