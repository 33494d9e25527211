"""Between a bearer's octets and the multiplex's: bit order, bit alignment and lower rates.

H.223 sends an octet's lowest bit first, and ISDN its highest. A lower rate uses the first `width`
bits of each 64 kbit/s octet, and sets the others to one (I.460).
"""

from dataclasses import dataclass
from functools import cache
from typing import Literal

from scudif_media.bearers import Multimedia
from scudif_media.h324.codes import REVERSED

BitOrder = Literal["msb", "lsb"]

_WIDTHS = {56000: 7, 32000: 4}


def width_of(bearer: Multimedia) -> int:
    """How many bits of each of the bearer's octets belong to the multiplex."""
    return 8 if bearer.channel_rate else _WIDTHS.get(bearer.rate, 8)


def octets_per_second(bearer: Multimedia) -> int:
    """The bearer's pace: 8000, unless it is a modem's traffic channel."""
    return 8000 if width_of(bearer) < 8 else (bearer.channel_rate or bearer.rate) // 8


def reorder(octets: bytes, order: BitOrder) -> bytes:
    """From the bearer's bit order to H.223's, or back."""
    return octets.translate(REVERSED) if order == "msb" else octets


@cache
def _digits(width: int) -> list[str]:
    return [f"{octet:08b}"[-width:] for octet in range(256)]


@dataclass(slots=True)
class Bits:
    """A queue of bits, of which the lowest is the oldest."""

    value: int = 0
    count: int = 0

    def put(self, value: int, count: int) -> None:
        self.value |= value << self.count
        self.count += count

    def put_octets(self, octets: bytes, width: int = 8) -> None:
        if width == 8:
            self.put(int.from_bytes(octets, "little"), 8 * len(octets))
        elif octets:
            digits = "".join(map(_digits(width).__getitem__, reversed(octets)))
            self.put(int(digits, 2), len(digits))

    def take(self, count: int) -> int:
        value = self.value & ((1 << count) - 1)
        self.value >>= count
        self.count -= count
        return value

    def take_octets(self) -> bytes:
        """As many whole octets as there are."""
        size = self.count // 8
        return self.take(8 * size).to_bytes(size, "little")

    def take_padded(self, size: int, width: int) -> bytes:
        """`size` octets, each of `width` bits from the queue and then ones."""
        value, ones = self.take(size * width), 0xFF << width
        return bytes((value >> at | ones) & 0xFF for at in range(0, size * width, width))

    def repack(self, octets: bytes, width: int) -> bytes:
        """Passes the first `width` bits of each octet through the queue."""
        if width == 8 and not self.count:
            return octets
        self.put_octets(octets, width)
        return self.take_octets()
