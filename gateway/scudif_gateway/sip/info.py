"""The bodies of INFO: DTMF digits, and picture fast update (RFC 5168)."""

import re

from scudif_gateway.events import Digit
from scudif_gateway.sip import headers
from scudif_gateway.sip.message import Message, Rejected
from scudif_media.control import KEYS, SendIntra

DTMF_RELAY, DTMF = "application/dtmf-relay", "application/dtmf"
MEDIA_CONTROL = "application/media_control+xml"
TYPES = (DTMF_RELAY, DTMF, MEDIA_CONTROL)

_SIGNALS = {key: key for key in KEYS} | {str(code): key for code, key in enumerate(KEYS)}
_DEFAULT_MS, _SHORTEST_MS, _LONGEST_MS = 160, 40, 5000

Body = tuple[str, str]
"""A content type and its text."""

FAST_UPDATE: Body = (
    MEDIA_CONTROL,
    '<?xml version="1.0" encoding="utf-8"?>\r\n<media_control><vc_primitive><to_encoder>'
    "<picture_fast_update/></to_encoder></vc_primitive></media_control>\r\n",
)


def digit(key: str, ms: int) -> Body:
    return DTMF_RELAY, f"Signal={key}\r\nDuration={ms}\r\n"


def read(request: Message) -> Digit | SendIntra | None:
    """None for what asks nothing of us, such as a keep-alive. Raises Rejected."""
    kind, text = headers.bare(request.get("Content-Type")), request.body.decode(errors="replace")
    if not text.strip():
        return None
    if kind not in TYPES:
        raise Rejected(415, "", ("Accept", ", ".join(TYPES)))
    if kind == MEDIA_CONTROL:
        return SendIntra() if re.search(r"<(\w+:)?picture_fast_update\b", text) else None
    fields = headers.pairs(text.splitlines()) if kind == DTMF_RELAY else {"signal": text.strip()}
    key = _SIGNALS.get(fields.get("signal", "").upper())
    if key is None:
        raise Rejected(400, "this is no DTMF digit")
    ms = headers.number(fields.get("duration")) or _DEFAULT_MS
    return Digit(key, min(max(ms, _SHORTEST_MS), _LONGEST_MS))
