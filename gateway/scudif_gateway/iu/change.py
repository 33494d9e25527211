"""The middle layer of the MSC's leg: in-call modification (24.008 5.3.4.3; 23.172 4.2.4, 4.2.5).

Every change needs three consents: the handset's, the call's, and last the RNC's, which is the RAB
assignment. Whoever asks has given its own. If one is withheld, a handset that has already changed
is taken back.
"""

from dataclasses import dataclass, replace
from enum import StrEnum

from scudif_gateway.causes import Cause
from scudif_gateway.cc.capability import MODEM_RATES, Capability
from scudif_gateway.cc.messages import Ie, Message, Type
from scudif_gateway.cc.states import State
from scudif_gateway.events import (
    Change,
    ChangeDone,
    ChangeFailed,
    ChangeRequested,
    Mode,
    Origin,
    Service,
)
from scudif_gateway.iu import negotiation, ranap
from scudif_gateway.iu.bearer import BearerLeg, Codec
from scudif_media.bearers import Amr, Multimedia


class Consent(StrEnum):
    UNASKED = "unasked"
    ASKED = "asked"
    GIVEN = "given"
    WITHHELD = "withheld"


@dataclass(kw_only=True)
class Attempt:
    change: Change
    before: Capability
    handset: Consent = Consent.UNASKED
    call: Consent = Consent.UNASKED
    rnc: Consent = Consent.UNASKED
    our_own: bool = False
    """Our RNC asked for it, or our own failure called for it."""
    undoing: bool = False

    @property
    def is_downgrade(self) -> bool:
        return self.our_own and self.change.mode is Mode.SPEECH


@dataclass(kw_only=True)
class ChangingLeg(BearerLeg):
    far: Service | None = None
    """What the other leg's party offered or answered."""
    enicm: bool = False
    attempt: Attempt | None = None
    queued: Change | None = None
    """The call's request, which waits for a procedure of our own to end."""
    wanted: Mode | None = None
    """What the RNC has asked for, or a failure calls for, and no attempt has taken up yet."""
    downgraded: bool = False
    """The call is in speech for want of coverage."""
    multimedia_failed: bool = False
    """H.245 has not come up, or has given up."""

    # From the call.

    def needs(self, change: Change) -> bool:
        return change.mode is not self.mode or self._codec_for(change) != self.assigned

    def request_change(self, change: Change, now: float) -> None:
        attempt = self.attempt
        open_to_it = attempt and attempt.call is Consent.UNASKED and not attempt.undoing
        if attempt and open_to_it and attempt.change.mode is change.mode:
            attempt.change, attempt.call = change, Consent.GIVEN
        else:
            self.queued = change
        self.settle(now)

    def accept_change(self, outcome: Change, now: float) -> None:
        if self.attempt:
            self.attempt.change = replace(outcome, mode=self.attempt.change.mode)
            self.attempt.call = Consent.GIVEN
        self.settle(now)

    def refuse_change(self, cause: int, now: float) -> None:
        """Whatever the far party's cause, the handset is told #58 (24.008 5.3.4.3.4.1)."""
        if self.attempt:
            self.attempt.call = Consent.WITHHELD
        self.settle(now)

    # From the handset.

    def on_modify(self, now: float) -> None:
        assert self.cc.requested and self.cc.requested.mode
        attempt = self.attempt
        if attempt is None:
            change = Change(mode=self.cc.requested.mode)
            self.attempt = Attempt(change=change, before=self.cc.actual, handset=Consent.GIVEN)
        elif attempt.undoing:
            self.cc.complete_modify(now)
        elif attempt.handset is Consent.ASKED:  # it has crossed ours
            attempt.handset = Consent.GIVEN
        else:
            self.cc.reject_modify(Cause.BEARER_NOT_AVAILABLE, now)

    def on_modify_answer(self, message: Message, now: float) -> None:
        accepted = message.type == Type.MODIFY_COMPLETE
        if self.attempt and not self.attempt.undoing:
            self.attempt.handset = Consent.GIVEN if accepted else Consent.WITHHELD
        elif not accepted:
            # The handset stays in a mode or at a rate that its bearer does not have.
            self.cc.clear(Cause.BEARER_NOT_AVAILABLE, now)
        elif self.attempt is None:
            self.assigned = self.multimedia

    # From the RNC.

    def on_rab_modify_request(self, request: ranap.RabModifyRequest) -> None:
        if request.rab_id != self.rab_id or not request.alternative or not self.alternative:
            return
        self.wanted = Mode.SPEECH if isinstance(self.alternative, Amr) else Mode.MULTIMEDIA
        # If the far side's network asks for the same, our RNC too may later ask for the way back.
        if self.attempt and self.attempt.change.origin is Origin.NETWORK:
            self.attempt.our_own |= self.attempt.change.mode is self.wanted

    def alternative_to(self, codec: Codec) -> Codec | None:
        """Multimedia is the alternative to speech only during and after a downgrade."""
        if not self.settings.network_initiated_change or len(self.modes) < 2 or self.cc.analogue:
            return None
        if self.far and len(self.far.modes) < 2:
            return None
        if isinstance(codec, Multimedia):
            return self.speech
        downgraded = self.downgraded or (self.attempt and self.attempt.is_downgrade)
        allowed = (
            self.enicm and self.far and self.far.network_upgrade and not self.multimedia_failed
        )
        return self.multimedia if downgraded and allowed else None

    # Of our own accord.

    def on_bearer_failed(self, now: float) -> None:
        """A call whose multimedia does not work goes on in speech, if both parties have it."""
        has_speech = Mode.SPEECH in self.modes and self.far and Mode.SPEECH in self.far.modes
        if isinstance(self.assigned, Multimedia) and has_speech:
            self.wanted, self.multimedia_failed = Mode.SPEECH, True
        else:
            self.cc.clear(Cause.RESOURCES_UNAVAILABLE, now)

    def modify_rate(self, limit: int, now: float) -> None:
        """Tells the handset of a modem call what rate the line allows (29.007 9.4.1.1).

        Only a call agreed at 33.6 kbit/s is in automode, and it goes no lower than 28.8.
        """
        rate = max((each for each in MODEM_RATES if each <= limit), default=min(MODEM_RATES))
        automode = self.cc.agreed[0].rate == max(MODEM_RATES)
        idle = self.cc.state is State.ACTIVE and self.attempt is None
        if automode and idle and self.cc.actual.rate not in (None, rate):
            self.cc.modify(self.cc.actual.downlink(rate), now=now)
            self.flush(now)

    # The procedure.

    def advance_change(self, now: float) -> None:
        while self.cc.cause is None:
            if self.attempt is None and not self._begin():
                return
            if self.attempt and not self._step(self.attempt, now):
                return

    def _begin(self) -> bool:
        """Takes up what is waiting. False if nothing is."""
        if self.cc.state is not State.ACTIVE:
            return False
        if change := self.queued:
            self.queued = None
            if cause := self._obstacle(change):
                self.emit(ChangeFailed(cause))
                return True
            self.attempt = Attempt(change=change, before=self.cc.actual, call=Consent.GIVEN)
            if change.mode is self.mode:
                self.attempt.handset = Consent.GIVEN
            return True
        wanted, self.wanted = self.wanted, None
        if wanted is None or wanted is self.mode or (self.far and wanted not in self.far.modes):
            return False
        change = Change(mode=wanted, origin=Origin.NETWORK)
        self.attempt = Attempt(change=change, before=self.cc.actual, our_own=True)
        return True

    def _obstacle(self, change: Change) -> Cause | None:
        if change.mode not in self.modes:
            return Cause.BEARER_NOT_AUTHORIZED
        if change.mode is not self.mode and _is_network_upgrade(change) and not self.enicm:
            return Cause.BEARER_NOT_AVAILABLE
        return None

    def _step(self, attempt: Attempt, now: float) -> bool:
        """Asks whoever is next. True if the attempt has come to its end."""
        if attempt.handset is Consent.UNASKED:
            attempt.handset = Consent.ASKED
            self._send_modify(attempt.change, now)
        # An upgrade is put to the far party only once our handset has agreed (23.172 4.2.5.2).
        its_turn = attempt.handset is Consent.GIVEN or attempt.is_downgrade
        if attempt.call is Consent.UNASKED and its_turn:
            attempt.call = Consent.ASKED
            self.emit(ChangeRequested(attempt.change))
        parties = attempt.handset, attempt.call
        if attempt.is_downgrade and self._is_lost(attempt):
            self.cc.clear(Cause.BEARER_NOT_AVAILABLE, now)
            return False
        if Consent.ASKED in (*parties, attempt.rnc):
            return False
        if Consent.WITHHELD in parties:
            return self._undo(attempt, now)
        codec = self._codec_for(attempt.change)
        if attempt.rnc is Consent.UNASKED and codec != self.assigned:
            attempt.rnc = Consent.ASKED
            self.assign(codec, now)
            return False
        # A new mode set that the RNC refuses fails nothing: the termination transcodes.
        if attempt.rnc is Consent.WITHHELD and attempt.change.mode is not self.mode:
            return self._undo(attempt, now)
        self._complete(attempt, now)
        return True

    def _is_lost(self, downgrade: Attempt) -> bool:
        """Whether its failure ends the call, rather than leaving it in multimedia."""
        refused = Consent.WITHHELD in (downgrade.handset, downgrade.call)
        if self.multimedia_failed:
            return refused or downgrade.rnc is Consent.WITHHELD
        return refused and self.settings.refused_downgrade == "clear"

    def _send_modify(self, change: Change, now: float) -> None:
        capability = self.cc.capability_for(change.mode)
        assert capability
        indicators = [(Ie.NETWORK_UPGRADE, b"")] if _is_network_upgrade(change) else []
        self.cc.modify(capability, *indicators, now=now)
        self.flush(now)

    def _complete(self, attempt: Attempt, now: float) -> None:
        if self.cc.state is State.MO_MODIFY:
            self.cc.complete_modify(now)
            self.flush(now)
        if attempt.change.mode is not self.mode:
            self.mode, self.downgraded = attempt.change.mode, attempt.is_downgrade
            if self.mode is Mode.MULTIMEDIA:
                self.multimedia_failed = False
        if self.cc.analogue and self.mode is Mode.SPEECH:
            self.modes = (Mode.SPEECH,)
        self.attempt = None
        codec = self.codec if self.mode is Mode.SPEECH else None
        self.emit(ChangeDone(replace(attempt.change, codec=codec)))

    def _undo(self, attempt: Attempt, now: float) -> bool:
        if self.cc.state is State.MO_MODIFY:
            self.cc.reject_modify(Cause.BEARER_NOT_AVAILABLE, now)
        if self.cc.actual != attempt.before and not attempt.undoing:
            attempt.undoing = True
            self.cc.modify(attempt.before, now=now)
        self.flush(now)
        if self.cc.state is not State.ACTIVE:
            return False
        self.attempt = None
        if attempt.call is Consent.GIVEN:
            self.emit(ChangeFailed(Cause.BEARER_NOT_AVAILABLE))
        return True

    def _codec_for(self, change: Change) -> Codec:
        if change.mode is Mode.MULTIMEDIA:
            return self.multimedia or Multimedia()
        named = [change.codec] if change.codec else []
        offered = change.available.codecs if change.available and change.negotiate else ()
        return negotiation.speech_codec([*named, *offered], self.settings) or self.speech


def _is_network_upgrade(change: Change) -> bool:
    return change.origin is Origin.NETWORK and change.mode is Mode.MULTIMEDIA
