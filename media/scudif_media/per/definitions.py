"""Turns pycrate's definition of an ASN.1 type into ours."""

from typing import Any

from scudif_media.per.constructed import Choice, Component, Open, Sequence, SequenceOf
from scudif_media.per.simple import (
    BitString,
    Boolean,
    CharacterString,
    Enumerated,
    Integer,
    Null,
    ObjectIdentifier,
    OctetString,
    Size,
    Type,
)

_CHARACTERS = {
    "BMPString": (16, None),
    "GeneralString": (8, None),
    "IA5String": (8, "".join(map(chr, range(128)))),
    "NumericString": (4, " 0123456789"),
}
"""The width and the alphabet of each kind of string."""


def compile_type(definition: Any) -> Type:
    """Raises NotImplementedError for a part of ASN.1 that neither H.245 nor RANAP has."""
    return _Compiler().compile(definition)


class _Compiler:
    def __init__(self) -> None:
        self._begun: dict[int, Type] = {}
        """By the identity of their components, which each use of a named type shares."""

    def compile(self, definition: Any) -> Type:
        match definition.TYPE:
            case "SEQUENCE":
                return self._begun.get(id(definition._cont)) or self._sequence(definition)
            case "CHOICE":
                return self._begun.get(id(definition._cont)) or self._choice(definition)
            case "SEQUENCE OF" | "SET OF":
                return SequenceOf(_size(definition), self.compile(definition._cont))
            case "NULL":
                return Null()
            case "BOOLEAN":
                return Boolean()
            case "INTEGER":
                limits = definition._const_val
                return Integer(*_limits(limits)) if limits else Integer()
            case "ENUMERATED":
                return _names(definition)
            case "BIT STRING":
                return BitString(_size(definition))
            case "OCTET STRING":
                return OctetString(_size(definition))
            case "OBJECT IDENTIFIER":
                return ObjectIdentifier()
            case kind if kind in _CHARACTERS:
                return _characters(definition)
        raise NotImplementedError(definition.TYPE)

    def _sequence(self, definition: Any) -> Sequence:
        components, extensible = definition._cont, definition._ext is not None
        groups = extensible and len(definition._ext_nest) != len(definition._ext)
        if groups or any(each._def is not None for each in components.values()):
            raise NotImplementedError("DEFAULT, or a group of extensions")
        optional = tuple(definition._root_opt)
        sequence = self._begun[id(components)] = Sequence((), optional, extensible)
        flags = {name: flag for flag, name in enumerate(optional, extensible)}
        sequence.root = tuple(
            Component(name, self._component(components[name], components), flags.get(name))
            for name in definition._root
        )
        sequence.extensions = self._all(definition._ext, components)
        return sequence

    def _component(self, definition: Any, siblings: Any) -> Type | Open:
        if definition.TYPE != "OPEN_TYPE":
            return self.compile(definition)
        _, key = definition._const_tab_at
        rows, key_column = definition._const_tab._val, siblings[key]._const_tab_id
        component = Open(key)
        for row in (*rows.root, *(rows.ext or ())):
            if (kind := row.get(definition._const_tab_id)) is not None:
                name = kind._typeref.called[1] if kind._typeref else kind.TYPE
                component.table.setdefault(row[key_column], (name, self.compile(kind)))
        return component

    def _choice(self, definition: Any) -> Choice:
        choice = self._begun[id(definition._cont)] = Choice(_names(definition))
        choice.root = self._all(definition._root, definition._cont)
        choice.extensions = self._all(definition._ext, definition._cont)
        return choice

    def _all(self, names: list[str] | None, components: Any) -> dict[str, Type]:
        return {name: self.compile(components[name]) for name in names or ()}


def _limits(constraint: Any) -> tuple[Any, Any, bool]:
    return constraint.lb, constraint.ub, constraint.ext is not None


def _size(definition: Any) -> Size:
    if not definition._const_sz:
        return Size()
    least, most, extensible = _limits(definition._const_sz)
    return Size(least, most if most < 65536 else None, extensible)  # X.691 11.9.4.2


def _names(definition: Any) -> Enumerated:
    extensions = None if definition._ext is None else tuple(definition._ext)
    return Enumerated(tuple(definition._root), extensions)


def _characters(definition: Any) -> CharacterString:
    width, alphabet = _CHARACTERS[definition.TYPE]
    if definition._const_alpha:
        alphabet = "".join(sorted(definition._const_alpha.root))
        width = next(width for width in (1, 2, 4, 8) if len(alphabet) <= 1 << width)  # 30.5.2
    return CharacterString(_size(definition), width, alphabet)
