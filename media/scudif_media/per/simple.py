"""The types that hold no others."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from scudif_media.errors import ProtocolError
from scudif_media.per.fields import MAX_NUMBER_OCTETS, Reader, Writer

UNKNOWN = "_ext_"
"""With its index, the name of an extension that the definitions lack."""


class Type(ABC):
    __slots__ = ()

    @abstractmethod
    def read(self, reader: Reader) -> Any: ...

    @abstractmethod
    def write(self, writer: Writer, value: Any) -> None: ...

    def decode(self, octets: bytes) -> tuple[Any, int]:
        """The first value, and how many octets it takes. Raises ProtocolError."""
        reader = Reader(octets)
        return self.read(reader), (reader.at + 7) // 8 or 1

    def encode(self, value: Any) -> bytes:
        writer = Writer()
        self.write(writer, value)
        return writer.finish()

    def read_open(self, reader: Reader) -> Any:
        """The value behind a length, by which a receiver that lacks its type skips it (11.2)."""
        return self.read(Reader(reader.octets(), reader.depth))

    def write_open(self, writer: Writer, value: Any) -> None:
        writer.octets(self.encode(value))


def index_of_unknown(name: str) -> int:
    if not name.startswith(UNKNOWN):
        raise ValueError(f"the type has no {name}")
    return int(name.removeprefix(UNKNOWN))


class Null(Type):
    def read(self, reader: Reader) -> int:
        return 0

    def write(self, writer: Writer, value: int) -> None:
        """It takes no bits."""


class Boolean(Type):
    def read(self, reader: Reader) -> bool:
        return reader.flag()

    def write(self, writer: Writer, value: bool) -> None:
        writer.bits(bool(value), 1)


@dataclass(frozen=True, slots=True)
class Integer(Type):
    """Clause 13."""

    least: int | None = None
    most: int | None = None
    extensible: bool = False

    def read(self, reader: Reader) -> int:
        if (self.extensible and reader.flag()) or self.least is None:
            return reader.unconstrained(signed=True)
        if self.most is None:
            return self.least + reader.unconstrained()
        return self.least + reader.constrained(self.most - self.least)

    def write(self, writer: Writer, value: int) -> None:
        least, most = self.least, self.most
        in_root = (least is None or least <= value) and (most is None or value <= most)
        if self.extensible:
            writer.bits(not in_root, 1)
        if (self.extensible and not in_root) or least is None:
            writer.unconstrained(value, signed=True)
        elif most is None:
            writer.unconstrained(value - least)
        else:
            writer.constrained(value - least, most - least)


@dataclass(frozen=True, slots=True)
class Size:
    """How many items a string or a list has (11.9.4). With no `most`, it is a plain length."""

    least: int = 0
    most: int | None = None
    extensible: bool = False

    def read(self, reader: Reader) -> int:
        if (self.extensible and reader.flag()) or self.most is None:
            return reader.length()
        return self.least + reader.constrained(self.most - self.least)

    def write(self, writer: Writer, count: int) -> None:
        extended = self.extensible and not self.least <= count <= (self.most or count)
        if self.extensible:
            writer.bits(extended, 1)
        if extended or self.most is None:
            writer.length(count)
        else:
            writer.constrained(count - self.least, self.most - self.least)

    def read_string(self, reader: Reader, width: int) -> tuple[int, int]:
        """Items of `width` bits, as one number and their count."""
        count = self.read(reader)
        if self._aligns(count * width):
            reader.align()
        return reader.bits(count * width), count

    def write_string(self, writer: Writer, number: int, count: int, width: int) -> None:
        if number >> count * width:
            raise ValueError("a string has more bits than its length")
        self.write(writer, count)
        if self._aligns(count * width):
            writer.align()
        writer.bits(number, count * width)

    def _aligns(self, bits: int) -> bool:
        """A string of a fixed size up to two octets does not start on one (16.9, 17.6, 30.5.6)."""
        return bits > 16 or self.least != self.most


@dataclass(frozen=True, slots=True)
class BitString(Type):
    size: Size

    def read(self, reader: Reader) -> tuple[int, int]:
        return self.size.read_string(reader, 1)

    def write(self, writer: Writer, value: tuple[int, int]) -> None:
        self.size.write_string(writer, *value, 1)


@dataclass(frozen=True, slots=True)
class OctetString(Type):
    size: Size

    def read(self, reader: Reader) -> bytes:
        number, count = self.size.read_string(reader, 8)
        return number.to_bytes(count)

    def write(self, writer: Writer, value: bytes) -> None:
        self.size.write_string(writer, int.from_bytes(value), len(value), 8)


@dataclass(frozen=True, slots=True)
class CharacterString(Type):
    """Clause 30."""

    size: Size
    width: int
    """Bits for each character."""
    alphabet: str | None
    """In order. None has every character that fits the width."""

    @property
    def _indexed(self) -> str:
        """The alphabet, if its own codes do not fit the width and its indexes are sent (30.5.4)."""
        return self.alphabet if self.alphabet and ord(self.alphabet[-1]) >> self.width else ""

    def read(self, reader: Reader) -> str:
        number, count = self.size.read_string(reader, self.width)
        bits = f"{number:0{count * self.width}b}"
        codes = [int(bits[at * self.width : (at + 1) * self.width], 2) for at in range(count)]
        if indexed := self._indexed:
            text = "".join(indexed[code : code + 1] for code in codes)
        else:
            text = "".join(map(chr, codes))
        if len(text) < count or not self._spells(text):
            raise ProtocolError("a character is not in its string's alphabet")
        return text

    def write(self, writer: Writer, value: str) -> None:
        codes = list(map(self._indexed.index if self._indexed else ord, value))
        if not self._spells(value) or any(code >> self.width for code in codes):
            raise ValueError("a character is not in its string's alphabet")
        number = 0
        for code in codes:
            number = number << self.width | code
        self.size.write_string(writer, number, len(value), self.width)

    def _spells(self, text: str) -> bool:
        return self.alphabet is None or set(text) <= set(self.alphabet)


class ObjectIdentifier(Type):
    """Clause 24: arcs of seven bits to an octet, of which the first two share one (X.690 8.19)."""

    def read(self, reader: Reader) -> tuple[int, ...]:
        arcs, arc, octets = [], 0, reader.octets()
        for octet in octets:
            arc = arc << 7 | octet & 0x7F
            if arc >> 8 * MAX_NUMBER_OCTETS:
                raise ProtocolError("an arc is too long")
            if octet < 0x80:
                arcs.append(arc)
                arc = 0
        if not arcs:
            return ()
        first = min(arcs[0] // 40, 2)
        return first, arcs[0] - 40 * first, *arcs[1:]

    def write(self, writer: Writer, value: tuple[int, ...]) -> None:
        octets = bytearray()
        for arc in (40 * value[0] + value[1], *value[2:]) if value else ():
            shifts = range((arc.bit_length() - 1) // 7 * 7, 0, -7)
            octets += bytes([*(0x80 | arc >> shift & 0x7F for shift in shifts), arc & 0x7F])
        writer.octets(bytes(octets))


@dataclass(frozen=True, slots=True)
class Enumerated(Type):
    """Clause 14."""

    root: tuple[str, ...]
    extensions: tuple[str, ...] | None

    def read(self, reader: Reader) -> str:
        if self.extensions is None or not reader.flag():
            return self.root[reader.constrained(len(self.root) - 1)]
        index = reader.small()
        return self.extensions[index] if index < len(self.extensions) else f"{UNKNOWN}{index}"

    def write(self, writer: Writer, value: str) -> None:
        if self.extensions is not None:
            writer.bits(value not in self.root, 1)
        if self.extensions is None or value in self.root:
            writer.constrained(self.root.index(value), len(self.root) - 1)
        elif value in self.extensions:
            writer.small(self.extensions.index(value))
        else:
            writer.small(index_of_unknown(value))
