"""The fields that every type is made of: bits, whole numbers and lengths (X.691 11)."""

from scudif_media.errors import ProtocolError

MAX_LENGTH = 16383
"""Anything longer is sent in fragments (11.9.3.8), and no message that we take is so long."""
MAX_NUMBER_OCTETS = 16


def _octets_for(number: int) -> int:
    return (number.bit_length() + 7) // 8 or 1


class Reader:
    """Every method raises ProtocolError for what it cannot read."""

    __slots__ = ("_bits", "_octets", "at", "depth")

    def __init__(self, octets: bytes, depth: int = 0) -> None:
        self._octets = octets
        self._bits = bin(int.from_bytes(b"\x01" + octets))[3:]
        self.at = 0
        self.depth = depth
        """How many CHOICEs lie around what is being read."""

    def flags(self, count: int) -> str:
        """So many bits, as the digits 0 and 1."""
        start = self.at
        self.at = end = start + count
        if end > len(self._bits):
            raise ProtocolError("the message is cut short")
        return self._bits[start:end]

    def flag(self) -> bool:
        return self.flags(1) == "1"

    def bits(self, count: int) -> int:
        return int(self.flags(count), 2) if count else 0

    def align(self) -> None:
        self.at += -self.at % 8

    def octets(self) -> bytes:
        """A length, and so many octets."""
        count = self.length()
        start = self.at // 8
        self.flags(8 * count)
        return self._octets[start : start + count]

    def length(self) -> int:
        """One that has no upper bound (11.9.3.5)."""
        self.align()
        first = self.bits(8)
        if first >= 0xC0:
            raise ProtocolError("a length is fragmented")
        return first if first < 0x80 else (first & 0x3F) << 8 | self.bits(8)

    def constrained(self, most: int) -> int:
        """A number from 0 to `most` (11.5.7)."""
        if most < 255:
            number = self.bits(most.bit_length())
        else:
            octets = _octets_for(most)
            if octets > 2:
                octets = 1 + self.bits((octets - 1).bit_length())
            self.align()
            number = self.bits(8 * octets)
        if number > most:
            raise ProtocolError("a number is out of its range")
        return number

    def unconstrained(self, *, signed: bool = False) -> int:
        octets = self.octets()
        if len(octets) > MAX_NUMBER_OCTETS:
            raise ProtocolError("a number is too long")
        return int.from_bytes(octets, signed=signed)

    def small(self) -> int:
        """A number that is normally below 64 (11.6)."""
        return self.unconstrained() if self.flag() else self.bits(6)


class Writer:
    """The reverse of `Reader`. A method raises ValueError for what it cannot write."""

    __slots__ = ("_count", "_number")

    def __init__(self) -> None:
        self._number = self._count = 0

    def bits(self, number: int, count: int) -> None:
        self._number = self._number << count | number
        self._count += count

    def align(self) -> None:
        self.bits(0, -self._count % 8)

    def octets(self, octets: bytes) -> None:
        self.length(len(octets))
        self.bits(int.from_bytes(octets), 8 * len(octets))

    def length(self, length: int) -> None:
        if length > MAX_LENGTH:
            raise ValueError(f"a length of {length} would need fragments")
        self.align()
        if length < 0x80:
            self.bits(length, 8)
        else:
            self.bits(0x8000 | length, 16)

    def constrained(self, number: int, most: int) -> None:
        if not 0 <= number <= most:
            raise ValueError("a number or a size is out of its range")
        if most < 255:
            self.bits(number, most.bit_length())
            return
        octets = _octets_for(most)
        if octets > 2:
            self.bits(_octets_for(number) - 1, (octets - 1).bit_length())
            octets = _octets_for(number)
        self.align()
        self.bits(number, 8 * octets)

    def unconstrained(self, number: int, *, signed: bool = False) -> None:
        magnitude = 2 * max(number, ~number) if signed else number
        self.octets(number.to_bytes(_octets_for(magnitude), signed=signed))

    def small(self, number: int) -> None:
        if number < 64:
            self.bits(number, 7)
        else:
            self.bits(1, 1)
            self.unconstrained(number)

    def finish(self) -> bytes:
        """Whole octets, and at least one (11.1.3)."""
        self.align()
        return self._number.to_bytes(self._count // 8 or 1)
