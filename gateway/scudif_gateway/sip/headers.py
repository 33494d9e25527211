"""Reading header values (RFC 3261 25.1).

Values are passed on as they came, never written back from their parsed form: that would change
the escaping of parameters such as `+sip.instance`, and of a branch.
"""

import ipaddress
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, wraps
from typing import TypeVar

from sipmessage import URI

from scudif_media.errors import ProtocolError
from scudif_media.settings import Address

T = TypeVar("T")

MAX_REMEMBERED, LONGEST_REMEMBERED = 1024, 256

_HOST_PORT = r"(?P<host>\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9._-]+)(?:\s*:\s*(?P<port>[0-9]{1,5}))?"
_VIA = re.compile(rf"SIP\s*/\s*2\.0\s*/\s*\S+\s+{_HOST_PORT}", re.IGNORECASE)
_SIP_URI = re.compile(rf"(?P<scheme>(?i:sips?)):(?P<user>[^@]*@)?{_HOST_PORT}(?P<rest>[;?].*)?")
_NAME_ADDR = re.compile(r'(?:"(?:[^"\\]|\\.)*+"\s*|[^"<]*+)<(?P<uri>[^<>\s]+)>')
_PIECES = re.compile(r'"(?:[^"\\]|\\.)*+"?|<[^>]*+>?|[,;]')
_NUMBER = re.compile(r"\s*0*([0-9]{1,10})(?![0-9])")


def remembered(read: Callable[[str], T]) -> Callable[[str], T]:
    """For a value that each message of a dialog repeats. What `read` gives must never change."""
    cached = lru_cache(MAX_REMEMBERED)(read)

    @wraps(read)
    def recall(text: str) -> T:
        return cached(text) if len(text) <= LONGEST_REMEMBERED else read(text)

    return recall


def split(text: str, separator: str) -> list[str]:
    """Splits at commas or semicolons, but not inside quotes or angle brackets."""
    if '"' not in text and "<" not in text:
        return [part.strip() for part in text.split(separator)]
    parts, start = [], 0
    for piece in _PIECES.finditer(text):
        if piece[0] == separator:
            parts.append(text[start : piece.start()].strip())
            start = piece.end()
    return [*parts, text[start:].strip()]


def pairs(parts: list[str]) -> dict[str, str]:
    """Reads `name=value` parts. Names are lowered, and values lose their quotes."""
    found = {}
    for part in parts:
        name, _, value = part.partition("=")
        value = value.strip()
        if value.startswith('"'):
            value = re.sub(r"\\(.)", r"\1", value[1:].removesuffix('"'))
        found[name.strip().lower()] = value
    return found


def parameters(value: str) -> dict[str, str]:
    return pairs(split(value, ";")[1:])


@remembered
def tag_in(value: str) -> str:
    """Of a From or To value."""
    return parameters(value).get("tag", "")


def bare(value: str) -> str:
    """A value without its parameters, in lower case."""
    return value.partition(";")[0].strip().lower()


def quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def number(text: str | None) -> int | None:
    """The number that a value starts with, if it has at most ten digits."""
    match = _NUMBER.match(text) if text else None
    return int(match[1]) if match else None


@remembered
def uri_in(value: str) -> str:
    """The URI of a From, To, Contact or Route value."""
    address = split(value, ";")[0]
    if match := _NAME_ADDR.fullmatch(address):
        return match["uri"]
    if not re.fullmatch(r'[A-Za-z][\w+.-]*:[^\s<>"]+', address):
        raise ProtocolError("an address is malformed")
    return address


@remembered
def parse_uri(text: str) -> URI:
    """Reads a sip:, sips: or tel: URI."""
    try:
        match = _SIP_URI.fullmatch(text)
        if match is None:
            return URI.parse(text[:4].lower() + text[4:].replace("%23", "#"))
        # sipmessage refuses a host like `pbx1`, an unescaped `#`, and headers after a `?`.
        user = (match["user"] or "").replace("#", "%23")
        rest = (match["rest"] or "").partition("?")[0].lower()
        uri = URI.parse(f"{match['scheme'].lower()}:{user}host{rest}")
    except (ValueError, TypeError):
        raise ProtocolError("a URI is malformed") from None
    return replace(uri, host=match["host"], port=_port(match["port"]))


def address_of(uri: URI, default_port: int) -> Address | None:
    """Where a URI points, if it names an IP address."""
    host = _ip_address(uri.host)
    return (host, uri.port or default_port) if host else None


@remembered
def _ip_address(host: str) -> str | None:
    try:
        return str(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        return None


def _port(text: str | None) -> int | None:
    if text and int(text) > 0xFFFF:
        raise ProtocolError("a port is out of range")
    return int(text) if text else None


@dataclass(frozen=True)
class Via:
    host: str
    port: int | None
    parameters: Mapping[str, str]

    @staticmethod
    @remembered
    def parse(line: str) -> "Via":
        """The first of a line."""
        sent_by, *rest = split(split(line, ",")[0], ";")
        match = _VIA.fullmatch(sent_by)
        if match is None:
            raise ProtocolError("Via is malformed")
        return Via(match["host"].strip("[]"), _port(match["port"]), pairs(rest))
