"""The network's part in agreeing on bearer capabilities (24.008 5.3.6.2; 29.007 9.2, 9.4, 10.4)."""

from collections.abc import Sequence

from scudif_gateway.causes import Cause, describe
from scudif_gateway.cc import capability
from scudif_gateway.cc.capability import SPEECH, Capability, Repeat, may_pair
from scudif_gateway.cc.messages import Message
from scudif_gateway.events import Mode, Service, Setup
from scudif_gateway.iu.settings import IuSettings, Subscriber
from scudif_media.bearers import Amr, SpeechCodec


class Incompatible(Exception):
    """No capability can be agreed on, and the call is to be cleared."""

    def __init__(self, cause: Cause) -> None:
        super().__init__(describe(cause))
        self.cause = cause


def accept(message: Message, subscriber: Subscriber, settings: IuSettings) -> list[Capability]:
    """What we accept of the capabilities that a handset asks for, in the handset's order."""
    return _without_bad_pair(_servable(_asked_for(message), subscriber, settings))


def offer(setup: Setup, subscriber: Subscriber, settings: IuSettings) -> list[Capability]:
    """What the called handset is to be offered, the preferred service first."""
    service = setup.service
    modes = service.modes
    for number, its_modes in subscriber.service_numbers.items():
        if number.lstrip("+") == setup.called.lstrip("+"):
            modes = tuple(mode for mode in its_modes if mode in service.modes)
    if not modes:
        raise Incompatible(Cause.INCOMPATIBLE_DESTINATION)
    rate = subscriber.multimedia_rate or settings.multimedia_rate
    if service.multimedia:
        rate = service.multimedia.channel_rate or service.multimedia.rate
    if rate not in capability.SETUP_RATES:
        raise Incompatible(Cause.BEARER_NOT_IMPLEMENTED)
    multimedia = capability.multimedia(rate, bytes.fromhex(settings.octets_6ab))
    wanted = [SPEECH if mode is Mode.SPEECH else multimedia for mode in modes]
    offered = _servable(wanted, subscriber, settings)
    return offered if len(offered) == 2 and may_pair(*offered) else offered[:1]


def leaves_choice_to_handset(setup: Setup, subscriber: Subscriber) -> bool:
    """Single numbering is for callers who give no bearer of their own (29.007 9.2.2.2)."""
    return (
        subscriber.single_numbering
        and setup.service.multimedia is None
        and setup.called.lstrip("+") == subscriber.number.lstrip("+")
    )


def confirm(
    message: Message,
    offered: Sequence[Capability],
    caller: Service,
    subscriber: Subscriber,
    settings: IuSettings,
) -> list[Capability]:
    """What a CALL CONFIRMED leaves of our offer, which is empty under single numbering."""
    confirmed = _asked_for(message)
    if not confirmed and list(offered) == [SPEECH]:
        return [SPEECH]
    # 29.007 9.2.2.1: in Iu mode, a user rate that is not echoed releases the call.
    if offered and any(each.mode is Mode.MULTIMEDIA and not each.rate for each in confirmed):
        raise Incompatible(Cause.INCOMPATIBLE_DESTINATION)
    # 29.007 10: a transparent bearer that goes on to another network cannot take a new rate.
    services = [each.service for each in offered]
    if caller.multimedia and any(each.rate and each.service not in services for each in confirmed):
        raise Incompatible(Cause.INCOMPATIBLE_DESTINATION)
    possible = capability.modes_of(offered) or caller.modes
    wanted = [each for each in confirmed if each.mode in possible or each.mode is None]
    if not wanted:
        raise Incompatible(Cause.INCOMPATIBLE_DESTINATION)
    return _without_bad_pair(_servable(wanted, subscriber, settings))


def speech_codec(theirs: Sequence[SpeechCodec], settings: IuSettings) -> Amr | None:
    """The mode set that needs no transcoder towards a party with these codecs, if there is one."""
    for codec in theirs:
        if isinstance(codec, Amr) and (modes := set(codec.modes) & set(settings.amr_modes)):
            return Amr(tuple(sorted(modes)))
    return None


def _asked_for(message: Message) -> list[Capability]:
    capabilities = capability.read_capabilities(message)
    if len(capabilities) == 2:
        repeat = capability.read_repeat(message)
        if repeat not in list(Repeat):
            raise Incompatible(Cause.CONDITIONAL_IE_ERROR)
        if repeat == Repeat.ALTERNATE:
            raise Incompatible(Cause.BEARER_NOT_IMPLEMENTED)
    return capabilities


def _servable(
    wanted: Sequence[Capability], subscriber: Subscriber, settings: IuSettings
) -> list[Capability]:
    """Those that can be served. If none can, the preferred one gives the cause."""
    obstacles = [_obstacle(each, subscriber, settings) for each in wanted]
    if obstacles[0] and all(obstacles):
        raise Incompatible(obstacles[0])
    return [each for each, obstacle in zip(wanted, obstacles, strict=True) if not obstacle]


def _obstacle(wanted: Capability, subscriber: Subscriber, settings: IuSettings) -> Cause | None:
    multimedia = wanted.mode is Mode.MULTIMEDIA
    if wanted.mode is None or (multimedia and wanted.rate not in capability.SETUP_RATES):
        return Cause.BEARER_NOT_IMPLEMENTED
    if wanted.mode not in subscriber.services:
        return Cause.BEARER_NOT_AUTHORIZED
    if not multimedia or wanted.rate in settings.multimedia_rates:
        return None
    if wanted.rate == 64000 and 56000 in settings.multimedia_rates:
        return Cause.ONLY_RESTRICTED_DIGITAL
    return Cause.BEARER_NOT_AVAILABLE


def _without_bad_pair(accepted: list[Capability]) -> list[Capability]:
    if len(accepted) < 2 or may_pair(*accepted):
        return accepted
    # 29.007 10.4.1.1: at 32 kbit/s multimedia stays, whichever came first.
    return [each for each in accepted if each.rate == 32000][:1] or accepted[:1]
