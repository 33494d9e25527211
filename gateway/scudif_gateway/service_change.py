"""The service-change machine: keeps two legs in one mode, whoever asks for a change.

It knows no wire format. The *near* leg is the one whose peer asked, and the *far* leg is the
other. The far leg always changes first, since it is the one that may refuse (23.172 4.2.4), and it
is changed back if the near leg then cannot follow. The diagram in docs/design.md is drawn from
`TRANSITIONS`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from scudif_gateway.causes import Cause
from scudif_gateway.events import Change, ChangeDone, ChangeFailed, Mode, Origin
from scudif_gateway.leg import Leg


class State(StrEnum):
    STEADY = "steady"
    ASKING_FAR = "asking-far"
    ORDERING_FAR = "ordering-far"
    CHANGING_NEAR = "changing-near"
    REVERTING_FAR = "reverting-far"
    FALLING_BACK = "falling-back"


class Trigger(StrEnum):
    PEER_ASKS = "a peer asks"
    NOT_AGREED = "a peer asks for a mode that the far leg never agreed"
    OPERATOR_ASKS = "the operator asks"
    ANSWERED_IN_OTHER_MODE = "answered in the other mode"
    DONE = "done"
    FAILED = "failed"


class Action(StrEnum):
    ASK_FAR = "ask the far leg"
    ACCEPT = "accept"
    ASK_NEAR = "ask the near leg"
    REFUSE = "refuse"
    REVERT = "change the far leg back"
    FINISH = "finish"
    RECONCILE = "clear unless a leg is SIP"
    CLEAR = "clear the call"


TRANSITIONS: dict[tuple[State, Trigger], tuple[Action, State]] = {
    (State.STEADY, Trigger.PEER_ASKS): (Action.ASK_FAR, State.ASKING_FAR),
    (State.STEADY, Trigger.NOT_AGREED): (Action.REFUSE, State.STEADY),
    (State.STEADY, Trigger.OPERATOR_ASKS): (Action.ASK_FAR, State.ORDERING_FAR),
    (State.STEADY, Trigger.ANSWERED_IN_OTHER_MODE): (Action.ASK_FAR, State.FALLING_BACK),
    (State.ASKING_FAR, Trigger.DONE): (Action.ACCEPT, State.CHANGING_NEAR),
    (State.ASKING_FAR, Trigger.FAILED): (Action.REFUSE, State.STEADY),
    (State.ORDERING_FAR, Trigger.DONE): (Action.ASK_NEAR, State.CHANGING_NEAR),
    (State.ORDERING_FAR, Trigger.FAILED): (Action.FINISH, State.STEADY),
    (State.CHANGING_NEAR, Trigger.DONE): (Action.FINISH, State.STEADY),
    (State.CHANGING_NEAR, Trigger.FAILED): (Action.REVERT, State.REVERTING_FAR),
    (State.REVERTING_FAR, Trigger.DONE): (Action.FINISH, State.STEADY),
    (State.REVERTING_FAR, Trigger.FAILED): (Action.RECONCILE, State.STEADY),
    # 29.007 10.4.1.2: a fallback that fails clears the call.
    (State.FALLING_BACK, Trigger.DONE): (Action.FINISH, State.STEADY),
    (State.FALLING_BACK, Trigger.FAILED): (Action.CLEAR, State.STEADY),
}


@dataclass(kw_only=True)
class Attempt:
    """One change, from the request to its end."""

    change: Change
    near: int
    started: float
    near_mode: Mode
    """The near leg's mode before the change. If the change names it, only codecs change."""
    way_back: Change
    """What restores the far leg."""
    outcome: Change
    """What the far leg made of the change."""
    cause: int | None = None
    """Why it failed."""
    fatal: bool = False
    """The legs are left in different modes that they cannot live with: clear the call."""

    @property
    def far(self) -> int:
        return 1 - self.near


@dataclass
class ServiceChange:
    """Methods that drive the machine return the attempt which they brought to its end, if any."""

    state: State = State.STEADY
    attempt: Attempt | None = None
    waiting: dict[int, Change] = field(default_factory=dict)
    """Each side's request that has not been served yet."""

    def serve(self, legs: Sequence[Leg], now: float) -> Attempt | None:
        """Starts on the request that has waited longest."""
        near = next(iter(self.waiting))
        change = self.waiting.pop(near)
        far = legs[1 - near]
        agreed = change.mode in far.modes or not far.needs(change)
        trigger = Trigger.PEER_ASKS if agreed else Trigger.NOT_AGREED
        return self._begin(trigger, change, near, legs, now)

    def order(self, mode: Mode, legs: Sequence[Leg], now: float) -> Attempt | None:
        """The operator acts as the far party towards each leg, the CS leg first."""
        near = 0 if legs[0].elastic else 1
        change = Change(mode=mode, origin=Origin.OPERATOR)
        return self._begin(Trigger.OPERATOR_ASKS, change, near, legs, now)

    def fall_back(
        self, mode: Mode, legs: Sequence[Leg], now: float, near: int = 1
    ) -> Attempt | None:
        """Brings the far leg to the mode that the near one is in (23.172 4.2.3, 29.007 9.4)."""
        return self._begin(Trigger.ANSWERED_IN_OTHER_MODE, Change(mode=mode), near, legs, now)

    def on_result(
        self, side: int, result: ChangeDone | ChangeFailed, legs: Sequence[Leg], now: float
    ) -> Attempt | None:
        attempt = self.attempt
        if attempt is None:
            return None
        if side != (attempt.near if self.state is State.CHANGING_NEAR else attempt.far):
            return None
        if isinstance(result, ChangeFailed):
            attempt.cause = attempt.cause or result.cause
            return self._fire(Trigger.FAILED, attempt, legs, now)
        if self.state is State.ASKING_FAR:
            attempt.outcome = result.change
        return self._fire(Trigger.DONE, attempt, legs, now)

    def _begin(
        self, trigger: Trigger, change: Change, near: int, legs: Sequence[Leg], now: float
    ) -> Attempt | None:
        far = legs[1 - near]
        self.attempt = Attempt(
            change=change,
            near=near,
            started=now,
            near_mode=legs[near].mode,
            way_back=Change(mode=far.mode, codec=far.codec),
            outcome=change,
        )
        return self._fire(trigger, self.attempt, legs, now)

    def _fire(
        self, trigger: Trigger, attempt: Attempt, legs: Sequence[Leg], now: float
    ) -> Attempt | None:
        action, self.state = TRANSITIONS[self.state, trigger]
        match action:
            case Action.ASK_FAR:
                return self._ask(attempt.far, attempt.change, attempt, legs, now)
            case Action.ASK_NEAR:
                return self._ask(attempt.near, attempt.change, attempt, legs, now)
            case Action.REVERT:
                return self._ask(attempt.far, attempt.way_back, attempt, legs, now)
            case Action.ACCEPT:
                legs[attempt.near].accept_change(attempt.outcome, now)
                return None
            case Action.REFUSE:
                attempt.cause = attempt.cause or Cause.BEARER_NOT_AVAILABLE
                legs[attempt.near].refuse_change(attempt.cause, now)
            case Action.RECONCILE:
                attempt.fatal = not modes_can_meet(legs)
            case Action.CLEAR:
                attempt.fatal = True
        self.attempt = None
        return attempt

    def _ask(
        self, side: int, change: Change, attempt: Attempt, legs: Sequence[Leg], now: float
    ) -> Attempt | None:
        leg = legs[side]
        if not leg.needs(change):
            return self._fire(Trigger.DONE, attempt, legs, now)
        # A leg whose own peer awaits an answer takes no request until it has had one.
        wanted = self.waiting.pop(side, None)
        if wanted is not None and wanted.mode is change.mode is not leg.mode:
            leg.accept_change(change, now)
            return None
        if wanted is not None:
            leg.refuse_change(Cause.BEARER_NOT_AVAILABLE, now)
        leg.request_change(change, now)
        return None


def modes_can_meet(legs: Sequence[Leg]) -> bool:
    """Legs in different modes still make a call if one is SIP: sound, and a still picture."""
    return legs[0].mode is legs[1].mode or any(leg.elastic for leg in legs)


def diagram() -> str:
    """The transition table as a Mermaid state diagram."""
    lines = ["stateDiagram-v2"]
    for (state, trigger), (action, target) in TRANSITIONS.items():
        lines.append(f"    {state.name} --> {target.name}: {trigger} / {action}")
    return "\n".join(lines)
