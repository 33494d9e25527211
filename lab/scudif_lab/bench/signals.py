"""The steps of hold and DTMF."""

from scudif_gateway.events import Digit, Mode
from scudif_gateway.sip import info
from scudif_lab.bench import judge
from scudif_lab.bench.results import Stop, Verdict
from scudif_lab.bench.trial import RESPONSE_TIME, Trial

_KEY_TIME = 0.5


async def hold(trial: Trial, party: str, held: bool) -> None:
    transcript, mark = trial.transcript, trial.mark
    if party == "endpoint":
        await trial.steer_offer("hold" if held else "resume")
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
