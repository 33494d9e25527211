"""Reads a TOML file into a model, and says in one line what is wrong with it."""

import codecs
import difflib
import tomllib
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from scudif_gateway.journal import printable
from scudif_media.errors import UsageError

M = TypeVar("M", bound=BaseModel)

MAX_SIZE = 1 << 24

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """A file that a person typed: UTF-8 or UTF-16, with any line ends. Raises UsageError."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SIZE + 1)
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_SIZE:
        raise UsageError(f"{path}: larger than {MAX_SIZE >> 20} MiB")
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8-sig")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}: line {line}: not valid text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def load(model: type[M], path: Path) -> M:
    """Raises UsageError. Validators find the file's folder in their context, as `folder`."""
    return validate(model, read_toml(path), path)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path}: not valid TOML: {error}") from None


def validate(model: type[M], data: dict[str, Any], path: Path | None) -> M:
    try:
        return model.model_validate(data, context={"folder": path.parent if path else Path()})
    except ValidationError as error:
        fault = explain(model, error)
        raise UsageError(f"{path}: {fault}" if path else fault) from None


def explain(model: type[BaseModel], error: ValidationError) -> str:
    """The first fault, without the value given, which may be a secret."""
    # A misspelt key is also a missing one, and the spelling is what helps.
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    location = fault["loc"]
    if fault["type"] == "extra_forbidden":
        known = _keys(model, location[:-1])
        near = difflib.get_close_matches(str(location[-1]).lower(), known, n=1, cutoff=0.5)
        hint = f"did you mean {near[0]!r}?" if near else f"the keys here are {', '.join(known)}"
        cause = f"unknown key; {hint}"
    elif fault["type"] == "model_type":
        cause = "must be a section"
    else:
        cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
        cause = cause.replace("tuple", "list").replace("Field required", "is required")
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)
    return printable(f"{key.removeprefix('.')}: {cause}" if key else cause)


def _keys(model: type[BaseModel], location: Sequence[int | str]) -> list[str]:
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    names = [part for part in location if isinstance(part, str)]
    if not names or names[0] not in fields:
        return list(fields)
    inner = _model_in(fields[names[0]].annotation)
    return _keys(inner, names[1:]) if inner else list(fields)


def _model_in(annotation: object) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)
