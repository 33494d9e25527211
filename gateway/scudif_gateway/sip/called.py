"""An incoming call, until our answer is acknowledged."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from scudif_gateway.causes import Cause
from scudif_gateway.events import Connected, Mode, Progress, Ready, Service, Setup
from scudif_gateway.sip import admission, headers, identity, preconditions, sdp, statuses
from scudif_gateway.sip.active import Active
from scudif_gateway.sip.message import Header, Message, Rejected
from scudif_gateway.sip.negotiation import Exchange
from scudif_gateway.sip.phase import Phase
from scudif_gateway.sip.sdp import Description, Lines

if TYPE_CHECKING:
    from scudif_gateway.sip.leg import DialogLeg

PRECONDITION_TIMEOUT = 30.0


@dataclass(kw_only=True)
class Called(Phase):
    invite: Message
    offer: Description | None = None
    """The caller's, if it made one."""
    own_offer: Lines | None = None
    """Ours, while it awaits its answer."""
    delivered: bool = False
    """Our description has been sent reliably, and is not to be repeated."""
    rseq: int = 0
    awaits_prack: bool = False
    ready_by: float | None = None
    """Set while the caller's preconditions are not met."""
    progress: Progress | None = None
    """What is still to be told."""
    service: Service | None = None
    """What the other leg was answered with."""
    accepted: bool = False
    kind: Literal["called"] = "called"

    def start(self, leg: "DialogLeg", now: float) -> None:
        invite = self.invite
        called = identity.called(invite, leg.wire.settings.username)
        hops = headers.number(invite.get("Max-Forwards"))
        if hops == 0:
            raise Rejected(483)
        self.offer = sdp.carried_by(invite)
        lines = self.offer.lines if self.offer else ()
        modes = leg.modes_in(lines) if self.offer else (Mode.SPEECH, Mode.MULTIMEDIA)
        if invite.supports("precondition") and not preconditions.all_met(lines):
            if not invite.supports("100rel"):
                raise Rejected(421, "", ("Require", "100rel"))
            self.ready_by = now + PRECONDITION_TIMEOUT
        service = leg.negotiator.service(modes, leg.negotiator.speech_codecs(lines))
        leg.mode, leg.modes = service.modes[0], service.modes
        leg.reply(invite, 100, now)
        leg.emit(
            Setup(
                called=called,
                calling=identity.calling(invite),
                service=service,
                private=identity.is_private(invite),
                ready=self.ready_by is None,
                hops=min(hops - 1, Setup.hops) if hops else Setup.hops,
            )
        )

    def proceed(self, leg: "DialogLeg", now: float) -> None:
        if self.ready_by is not None:
            self._tell(leg, Progress(alerting=False, early_media=False), now)

    @property
    def awaits_answer(self) -> bool:
        return self.own_offer is not None

    @property
    def deadline(self) -> float | None:
        return self.ready_by

    def tick(self, leg: "DialogLeg", now: float) -> None:
        leg.reply(self.invite, 580, now, [statuses.reason(Cause.RESOURCES_UNAVAILABLE)])
        leg.fail(Cause.RESOURCES_UNAVAILABLE, now)

    def advance(self, leg: "DialogLeg", now: float) -> None:
        if self.awaits_prack or self.ready_by is not None or self.accepted:
            return
        if self.service:
            lines = self._description(leg, early=False)
            self.accepted = True
            leg.reply(self.invite, 200, now, lines=lines)
        elif self.progress:
            progress, self.progress = self.progress, None
            self._tell(leg, progress, now)

    def on_prack(self, leg: "DialogLeg", prack: Message, now: float) -> None:
        expected = [str(self.rseq), str(self.invite.sequence), "INVITE"]
        if not self.awaits_prack or prack.get("RAck").split() != expected:
            raise Rejected(481)
        self.awaits_prack = False
        leg.transactions.servers[self.invite.key].stop_timers()
        if self.own_offer:
            leg.reply(prack, 200, now)
            self._take_answer(leg, prack, now, early=True)
        else:
            self.on_offer(leg, prack, sdp.carried_by(prack), now)

    def on_offer(
        self, leg: "DialogLeg", request: Message, offer: Description | None, now: float
    ) -> None:
        if self.own_offer and (offer or request.method == "INVITE"):
            raise Rejected(491)
        if request.method == "INVITE" or (offer and not self.delivered):
            raise Rejected(500, "an earlier offer awaits its answer", admission.RETRY_AFTER)
        leg.answer_early(request, offer, now)
        if offer and self.ready_by is not None and preconditions.all_met(offer.lines):
            self.ready_by = None
            leg.emit(Ready())

    def on_cancel(self, leg: "DialogLeg", cancel: Message, now: float) -> None:
        leg.reply(self.invite, 487, now)
        leg.fail(statuses.stated_cause(cancel.values("Reason")) or Cause.NORMAL_CLEARING, now)

    def on_ack(self, leg: "DialogLeg", ack: Message, now: float) -> None:
        if self.own_offer is None or self._take_answer(leg, ack, now, early=False):
            leg.phase = Active(owed=leg.session.holding)
            leg.emit(Connected())

    def _tell(self, leg: "DialogLeg", progress: Progress, now: float) -> None:
        required = self.invite.lists("100rel", "Require")
        early_media = progress.early_media and leg.carries_speech
        if self.offer:
            describes = early_media or self.ready_by is not None or bool(leg.session.agreed.local)
        else:
            describes = required  # an offer may only go in a reliable response (RFC 3261 13.2.1)
        lines = self._description(leg, early=True) if describes else None
        extra: list[Header] = []
        if self.invite.lines("P-Early-Media") and leg.session.agreed.local:
            extra.append(("P-Early-Media", "sendrecv" if early_media else "inactive"))
        if required or (lines and self.invite.supports("100rel")):
            self.rseq = self.rseq + 1 if self.rseq else leg.stack.rng.randrange(1, 2**30)
            self.awaits_prack, self.delivered = True, self.delivered or lines is not None
            options = "100rel" if self.ready_by is None else "100rel, precondition"
            extra += [("Require", options), ("RSeq", str(self.rseq))]
        leg.reply(self.invite, 180 if progress.alerting else 183, now, extra, lines=lines)

    def _description(self, leg: "DialogLeg", *, early: bool) -> Lines | None:
        """An answer that has been sent, however early, cannot be changed (RFC 3261 13.2.1)."""
        if leg.session.agreed.local:
            leg.agree(leg.session.agreed, leg.mode, early=early)
            return None if self.delivered else leg.session.agreed.local
        wanted = self.service.modes if self.service else leg.modes
        if self.offer is None:
            self.own_offer = leg.negotiator.offer(wanted, leg.codecs)
            return self.own_offer
        possible = leg.modes_in(self.offer.lines)
        mode = next((mode for mode in wanted if mode in possible), possible[0])
        return leg.answer_offer(self.offer, mode, leg.codecs, early=early)

    def _take_answer(self, leg: "DialogLeg", request: Message, now: float, *, early: bool) -> bool:
        exchange = Exchange(self.own_offer or (), sdp.answer_in(request) or Description(), True)
        self.own_offer = None
        if mode := leg.negotiator.mode_of(exchange):
            leg.agree(exchange, mode, early=early)
        else:
            leg.fail(Cause.INCOMPATIBLE_DESTINATION, now)
        return mode is not None
