"""The steps that change an answered call. Each awaits the outcome, whatever that is."""

from scudif_gateway.call import Refused
from scudif_gateway.causes import Cause
from scudif_gateway.events import Change, ChangeFailed, Digit, Mode, Origin
from scudif_gateway.sip import formats, info
from scudif_lab.bench import calls, judge
from scudif_lab.bench.results import Stop, Verdict
from scudif_lab.bench.transcript import Transaction
from scudif_lab.bench.trial import RESPONSE_TIME, Trial
from scudif_lab.handset.leg import HandsetLeg
from scudif_media.bearers import ALL_AMR_MODES, Amr, SpeechCodec

NEVER = 3600.0
"""How long a 3G party that ignores a request thinks it over."""
_TIMERS = 40.0
"""Longer than any timer that ends an unanswered change on a CS leg."""
_KEY_TIME = 0.5


async def change(trial: Trial, party: str, mode: Mode) -> None:
    if party == "endpoint":
        await _endpoint_asks(trial, mode)
        await trial.settle(_TIMERS)
        if trial.user.asked:  # a timer has answered for the person
            trial.user.asked = trial.user.due = None
            trial.user.act(ChangeFailed(Cause.RECOVERY_ON_TIMER_EXPIRY))
        return
    if trial.user.mode is mode:
        return
    if party == "3g":
        trial.user.switch(mode)
    elif party == "network":
        await _network_asks(trial, mode)
    else:
        try:
            assert trial.call
            trial.stage.gateway.switch(trial.call.id, mode, trial.now)
        except Refused as refusal:
            trial.fails("the gateway to take the operator's order", str(refusal))
    await trial.settle(_TIMERS if party == "operator" else None)


async def _network_asks(trial: Trial, mode: Mode) -> None:
    """On Iu the RNC asks. Behind the other legs, a network's change looks much like a user's."""
    party, changes = trial.stage.party, _changes(trial)
    leg = party.wire_leg(trial.user)
    if isinstance(leg, HandsetLeg):
        (leg.lose_coverage if mode is Mode.SPEECH else leg.regain_coverage)(trial.now)
        party.settle("wire", [leg], trial.now)
    else:
        trial.user.switch(Change(mode=mode, origin=Origin.NETWORK))
    await trial.wait(lambda: _changes(trial) > changes, _TIMERS)


def _changes(trial: Trial) -> int:
    return sum(event["event"] == "change" for event in trial.stage.events)


async def _endpoint_offers(trial: Trial, action: str, argument: str = "") -> Transaction:
    transcript, mark = trial.transcript, trial.mark
    await trial.steer(action, argument, lambda: transcript.offers(mark, sent=False), "a new offer")
    return transcript.offers(mark, sent=False)[0]


async def _endpoint_asks(trial: Trial, mode: Mode) -> None:
    adds = mode is Mode.MULTIMEDIA
    offer = (await _endpoint_offers(trial, "add-video" if adds else "remove-video")).request
    trial.check(
        offer.has_video == adds,
        f"an offer {'with' if adds else 'without'} video",
        f"the endpoint sent {offer}",
        "RFC 3264 8.1" if adds else "RFC 3264 8.2",
    )


async def _hold_back_3g_request(trial: Trial) -> Transaction:
    """Returns the re-INVITE that the 3G party's request for video leads to."""
    transcript, mark = trial.transcript, trial.mark
    trial.user.switch(Mode.MULTIMEDIA)
    if not await trial.wait(lambda: transcript.offers(mark, sent=True), RESPONSE_TIME):
        trial.fails("the gateway to offer video", "the call was not in speech with both modes")
    return transcript.offers(mark, sent=True)[0]


async def glare(trial: Trial) -> None:
    """The endpoint's offer is held back until the gateway's has reached it, so that they cross."""
    trial.stage.hold_back()
    await _endpoint_asks(trial, Mode.MULTIMEDIA)
    theirs = trial.transcript.offers(sent=False)[-1]
    ours = await _hold_back_3g_request(trial)
    await trial.wait(lambda: ours.final, RESPONSE_TIME)
    trial.stage.let_through()
    trial.check(
        ours.status == 491,
        f"491 for a re-INVITE that crosses the endpoint's own {theirs.method}",
        f"{ours.final or 'no final response'} came",
        "RFC 3261 14.2",
    )
    await trial.settle()


async def hang_up_during(trial: Trial, party: str, asker: str) -> None:
    if asker == "3g":
        trial.stage.hold_back()
        await _hold_back_3g_request(trial)
    else:
        trial.user.habits.decides_after = NEVER
        await _endpoint_asks(trial, Mode.MULTIMEDIA)
        await trial.wait(lambda: trial.user.asked, RESPONSE_TIME)
    await calls.hang_up(trial, party)
    trial.stage.let_through()
    await calls.await_end(trial)


# Codecs.


def _speech_codec(name: str) -> SpeechCodec:
    codec = formats.speech_codec(formats.FORMATS[name])
    assert codec
    return codec


async def endpoint_codec(trial: Trial, name: str) -> None:
    await _endpoint_offers(trial, "codec", name)
    await trial.settle()
    await _judge_codec(trial, name, _speech_codec(name))


async def network_codec(trial: Trial, name: str, modes: tuple[int, ...] = ()) -> None:
    """Only an MSC on BICC negotiates codecs. On the other legs the gateway makes the change."""
    codec, mark = Amr(modes) if modes else _speech_codec(name), trial.mark
    wish = Change(mode=Mode.SPEECH, codec=codec)
    if trial.user.mode is not Mode.SPEECH:
        trial.fails("a call in speech, whose codec could be changed", "it is in multimedia")
    if trial.stage.cs == "bicc":
        trial.user.switch(wish)
    else:
        assert trial.call
        leg = trial.call.legs[trial.call.stacks.index("sip")]
        leg.request_change(wish, trial.now)
        trial.stage.gateway.settle("sip", [leg], trial.now)
    await trial.settle()
    for offer in trial.transcript.offers(mark, sent=True)[-1:]:
        answered = offer.answer and offer.answer.line("audio")
        taken = [formats.speech_codec(format_) for format_ in answered.formats] if answered else []
        first = next(filter(None, taken), None)
        if judge.is_lawful_refusal(offer) or (answered and not formats.shared(first, codec)):
            await judge.expect(trial, "speech")
            how = "another codec first" if answered else offer.final
            raise Stop(Verdict.DECLINED, f"the endpoint declined {name}, with {how}; sound went on")
        came = f"{offer.final} came"
        trial.check(offer.successful, "the offer to be taken or declined", came, "RFC 3261 14.2")
    await _judge_codec(trial, name, codec)


async def _judge_codec(trial: Trial, name: str, codec: SpeechCodec) -> None:
    flow, start = trial.stage.wiretap.inward, trial.now
    modes = codec.modes if isinstance(codec, Amr) else ()

    def latest() -> set[tuple[str, int | None]]:
        return {(s.codec, s.mode) for s in flow.since(trial.now - judge.SOUND) if s.codec}

    def changed() -> bool:
        fitting = [codec == name and mode in (None, *modes) for codec, mode in latest()]
        return trial.now > start + judge.SOUND and bool(fitting) and all(fitting)

    done = await trial.wait(changed, judge.STOP_TIME)
    kinds = sorted(codec if mode is None else f"{codec} mode {mode}" for codec, mode in latest())
    wanted, clause = name, "RFC 3264 8.3.2"
    if modes not in ((), ALL_AMR_MODES):
        wanted, clause = f"{name} in modes {','.join(map(str, modes))}", "RFC 4867 8.1"
    came = f"{' and '.join(kinds) or 'no sound'} came"
    trial.check(done, f"the endpoint to send {wanted}", came, clause)


# Hold and DTMF.


async def hold(trial: Trial, party: str, held: bool) -> None:
    transcript, mark = trial.transcript, trial.mark
    if party == "endpoint":
        offer = await _endpoint_offers(trial, "hold" if held else "resume")
    else:
        trial.user.put_on_hold(held)
        if not await trial.wait(lambda: transcript.offers(mark, sent=True), RESPONSE_TIME):
            trial.fails("the gateway to pass the 3G party's wish on", "it sent no offer")
    await trial.settle()
    offer = transcript.offers(mark, sent=party == "3g")[-1]
    audio = offer.request.line("audio")
    trial.check(
        offer.successful and audio and audio.direction.receives != held,
        f"the call to be {'held' if held else 'resumed'}",
        f"{offer.request} got {offer.final}",
        "RFC 3264 8.4",
    )
    trial.sound_since = None
    if held and party == "3g":
        await judge.judge_stop(trial, "audio", trial.now, "RFC 3264 6.1, 8.4")


async def press(trial: Trial, party: str, keys: str) -> None:
    within = RESPONSE_TIME / 2 + _KEY_TIME * len(keys)
    if party == "endpoint":
        await _take_digits(trial, keys, within)
    else:
        await _send_digits(trial, keys, within)
    trial.sound_since = None  # a key takes the place of sound


async def _take_digits(trial: Trial, keys: str, within: float) -> None:
    """A handset in speech is played tones, which it does not read: 24.008 has no message for it."""
    flow, mark = trial.stage.wiretap.inward, trial.mark
    as_tones = trial.stage.cs == "iu" and trial.user.mode is Mode.SPEECH
    flow.digits = trial.user.digits = ""

    def digits() -> str:
        if not as_tones:
            return trial.user.digits
        infos = trial.transcript.requests("INFO", mark, sent=False)
        told = (info.read(t.request.message) for t in infos if t.successful)
        return flow.digits or "".join(digit.key for digit in told if isinstance(digit, Digit))

    await trial.endpoint.do("press", keys, lambda: len(digits()) >= len(keys))
    await trial.wait(lambda: len(digits()) >= len(keys), within)
    _judge_digits(trial, keys, digits(), "from the endpoint" if as_tones else "at the 3G party")


async def _send_digits(trial: Trial, keys: str, within: float) -> None:
    flow, agreed = trial.stage.wiretap.outward, trial.transcript.agreed
    audio = agreed and agreed[1].line("audio")
    if not (audio and any(format_.name == "TELEPHONE-EVENT" for format_ in audio.formats)):
        raise Stop(Verdict.DECLINED, "the endpoint has not agreed to telephone-event")
    flow.digits = ""
    for key in keys:
        trial.user.press(key)
    await trial.wait(lambda: len(flow.digits) >= len(keys), within)
    _judge_digits(trial, keys, flow.digits, "to the endpoint")
    await trial.wait(lambda: False, _KEY_TIME / 2)
    try:
        if not trial.endpoint.can("digits"):
            raise Stop(Verdict.SKIPPED)
        told = await trial.endpoint.do("digits", "", lambda: False)
    except Stop:
        trial.unobserved(f"{keys} at the endpoint", "it cannot be asked what it got", vital=True)
    else:
        _judge_digits(trial, keys, "".join(told.upper().split())[-len(keys) :], "at the endpoint")


def _judge_digits(trial: Trial, keys: str, digits: str, place: str) -> None:
    came = f"{digits or 'none'} came"
    trial.check(digits == keys, f"the digits {keys} {place}", came, "RFC 4733 2.5")
