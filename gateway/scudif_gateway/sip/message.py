"""SIP messages (RFC 3261 7), with every header value kept as it came."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from sipmessage import CSeq
from sipmessage.message import COMPACT_FORMS

from scudif_gateway.sip import headers
from scudif_gateway.sip.headers import Via
from scudif_gateway.sip.statuses import phrase
from scudif_media.errors import ProtocolError
from scudif_media.settings import Address

Header = tuple[str, str]

_TOKEN = r"[A-Za-z0-9.!%*_+`'~-]+"
_REQUEST_LINE = re.compile(rf"({_TOKEN}) (.*)")
_STATUS_LINE = re.compile(r"SIP/2\.0 ([1-6][0-9][0-9])(?: .*)?", re.IGNORECASE)
_HEADER = re.compile(rf"({_TOKEN})[ \t]*:([^\r\n]*)")
_VERSION = re.compile(r"SIP/\S+")
_SPACE = re.compile(r"\s")
_FOLD = re.compile(r"\r\n[ \t]+")
_LENGTH = re.compile(rb"\r\n(?:content-length|l)[ \t]*:\s*0*([0-9]{1,10})", re.IGNORECASE)
_ECHOED = ("Via", "From", "To", "Call-ID", "CSeq")


@dataclass(frozen=True, kw_only=True)
class Message:
    """A request, or with a `status` a response. Content-Length is added as it is written."""

    method: str
    """Of a response, the method that it answers."""
    uri: str = ""
    status: int = 0
    headers: tuple[Header, ...]
    body: bytes = b""

    @cached_property
    def _index(self) -> dict[str, list[str]]:
        index: dict[str, list[str]] = {}
        for name, value in self.headers:
            index.setdefault(name.lower(), []).append(value)
        return index

    def lines(self, name: str) -> list[str]:
        return self._index.get(name.lower(), [])

    def get(self, name: str) -> str:
        lines = self._index.get(name.lower())
        return lines[0] if lines else ""

    def values(self, name: str) -> list[str]:
        """The items of a header that is a list, from all of its lines."""
        return [item for line in self.lines(name) for item in headers.split(line, ",") if item]

    def lists(self, token: str, *names: str) -> bool:
        return any(item.lower() == token.lower() for name in names for item in self.values(name))

    def supports(self, option: str) -> bool:
        return self.lists(option, "Supported", "Require")

    @property
    def call_id(self) -> str:
        return self.get("Call-ID")

    @property
    def sequence(self) -> int:
        return headers.number(self.get("CSeq")) or 0

    @cached_property
    def from_tag(self) -> str:
        return headers.tag_in(self.get("From"))

    @cached_property
    def to_tag(self) -> str:
        return headers.tag_in(self.get("To"))

    @cached_property
    def via(self) -> Via:
        return Via.parse(self.get("Via"))

    @cached_property
    def key(self) -> str:
        """Names the transaction. It has more than the branch, which RFC 2543 left optional."""
        return self.key_as(self.method)

    def key_as(self, method: str) -> str:
        branch = self.via.parameters.get("branch", "")
        return f"{method} {self.sequence} {branch} {self.from_tag} {self.call_id}"

    @property
    def rseq(self) -> int | None:
        """The number of a reliable provisional response (RFC 3262)."""
        return headers.number(self.get("RSeq")) if self.lists("100rel", "Require") else None

    @property
    def successful(self) -> bool:
        return 200 <= self.status < 300

    def having(self, new: Iterable[Header]) -> "Message":
        """A copy, with these headers in place of any of the same names."""
        added = tuple(new)
        names = {name.lower() for name, _ in added}
        kept = (header for header in self.headers if header[0].lower() not in names)
        vias_first = sorted((*kept, *added), key=lambda header: header[0].lower() != "via")
        return replace(self, headers=tuple(vias_first))

    def received_from(self, source: Address) -> "Message":
        """A request, with its true source noted in the top Via (RFC 3261 18.2.1, RFC 3581)."""
        symmetric = "rport" in self.via.parameters
        if not symmetric and self.via.host == source[0]:
            return self
        top, *rest = self.values("Via")
        parts = headers.split(top, ";")
        parts = [part for part in parts if not re.match(r"(?i)(rport|received)\s*(=|$)", part)]
        parts += [f"rport={source[1]}"] * symmetric + [f"received={source[0]}"]
        return self.having(("Via", via) for via in (";".join(parts), *rest))

    def response(
        self, status: int, tag: str = "", extra: Iterable[Header] = (), body: bytes = b""
    ) -> "Message":
        suffix = f";tag={tag}" if tag and status > 100 and not self.to_tag else ""
        echoed = [
            (name, value + suffix if name == "To" else value)
            for name in _ECHOED
            for value in self.lines(name)
        ]
        return Message(method=self.method, status=status, headers=(*echoed, *extra), body=body)

    def companion(self, method: str, to: str, extra: Iterable[Header] = ()) -> "Message":
        """The CANCEL of this INVITE, or the ACK of its failure (RFC 3261 9.1, 17.1.1.3)."""
        names = ("Via", "Max-Forwards", "Route", "From", "Call-ID")
        kept = [header for header in self.headers if header[0] in names]
        own = ("To", to), ("CSeq", f"{self.sequence} {method}")
        return Message(method=method, uri=self.uri, headers=(*kept, *own, *extra))

    def __bytes__(self) -> bytes:
        if self.status:
            start = f"SIP/2.0 {self.status} {phrase(self.status)}"
        else:
            start = f"{self.method} {self.uri} SIP/2.0"
        lines = "".join([f"{name}: {value}\r\n" for name, value in self.headers])
        return f"{start}\r\n{lines}Content-Length: {len(self.body)}\r\n\r\n".encode() + self.body


class Rejected(ProtocolError):
    """A request is to be answered with this status. The text goes into a Warning header."""

    def __init__(self, status: int, reason: str = "", *extra: Header) -> None:
        super().__init__(reason)
        self.status = status
        warning = [("Warning", f"399 scudif {headers.quoted(reason)}")] if reason else []
        self.headers = (*extra, *warning)


def parse(data: bytes) -> tuple[Message, Rejected | None]:
    """A message, and what is wrong with it. Raises ProtocolError if it is past answering."""
    head, separator, body = data.lstrip(b"\r\n").partition(b"\r\n\r\n")
    start, *lines = _FOLD.sub(" ", head.decode(errors="replace")).split("\r\n")
    fields: list[Header] = []
    lengths: list[str] = []
    for match in filter(None, map(_HEADER.fullmatch, lines)):
        name, value = match[1], match[2].strip(" \t")
        if (lower := name.lower()) in ("content-length", "l"):
            lengths.append(value)
        else:
            fields.append((COMPACT_FORMS.get(lower, name), value))
    length = headers.number(lengths[0]) if lengths else len(body)
    message, version = _start(start, tuple(fields), body[:length])
    _ = message.via  # without which there is no way back
    try:
        if not separator or len(fields) + len(lengths) < len(lines):
            raise ProtocolError("a header line is malformed")
        if length is None or length > len(body) or len(set(lengths)) > 1:
            raise ProtocolError("Content-Length does not fit the body")
        if not _VERSION.fullmatch(version) or _SPACE.search(message.uri):
            raise ProtocolError("the request line is malformed")
        _check(message)
    except ProtocolError as error:
        return message, Rejected(400, str(error))
    return message, None if version == "SIP/2.0" else Rejected(505)


def _start(line: str, fields: tuple[Header, ...], body: bytes) -> tuple[Message, str]:
    if match := _STATUS_LINE.fullmatch(line):
        cseq = next((value for name, value in fields if name.lower() == "cseq"), "")
        method = "".join(cseq.split()[-1:])
        return Message(method=method, status=int(match[1]), headers=fields, body=body), "SIP/2.0"
    if match := _REQUEST_LINE.fullmatch(line):
        uri, _, version = match[2].rpartition(" ")
        return Message(method=match[1], uri=uri, headers=fields, body=body), version.upper()
    raise ProtocolError("this is not SIP")


def _check(message: Message) -> None:
    for name in _ECHOED[1:]:
        if len(message.lines(name)) != 1 or not message.get(name):
            raise ProtocolError(f"there must be one {name}")
    try:
        cseq = CSeq.parse(message.get("CSeq"))
    except ValueError:
        raise ProtocolError("CSeq is malformed") from None
    if cseq.method != message.method or cseq.sequence >= 2**32:
        raise ProtocolError("CSeq does not fit the request")
    contacts = [contact for contact in message.values("Contact") if contact != "*"]
    for value in message.get("From"), message.get("To"), *contacts, *message.values("Record-Route"):
        headers.uri_in(value)


def frame(buffer: bytes, limit: int) -> int | None:
    """The length of a stream's first message, or of the keep-alive before it (RFC 5626 3.5.1).

    Of a message over the limit only the head is given, so that it can be answered with 413.
    """
    if buffer.startswith(b"\r\n"):
        return 4 if buffer.startswith(b"\r\n\r\n") else 2
    end = buffer.find(b"\r\n\r\n", 0, limit)
    if end < 0:
        if len(buffer) >= limit:
            raise ProtocolError(f"a message's headers exceed {limit} bytes")
        return None
    length = declared_size(buffer)
    return length if length <= limit else end + 4


def declared_size(data: bytes) -> int:
    """The size that a message claims to have."""
    end = data.find(b"\r\n\r\n")
    match = _LENGTH.search(data, 0, end)
    return end + 4 + (int(match[1]) if match else 0)
