"""The steps that change the speech codec, and judge whether the endpoint's RTP follows."""

from scudif_gateway.events import Change, Mode
from scudif_gateway.sip import formats
from scudif_lab.bench import judge
from scudif_lab.bench.results import Stop, Verdict
from scudif_lab.bench.trial import Trial
from scudif_media.bearers import ALL_AMR_MODES, Amr, SpeechCodec


def _speech_codec(name: str) -> SpeechCodec:
    codec = formats.speech_codec(formats.FORMATS[name])
    assert codec
    return codec


async def endpoint_codec(trial: Trial, name: str) -> None:
    await trial.steer_offer("codec", name)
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
