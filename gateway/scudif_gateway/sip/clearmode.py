"""The CLEARMODE leg: a 64 kbit/s channel from an ISDN or SS7 gateway, as SIP with RFC 4040.

There is one audio line. CLEARMODE on it is multimedia, a speech codec is speech, and an offer that
lists both means both modes, in that order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import Annotated, Literal

from scudif_gateway.events import Mode, Service
from scudif_gateway.sip import formats
from scudif_gateway.sip.leg import DialogLeg
from scudif_gateway.sip.negotiation import Codecs, Exchange, Negotiator
from scudif_gateway.sip.sdp import Format, Lines, Media
from scudif_gateway.sip.settings import AgentSettings
from scudif_gateway.sip.stack import DialogStack
from scudif_media.bearers import ClearmodeBearer, Multimedia, RtpBearer, StreamMode
from scudif_media.settings import AnyCase, HostPort


class ClearmodeSettings(AgentSettings):
    listen: HostPort = ("127.0.0.1", 5062)
    peer: HostPort = ("127.0.0.1", 5074)
    bit_order: Annotated[Literal["auto", "msb", "lsb"], AnyCase] = "auto"


def _mode(format_: Format) -> Mode:
    return Mode.MULTIMEDIA if format_.name == "CLEARMODE" else Mode.SPEECH


class Clearmode(Negotiator[ClearmodeSettings]):
    def names(self, kind: str) -> Sequence[str]:
        return (*self.settings.audio_codecs, "clearmode") if kind == "audio" else ()

    def modes_in(self, offer: Lines) -> tuple[Mode, ...]:
        return tuple(dict.fromkeys(map(_mode, self.known(self.usable(offer, "audio")))))

    def service(self, modes: tuple[Mode, ...], codecs: Codecs) -> Service:
        multimedia = self._multimedia if Mode.MULTIMEDIA in modes else None
        return Service(modes=modes, codecs=tuple(codecs), multimedia=multimedia)

    def offered_lines(self, modes: tuple[Mode, ...], codecs: Codecs) -> list[Media]:
        listed = {Mode.SPEECH: self.speech_to_offer(codecs), Mode.MULTIMEDIA: [formats.CLEARMODE]}
        line = self.line_to_offer("audio", [format_ for mode in modes for format_ in listed[mode]])
        # H.223 is never put on hold: its terminals would lose each other.
        return [
            replace(line, direction=StreamMode.SENDRECV) if modes[0] is Mode.MULTIMEDIA else line
        ]

    def answered_lines(self, offer: Lines, mode: Mode, codecs: Codecs) -> list[Media]:
        """The answer has one mode, or the peer could change to the other with no word."""
        audio = self.usable(offer, "audio")
        assert audio
        if mode is Mode.SPEECH:
            return [self.line_to_answer(audio, self.speech_to_answer(audio, codecs))]
        clear = next(format_ for format_ in self.known(audio) if _mode(format_) is mode)
        return [self.line_to_answer(audio, [formats.ours(clear)], may_hold=False)]

    def mode_of(self, exchange: Exchange) -> Mode | None:
        return next((_mode(theirs) for _, theirs in self.pairs(exchange, "audio")), None)

    def bearer(self, exchange: Exchange, mode: Mode) -> RtpBearer | ClearmodeBearer:
        if mode is Mode.SPEECH:
            return RtpBearer(audio=self.speech(exchange))
        lines = self.both(exchange, "audio")
        assert lines
        stream = self.stream(*lines, self.pairs(exchange, "audio")[0])
        return ClearmodeBearer(**stream, codec=self._multimedia)

    @property
    def _multimedia(self) -> Multimedia:
        return Multimedia(bit_order=self.settings.bit_order)


@dataclass(kw_only=True)
class ClearmodeLeg(DialogLeg):
    negotiator_type = Clearmode


class ClearmodeStack(DialogStack):
    leg_type = ClearmodeLeg

    def __init__(self, settings: ClearmodeSettings, rng: Random) -> None:
        super().__init__(settings, rng)
