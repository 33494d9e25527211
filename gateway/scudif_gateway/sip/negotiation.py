"""Offer and answer (RFC 3264): which m-lines to send, and what bearer two descriptions make.

A `Negotiator` keeps the rules that hold for every kind of leg. Its subclasses say how a mode looks
in SDP: as a video line for a phone, as a payload format for CLEARMODE.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, filterfalse
from typing import Any, Generic, TypeVar
from zlib import crc32

from scudif_gateway.events import Mode, Service
from scudif_gateway.sip import formats, preconditions, sdes, sdp
from scudif_gateway.sip.sdp import Crypto, Description, Format, Lines, Media
from scudif_gateway.sip.settings import AgentSettings
from scudif_media.bearers import (
    G711,
    AudioStream,
    ClearmodeBearer,
    RtpBearer,
    SpeechCodec,
    StreamMode,
)
from scudif_media.control import Ports

S = TypeVar("S", bound=AgentSettings)

Codecs = Sequence[SpeechCodec]
Pair = tuple[Format, Format]
"""One format, as we stated it and as the peer did."""

MAX_PTIME = 240
_PLAIN, _SECURE = ("RTP/AVP", "RTP/AVPF"), ("RTP/SAVP", "RTP/SAVPF")
_DIRECTIONS = {(mode.sends, mode.receives): mode for mode in StreamMode}


@dataclass(frozen=True)
class Exchange:
    """An offer and its answer."""

    local: Lines = ()
    remote: Description = field(default_factory=Description)
    we_offered: bool = False


@dataclass(kw_only=True)
class Session:
    """What the exchanges so far have left."""

    id: int = 0
    version: int = 0
    last_sent: int = 0
    """A checksum of the last description that we sent, agreed or not."""
    agreed: Exchange = field(default_factory=Exchange)
    mode: Mode = Mode.SPEECH
    """The mode of `agreed`. The leg differs while it discards a peer's video."""
    holding: bool = False
    """Our side of the call is on hold."""
    numbers: dict[str, dict[int, str]] = field(default_factory=dict)
    """For each kind of media, what its payload types have stood for (RFC 3264 8.3.2)."""
    keys: dict[str, str] = field(default_factory=dict, repr=False)
    """Our SRTP key for each kind of media."""


class Negotiator(ABC, Generic[S]):
    def __init__(self, session: Session, settings: S, ports: Ports, mode: Mode | None) -> None:
        self.session = session
        self.settings = settings
        self.ports = ports
        self.mode = mode
        """The leg's present mode, once it has one."""

    @abstractmethod
    def modes_in(self, offer: Lines) -> tuple[Mode, ...]:
        """The modes that an offer can be answered in, the one that it asks for first."""

    @abstractmethod
    def service(self, modes: tuple[Mode, ...], codecs: Codecs) -> Service:
        """What a peer has agreed to, by naming these modes at set-up."""

    @abstractmethod
    def offered_lines(self, modes: tuple[Mode, ...], codecs: Codecs) -> list[Media]: ...

    @abstractmethod
    def answered_lines(self, offer: Lines, mode: Mode, codecs: Codecs) -> list[Media]: ...

    @abstractmethod
    def mode_of(self, exchange: Exchange) -> Mode | None:
        """None if the exchange makes no call."""

    @abstractmethod
    def bearer(self, exchange: Exchange, mode: Mode) -> RtpBearer | ClearmodeBearer: ...

    # Whole descriptions.

    def offer(self, modes: tuple[Mode, ...], codecs: Codecs) -> Lines:
        """Every m-line keeps its place, and one that was refused is used again (RFC 3264 8)."""
        before = self.session.agreed.local
        lines = [media.refused() for media in before]
        for new in self.offered_lines(modes, codecs):
            slots = [i for i, old in enumerate(before) if old.kind == new.kind]
            live = [i for i in slots if before[i].port]
            slot = next(iter(live + slots), len(lines))
            lines[slot : slot + 1] = [new]
        return tuple(lines)

    def answer(self, offer: Lines, mode: Mode, codecs: Codecs) -> Lines:
        for media in offer:
            if media.kind in ("audio", "video"):
                self._reserve_numbers(media.kind, media.formats)
        taken = {media.kind: media for media in self.answered_lines(offer, mode, codecs)}
        return tuple(
            taken[media.kind]
            if media.kind in taken and media is self.usable(offer, media.kind)
            else media.refused()
            for media in offer
        )

    def write(self, lines: Lines) -> bytes:
        """The version rises when the description changes (RFC 3264 8)."""
        checksum = crc32(sdp.write(lines, self.ports.host, 0, 0))
        self.session.version += checksum != self.session.last_sent
        self.session.last_sent = checksum
        return sdp.write(lines, self.ports.host, self.session.id, self.session.version)

    # Reading m-lines.

    def names(self, kind: str) -> Sequence[str]:
        """The formats that this kind of media may have, in order of preference."""
        return self.settings.audio_codecs if kind == "audio" else ()

    def known(self, media: Media | None) -> list[Format]:
        """The formats of a line that we may use, in the line's order."""
        if media is None:
            return []
        names = self.names(media.kind)
        return [format_ for format_ in media.formats if formats.name_of(format_) in names]

    def usable(self, lines: Lines, kind: str) -> Media | None:
        """The first live line of a kind that we can take. Any others are refused."""
        for media in lines:
            if media.kind == kind and self._secure_enough(media):
                names = self.names(kind)
                for format_ in media.formats:
                    if formats.name_of(format_) in names:
                        return media
        return None

    def speech_codecs(self, lines: Lines) -> tuple[SpeechCodec, ...]:
        codecs = map(formats.speech_codec, self.known(self.usable(lines, "audio")))
        return tuple(dict.fromkeys(codec for codec in codecs if codec))

    def _secure_enough(self, media: Media) -> bool:
        if media.protocol in _SECURE:
            return self.settings.srtp != "off" and sdes.usable(media) is not None
        return media.protocol in _PLAIN and self.settings.srtp != "required"

    def _present(self, kind: str) -> Format | None:
        """The format in use, as the peer stated it."""
        pairs = self.pairs(self.session.agreed, kind)
        return pairs[0][1] if pairs else None

    def preferred(self, candidates: Sequence[Format], kind: str) -> list[Format]:
        """In the settings' order, after the format that is in use."""
        present = self._present(kind)
        order = [present and formats.name_of(present), *self.names(kind)]
        return sorted(candidates, key=lambda format_: order.index(formats.name_of(format_)))

    # Writing m-lines.

    def speech_to_offer(self, codecs: Codecs) -> list[Format]:
        candidates = [formats.FORMATS[name] for name in self.settings.audio_codecs]
        ranked = formats.ranked(self.preferred(candidates, "audio"), codecs)
        noise = [formats.COMFORT_NOISE] if any(f.name.startswith("PCM") for f in ranked) else []
        return [*(formats.ours(format_, codecs) for format_ in ranked), formats.EVENTS, *noise]

    def speech_to_answer(self, offered: Media, codecs: Codecs) -> list[Format]:
        candidates = [format_ for format_ in self.known(offered) if formats.speech_codec(format_)]
        chosen = formats.ranked(self.preferred(candidates, "audio"), codecs)[0]
        extras = ["telephone-event", *(["cn"] if chosen.name != "AMR" else [])]
        found = (_find(offered, name) for name in extras)
        return [formats.ours(format_, codecs) for format_ in (chosen, *found) if format_]

    def line_to_offer(self, kind: str, offered: list[Format]) -> Media:
        own = self.usable(self.session.agreed.local, kind)
        audio = self.usable(self.session.agreed.local, "audio")
        # The first exchange settles whether the call has SRTP. A stream added later follows it.
        settled = self.both(self.session.agreed, "audio")
        secure = bool(sdes.agreed(*settled)) if settled else self.settings.srtp != "off"
        first = "RTP/SAVP" if self.settings.srtp == "required" else "RTP/AVP"
        suites = sdes.SUITES if secure else ()
        crypto = tuple(Crypto(i, suite, self._key(kind)) for i, suite in enumerate(suites, 1))
        theirs = self.usable(self.session.agreed.remote.lines, kind)
        if theirs and preconditions.used(theirs):
            attributes = preconditions.attributes(theirs)
        else:
            wanted = self.settings.preconditions and not self.session.agreed.local
            attributes = preconditions.attributes(None) if wanted else ()
        return self._line(
            kind,
            [self._numbered(kind, format_) for format_ in offered],
            protocol=own.protocol if own else audio.protocol if audio else first,
            direction=StreamMode.SENDONLY if self.session.holding else StreamMode.SENDRECV,
            crypto=crypto,
            attributes=attributes,
        )

    def line_to_answer(self, offered: Media, chosen: list[Format], may_hold: bool = True) -> Media:
        theirs = sdes.usable(offered) if self.settings.srtp != "off" else None
        receives = offered.direction.sends and not (self.session.holding and may_hold)
        return self._line(
            offered.kind,
            chosen,
            protocol=offered.protocol,
            direction=_DIRECTIONS[offered.direction.receives, receives],
            crypto=(replace(theirs, key=self._key(offered.kind)),) if theirs else (),
            attributes=preconditions.attributes(offered) if preconditions.used(offered) else (),
        )

    def _line(self, kind: str, chosen: list[Format], **rest: Any) -> Media:
        listed = " ".join([str(format_.number) for format_ in chosen])
        port = self.ports.video
        if kind == "audio":
            port, rest["ptime"], rest["maxptime"] = self.ports.audio, 20, MAX_PTIME
        return Media(kind=kind, listed=listed, formats=tuple(chosen), port=port, **rest)

    def _key(self, kind: str) -> str:
        return self.session.keys.setdefault(kind, sdes.new_key())

    def _reserve_numbers(self, kind: str, stated: Sequence[Format]) -> None:
        numbers = self.session.numbers.setdefault(kind, {})
        numbers.update({format_.number: formats.name_of(format_) or "" for format_ in stated})

    def _numbered(self, kind: str, format_: Format) -> Format:
        if format_.number != formats.DYNAMIC:
            return format_
        name, numbers = formats.name_of(format_) or "", self.session.numbers.setdefault(kind, {})
        own = [number for number, meaning in numbers.items() if meaning == name]
        number = own[0] if own else self._free_number()
        numbers[number] = name
        return Format.of(number, format_.encoding, format_.fmtp)

    def _free_number(self) -> int:
        """Peers that keep one table for the whole session are confused by a number used twice."""
        taken = set(chain.from_iterable(self.session.numbers.values()))
        return next(filterfalse(taken.__contains__, chain(range(96, 128), range(35, 64))), 127)

    # What an exchange agrees on.

    def both(self, exchange: Exchange, kind: str) -> tuple[Media, Media] | None:
        """Our line of a kind and the peer's, if both are live. Peers leave lines out."""
        own, theirs = self.usable(exchange.local, kind), self.usable(exchange.remote.lines, kind)
        if own is None or theirs is None:
            return None
        if own.protocol in _SECURE and not sdes.agreed(own, theirs):
            return None
        return own, theirs

    def pairs(self, exchange: Exchange, kind: str) -> list[Pair]:
        """The formats that both lines have, in the peer's order."""
        lines = self.both(exchange, kind)
        if lines is None:
            return []
        own, pairs = lines[0], []
        for theirs in self.known(lines[1]):
            same = [f for f in own.formats if (f.number, f.name) == (theirs.number, theirs.name)]
            # An answer may renumber (RFC 3264 6.1), and its word on AMR's packing is the last.
            named = _find(own, formats.name_of(theirs)) if exchange.we_offered else None
            ours = named if exchange.we_offered and not (same and named) else next(iter(same), None)
            if ours and (theirs.name != "AMR" or _codec((ours, theirs))):
                pairs.append((ours, theirs))
        return pairs

    def stream(self, own: Media, theirs: Media, pair: Pair) -> dict[str, Any]:
        """The fields that every kind of `Stream` has."""
        sends = own.direction.sends and theirs.direction.receives
        receives = own.direction.receives and theirs.direction.sends
        return {
            "remote": (theirs.host, theirs.port) if theirs.host else None,
            "remote_rtcp": theirs.rtcp if theirs.rtcp != (theirs.host, theirs.port + 1) else None,
            "payload_type": pair[1].number,
            "receive_payload_type": pair[0].number if pair[0].number != pair[1].number else None,
            "stream_mode": _DIRECTIONS[sends, receives],
            "srtp": sdes.agreed(own, theirs),
            "symmetric": self.settings.symmetric_rtp,
        }

    def speech(self, exchange: Exchange) -> AudioStream:
        lines = self.both(exchange, "audio")
        assert lines
        own, theirs = lines
        pair, codec = next((p, c) for p in self.pairs(exchange, "audio") if (c := _codec(p)))
        events = _find(own, "telephone-event") and _find(theirs, "telephone-event")
        step = 10 if isinstance(codec, G711) else 20
        ptime = min(theirs.ptime or 20, theirs.maxptime or MAX_PTIME, MAX_PTIME)
        return AudioStream(
            **self.stream(own, theirs, pair),
            codec=codec,
            octet_aligned=formats.name_of(pair[1]) == "amr-octet-aligned",
            ptime=max(step, ptime - ptime % step),
            dtmf_payload_type=events.number if events else None,
            comfort_noise=isinstance(codec, G711) and all(_find(line, "cn") for line in lines),
        )


def _find(media: Media, name: str | None) -> Format | None:
    return next((format_ for format_ in media.formats if formats.name_of(format_) == name), None)


def _codec(pair: Pair) -> SpeechCodec | None:
    return formats.shared(formats.speech_codec(pair[0]), formats.speech_codec(pair[1]))
