"""The part of a leg that speaks: requests and responses in its dialog, each noted in the ladder."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar

from scudif_gateway.events import Mode
from scudif_gateway.leg import Leg, OnStack
from scudif_gateway.sip import admission, digest, headers, info, ladder, sdp, statuses
from scudif_gateway.sip.dialog import Dialog
from scudif_gateway.sip.message import Header, Message, Rejected
from scudif_gateway.sip.negotiation import Codecs, Exchange, Negotiator, Session
from scudif_gateway.sip.sdp import Description, Lines
from scudif_gateway.sip.session_timer import SessionTimer
from scudif_gateway.sip.transactions import Client, Transactions
from scudif_gateway.sip.trunk import MAX_RETRIES
from scudif_gateway.sip.wire import Wire
from scudif_media.bearers import ClearmodeBearer, RtpBearer, SpeechCodec
from scudif_media.control import Modify

if TYPE_CHECKING:
    from scudif_gateway.sip.stack import DialogStack  # noqa: F401

_REFRESHING = ("INVITE", "UPDATE")


@dataclass(kw_only=True)
class UserAgent(Leg, OnStack["DialogStack"]):
    negotiator_type: ClassVar[type[Negotiator[Any]]]

    dialog: Dialog
    outgoing: bool
    confirmed: bool = False
    """The first INVITE has had its 2xx."""
    transactions: Transactions = field(default_factory=Transactions)
    retries: int = 0
    """How often in a row a request has been sent anew, for a challenge or a 422."""
    timer: SessionTimer = field(default_factory=SessionTimer)
    session: Session = field(default_factory=Session)
    codecs: tuple[SpeechCodec, ...] = ()
    """Those that the other leg takes with no transcoder."""
    bearer: RtpBearer | ClearmodeBearer | None = None

    @property
    def wire(self) -> Wire:
        return self.stack.wire

    @property
    def reference(self) -> str:
        return self.dialog.call_id

    @property
    def return_address(self) -> tuple[str, str]:
        return self.dialog.local_tag, headers.uri_in(self.wire.contact(self.dialog.link)[1])

    # Requests.

    def send(
        self,
        method: str,
        now: float,
        extra: Iterable[Header] = (),
        *,
        lines: Lines | None = None,
        body: info.Body | None = None,
    ) -> None:
        fields, content = list(extra), b""
        if method in _REFRESHING:
            fields += [*self._capabilities(), *self.timer.ask()]
        if lines:
            fields.append(("Content-Type", sdp.CONTENT_TYPE))
            content = self.negotiator.write(lines)
        elif body:
            fields.append(("Content-Type", body[0]))
            content = body[1].encode()
        request, link = self.dialog.request(self.wire, method, fields, content)
        self._note(request, lines or (), sent=True)
        self.transactions.send(self.wire, request, link, now)

    def cancel(self, cause: int, now: float) -> None:
        if self.transactions.cancel(self.wire, statuses.reason(cause), now):
            self.note("SIP", "CANCEL", sent=True)

    def retry(self, client: Client, response: Message, now: float) -> bool:
        """Sends a request anew, if its refusal has told how to do better."""
        better = digest.credentials(client.request, response, self.wire.settings)
        if response.status == 422 and self.timer.raise_to(response):
            better = self.timer.ask()
        if (
            not better
            or client.abandoned
            or response.method == "CANCEL"
            or self.retries >= MAX_RETRIES
        ):
            self.retries = 0
            return False
        self.retries += 1
        request = self.dialog.again(self.wire, client.request, client.link, better)
        self._note(request, None, sent=True)
        self.transactions.send(self.wire, request, client.link, now)
        return True

    def take_provisional(self, response: Message, now: float) -> None:
        self._note(response, None, sent=False)
        if response.to_tag and not self.confirmed:
            self.dialog.follow(response)
        if response.to_tag and response.rseq is not None:
            self.send("PRACK", now, [("RAck", f"{response.rseq} {response.sequence} INVITE")])

    def take_success(self, client: Client, response: Message, now: float) -> None:
        if response.method not in _REFRESHING:
            return
        self.timer.on_success(response, now)
        if self.confirmed:
            self.dialog.refresh(response)
        else:
            self.dialog.follow(response)
            self.confirmed = True
        if response.method == "INVITE":
            proof = [header for header in client.request.headers if header[0] in digest.CREDENTIALS]
            self.dialog.acknowledge(self.wire, response, now, proof)
            self.note("SIP", "ACK", sent=True)

    # Responses.

    def reply(
        self,
        request: Message,
        status: int,
        now: float,
        extra: Iterable[Header] = (),
        *,
        lines: Lines | None = None,
    ) -> None:
        fields = list(extra)
        if request.method in _REFRESHING and 100 < status < 300:
            fields += self._capabilities()
            fields += [("Record-Route", route) for route in request.lines("Record-Route")]
            if status >= 200 and (self.confirmed or request.method == "INVITE"):
                fields += self.timer.grant(request, now)
                self.dialog.refresh(request)
                self.confirmed = True
        if lines:
            fields.append(("Content-Type", sdp.CONTENT_TYPE))
        body = self.negotiator.write(lines) if lines else b""
        response = request.response(status, self.dialog.local_tag, fields, body)
        self._note(response, lines or (), sent=True)
        self.transactions.respond(self.wire, response, now)

    def _capabilities(self) -> list[Header]:
        withheld = () if self.wire.settings.preconditions else ("precondition",)
        offered = (name for name in admission.EXTENSIONS if name not in withheld)
        contact = self.wire.contact(self.dialog.link)
        return [contact, admission.ALLOW, ("Supported", ", ".join(offered))]

    def _note(self, message: Message, lines: Lines | None, *, sent: bool) -> None:
        self.note("SIP", ladder.describe(message, lines), sent=sent)

    # Offers and answers.

    @property
    def negotiator(self) -> Negotiator[Any]:
        host = self.ports.host and self.wire.host(self.ports.host, self.dialog.link)
        ports = self.ports if host == self.ports.host else replace(self.ports, host=host)
        running = self.mode if self.session.agreed.local else None
        return self.negotiator_type(self.session, self.wire.settings, ports, running)

    @property
    def carries_speech(self) -> bool:
        """If not, it carries H.223, which can be neither early media nor put on hold."""
        return self.elastic or self.mode is Mode.SPEECH

    def modes_in(self, offer: Lines) -> tuple[Mode, ...]:
        if modes := self.negotiator.modes_in(offer):
            return modes
        raise Rejected(488, "no audio format or transport is shared")

    def agree(self, exchange: Exchange, mode: Mode, *, early: bool = False) -> None:
        self.session.agreed, self.session.mode, self.mode = exchange, mode, mode
        if self.carries_speech or not early:
            self._use(self.negotiator.bearer(exchange, mode))

    def discard_video(self) -> None:
        self.mode = Mode.SPEECH
        self._use(self.negotiator.bearer(self.session.agreed, self.mode))

    def answer_offer(
        self, offer: Description, mode: Mode, codecs: Codecs, *, early: bool = False
    ) -> Lines:
        """The bearer is ordered here, so it is ready before the answer makes the peer send."""
        lines = self.negotiator.answer(offer.lines, mode, codecs)
        self.agree(Exchange(lines, offer), mode, early=early)
        return lines

    def answer_early(self, request: Message, offer: Description | None, now: float) -> None:
        """Takes an UPDATE or PRACK before the call is answered. It may drop video, not add it."""
        lines = None
        if offer:
            possible = self.modes_in(offer.lines)
            mode = self.mode if self.mode in possible else possible[0]
            lines = self.answer_offer(offer, mode, self.preference(), early=True)
        self.reply(request, 200, now, lines=lines)

    def preference(self, first: SpeechCodec | None = None) -> list[SpeechCodec]:
        return [codec for codec in (first, self.codec, *self.codecs) if codec]

    def _use(self, bearer: RtpBearer | ClearmodeBearer) -> None:
        if isinstance(bearer, RtpBearer) and bearer.audio:
            self.codec = bearer.audio.codec
        if bearer != self.bearer:
            self.bearer = bearer
            self.emit(Modify(bearer))
