"""IPBCP (Q.1970) in its tunnel (Q.1990), as Nb uses it (29.414)."""

import ipaddress
import re
from dataclasses import dataclass
from enum import StrEnum

from scudif_media.errors import ProtocolError
from scudif_media.settings import Address

VERSION = 1
PAYLOAD_TYPE = 97
_BCTP = b"\x20\x20"
"""Version 1 of the tunnel, which carries IPBCP as text."""
_ERROR = 0x40
_FORMAT = "VND.3GPP.IUFP/16000"


class Type(StrEnum):
    REQUEST = "Request"
    ACCEPTED = "Accepted"
    CONFUSED = "Confused"
    REJECTED = "Rejected"


@dataclass(frozen=True)
class Ipbcp:
    type: Type
    address: Address | None
    """None if it describes no Nb bearer that could be used."""
    payload_type: int = PAYLOAD_TYPE
    version: int = VERSION


def encode(message: Ipbcp) -> bytes:
    assert message.address
    host, port = message.address
    connection = f"IN IP{ipaddress.ip_address(host).version} {host}"
    lines = (
        "v=0",
        f"o=- 0 0 {connection}",
        "s=-",
        f"c={connection}",
        "t=0 0",
        f"a=ipbcp:{message.version} {message.type}",
        f"m=audio {port} RTP/AVP {message.payload_type}",
        f"a=rtpmap:{message.payload_type} {_FORMAT}",
    )
    return _BCTP + "".join(line + "\r\n" for line in lines).encode()


def tunnel_error(data: bytes) -> bytes:
    """What answers a tunnel of another version or protocol, or else nothing."""
    if len(data) < 2 or (data[0] | data[1]) & _ERROR:
        return b""
    wrong_version, wrong_protocol = data[0] & 0x1F, data[1] & 0x3F != _BCTP[1]
    if wrong_version:
        return bytes([_BCTP[0] | _ERROR, data[1]])
    return bytes([_BCTP[0], data[1] | _ERROR]) if wrong_protocol else b""


def decode(data: bytes) -> Ipbcp:
    text = data[2:].decode("ascii", "replace")

    def line(pattern: str) -> re.Match[str] | None:
        return re.search(rf"^{pattern}[ \t]*\r?$", text, re.MULTILINE | re.IGNORECASE)

    head = line(rf"a=ipbcp: ?(\d{{1,3}}) ({'|'.join(Type)})")
    if head is None or tunnel_error(data):
        raise ProtocolError("the tunnel holds no IPBCP message")
    kind, version = Type(head[2].capitalize()), int(head[1])
    connection = line(r"c=IN IP[46] ([0-9a-f.:]+)")
    media = line(r"m=audio (\d{1,5}) RTP/AVP (\d{1,3})")
    if not (connection and media and line(rf"a=rtpmap:{media[2]} {re.escape(_FORMAT)}")):
        return Ipbcp(kind, None, version=version)
    port, payload_type = int(media[1]), int(media[2])
    try:
        host = ipaddress.ip_address(connection[1])
    except ValueError:
        return Ipbcp(kind, None, version=version)
    if host.is_unspecified or host.is_multicast or not 0 < port < 0xFFFF or payload_type > 127:
        return Ipbcp(kind, None, version=version)
    return Ipbcp(kind, (str(host), port), payload_type, version)
