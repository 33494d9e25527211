"""Session descriptions (RFC 8866), as the few facts about each m-line that a gateway needs."""

import ipaddress
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from scudif_gateway.sip import headers
from scudif_gateway.sip.message import Message, Rejected
from scudif_media.bearers import StreamMode
from scudif_media.settings import Address

CONTENT_TYPE = "application/sdp"
MAX_LINES = 16
"""How many m-lines a description may have."""
MAX_TEXT_LINES = 500

_STATIC = {0: "PCMU/8000", 8: "PCMA/8000", 13: "CN/8000", 34: "H263/90000"}
_M_LINE = re.compile(r"m=(\w+) ([0-9]{1,5})(?:/[0-9]+)? +([\w/.-]+)(?: +([ -~]*))?")
_NEGOTIATION = ("curr", "des", "conf", "tcap", "pcfg", "acfg")
"""The attributes of preconditions (RFC 3312) and of capability negotiation (RFC 5939)."""
_GRAMMAR = {
    key: re.compile(pattern)
    for key, pattern in {
        "o=": r"\S* \d* (\d*) \S* IP\d ",
        "c=": r"IN IP\d (\S*)",
        "rtpmap": r"rtpmap:(\d+) (?P<name>[\w.-]*)(?:\s*/(?P<rate>\d*)(?:\s*/(?P<channels>\S*))?)?",
        "fmtp": r"fmtp:(\d+) ([\S ]*)",
        "rtcp": r"rtcp:(?P<port>\d+)(?: \S* IP\d (?P<host>\S*))?",
        "rtcp-fb": r"rtcp-fb:(\*|\d+) (?!trr-int)([\w-]+(?: [\w-]+)?)",
        "crypto": r"crypto:(?P<tag>\d+) (?P<suite>\w*) (?P<key>\S*)(?P<parameters> \S+)?",
        "ptime": r"ptime:(.*)",
        "maxptime": r"maxptime:(.*)",
        "direction": r"sendrecv|sendonly|recvonly|inactive",
        "negotiation": r".*",
    }.items()
}
"""How the lines that we read begin."""


@dataclass(frozen=True)
class Format:
    number: int
    encoding: str
    """As in `AMR/8000`. The channel count is left out if it is 1."""
    fmtp: str = ""

    @staticmethod
    @lru_cache(maxsize=256)
    def of(number: int, encoding: str, fmtp: str) -> "Format":
        """The same few come in every call, and are read only once if they are one object."""
        return Format(number, encoding, fmtp)

    @cached_property
    def name(self) -> str:
        return self.encoding.partition("/")[0].upper()

    @cached_property
    def parameters(self) -> dict[str, str]:
        return headers.pairs(self.fmtp.split(";"))


@dataclass(frozen=True)
class Crypto:
    """An `a=crypto` line (RFC 4568)."""

    tag: int
    suite: str
    key: str


@dataclass(frozen=True, kw_only=True)
class Media:
    """An m-line with its attributes."""

    kind: str
    port: int = 0
    protocol: str = "RTP/AVP"
    listed: str = ""
    """The m-line's format list, as text."""
    formats: tuple[Format, ...] = ()
    host: str = ""
    """Empty if it is no unicast address."""
    direction: StreamMode = StreamMode.SENDRECV
    """As the description's author sees it."""
    ptime: int | None = None
    maxptime: int | None = None
    rtcp: Address | None = None
    bandwidth: int | None = None
    feedback: tuple[tuple[str, str], ...] = ()
    """Pairs such as `("*", "nack pli")`."""
    crypto: tuple[Crypto, ...] = ()
    attributes: tuple[str, ...] = ()
    """Those of preconditions and of capability negotiation, as text."""

    def refused(self) -> "Media":
        listed = "".join(self.listed.split()[:1]) or "0"
        return Media(kind=self.kind, protocol=self.protocol, listed=listed)


Lines = tuple[Media, ...]


@dataclass(frozen=True)
class Description:
    lines: Lines = ()
    version: str = ""


def carried_by(message: Message) -> Description | None:
    """The description in a message's body or in a part of it. Raises Rejected if it is broken."""
    body, content_type = message.body, message.get("Content-Type")
    if headers.bare(content_type).startswith("multipart/"):
        boundary = headers.parameters(content_type).get("boundary", "").encode()
        for part in body.split(b"--" + boundary):
            head, _, content = part.partition(b"\r\n\r\n")
            if re.search(rb"(?im)^content-type\s*:\s*application/sdp", head):
                return parse(content)
        return None
    if not body.strip():
        return None
    if headers.bare(content_type) != CONTENT_TYPE:
        raise Rejected(415, "", ("Accept", CONTENT_TYPE))
    return parse(body)


def answer_in(message: Message) -> Description | None:
    """As `carried_by`, for a message that cannot be refused: what is broken counts as missing."""
    try:
        return carried_by(message)
    except Rejected:
        return None


@lru_cache(maxsize=4)  # a message's body is asked for by the ladder, and then by the leg
def parse(body: bytes) -> Description:
    text = body.decode("ascii", errors="replace")
    lines = text.splitlines()
    if len(lines) > MAX_TEXT_LINES:
        raise Rejected(400, f"the SDP has more than {MAX_TEXT_LINES} lines")
    session, *sections = _sections(lines)
    if not text.lstrip().startswith("v=0") or len(sections) > MAX_LINES:
        raise Rejected(400, "the SDP is malformed")
    try:
        media = tuple(_read_media(section, session) for section in sections)
    except ValueError:
        raise Rejected(400, "the SDP is malformed") from None
    origin = session.last("o=")
    return Description(media, origin[1] if origin else "")


class _Section(dict[str, list[re.Match[str]]]):
    """The session's lines, or those from an m-line on, by their keys in `_GRAMMAR`."""

    m_line = ""

    def last(self, key: str) -> re.Match[str] | None:
        return self[key][-1] if key in self else None

    def every(self, key: str) -> Sequence[re.Match[str]]:
        return self.get(key, ())


def _sections(lines: list[str]) -> list[_Section]:
    """A line that is unknown or malformed is passed over (RFC 8866 5)."""
    sections = [_Section()]
    for line in lines:
        key = line[:2]
        if key == "m=":
            sections.append(_Section())
            sections[-1].m_line = line
        elif key == "a=":
            name, colon, _ = line[2:].partition(":")
            key = "negotiation" if name.lower() in _NEGOTIATION else name if colon else "direction"
        if key in _GRAMMAR and (match := _GRAMMAR[key].match(line, 2)):
            sections[-1].setdefault(key, []).append(match)
    return sections


def _read_media(section: _Section, session: _Section) -> Media:
    """Raises ValueError."""
    if not (m_line := _M_LINE.fullmatch(section.m_line)):
        raise ValueError("not an m-line")
    kind, port, protocol, listed = m_line.groups("")
    if _port(port) == 0:
        return Media(kind=kind, protocol=protocol, listed=listed).refused()
    if not (connection := section.last("c=") or session.last("c=")):
        raise ValueError("no address")
    host = _unicast(connection[1])
    stated = section.last("direction") or session.last("direction")
    direction = StreamMode(stated[0]) if stated else StreamMode.SENDRECV
    if not host:  # hold, in the manner of RFC 2543 (RFC 3264 8.4)
        direction = StreamMode.SENDONLY if direction.sends else StreamMode.INACTIVE
    ptime, maxptime = section.last("ptime") or session.last("ptime"), section.last("maxptime")
    rtcp = section.last("rtcp")
    rtcp_host = _unicast(rtcp["host"]) if rtcp and rtcp["host"] else host
    return Media(
        kind=kind,
        port=int(port),
        protocol=protocol,
        listed=listed,
        formats=_read_formats(listed, section) if protocol.startswith("RTP/") else (),
        host=host,
        direction=direction,
        ptime=headers.number(ptime[1]) if ptime else None,
        maxptime=headers.number(maxptime[1]) if maxptime else None,
        rtcp=(rtcp_host, _port(rtcp["port"])) if rtcp and rtcp_host else None,
        feedback=tuple((line[1], line[2]) for line in section.every("rtcp-fb")),
        crypto=tuple(
            Crypto(int(line["tag"]), line["suite"], line["key"])
            for line in section.every("crypto")
            if not line["parameters"]  # each must be obeyed, and we know none
        ),
        attributes=tuple(
            line[0] for level in (session, section) for line in level.every("negotiation")
        ),
    )


def _read_formats(listed: str, section: _Section) -> tuple[Format, ...]:
    encodings = dict(_STATIC)
    for line in section.every("rtpmap"):
        channels = "" if line["channels"] in (None, "1") else f"/{line['channels']}"
        encodings[int(line[1])] = f"{line['name']}/{int(line['rate'] or 8000)}{channels}"
    fmtps = {int(line[1]): line[2].strip() for line in section.every("fmtp")}
    return tuple(
        Format.of(number, encodings[number], fmtps.get(number, ""))
        for number in dict.fromkeys(map(int, listed.split()))
        if number in encodings and number < 128
    )


def _port(text: str) -> int:
    if int(text) > 0xFFFF:
        raise ValueError("not a port")
    return int(text)


@headers.remembered
def _unicast(text: str) -> str:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return ""
    return "" if address.is_unspecified or address.is_multicast else str(address)


def write(lines: Lines, host: str, session_id: int, version: int) -> bytes:
    address = f"IN IP{6 if ':' in host else 4} {host}"
    text = ["v=0", f"o=scudif {session_id} {version} {address}", "s=-", f"c={address}", "t=0 0"]
    for media in lines:
        text += _write_media(media)
    return "\r\n".join([*text, ""]).encode()


def _write_media(media: Media) -> Iterator[str]:
    yield f"m={media.kind} {media.port} {media.protocol} {media.listed}"
    if media.bandwidth:
        yield f"b=AS:{media.bandwidth}"
    for format_ in media.formats:
        yield f"a=rtpmap:{format_.number} {format_.encoding}"
    for format_ in media.formats:
        if format_.fmtp:
            yield f"a=fmtp:{format_.number} {format_.fmtp}"
    for payload, kind in media.feedback:
        yield f"a=rtcp-fb:{payload} {kind}"
    for crypto in media.crypto:
        yield f"a=crypto:{crypto.tag} {crypto.suite} {crypto.key}"
    if media.ptime is not None:
        yield f"a=ptime:{media.ptime}"
    if media.maxptime is not None:
        yield f"a=maxptime:{media.maxptime}"
    if media.port:
        yield f"a={media.direction}"
    for attribute in media.attributes:
        yield f"a={attribute}"
