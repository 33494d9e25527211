"""Codec modification and mid-call negotiation (23.153 5.8, 23.172 4.3.5), from either end.

    proposer                                    receiver
    RESERVING                                   .
    PROPOSED     -- modify codec -->            ASKED
    COMPLETING   <-- success --                 CONFIRMING

A negotiation (NEGOTIATING) is answered with a modification, in which the two ends swap roles.
Whatever goes wrong ends on the old codec.

In a service change the streams are inactive meanwhile, and the receiver initialises the user plane
as it confirms (4.3.5.1). Between speech codecs the old one flows on, and the proposer initialises
(5.8.1).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum

from scudif_gateway.bicc import proposals
from scudif_gateway.bicc.bat import Action, Bat
from scudif_gateway.bicc.circuit import CircuitLeg, State, Timer
from scudif_gateway.bicc.codecs import Choice, media_of, speech_of
from scudif_gateway.bicc.proposals import Proposal
from scudif_gateway.causes import Cause
from scudif_gateway.events import Change, ChangeDone, ChangeFailed, ChangeRequested
from scudif_media.bearers import StreamMode
from scudif_media.control import Modify, Reserve

T_INITIALISE = 0.05
"""IP has no "modify bearer" to tell that the receiver is ready (5.8.1), so we give it this long."""


class Step(StrEnum):
    RESERVING = "reserving"
    PROPOSED = "proposed"
    COMPLETING = "completing"
    NEGOTIATING = "negotiating"
    ASKED = "asked"
    CONFIRMING = "confirming"
    WITHDRAWN = "withdrawn"  # over on the wire, while the call has yet to reply
    RESTORING = "restoring"  # the peer may have changed and we have not: it is told to go back


# A receiver gives up before its proposer, and that before a handset's T323 of 30 s.
PATIENCE = {
    Step.RESERVING: 4.0,
    Step.PROPOSED: 25.0,
    Step.COMPLETING: 4.0,
    Step.NEGOTIATING: 25.0,
    Step.ASKED: 22.0,
    Step.CONFIRMING: 4.0,
    Step.RESTORING: 10.0,
}


@dataclass(kw_only=True)
class Procedure:
    step: Step
    proposal: Proposal
    change: Change | None
    """None if the call has no part in it, and so is told nothing."""
    reserved: bool = False
    switched: bool = False
    """The media gateway has been told to use the new codec."""
    initialised: bool = False
    refused: bool = False


@dataclass(kw_only=True)
class ModifyingLeg(CircuitLeg):
    procedure: Procedure | None = None
    deferred: Change | None = None
    """The call's request, while a procedure of the leg's own comes to its end."""
    reservations: int = 0
    """Those not yet answered. Until they are, a `BearerUp` is for some earlier order."""

    # From the call.

    def needs(self, change: Change) -> bool:
        if change.mode is not self.mode:
            return True
        proposal = self._propose(change)
        return proposal is not None and not self._is_present(proposal)

    def request_change(self, change: Change, now: float) -> None:
        if self.clearing:
            return
        if self.procedure:
            self.deferred = change
        elif (proposal := self._propose(change)) is None:
            self.emit(ChangeFailed(Cause.BEARER_NOT_AVAILABLE))
        elif self._is_present(proposal):
            self.emit(ChangeDone(change))
        else:
            self._begin(proposal, change, now)

    def accept_change(self, outcome: Change, now: float) -> None:
        procedure = self.procedure
        if self.clearing or procedure is None:
            return
        procedure.change = outcome
        if procedure.step is Step.WITHDRAWN:
            self._end(procedure, now, done=False)
        elif procedure.proposal.action is Action.MID_CALL_NEGOTIATION:
            self._begin(proposals.conclude(procedure.proposal.choice, outcome), outcome, now)
        else:
            self._confirm(procedure, now)

    def refuse_change(self, cause: int, now: float) -> None:
        procedure = self.procedure
        if self.clearing or procedure is None:
            return
        procedure.change = None
        if procedure.step is Step.ASKED:
            self._refuse(procedure.proposal.action, now)
        self._end(procedure, now, done=False)

    def _modify_unasked(self, choice: Choice, now: float) -> None:
        if self.procedure is None and choice != self.choice:
            self._begin(Proposal(Action.MODIFY_CODEC, choice), None, now)

    # The proposer.

    def _propose(self, change: Change) -> Proposal | None:
        if not self.negotiated:
            return None
        return proposals.propose(change, self._present, self.codec, self.stack.settings)

    def _begin(self, proposal: Proposal, change: Change | None, now: float) -> None:
        procedure = self.procedure = Procedure(
            step=Step.RESERVING, proposal=proposal, change=change
        )
        if proposal.action is Action.MID_CALL_NEGOTIATION:
            self._enter(procedure, Step.NEGOTIATING, now)
            self._send_bat(proposal.to_bat(self._present), now)
        elif self._reserve(procedure):
            self._enter(procedure, Step.RESERVING, now)
        else:
            self._send_proposal(procedure, now)

    def _send_proposal(self, procedure: Procedure, now: float) -> None:
        self._enter(procedure, Step.PROPOSED, now)
        self._send_bat(procedure.proposal.to_bat(self._present), now)
        if procedure.reserved and not self._changes_service(procedure):
            self.timers[Timer.INITIALISE] = now + T_INITIALISE

    def _initialise(self, now: float) -> None:
        assert self.procedure
        self._switch(self.procedure, initiates=True)

    def _on_success(self, data: Bat, now: float) -> None:
        procedure = self.procedure
        if procedure and procedure.step is Step.RESTORING:
            self._end(procedure, now, done=False)
        elif procedure and procedure.step is Step.PROPOSED:
            if procedure.initialised or not procedure.reserved:
                self._end(procedure, now, done=True)
                return
            self._enter(procedure, Step.COMPLETING, now)
            if not procedure.switched:
                self._switch(procedure, initiates=not self._changes_service(procedure))

    def _on_failure(self, data: Bat, now: float) -> None:
        procedure = self.procedure
        if procedure and procedure.step is Step.RESTORING:
            procedure.refused = True  # unless it is the late answer to what went before
        elif procedure and procedure.step in (Step.PROPOSED, Step.NEGOTIATING):
            self._end(procedure, now, done=False)

    def _restore(self, procedure: Procedure, now: float) -> None:
        proposal = Proposal(Action.MODIFY_CODEC, self._present)
        self._send_bat(proposal.to_bat(self._present), now)
        self._settle(procedure, done=False)
        self.procedure = Procedure(step=Step.RESTORING, proposal=proposal, change=None)
        self._enter(self.procedure, Step.RESTORING, now)

    # The receiver.

    def _on_modify(self, data: Bat, now: float) -> None:
        proposal = None
        if self._modifiable:
            proposal = proposals.read_modification(data, self._present, self._present.available)
        if proposal and self._is_present(proposal):
            # Nothing is altered. During the peer's own procedure, that takes it back.
            if self.procedure and self.procedure.step in (Step.ASKED, Step.CONFIRMING):
                self._withdraw(self.procedure, now)
            self._send_bat(Bat(action=Action.SUCCESSFUL_MODIFICATION), now)
        else:
            self._consider(data.action, proposal, now)

    def _on_negotiate(self, data: Bat, now: float) -> None:
        self._consider(data.action, proposals.read_negotiation(data, self.stack.settings), now)

    def _consider(self, action: Action, proposal: Proposal | None, now: float) -> None:
        if proposal is None or self.procedure or not self._modifiable:
            # In a collision each end refuses the other, and both stay on the old codec.
            self._refuse(action, now)
            return
        change = proposal.to_change(self._present)
        procedure = self.procedure = Procedure(step=Step.ASKED, proposal=proposal, change=None)
        if action is Action.MODIFY_CODEC:
            self._reserve(procedure)
        if self.state is State.ACTIVE:
            self._enter(procedure, Step.ASKED, now)
            self.emit(ChangeRequested(change))
        elif action is Action.MODIFY_CODEC:  # before the answer, which will tell the other leg
            self._confirm(procedure, now)
        else:
            self._begin(proposals.conclude(proposal.choice, change), None, now)

    def _on_modify_to_selected(self, data: Bat, now: float) -> None:
        procedure = self.procedure
        if procedure is None or procedure.step is not Step.NEGOTIATING:
            self._refuse(data.action, now)
            return
        offer = procedure.proposal.choice
        proposal = proposals.read_modification(data, self._present, offer.available)
        if proposal is None or proposal.choice.mode is not offer.mode:
            self._refuse(data.action, now)
            self._end(procedure, now, done=False)
            return
        procedure.proposal = proposal
        self._reserve(procedure)
        self._confirm(procedure, now)

    def _confirm(self, procedure: Procedure, now: float) -> None:
        self._enter(procedure, Step.CONFIRMING, now)
        if procedure.reserved:
            self._switch(procedure, initiates=self._changes_service(procedure))
        else:
            self._succeed(procedure, now)

    def _succeed(self, procedure: Procedure, now: float) -> None:
        self._send_bat(Bat(action=Action.SUCCESSFUL_MODIFICATION), now)
        self._end(procedure, now, done=True)

    def _refuse(self, action: Action, now: float) -> None:
        negotiation = action is Action.MID_CALL_NEGOTIATION
        reply = Action.NEGOTIATION_FAILURE if negotiation else Action.MODIFICATION_FAILURE
        self._send_bat(Bat(action=reply), now)

    def _withdraw(self, procedure: Procedure, now: float) -> None:
        if procedure.step is Step.ASKED:
            self._go_back(procedure)
            procedure.step = Step.WITHDRAWN
            self.timers.pop(Timer.PROCEDURE, None)
        else:
            self._end(procedure, now, done=False)

    # The media gateway.

    def _reserve(self, procedure: Procedure) -> bool:
        """False if the bearer stays as it is."""
        old, new = self._present.selected, procedure.proposal.choice.selected
        if media_of(old) == media_of(new):
            return False
        stream_mode = StreamMode.SENDRECV
        if self._changes_service(procedure):
            stream_mode = StreamMode.INACTIVE
            self.emit(Modify(self._bearer(old, stream_mode)))
        self.emit(Reserve(self._bearer(new, stream_mode)))
        self.reservations += 1
        procedure.reserved = True
        return True

    def _switch(self, procedure: Procedure, *, initiates: bool) -> None:
        self.timers.pop(Timer.INITIALISE, None)
        procedure.switched = True
        self.emit(Modify(self._bearer(procedure.proposal.choice.selected, initiates=initiates)))

    def _go_back(self, procedure: Procedure) -> None:
        if procedure.reserved:
            self.emit(Modify(self._bearer(self._present.selected, initiates=procedure.switched)))
        procedure.reserved = procedure.switched = False

    def _on_reserved(self, now: float) -> None:
        self.reservations = max(self.reservations - 1, 0)
        if self.procedure and self.procedure.step is Step.RESERVING and not self.reservations:
            self._send_proposal(self.procedure, now)

    def _on_modified(self, now: float) -> None:
        procedure = self.procedure
        if procedure is None or not procedure.switched or self.reservations:
            return
        procedure.initialised = True
        if procedure.step is Step.CONFIRMING:
            self._succeed(procedure, now)
        elif procedure.step is Step.COMPLETING:
            self._end(procedure, now, done=True)

    # The end.

    def _expiries(self) -> dict[Timer, Callable[[float], None]]:
        own = {Timer.PROCEDURE: self._give_up, Timer.INITIALISE: self._initialise}
        return super()._expiries() | own

    def _give_up(self, now: float) -> None:
        """The present step has timed out, or its bearer has failed."""
        procedure, self.reservations = self.procedure, 0
        assert procedure
        match procedure.step:
            case Step.PROPOSED | Step.COMPLETING:
                self._restore(procedure, now)
            case Step.ASKED | Step.CONFIRMING:
                self._refuse(procedure.proposal.action, now)
                self._withdraw(procedure, now)
            case Step.RESTORING if procedure.refused:
                self._fail(Cause.BEARER_NOT_AVAILABLE, now)
            case _:
                if procedure.proposal.action is Action.MODIFY_TO_SELECTED:
                    self._refuse(Action.MID_CALL_NEGOTIATION, now)
                self._end(procedure, now, done=False)

    def _end(self, procedure: Procedure, now: float, *, done: bool) -> None:
        self._settle(procedure, done=done)
        change, self.deferred = self.deferred, None
        if change:
            self.request_change(change, now)

    def _settle(self, procedure: Procedure, *, done: bool) -> None:
        self.procedure = None
        self.timers.pop(Timer.PROCEDURE, None)
        self.timers.pop(Timer.INITIALISE, None)
        if not done:
            self._go_back(procedure)
            if procedure.change:
                self.emit(ChangeFailed(Cause.BEARER_NOT_AVAILABLE))
            return
        choice = procedure.proposal.choice
        self._adopt(choice)
        if change := procedure.change:
            available = choice.service if change.available else None
            codec = speech_of(choice.selected)
            self.emit(ChangeDone(replace(change, codec=codec, available=available)))

    def _enter(self, procedure: Procedure, step: Step, now: float) -> None:
        procedure.step = step
        self.timers[Timer.PROCEDURE] = now + PATIENCE[step]

    @property
    def _present(self) -> Choice:
        assert self.choice
        return self.choice

    @property
    def _modifiable(self) -> bool:
        return self.negotiated and self.bearer_up

    def _is_present(self, proposal: Proposal) -> bool:
        return proposal == Proposal(Action.MODIFY_CODEC, self._present)

    def _changes_service(self, procedure: Procedure) -> bool:
        return procedure.proposal.choice.mode is not self.mode
