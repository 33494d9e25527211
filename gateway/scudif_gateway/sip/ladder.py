"""How a message reads in a call's ladder. None of the peer's own text gets into it."""

from scudif_gateway.sip import sdp
from scudif_gateway.sip.message import Message
from scudif_gateway.sip.statuses import phrase
from scudif_media.bearers import StreamMode


def describe(message: Message, lines: sdp.Lines | None = None) -> str:
    """As in `re-INVITE (video port 0)`. Without `lines`, the body is read."""
    if message.status:
        name = f"{message.status} {phrase(message.status)}"
    else:
        name = "re-INVITE" if message.method == "INVITE" and message.to_tag else message.method
    description = sdp.answer_in(message) if lines is None else sdp.Description(lines)
    known = [m for m in description.lines if m.kind in ("audio", "video")] if description else []
    parts = [_describe_media(media) for media in known]
    if parts == ["audio", "video port 0"]:
        del parts[0]
    return f"{name} ({', '.join(parts)})" if parts else name


def _describe_media(media: sdp.Media) -> str:
    if not media.port:
        return f"{media.kind} port 0"
    names = [format_.name for format_ in media.formats]
    what = media.kind
    if "CLEARMODE" in names:
        both = "CLEARMODE, audio" if names[0] == "CLEARMODE" else "audio, CLEARMODE"
        what = both if len(names) > 1 else "CLEARMODE"
    return what if media.direction is StreamMode.SENDRECV else f"{what} {media.direction}"
