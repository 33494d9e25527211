"""Codec lists: how they are built, punctured and chosen from (23.153 5.2, 23.172 4.3)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from scudif_gateway.bicc.settings import BiccSettings, CodecName
from scudif_gateway.events import AmrType, Mode, Service
from scudif_media.bearers import G711, Amr, Multimedia, SpeechCodec


@dataclass(frozen=True)
class Dummy:
    """3G-324.M, or 3G-324.M2 for a change that the network initiates (23.172 4.3.1)."""

    network: bool = False
    rate: int = 64000
    kind: Literal["dummy"] = "dummy"


Codec = AmrType | G711 | Dummy
Codecs = tuple[Codec, ...]


def name_of(codec: Codec) -> CodecName:
    match codec:
        case AmrType():
            return "amr2" if codec.amr2 else "amr"
        case G711():
            return codec.law
        case Dummy():
            return "3g-324.m2" if codec.network else "3g-324.m"


def mode_of(codec: Codec) -> Mode:
    return Mode.MULTIMEDIA if isinstance(codec, Dummy) else Mode.SPEECH


def speech_of(codec: Codec) -> SpeechCodec | None:
    if isinstance(codec, Dummy):
        return None
    return Amr(codec.active) if isinstance(codec, AmrType) else codec


def media_of(codec: Codec) -> SpeechCodec | Multimedia:
    """What the media gateway is told, which is the same for both dummy codecs (4.3.1)."""
    if isinstance(codec, Dummy):
        return Multimedia(rate=codec.rate)
    return Amr(codec.active) if isinstance(codec, AmrType) else codec


def in_mode(codecs: Iterable[Codec], mode: Mode) -> Codecs:
    return tuple(codec for codec in codecs if mode_of(codec) is mode)


def dummy_in(codecs: Iterable[Codec], *, network: bool = False) -> Dummy | None:
    return next((c for c in codecs if isinstance(c, Dummy) and c.network == network), None)


def covers(entry: Codec, codec: Codec) -> bool:
    """Whether `codec` is the entry itself, or that with fewer modes or another active set."""
    if isinstance(entry, AmrType) and isinstance(codec, AmrType):
        return entry.amr2 == codec.amr2 and set(codec.supported) <= set(entry.supported)
    return entry == codec


def admits(codecs: Iterable[Codec], codec: Codec) -> bool:
    return any(covers(entry, codec) for entry in codecs)


def supported(codecs: Iterable[Codec], settings: BiccSettings) -> Codecs:
    """A node on the user plane removes what it does not support (4.3.2)."""
    kept = tuple(dict.fromkeys(codec for codec in codecs if name_of(codec) in settings.codecs))
    return kept if dummy_in(kept) else in_mode(kept, Mode.SPEECH)


@dataclass(frozen=True)
class Choice:
    """The selected codec and the available list, which holds it."""

    selected: Codec
    available: Codecs

    @classmethod
    def of(cls, selected: Codec, codecs: Sequence[Codec]) -> "Choice":
        """Puts the selected codec in the place of the entry that it was made from."""
        if selected in codecs:
            return cls(selected, tuple(codecs))
        for index, entry in enumerate(codecs):
            if name_of(entry) == name_of(selected):
                return cls(selected, (*codecs[:index], selected, *codecs[index + 1 :]))
        return cls(selected, (selected, *codecs))

    @property
    def mode(self) -> Mode:
        return mode_of(self.selected)

    @property
    def ranked(self) -> Codecs:
        return tuple(dict.fromkeys((self.selected, *self.available)))

    @property
    def service(self) -> Service:
        """4.3.3.2: multimedia is preferred only if its codec comes first."""
        ranked, dummy = self.ranked, dummy_in(self.available)
        return Service(
            modes=tuple(dict.fromkeys(map(mode_of, ranked))),
            codecs=tuple(dict.fromkeys(filter(None, map(speech_of, ranked)))),
            multimedia=Multimedia(rate=dummy.rate) if dummy else None,
            network_upgrade=dummy_in(ranked, network=True) is not None,
            negotiated=True,
            amr_types=tuple(codec for codec in ranked if isinstance(codec, AmrType)),
        )


def offer(service: Service, settings: BiccSettings) -> Codecs:
    """The supported codec list for the other leg's service (4.3.2)."""
    speech = _entries(service.codecs, service) if Mode.SPEECH in service.modes else ()
    speech = supported(speech, settings)
    if Mode.SPEECH in service.modes and not (service.negotiated and speech):
        # After those that need no transcoder come those that do (29.163 annex B).
        named = {name_of(codec) for codec in speech}
        rest = supported(_entries((Amr(), G711("alaw"), G711("ulaw")), service), settings)
        speech += tuple(codec for codec in rest if name_of(codec) not in named)
    rate = 32000 if service.multimedia and service.multimedia.rate == 32000 else 64000
    dummies = supported(_dummies((Dummy(False, rate), Dummy(True, rate)), service), settings)
    return _arrange(_fill(speech, settings.max_codecs - len(dummies)), dummies, service.modes[0])


def answer(offered: Codecs, service: Service) -> Choice:
    """The terminating node's choice, given what the other leg answered with (4.3.3.2)."""
    speech, dummies = in_mode(offered, Mode.SPEECH), _dummies(offered, service)
    if dummies and Mode.SPEECH not in service.modes:
        speech = ()
    if not speech:
        dummy = dummy_in(offered)
        assert dummy, "a supported list holds speech or 3G-324.M"
        return Choice(dummy, (dummy,))
    fitting = (select(speech, wanted, service) for wanted in service.codecs)
    preferred = next(filter(None, fitting), speech[0])
    if service.negotiated:
        speech = in_mode(puncture(speech, service), Mode.SPEECH) or speech
    available = _arrange(Choice.of(preferred, speech).ranked, dummies, service.modes[0])
    return Choice(available[0], available)


def select(codecs: Codecs, wanted: SpeechCodec, service: Service | None) -> Codec | None:
    """What can be selected from a list so that `wanted` needs no transcoder."""
    if isinstance(wanted, G711):
        return wanted if wanted in codecs else None
    for known in service.amr_types if service else ():
        if known.active == wanted.modes and admits(codecs, known):
            return known
    fitting = (_fit(codec, wanted.modes) for codec in codecs if isinstance(codec, AmrType))
    return next(filter(None, fitting), None)


def puncture(codecs: Codecs, service: Service) -> Codecs:
    """Removes the codec types and modes that a service lacks (23.153 5.8.2)."""
    allowed = _dummies(codecs, service)
    if Mode.SPEECH in service.modes:
        allowed += _entries(service.codecs, service) or in_mode(codecs, Mode.SPEECH)
    return tuple(dict.fromkeys(filter(None, (_narrow(codec, allowed) for codec in codecs))))


def _entries(speech: Iterable[SpeechCodec], service: Service) -> Codecs:
    entries: list[Codec] = []
    for codec in speech:
        if isinstance(codec, G711):
            entries.append(codec)
        elif known := [each for each in service.amr_types if each.active == codec.modes]:
            entries += known
        else:
            entries += (
                AmrType(active=codec.modes, supported=codec.modes, amr2=amr2)
                for amr2 in (True, False)
            )
    return tuple(entries)


def _dummies(codecs: Codecs, service: Service) -> Codecs:
    """Those of the list that a service can use, with 3G-324.M first."""
    if Mode.MULTIMEDIA not in service.modes:
        return ()
    upgrades = service.network_upgrade and Mode.SPEECH in service.modes
    found = dummy_in(codecs), dummy_in(codecs, network=True) if upgrades else None
    return tuple(filter(None, found))


def _arrange(speech: Codecs, dummies: Codecs, preferred: Mode) -> Codecs:
    return dummies + speech if preferred is Mode.MULTIMEDIA else speech + dummies


def _fill(speech: Codecs, room: int) -> Codecs:
    """A full list loses the optional codecs of least preference; G.711 is not optional."""
    mandatory = [codec for codec in speech if isinstance(codec, G711)][:1]
    optional = [codec for codec in speech if codec not in mandatory][: room - len(mandatory)]
    return tuple(codec for codec in speech if codec in mandatory + optional)


def _common(modes: tuple[int, ...], others: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(mode for mode in modes if mode in others)


def _fit(entry: AmrType, modes: tuple[int, ...]) -> AmrType | None:
    common = _common(entry.supported, modes)
    if entry.optimisable and 0 < len(common) <= entry.max_modes:
        return replace(entry, active=common)
    if set(entry.active) <= set(modes):
        return entry
    if entry.optimisable and common:
        return replace(entry, active=common[: entry.max_modes])
    return None


def _narrow(entry: Codec, allowed: Codecs) -> Codec | None:
    if entry in allowed:
        return entry
    for other in allowed:
        if not (isinstance(entry, AmrType) and isinstance(other, AmrType)):
            continue
        if entry.amr2 == other.amr2 and (modes := _common(entry.supported, other.supported)):
            active = _common(other.active, modes) or modes
            return replace(entry, active=active[: entry.max_modes], supported=modes)
    return None
