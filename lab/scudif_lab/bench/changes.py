"""The steps that add and remove video. Each awaits the outcome, whatever that is."""

from scudif_gateway.call import Refused
from scudif_gateway.causes import Cause
from scudif_gateway.events import Change, ChangeFailed, Mode, Origin
from scudif_lab.bench import calls
from scudif_lab.bench.transcript import Transaction
from scudif_lab.bench.trial import RESPONSE_TIME, Trial
from scudif_lab.handset.leg import HandsetLeg

NEVER = 3600.0
"""How long a 3G party that ignores a request thinks it over."""
_TIMERS = 40.0
"""Longer than any timer that ends an unanswered change on a CS leg."""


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


async def _endpoint_asks(trial: Trial, mode: Mode) -> None:
    adds = mode is Mode.MULTIMEDIA
    offer = (await trial.steer_offer("add-video" if adds else "remove-video")).request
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
