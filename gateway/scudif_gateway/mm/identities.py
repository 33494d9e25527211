"""How handsets and places are named (24.008 10.5.1.3, 10.5.1.4)."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from scudif_gateway.cc.elements import pack_digits, unpack_digits
from scudif_media.errors import ProtocolError

_ODD = 0x8


class Kind(IntEnum):
    NONE = 0
    IMSI = 1
    IMEI = 2
    IMEISV = 3
    TMSI = 4


@dataclass(frozen=True)
class Identity:
    kind: Kind
    value: str = ""
    """Digits, or the eight hex digits of a TMSI."""

    def encode(self) -> bytes:
        if self.kind in (Kind.NONE, Kind.TMSI):
            return bytes([0xF0 | self.kind]) + bytes.fromhex(self.value)
        first = int(self.value[0]) << 4 | (_ODD if len(self.value) % 2 else 0) | self.kind
        return bytes([first]) + pack_digits(self.value[1:])

    @classmethod
    def decode(cls, data: bytes) -> Self:
        kind = data[0] & 0x07
        if kind == Kind.TMSI:
            if len(data) < 5:
                raise ProtocolError("a TMSI is cut short")
            return cls(Kind.TMSI, data[1:5].hex())
        if kind not in (Kind.IMSI, Kind.IMEI, Kind.IMEISV):
            return cls(Kind.NONE)
        digits = f"{data[0] >> 4:x}{unpack_digits(data[1:])}"
        if kind == Kind.IMSI and not is_imsi(digits):
            raise ProtocolError("an IMSI is not 6 to 15 digits")
        return cls(Kind(kind), digits)


def is_imsi(digits: str) -> bool:
    return digits.isdigit() and 6 <= len(digits) <= 15


@dataclass(frozen=True)
class Area:
    """A location area."""

    network: str
    """The country and network codes, as in `001-01`."""
    code: int

    @property
    def plmn(self) -> bytes:
        country, network = self.network.split("-")
        digits = country + (network[2:] or "f") + network[:2]
        return bytes.fromhex(digits[::-1])[::-1]

    def encode(self) -> bytes:
        return self.plmn + self.code.to_bytes(2)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        if len(data) < 5:
            raise ProtocolError("a location area is cut short")
        digits = data[2::-1].hex()[::-1]
        network = digits[4:] + digits[3].replace("f", "")
        return cls(f"{digits[:3]}-{network}", int.from_bytes(data[3:5]))
