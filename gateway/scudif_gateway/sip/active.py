"""An answered call: changes of service and codec, hold and refresh, each by a new offer.

One offer is open at a time, in either direction. What we have to say in the meantime is kept as
`wanted` and `owed`, and `advance` says it as soon as it may.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from scudif_gateway.causes import Cause
from scudif_gateway.events import Change, ChangeDone, ChangeFailed, ChangeRequested, Held, Mode
from scudif_gateway.sip import admission, changes, headers, sdp, statuses
from scudif_gateway.sip.message import Message, Rejected
from scudif_gateway.sip.negotiation import Exchange
from scudif_gateway.sip.phase import Phase
from scudif_gateway.sip.sdp import Description, Lines
from scudif_gateway.sip.transactions import Client, is_due
from scudif_media.bearers import SpeechCodec
from scudif_media.clock import earliest

if TYPE_CHECKING:
    from scudif_gateway.sip.leg import DialogLeg

MAX_RETRY_AFTER = 10


@dataclass(kw_only=True)
class Asked:
    """The peer's wish, while the call decides."""

    request: Message | None = None
    offer: Description | None = None
    """Both are missing if the peer dropped video in an answer, which needs no reply."""
    withdrawn: bool = False


@dataclass(kw_only=True)
class Offered:
    """Our offer, while it awaits its answer."""

    lines: Lines
    for_change: bool = False
    in_response: bool = False
    """It went in the 200 to a re-INVITE that had none, and the ACK brings the answer."""
    early_answer: Description | None = None


@dataclass(kw_only=True)
class Active(Phase):
    asked: Asked | None = None
    offered: Offered | None = None
    wanted: Change | None = None
    """The call's request, until it is done or has failed."""
    owed: bool = False
    """The peer is due an offer that changes no mode: hold, a refresh, or a correction."""
    give_up_at: float | None = None
    retry_at: float | None = None
    kind: Literal["active"] = "active"

    # Our requests.

    def request(self, leg: "DialogLeg", change: Change, now: float) -> None:
        self.wanted, self.give_up_at = change, now + leg.wire.settings.change_timeout

    def start_anew(self, leg: "DialogLeg", now: float) -> None:
        """Our addresses have changed, and the answer to an open offer would go to the old ones."""
        leg.cancel(Cause.TEMPORARY_FAILURE, now)
        for key, client in list(leg.transactions.clients.items()):
            if client.request.method == "INVITE":
                leg.stack.abandon(leg.transactions.clients.pop(key))
        self.offered, self.owed = None, True
        leg.session.last_sent = 0

    def advance(self, leg: "DialogLeg", now: float) -> None:
        if self.asked or self.offered:
            return
        if self.wanted and not leg.needs(self.wanted):
            self._conclude(leg)
        if self.retry_at is not None or leg.transactions.unacknowledged():
            return
        if self.wanted:
            codecs = leg.preference(changes.codec_to_offer(leg, self.wanted))
            lines = leg.negotiator.offer((self.wanted.mode,), codecs)
            self.offered = Offered(lines=lines, for_change=True)
            leg.session.last_sent = 0  # a second try gets a new version, or it would be a refresh
        elif self.owed:
            self.offered, self.owed = Offered(lines=self._as_it_is(leg)), False
        if self.offered:
            leg.send("INVITE", now, lines=self.offered.lines)

    @property
    def awaits_answer(self) -> bool:
        return self.offered is not None and self.offered.in_response

    @property
    def deadline(self) -> float | None:
        return earliest(self.give_up_at, self.retry_at)

    def tick(self, leg: "DialogLeg", now: float) -> None:
        if is_due(self.retry_at, now):
            self.retry_at = None
        if is_due(self.give_up_at, now):
            if self.offered and not self.offered.in_response:
                self.offered.for_change = False
                leg.cancel(Cause.RECOVERY_ON_TIMER_EXPIRY, now)
            self._conclude(leg)

    def on_response(self, leg: "DialogLeg", client: Client, response: Message, now: float) -> None:
        if response.method == "UPDATE" and response.status >= 300:
            leg.dialog.takes_update, self.owed = False, True
        offered = self.offered
        if response.method != "INVITE" or offered is None:
            return
        if response.status < 200:
            offered.early_answer = sdp.answer_in(response) or offered.early_answer
            # A peer that has said 100 Trying may stall for ever, whatever the offer was for.
            if self.give_up_at is None and client.cancel is None:
                self.give_up_at = now + leg.wire.settings.change_timeout
            return
        self.offered = None
        if self.wanted is None:
            self.give_up_at = None
        if response.successful:
            self._on_answer(leg, offered, sdp.answer_in(response) or offered.early_answer, now)
        elif (delay := _retry_delay(leg, response)) is not None:
            self.retry_at, self.owed = now + delay, self.owed or not offered.for_change
        elif offered.for_change:
            self._conclude(leg)
        elif leg.session.mode is not leg.mode and not leg.elastic:
            leg.fail(Cause.BEARER_NOT_AVAILABLE, now)

    def on_ack(self, leg: "DialogLeg", ack: Message, now: float) -> None:
        if self.offered and self.offered.in_response:
            offered, self.offered = self.offered, None
            self._on_answer(leg, offered, sdp.answer_in(ack), now)

    def _on_answer(
        self, leg: "DialogLeg", offered: Offered, answer: Description | None, now: float
    ) -> None:
        exchange = Exchange(offered.lines, answer or Description(), we_offered=True)
        mode = leg.negotiator.mode_of(exchange)
        if mode is None:
            if offered.for_change:
                self.owed = True  # there is no telling what the peer now believes
                self._conclude(leg)
            elif answer:
                leg.fail(Cause.INCOMPATIBLE_DESTINATION, now)
            return
        if mode is leg.mode or (self.wanted and self.wanted.mode is mode):
            leg.agree(exchange, mode)
            if offered.for_change:
                self._conclude(leg)
        elif leg.elastic and mode is Mode.SPEECH:
            leg.agree(exchange, mode)
            self._conclude(leg)
            self.asked = Asked()
            leg.emit(ChangeRequested(Change(mode=mode)))
        else:  # a 200 crossed our CANCEL, after the call was told that the change had failed
            leg.session.agreed, leg.session.mode, self.owed = exchange, mode, True
        # Some phones answer our hold with `inactive`, which is then no hold of theirs.
        if all(media.direction.receives for media in offered.lines):
            _notice_hold(leg, exchange.remote)

    def _conclude(self, leg: "DialogLeg") -> None:
        """Ends the call's request, with whatever has come of it."""
        change, self.wanted, self.give_up_at = self.wanted, None, None
        if change is None:
            return
        if leg.elastic and change.mode is Mode.SPEECH and leg.mode is not Mode.SPEECH:
            leg.discard_video()
        reached = leg.mode is change.mode
        leg.emit(ChangeDone(change) if reached else ChangeFailed(Cause.BEARER_NOT_AVAILABLE))

    def _as_it_is(self, leg: "DialogLeg") -> Lines:
        return leg.negotiator.offer((leg.mode,), leg.preference())

    # The peer's requests.

    def on_offer(
        self, leg: "DialogLeg", request: Message, offer: Description | None, now: float
    ) -> None:
        if offer is None and request.method == "UPDATE":
            leg.reply(request, 200, now)
        elif self.offered:
            raise Rejected(491)  # whatever it asks (RFC 3261 14.2)
        elif self.asked:
            raise Rejected(500, "an earlier offer awaits its answer", admission.RETRY_AFTER)
        elif offer is None:
            self.offered = Offered(lines=self._as_it_is(leg), in_response=True)
            leg.reply(request, 200, now, lines=self.offered.lines)
        else:
            self._consider(leg, request, offer, now)

    def _consider(self, leg: "DialogLeg", request: Message, offer: Description, now: float) -> None:
        possible = leg.modes_in(offer.lines)
        if self.wanted and self.wanted.mode is not leg.mode and self.wanted.mode in possible:
            codec = changes.codec_to_offer(leg, self.wanted)
            _answer(leg, request, offer, self.wanted.mode, codec, now)
            self._conclude(leg)
            return
        change = changes.asked_by(leg, request, offer)
        if change is None or (self.wanted and change.mode is leg.mode):
            _answer(leg, request, offer, leg.mode, None, now)
            return
        self._conclude(leg)  # of a codec change that waited for its retry
        if change.mode not in leg.modes:  # by asking, a CLEARMODE peer shows that it can
            leg.modes += (change.mode,)
        self.asked = Asked(request=request, offer=offer)
        if request.method == "INVITE":
            leg.reply(request, 100, now)
        leg.emit(ChangeRequested(change))

    def on_cancel(self, leg: "DialogLeg", cancel: Message, now: float) -> None:
        if self.asked and self.asked.request:
            leg.reply(self.asked.request, 487, now)
            self.asked = Asked(withdrawn=True)

    def accept(self, leg: "DialogLeg", outcome: Change, now: float) -> None:
        asked, self.asked = self.asked, None
        if asked is None or asked.withdrawn:
            leg.emit(ChangeFailed(Cause.BEARER_NOT_AVAILABLE))
            return
        if asked.request and asked.offer:
            possible = leg.modes_in(asked.offer.lines)
            mode = outcome.mode if outcome.mode in possible else possible[0]
            _answer(leg, asked.request, asked.offer, mode, outcome.codec, now)
        leg.emit(ChangeDone(outcome))

    def refuse(self, leg: "DialogLeg", cause: int, now: float) -> None:
        """A phone is never refused with 488, after which some PBXs stall: it gets video port 0."""
        asked, self.asked = self.asked, None
        if not (asked and asked.request and asked.offer):
            return
        if leg.mode in leg.modes_in(asked.offer.lines):
            _answer(leg, asked.request, asked.offer, leg.mode, None, now)
        elif leg.elastic:
            _answer(leg, asked.request, asked.offer, Mode.SPEECH, None, now)
        else:
            leg.reply(asked.request, 488, now, [statuses.reason(cause)])


def _answer(
    leg: "DialogLeg",
    request: Message,
    offer: Description,
    mode: Mode,
    codec: SpeechCodec | None,
    now: float,
) -> None:
    lines = leg.answer_offer(offer, mode, leg.preference(codec))
    leg.reply(request, 200, now, lines=lines)
    _notice_hold(leg, offer)


def _notice_hold(leg: "DialogLeg", theirs: Description) -> None:
    audio = leg.negotiator.usable(theirs.lines, "audio")
    held = audio is not None and not audio.direction.receives
    if held != leg.held:
        leg.held = held
        leg.emit(Held(held))


def _retry_delay(leg: "DialogLeg", response: Message) -> float | None:
    """RFC 3261 14.1 and 14.2."""
    if response.status == 491:
        first, last = (210, 400) if leg.outgoing else (0, 200)
        return leg.stack.rng.randint(first, last) / 100
    after = headers.number(response.get("Retry-After"))
    if response.status == 500 and after is not None and after <= MAX_RETRY_AFTER:
        return max(after, 1)
    return None
