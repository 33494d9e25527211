"""The Event Socket's wire format: frames in, and commands out in which text stays text."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import BinaryIO
from urllib.parse import unquote

from scudif_gateway.journal import printable
from scudif_media.errors import ProtocolError

MAX_HEAD = 64 * 1024
MAX_BODY = 16 * 1024 * 1024
MAX_VALUE = 256

_WORD = re.compile(r"[A-Za-z0-9_.:@+-]{1,256}")
_NOT_IN_VARIABLES = re.compile(r"[^A-Za-z0-9_.:@+ -]")


@dataclass(frozen=True)
class Frame:
    headers: dict[str, str]
    body: str = ""

    @property
    def kind(self) -> str:
        return self.headers.get("Content-Type", "")


def read_frame(stream: BinaryIO) -> Frame:
    """Raises EOFError when the stream ends, and ProtocolError if it cannot be read on."""
    lines: list[str] = []
    size = 0
    while (line := stream.readline(MAX_HEAD + 1)) != b"\n" or not lines:
        size += len(line)
        if not line:
            raise EOFError
        if size > MAX_HEAD:
            raise ProtocolError(f"a frame's headers are over {MAX_HEAD} octets")
        if line != b"\n":
            lines.append(line.decode(errors="replace").removesuffix("\n"))
    headers = _split(lines)
    length = headers.get("Content-Length", "0")
    if not re.fullmatch("[0-9]{1,9}", length) or int(length) > MAX_BODY:
        raise ProtocolError(f"a frame's length is not a number up to {MAX_BODY}")
    body = stream.read(int(length))
    if len(body) < int(length):
        raise EOFError
    return Frame(headers, body.decode(errors="replace"))


def parse_event(text: str) -> Frame:
    """A plain event. Values are decoded last, so that an encoded newline stays inside its own."""
    head, _, body = text.partition("\n\n")
    return Frame({name: unquote(value) for name, value in _split(head.split("\n")).items()}, body)


def _split(lines: Iterable[str]) -> dict[str, str]:
    headers: dict[str, str] = {}
    for name, colon, value in (line.partition(": ") for line in lines):
        if colon:
            headers.setdefault(name, value)
    return headers


def is_word(text: str) -> bool:
    """Whether this can be one argument of a command, as a channel's UUID must."""
    return bool(_WORD.fullmatch(text))


def api(*words: str) -> str:
    if not all(map(is_word, words)):
        raise ValueError(f"{words!r} are not plain words")
    return " ".join(("api", *words))


def set_variable(uuid: str, name: str, value: str) -> str:
    """An empty value unsets it. A dialplan may expand a value, so `$` and its like become `_`."""
    value = _NOT_IN_VARIABLES.sub("_", value[:MAX_VALUE])
    return f"{api('uuid_setvar', uuid, name)} {value}".rstrip()


def custom_event(subclass: str, headers: Mapping[str, str]) -> str:
    """Empty headers are left out. `%` is escaped, or subscribers would decode what follows it."""
    lines = ["sendevent CUSTOM", f"Event-Subclass: {subclass}"]
    for name, value in headers.items():
        if value:
            lines.append(f"{name}: {printable(value[:MAX_VALUE]).replace('%', '%25')}")
    return "\n".join(lines)
