"""An outgoing call, until it is answered."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from scudif_gateway.causes import Cause
from scudif_gateway.events import Answered, Mode, Progress, Setup
from scudif_gateway.sip import headers, identity, preconditions, sdp, statuses
from scudif_gateway.sip.active import Active
from scudif_gateway.sip.message import Message, Rejected
from scudif_gateway.sip.negotiation import Exchange
from scudif_gateway.sip.phase import Phase
from scudif_gateway.sip.sdp import Description, Lines
from scudif_gateway.sip.transactions import MAX_FORKS, Client
from scudif_gateway.sip.trunk import SILENCE
from scudif_media.settings import Address

if TYPE_CHECKING:
    from scudif_gateway.sip.leg import DialogLeg

RING_TIMEOUT = 180.0
MAX_REDIRECTIONS = 5
_MEDIA_REFUSALS = (415, 488, 606)


@dataclass(kw_only=True)
class Calling(Phase):
    peers: tuple[Address, ...]
    """The one being tried, and those to try after it."""
    setup: Setup | None = None
    modes: tuple[Mode, ...] = ()
    offer: Lines = ()
    forks: dict[str, Exchange] = field(default_factory=dict)
    """What each early dialog has agreed, by its tag."""
    progress: Progress | None = None
    redirections: int = 0
    fail_over_at: float | None = None
    give_up_at: float | None = None
    kind: Literal["calling"] = "calling"

    def start(self, leg: "DialogLeg", setup: Setup, now: float) -> None:
        self.setup, self.give_up_at = setup, now + RING_TIMEOUT
        leg.dialog.hops = setup.hops
        self.modes = leg.modes = setup.service.modes
        leg.mode, leg.codecs = self.modes[0], setup.service.codecs
        self._try_peer(leg, now)

    @property
    def deadline(self) -> float | None:
        return self.fail_over_at or self.give_up_at

    def tick(self, leg: "DialogLeg", now: float) -> None:
        if self.fail_over_at is None:
            leg.fail(Cause.NO_ANSWER, now)
            return
        if silent := leg.transactions.pending("INVITE"):
            leg.stack.abandon(leg.transactions.clients.pop(silent.request.key))
        self.peers = self.peers[1:]
        self._try_peer(leg, now)

    def on_response(self, leg: "DialogLeg", client: Client, response: Message, now: float) -> None:
        if response.method != "INVITE":
            return
        self.fail_over_at = None
        if response.status >= 300:
            self._on_failure(leg, client, response, now)
        elif response.successful:
            self._on_answer(leg, response, now)
        elif response.status not in (100, 199):
            self._on_progress(leg, response)

    def on_offer(
        self, leg: "DialogLeg", request: Message, offer: Description | None, now: float
    ) -> None:
        if request.method == "INVITE" or (offer and request.from_tag not in self.forks):
            raise Rejected(491)
        leg.answer_early(request, offer, now)
        if offer:
            self.forks[request.from_tag] = leg.session.agreed

    def _try_peer(self, leg: "DialogLeg", now: float) -> None:
        assert self.setup
        wire, dialog, settings = leg.wire, leg.dialog, leg.wire.settings
        dialog.link = wire.first_hop(self.peers[0])
        account = settings.username if settings.registration else None
        sender = identity.sender(self.setup, self._own_domain(leg), account)
        dialog.local = f"{sender};tag={dialog.local_tag}"
        target = identity.uri(self.setup.called, wire.domain(self.peers[0]))
        self._invite(leg, target, f"<{target}>", now)
        self.fail_over_at = now + SILENCE if len(self.peers) > 1 else None

    def _own_domain(self, leg: "DialogLeg") -> str:
        return leg.wire.settings.domain or leg.wire.address(leg.dialog.link)

    def _invite(self, leg: "DialogLeg", target: str, to: str, now: float) -> None:
        assert self.setup
        leg.dialog.aim(leg.wire, target, to)
        leg.session.agreed, self.forks = Exchange(), {}
        self.offer = leg.negotiator.offer(self.modes, leg.codecs)
        asserted = identity.assertion(self.setup, self._own_domain(leg))
        leg.send("INVITE", now, [*asserted, ("P-Early-Media", "supported")], lines=self.offer)

    def _on_failure(self, leg: "DialogLeg", client: Client, response: Message, now: float) -> None:
        target, to = client.request.uri, client.request.get("To")
        cause = statuses.stated_cause(response.values("Reason"))
        with_video = any(media.kind == "video" for media in self.offer)
        if response.status in _MEDIA_REFUSALS and with_video:
            self.modes = (Mode.SPEECH,)
            self._invite(leg, target, to, now)
        elif (moved := _moved_to(response)) and self.redirections < MAX_REDIRECTIONS:
            self.redirections += 1
            leg.dialog.link = leg.wire.locate(moved, client.link)
            self._invite(leg, moved, to, now)
        elif response.status == 503 and len(self.peers) > 1 and self.progress is None:
            self.peers = self.peers[1:]
            self._try_peer(leg, now)
        else:
            leg.fail(cause or statuses.cause_for(response.status), now)

    def _on_progress(self, leg: "DialogLeg", response: Message) -> None:
        before = self.progress or Progress(alerting=False, early_media=False)
        exchange = self._exchange(response)
        mode = exchange and leg.negotiator.mode_of(exchange)
        early_media = False
        if exchange and mode:
            if response.to_tag in self.forks or len(self.forks) < MAX_FORKS:
                self.forks[response.to_tag] = exchange
            leg.agree(exchange, mode, early=True)
            early_media = leg.carries_speech and _sends_early(response, exchange, before)
        progress = Progress(before.alerting or response.status == 180, early_media)
        if progress != self.progress:
            self.progress = progress
            leg.emit(progress)

    def _on_answer(self, leg: "DialogLeg", response: Message, now: float) -> None:
        exchange = self._exchange(response)
        mode = exchange and leg.negotiator.mode_of(exchange)
        if not (exchange and mode):
            leg.fail(Cause.INCOMPATIBLE_DESTINATION, now)
            return
        leg.agree(exchange, mode)
        others = tuple(other for other in leg.modes if other is not mode)
        service = leg.negotiator.service((mode, *others), [leg.codec] if leg.codec else [])
        leg.modes, leg.phase = service.modes, Active(owed=leg.session.holding)
        leg.emit(Answered(service))

    def _exchange(self, response: Message) -> Exchange | None:
        """A fork's first answer stands (RFC 3261 13.2.1), unless its 2xx has one that differs."""
        earlier = self.forks.get(response.to_tag)
        answer = sdp.answer_in(response)
        if answer is None or (earlier and not (response.successful and earlier.we_offered)):
            return earlier
        return Exchange(self.offer, answer, we_offered=True)


def _moved_to(response: Message) -> str | None:
    """The SIP contact of a redirection with the highest q."""
    if response.status not in (300, 301, 302):
        return None
    contacts = [contact for contact in response.values("Contact") if contact != "*"]
    contacts.sort(key=lambda contact: headers.parameters(contact).get("q", "1"), reverse=True)
    return next((uri for uri in map(headers.uri_in, contacts) if uri.startswith("sip:")), None)


def _sends_early(response: Message, exchange: Exchange, before: Progress) -> bool:
    """An answer means early media, unless RFC 5009 says not, or it came for preconditions."""
    if gates := response.values("P-Early-Media"):
        return gates[0].lower() in ("sendrecv", "sendonly")
    if any(map(preconditions.used, exchange.remote.lines)) or not response.body:
        return before.early_media
    return True
