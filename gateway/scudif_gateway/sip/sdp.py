"""Session descriptions (RFC 8866), as the few facts about each m-line that a gateway needs."""

import ipaddress
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sdp_transform

from scudif_gateway.sip import headers
from scudif_gateway.sip.message import Message, Rejected
from scudif_media.bearers import StreamMode
from scudif_media.settings import Address

CONTENT_TYPE = "application/sdp"
MAX_LINES = 16
"""How many m-lines a description may have."""
MAX_TEXT_LINES = 500
"""sdp-transform tries some 50 patterns on each."""

_STATIC = {0: "PCMU/8000", 8: "PCMA/8000", 13: "CN/8000", 34: "H263/90000"}
_M_LINE = re.compile(r"^m=(\w+) ([0-9]{1,5})(?:/[0-9]+)? +([\w/.-]+)(?: +([ -~]*))?\r?$", re.M)


@dataclass(frozen=True)
class Format:
    number: int
    encoding: str
    """As in `AMR/8000`. The channel count is left out if it is 1."""
    fmtp: str = ""

    @property
    def name(self) -> str:
        return self.encoding.partition("/")[0].upper()

    @property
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
    """Those that sdp-transform has no name for, such as preconditions."""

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
    if len(text.splitlines()) > MAX_TEXT_LINES:
        raise Rejected(400, f"the SDP has more than {MAX_TEXT_LINES} lines")
    # sdp-transform reads neither a port count nor a protocol with a dot.
    m_lines = _M_LINE.findall(text)
    if not text.lstrip().startswith("v=0") or len(m_lines) > MAX_LINES:
        raise Rejected(400, "the SDP is malformed")
    try:
        session = sdp_transform.parse(text)
        sections = zip(m_lines, session["media"], strict=True)
        lines = tuple(_read_media(m_line, section, session) for m_line, section in sections)
    except (ValueError, TypeError, KeyError, OverflowError):
        raise Rejected(400, "the SDP is malformed") from None
    return Description(lines, str(session.get("origin", {}).get("sessionVersion", "")))


def _read_media(m_line: tuple[str, ...], section: dict[str, Any], session: dict[str, Any]) -> Media:
    kind, port, protocol, listed = m_line
    if _port(port) == 0:
        return Media(kind=kind, protocol=protocol, listed=listed).refused()
    host = _unicast((section.get("connection") or session["connection"])["ip"])
    direction = StreamMode(section.get("direction") or session.get("direction") or "sendrecv")
    if not host:  # hold, in the manner of RFC 2543 (RFC 3264 8.4)
        direction = StreamMode.SENDONLY if direction.sends else StreamMode.INACTIVE
    rtcp = section.get("rtcp")
    rtcp_host = rtcp and _unicast(rtcp.get("address", host))
    return Media(
        kind=kind,
        port=int(port),
        protocol=protocol,
        listed=listed,
        formats=_read_formats(listed, section) if protocol.startswith("RTP/") else (),
        host=host,
        direction=direction,
        ptime=headers.number(str(section.get("ptime", session.get("ptime")))),
        maxptime=headers.number(str(section.get("maxptime"))),
        rtcp=(rtcp_host, _port(rtcp["port"])) if rtcp and rtcp_host else None,
        feedback=tuple(
            (str(line["payload"]), f"{line['type']} {line.get('subtype', '')}".strip())
            for line in section.get("rtcpFb", ())
        ),
        crypto=tuple(
            Crypto(int(line["id"]), str(line["suite"]), str(line["config"]))
            for line in section.get("crypto", ())
            if "sessionConfig" not in line  # each must be obeyed, and we know none
        ),
        attributes=tuple(
            str(line["value"]) for level in (session, section) for line in level.get("invalid", ())
        ),
    )


def _read_formats(listed: str, section: dict[str, Any]) -> tuple[Format, ...]:
    encodings = dict(_STATIC)
    for line in section["rtp"]:
        channels = f"/{line['encoding']}" if line.get("encoding", 1) != 1 else ""
        encodings[line["payload"]] = f"{line['codec']}/{line.get('rate', 8000)}{channels}"
    fmtps = {line["payload"]: str(line["config"]).strip() for line in section["fmtp"]}
    numbers = dict.fromkeys(int(word) for word in listed.split())
    return tuple(
        Format(number, encodings[number], fmtps.get(number, ""))
        for number in numbers
        if number in encodings and number < 128
    )


def _port(value: str | int) -> int:
    if int(value) > 0xFFFF:
        raise ValueError("not a port")
    return int(value)


def _unicast(text: object) -> str:
    try:
        address = ipaddress.ip_address(str(text))
    except ValueError:
        return ""
    return "" if address.is_unspecified or address.is_multicast else str(address)


def write(lines: Lines, host: str, session_id: int, version: int) -> bytes:
    family = 6 if ":" in host else 4
    origin = {"username": "scudif", "sessionId": session_id, "sessionVersion": version}
    session = {
        "origin": {**origin, "netType": "IN", "ipVer": family, "address": host},
        "name": "-",
        "connection": {"version": family, "ip": host},
        "timing": {"start": 0, "stop": 0},
        "media": [_write_media(media) for media in lines],
    }
    text: str = sdp_transform.write(session)
    return text.encode()


def _write_media(media: Media) -> dict[str, Any]:
    return {
        "type": media.kind,
        "port": media.port,
        "protocol": media.protocol,
        "payloads": media.listed,
        "bandwidth": [{"type": "AS", "limit": media.bandwidth}] if media.bandwidth else None,
        "rtp": [{"payload": f.number, "codec": f.encoding} for f in media.formats],
        "fmtp": [{"payload": f.number, "config": f.fmtp} for f in media.formats if f.fmtp],
        "rtcpFb": [{"payload": payload, "type": kind} for payload, kind in media.feedback],
        "crypto": [{"id": c.tag, "suite": c.suite, "config": c.key} for c in media.crypto],
        "ptime": media.ptime,
        "maxptime": media.maxptime,
        "direction": str(media.direction) if media.port else None,
        "invalid": [{"value": attribute} for attribute in media.attributes],
    }
