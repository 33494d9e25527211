"""Between a call's `Change` and the codecs that a 23.153 5.8 procedure proposes."""

from dataclasses import dataclass, replace

from scudif_gateway.bicc import codecs
from scudif_gateway.bicc.bat import Action, Bat
from scudif_gateway.bicc.codecs import Choice, Codecs, Dummy
from scudif_gateway.bicc.settings import BiccSettings
from scudif_gateway.events import Change, Mode, Origin, Service
from scudif_media.bearers import SpeechCodec


@dataclass(frozen=True)
class Proposal:
    """In a negotiation, `choice` holds the preferred codec and the supported list."""

    action: Action
    choice: Choice

    def to_bat(self, present: Choice) -> Bat:
        """A modification names the list only if it does more to it than replace one entry."""
        implied = Choice.of(self.choice.selected, present.available)
        unaltered = self.choice.selected == present.selected
        listed = self.action is not Action.MODIFY_CODEC or unaltered or self.choice != implied
        available = self.choice.available if listed else None
        return Bat(action=self.action, codec=self.choice.selected, codecs=available)

    def to_change(self, present: Choice) -> Change:
        selected = self.choice.selected
        negotiate = self.action is not Action.MODIFY_CODEC
        new_list = negotiate or self.choice.available != present.available
        return Change(
            mode=self.choice.mode,
            origin=Origin.NETWORK if _is_upgrade(selected, present) else Origin.USER,
            codec=codecs.speech_of(selected) if negotiate or selected != present.selected else None,
            available=self.choice.service if new_list else None,
            negotiate=negotiate,
        )


def propose(
    change: Change, present: Choice, last_speech: SpeechCodec | None, settings: BiccSettings
) -> Proposal | None:
    """What the other leg's change comes to here. None if it cannot be had."""
    if change.negotiate and change.available:
        return _negotiation(change, change.available, settings)
    available = present.available
    if change.available:
        available = codecs.puncture(available, change.available)
    selected = _select(change, present, available, last_speech)
    if selected is not None:
        return Proposal(Action.MODIFY_CODEC, Choice.of(selected, available))
    if change.mode is present.mode:  # a speech codec from beyond the available list
        return _negotiation(change, replace(present.service, negotiated=False), settings)
    return None


def conclude(offer: Choice, outcome: Change) -> Proposal:
    """The answer to the peer's negotiation, given what the other leg made of it (5.8.3)."""
    service = _preferring(outcome, outcome.available or offer.service)
    choice = codecs.answer(offer.ranked, service)
    if choice.mode is offer.mode is Mode.MULTIMEDIA and offer.selected in choice.available:
        choice = Choice(offer.selected, choice.available)
    return Proposal(Action.MODIFY_TO_SELECTED, choice)


def read_modification(data: Bat, present: Choice, within: Codecs) -> Proposal | None:
    """None if it selects what is not on offer. A list can only shrink (5.8.1, 5.8.2)."""
    selected = data.codec or present.selected
    if data.foreign_codec or not codecs.admits(within, selected):
        return None
    listed = within if data.codecs is None else data.codecs
    available = [codec for codec in listed if codecs.admits(within, codec)]
    return Proposal(data.action, Choice.of(selected, available))


def read_negotiation(data: Bat, settings: BiccSettings) -> Proposal | None:
    """If the preferred codec is one that we remove, the next takes its place (5.8.3)."""
    listed = codecs.supported(data.codecs or (), settings)
    if not listed:
        return None
    preferred = data.codec if data.codec and codecs.admits(listed, data.codec) else listed[0]
    return Proposal(data.action, Choice.of(preferred, listed))


def _is_upgrade(selected: codecs.Codec, present: Choice) -> bool:
    return isinstance(selected, Dummy) and selected.network and present.mode is Mode.SPEECH


def _select(
    change: Change, present: Choice, available: Codecs, last_speech: SpeechCodec | None
) -> codecs.Codec | None:
    if change.mode is Mode.MULTIMEDIA:
        if present.mode is Mode.MULTIMEDIA:
            return present.selected
        return codecs.dummy_in(available, network=change.origin is Origin.NETWORK)  # 23.172 4.3.5
    name = codecs.name_of(present.selected)
    speech = codecs.in_mode(available, Mode.SPEECH)
    same_type_first = tuple(sorted(speech, key=lambda codec: codecs.name_of(codec) != name))
    if change.codec:
        found = codecs.select(same_type_first, change.codec, change.available)
        if found or present.mode is Mode.SPEECH:
            return found
    elif present.mode is Mode.SPEECH:
        return present.selected  # 5.8.2: which is never punctured
    found = codecs.select(speech, last_speech, None) if last_speech else None
    return found or next(iter(speech), None)


def _negotiation(change: Change, service: Service, settings: BiccSettings) -> Proposal | None:
    listed = codecs.offer(_preferring(change, service), settings)
    if not listed or codecs.mode_of(listed[0]) is not change.mode:
        return None
    upgrade = change.mode is Mode.MULTIMEDIA and change.origin is Origin.NETWORK
    preferred = codecs.dummy_in(listed, network=True) if upgrade else listed[0]
    return Proposal(Action.MID_CALL_NEGOTIATION, Choice(preferred, listed)) if preferred else None


def _preferring(change: Change, service: Service) -> Service:
    """The service, with the change's mode and codec first."""
    speech = (change.codec, *service.codecs) if change.codec else service.codecs
    modes = tuple(dict.fromkeys((change.mode, *service.modes)))
    return replace(service, modes=modes, codecs=tuple(dict.fromkeys(speech)))
