"""Saving protocol objects as plain data, and restoring them.

A protocol object is a dataclass, and its fields are its whole state. So:

- Fields hold finite numbers, text, bytes, enums, containers and other such dataclasses. The keys
  of a dictionary are text, integers or enums. Dataclasses in a union differ by a field
  `kind: Literal[...]`.
- What can be rebuilt (a codec, a lookup table, a list of events not yet read) is a
  `functools.cached_property`, which is no field.
- No two fields share a mutable object: it would be restored as two.
- A stored record must open in every later release: a new field has a default, and a field or an
  enum's value that is renamed needs a migration.
"""

import json
from functools import cache
from operator import methodcaller
from typing import Any, TypeVar

import msgspec
import orjson
from pydantic import ConfigDict, TypeAdapter

T = TypeVar("T")

Plain = dict[str, Any]
"""Data that JSON can hold."""

_CONFIG = ConfigDict(ser_json_bytes="hex", val_json_bytes="hex", ser_json_inf_nan="strings")
_OCTETS = bytes, bytearray, memoryview


@cache
def _adapter(cls: type) -> TypeAdapter[list[Any]]:
    # Inside a list, because only then does the configuration reach a plain dataclass.
    return TypeAdapter(list[cls], config=_CONFIG)  # type: ignore[valid-type]


def prepare(*classes: type) -> None:
    """Does now the work of a class's first `restore`, which would otherwise stall a call."""
    for cls in classes:
        _adapter(cls)


def save(obj: object) -> Plain:
    cls: type = type(obj)
    data: Plain = _adapter(cls).dump_python([obj], mode="json", warnings="error")[0]
    return data


def dump(obj: object) -> str:
    """The JSON of what `save` gives, in half the time, since it checks no field's type."""
    # msgspec's own JSON would have bytes in base64, and orjson would save more than the fields.
    try:
        data = msgspec.to_builtins(obj, builtin_types=_OCTETS, str_keys=True, enc_hook=list)
        return orjson.dumps(data, methodcaller("hex")).decode()
    except (TypeError, ValueError):
        return json.dumps(save(obj))


def to_json(data: object) -> str:
    """Plain data as compact text, in a fraction of the standard library's time."""
    try:
        return orjson.dumps(data).decode()
    except TypeError:  # half of a surrogate pair or a huge number, which a command's JSON can hold
        return json.dumps(data)


def restore(cls: type[T], data: Plain) -> T:
    """Raises ValueError if the data does not describe such an object."""
    key: type = cls
    obj: T = _adapter(key).validate_python([data])[0]
    return obj
