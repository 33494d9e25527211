"""The steps that begin and end a call."""

from scudif_gateway.causes import Cause
from scudif_gateway.events import Mode
from scudif_lab.bench.results import Stop, Verdict
from scudif_lab.bench.stage import NUMBER
from scudif_lab.bench.trial import RESPONSE_TIME, Trial, Unreachable
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST
from scudif_media.settings import format_address

SERVICES = {
    "speech-first": SPEECH_FIRST,
    "video-first": MULTIMEDIA_FIRST,
    "speech-only": (Mode.SPEECH,),
    "video-only": (Mode.MULTIMEDIA,),
}
_ANY_NUMBER = "5550199"
"""The route puts the target's user in its place."""


async def place(trial: Trial, services: str) -> None:
    await _dial(trial, services)
    patience = trial.circumstances.patience
    await trial.stage.wait(lambda: trial.user.active or trial.ending, patience)
    invite = trial.transcript.requests("INVITE", sent=True)[-1]
    expected, clause = "the call to be answered", "RFC 3261 13.3.1"
    offered = trial.stage.sip.wire.settings.audio_codecs
    if trial.user.active:
        trial.passes(expected, f"{invite.final} came", clause)
        await _begin(trial)
    elif not trial.ending:
        reason = f"nobody answered the call within {patience:g} s"
        raise Unreachable(trial, expected, reason, clause)
    elif invite.status in (401, 404, 407) or (
        invite.status == 403 and not invite.request.has_video
    ):
        # More tries would only get our address banned.
        hint = "" if invite.status == 404 else "; see --user"
        raise Unreachable(
            trial, expected, f"the call was refused with {invite.final}{hint}", clause
        )
    elif invite.status in (488, 606) and offered != trial.stage.settings.audio_codecs:
        raise Stop(Verdict.DECLINED, f"the endpoint declined the codecs with {invite.final}")
    else:
        trial.fails(expected, trial.ending, clause)


async def give_up(trial: Trial) -> None:
    """By CANCEL, or by BYE where the endpoint answers with no ringing."""
    stage, transcript = trial.stage, trial.transcript
    await _dial(trial, "speech-first")

    def rings_or_ended() -> bool:
        invite = transcript.requests("INVITE", sent=True)[-1]
        return bool(trial.ending or (invite.responses and invite.status not in (401, 407)))

    await stage.wait(rings_or_ended, RESPONSE_TIME, 0.001)
    if trial.ending:
        trial.fails("the call to ring", trial.ending, "RFC 3261 13.3.1")
    trial.user.hang_up()
    await await_end(trial)


async def _dial(trial: Trial, services: str) -> None:
    stage, transcript = trial.stage, trial.transcript

    def responded() -> bool:
        return any(not entry.sent for entry in transcript.entries)

    stage.party.dial(_ANY_NUMBER, SERVICES[services], NUMBER)
    if not await stage.wait(
        lambda: transcript.entries or trial.user.finished, RESPONSE_TIME, 0.001
    ):
        trial.fails("the gateway to send an INVITE", "it did not")
    await stage.wait(lambda: responded() or trial.user.finished, RESPONSE_TIME, 0.001)
    if not responded():
        settings = stage.settings
        hop = (
            f"{format_address(settings.outbound_proxy or settings.peer)} over {settings.transport}"
        )
        how = "no connection could be made" if trial.ending else f"{RESPONSE_TIME:g} s of silence"
        if trial.ending and settings.transport == "tls":
            how += ", or its certificate is not trusted; see --ca"
        reason = f"{hop} cannot be reached: {how}"
        raise Unreachable(trial, "a response to the INVITE", reason, "RFC 3261 17.1.1")


async def take(trial: Trial, action: str) -> None:
    await _await_call(trial, action)
    party = trial.stage.party
    await trial.wait(lambda: party.last_call and party.last_call.active, RESPONSE_TIME)
    await trial.wait(lambda: not trial.open_transactions(), RESPONSE_TIME)
    trial.judge_transactions()
    invite = trial.transcript.transactions[0]
    came = f"its {invite.request} got {invite.final or 'no answer'}"
    trial.check(invite.successful, "a call from the endpoint", came, "RFC 3261 13.2")
    await _begin(trial)


async def reject(trial: Trial, action: str) -> None:
    trial.stage.party.habits.rejects = Cause.USER_BUSY
    await _await_call(trial, action)
    await await_end(trial)


async def _await_call(trial: Trial, action: str) -> None:
    address, patience = trial.circumstances.address, trial.circumstances.patience

    def called() -> bool:
        return bool(trial.transcript.entries)

    trial.stage.take_call()
    if trial.endpoint.can(action) and not called():
        await trial.endpoint.do(action, address, called)
    if not await trial.stage.wait(called, patience):
        expected, came = f"a call to {address}", f"no call came within {patience:g} s"
        if trial.circumstances.waits:
            raise Unreachable(trial, expected, came, "")
        trial.fails(expected, came)


async def _begin(trial: Trial) -> None:
    trial.sound_since = trial.now
    await trial.settle()


async def hang_up(trial: Trial, party: str) -> None:
    """Returns when the BYE is on the wire."""
    transcript, mark = trial.transcript, trial.mark
    if party == "3g":
        trial.user.hang_up()
        await trial.stage.wait(lambda: trial.ending, RESPONSE_TIME)
    else:
        await trial.steer(
            "hang-up", "", lambda: transcript.requests("BYE", mark, sent=False), "a BYE"
        )


async def await_end(trial: Trial) -> None:
    stage, mark = trial.stage, trial.judged

    def over() -> bool:
        return bool(trial.ending and not (stage.party.calls or trial.open_transactions()))

    await stage.wait(over, RESPONSE_TIME)
    trial.judge_transactions()
    ends = (t for t in trial.transcript.transactions[mark:] if t.method != "INFO")
    came = "; ".join(f"{t.request} got {t.final}" for t in ends)
    ours = trial.transcript.requests("BYE", sent=True)
    crossed = trial.transcript.requests("BYE", sent=False)
    confirmed = not ours or crossed or ours[-1].successful
    trial.check(trial.ending and confirmed, "the call to be cleared", came, "RFC 3261 9, 15")
