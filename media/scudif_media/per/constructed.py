"""The types that hold others. One that may hold itself is made empty, and then filled."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from scudif_media.errors import ProtocolError
from scudif_media.per.fields import Reader, Writer
from scudif_media.per.simple import UNKNOWN, Enumerated, Size, Type, index_of_unknown

MAX_DEPTH = 32
"""Of CHOICEs within each other. Every type of H.245 that holds itself does so through one."""

UNKNOWN_TYPE = "_unk_004"
"""The name of an open type whose table has no entry for it."""


class _Unknown(Type):
    """Octets that can only be skipped, or sent on."""

    def read(self, reader: Reader) -> bytes:
        return reader.octets()

    def write(self, writer: Writer, value: bytes) -> None:
        writer.octets(value)

    def read_open(self, reader: Reader) -> bytes:
        return self.read(reader)

    def write_open(self, writer: Writer, value: bytes) -> None:
        self.write(writer, value)


_OCTETS = _Unknown()


@dataclass(slots=True, eq=False)
class Open:
    """A component whose type a table gives, by the value of an earlier one (X.682 10)."""

    key: str
    table: dict[Any, tuple[str, Type]] = field(default_factory=dict)

    def read(self, reader: Reader, sequence: dict[str, Any]) -> tuple[str, Any]:
        name, kind = self._entry(sequence)
        return name, kind.read_open(reader)

    def write(self, writer: Writer, value: tuple[str, Any], sequence: dict[str, Any]) -> None:
        name, kind = self._entry(sequence)
        if value[0] != name:
            raise ValueError(f"{self.key} {sequence[self.key]} is {name}, not {value[0]}")
        kind.write_open(writer, value[1])

    def _entry(self, sequence: dict[str, Any]) -> tuple[str, Type]:
        return self.table.get(sequence[self.key]) or (UNKNOWN_TYPE, _OCTETS)


class Component(NamedTuple):
    name: str
    kind: Type | Open
    flag: int | None
    """Which of the bits that begin its SEQUENCE says whether it is there. None if it always is."""


@dataclass(slots=True, eq=False)
class Sequence(Type):
    """Clause 19."""

    root: tuple[Component, ...] = ()
    optional: tuple[str, ...] = ()
    extensible: bool = False
    extensions: dict[str, Type] = field(default_factory=dict)

    def read(self, reader: Reader) -> dict[str, Any]:
        flags = reader.flags(self.extensible + len(self.optional))
        value: dict[str, Any] = {}
        for name, kind, flag in self.root:
            if flag is None or flags[flag] == "1":
                if isinstance(kind, Open):
                    value[name] = kind.read(reader, value)
                else:
                    value[name] = kind.read(reader)
        if self.extensible and flags[0] == "1":
            names = list(self.extensions)
            for index, present in enumerate(reader.flags(1 + reader.small())):
                if present == "1":
                    name = names[index] if index < len(names) else f"{UNKNOWN}{index}"
                    value[name] = self.extensions.get(name, _OCTETS).read_open(reader)
        return value

    def write(self, writer: Writer, value: dict[str, Any]) -> None:
        flags, in_root = 0, len(self.root)
        for name in self.optional:
            flags = flags << 1 | (name in value)
            in_root -= name not in value
        extended = len(value) > in_root
        if extended and not self.extensible:
            raise ValueError(f"the type has not all of {', '.join(value)}")
        writer.bits(extended << len(self.optional) | flags, self.extensible + len(self.optional))
        for name, kind, flag in self.root:
            if flag is not None and name not in value:
                continue
            if isinstance(kind, Open):
                kind.write(writer, value[name], value)
            else:
                kind.write(writer, value[name])
        if extended:
            self._write_extensions(writer, value)

    def _write_extensions(self, writer: Writer, value: dict[str, Any]) -> None:
        names = list(self.extensions)
        added = {
            names.index(name) if name in self.extensions else index_of_unknown(name): name
            for name in value.keys() - (component.name for component in self.root)
        }
        count = max(len(names), max(added) + 1)
        writer.small(count - 1)
        writer.bits(sum(1 << count - 1 - index for index in added), count)
        for _, name in sorted(added.items()):
            self.extensions.get(name, _OCTETS).write_open(writer, value[name])


@dataclass(slots=True, eq=False)
class SequenceOf(Type):
    """Clause 20, and SET OF as well."""

    size: Size
    item: Type

    def read(self, reader: Reader) -> list[Any]:
        read = self.item.read
        return [read(reader) for _ in range(self.size.read(reader))]

    def write(self, writer: Writer, value: list[Any]) -> None:
        self.size.write(writer, len(value))
        for item in value:
            self.item.write(writer, item)


@dataclass(slots=True, eq=False)
class Choice(Type):
    """Clause 23. Which alternative it is, is written as an enumeration's item is."""

    names: Enumerated
    root: dict[str, Type] = field(default_factory=dict)
    extensions: dict[str, Type] = field(default_factory=dict)

    def read(self, reader: Reader) -> tuple[str, Any]:
        reader.depth += 1
        if reader.depth > MAX_DEPTH:
            raise ProtocolError("a value is nested too deeply")
        name = self.names.read(reader)
        kind = self.root.get(name)
        value = kind.read(reader) if kind else self.extensions.get(name, _OCTETS).read_open(reader)
        reader.depth -= 1
        return name, value

    def write(self, writer: Writer, value: tuple[str, Any]) -> None:
        name, content = value
        self.names.write(writer, name)
        if kind := self.root.get(name):
            kind.write(writer, content)
        else:
            self.extensions.get(name, _OCTETS).write_open(writer, content)
