"""What a change means in SDP: which one an offer asks for, and which codec to offer for one."""

from typing import TYPE_CHECKING

from scudif_gateway.events import Change, Mode
from scudif_gateway.sip import formats
from scudif_gateway.sip.message import Message
from scudif_gateway.sip.negotiation import Exchange
from scudif_gateway.sip.sdp import Description, Lines
from scudif_media.bearers import SpeechCodec

if TYPE_CHECKING:
    from scudif_gateway.sip.leg import DialogLeg


def codec_to_offer(leg: "DialogLeg", change: Change) -> SpeechCodec | None:
    """What would spare a transcoder, or mend the mode set, after the other leg's change."""
    codec = change.codec
    if codec is None and change.available:
        left = (formats.shared(leg.codec, available) for available in change.available.codecs)
        codec = next(filter(None, left), None)
    if change.mode is Mode.MULTIMEDIA or codec is None or codec == leg.codec:
        return None
    configured = (
        formats.speech_codec(formats.FORMATS[name]) for name in leg.wire.settings.audio_codecs
    )
    return codec if any(formats.shared(codec, own) for own in configured) else None


def asked_by(leg: "DialogLeg", request: Message, offer: Description) -> Change | None:
    """None if the offer can be answered with no word to the other leg."""
    possible, before = leg.modes_in(offer.lines), leg.session.agreed.remote
    # An unchanged version asks for nothing new (RFC 3264 8), but a phone may try video again
    # with one. So a phone's refresh is also known by its session timer.
    refresh = offer == before and (bool(request.get("Session-Expires")) or not leg.elastic)
    discarding = leg.session.mode is not leg.mode
    mode = leg.mode if (refresh or discarding) and leg.mode in possible else possible[0]
    if mode is not leg.mode:
        return Change(mode=mode)
    offered = leg.negotiator.speech_codecs(offer.lines)
    if refresh or not offered or (mode is Mode.MULTIMEDIA and not leg.elastic):
        return None
    trial = Exchange(leg.negotiator.answer(offer.lines, mode, leg.preference()), offer)
    codec = leg.negotiator.speech(trial).codec
    # Phones list all their codecs again when they hold or move. Only an offer that does nothing
    # but put another one first is a wish to change to it.
    reordered = offered[:1] != leg.negotiator.speech_codecs(before.lines)[:1]
    if codec == leg.codec and reordered and _outline(offer.lines) == _outline(before.lines):
        codec = offered[0]
    return Change(mode=mode, codec=codec) if codec != leg.codec else None


def _outline(lines: Lines) -> list[object]:
    return [(media.host, media.port, media.direction) for media in lines]
