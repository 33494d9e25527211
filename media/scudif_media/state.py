"""Saving protocol objects as plain data, and restoring them.

A protocol object is a dataclass, and its fields are its whole state. So:

- Fields hold numbers, text, bytes, enums, containers and other such dataclasses. A dictionary's
  keys are text, integers or enums. Dataclasses in a union differ by a `kind: Literal[...]` field.
- What can be rebuilt (a codec, a lookup table, a list of events not yet read) is a
  `functools.cached_property`, which is no field.
- No two fields share a mutable object: it would be restored as two.
- A stored record must open in every later release: a new field has a default, and a field or an
  enum's value that is renamed needs a migration.
"""

import json
from functools import cache
from typing import Any, TypeVar

import pydantic_core
from pydantic import ConfigDict, TypeAdapter

T = TypeVar("T")

Plain = dict[str, Any]
"""Data that JSON can hold."""

_CONFIG = ConfigDict(ser_json_bytes="hex", val_json_bytes="hex", ser_json_inf_nan="strings")


@cache
def _adapter(cls: type) -> TypeAdapter[list[Any]]:
    # Inside a list, because only then does the configuration reach a plain dataclass.
    return TypeAdapter(list[cls], config=_CONFIG)  # type: ignore[valid-type]


def prepare(*classes: type) -> None:
    """Does now the work of a class's first `save`, which would otherwise stall a call."""
    for cls in classes:
        _adapter(cls)


def save(obj: object) -> Plain:
    cls: type = type(obj)
    data: Plain = _adapter(cls).dump_python([obj], mode="json", warnings="error")[0]
    return data


def dump(obj: object) -> str:
    """The JSON of what `save` gives, without the plain data in between."""
    cls: type = type(obj)
    try:
        return _adapter(cls).dump_json([obj], warnings="error")[1:-1].decode()
    except ValueError:
        return to_json(save(obj))


def to_json(data: object) -> str:
    """Plain data as compact text, in a quarter of the standard library's time."""
    try:
        return pydantic_core.to_json(data).decode()
    except ValueError:  # half of a surrogate pair, which a command's JSON can hold
        return json.dumps(data)


def restore(cls: type[T], data: Plain) -> T:
    """Raises ValueError if the data does not describe such an object."""
    key: type = cls
    obj: T = _adapter(key).validate_python([data])[0]
    return obj
