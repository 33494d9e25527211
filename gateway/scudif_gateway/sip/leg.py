"""A SIP leg: hands what the call and the peer say to the phase that the leg is in."""

from dataclasses import dataclass, field
from typing import ClassVar

from scudif_gateway.causes import Cause
from scudif_gateway.events import Change, Progress, Released, Service, Setup
from scudif_gateway.sip import admission, changes, info, sdp, statuses
from scudif_gateway.sip.active import Active
from scudif_gateway.sip.audio_video import AudioVideo
from scudif_gateway.sip.called import Called
from scudif_gateway.sip.calling import Calling
from scudif_gateway.sip.clearing import Clearing
from scudif_gateway.sip.message import Message, Rejected
from scudif_gateway.sip.transactions import Client, Server, is_due
from scudif_gateway.sip.user_agent import UserAgent
from scudif_gateway.stack import Link
from scudif_media.bearers import RtpBearer
from scudif_media.clock import earliest
from scudif_media.control import BearerFailed, IntraWanted, Notice, PlayDigit, PortNeed
from scudif_media.errors import ProtocolError

MAX_INFOS = 64
MAX_TRANSACTIONS = 32
UNSAVED_REQUESTS = 8
"""How many may have been sent after the leg was last saved."""


@dataclass(kw_only=True)
class DialogLeg(UserAgent):
    movable: ClassVar[bool] = True

    phase: Calling | Called | Active | Clearing
    held: bool = False
    """By the peer."""
    infos: list[info.Body] = field(default_factory=list)
    """They go one at a time, so that digits keep their order."""

    # From the call.

    def setup(self, setup: Setup, now: float) -> None:
        if isinstance(self.phase, Calling):
            self.phase.start(self, setup, now)

    def proceed(self, now: float) -> None:
        if isinstance(self.phase, Called):
            self.phase.proceed(self, now)

    def progress(self, progress: Progress, now: float) -> None:
        if isinstance(self.phase, Called):
            self.phase.progress = progress
            self._advance(now)

    def answer(self, service: Service, now: float) -> None:
        if isinstance(self.phase, Called):
            self.phase.service, self.codecs = service, service.codecs
            self._advance(now)

    def needs(self, change: Change) -> bool:
        return change.mode is not self.mode or changes.codec_to_offer(self, change) is not None

    def request_change(self, change: Change, now: float) -> None:
        if isinstance(self.phase, Active):
            self.phase.request(self, change, now)
            self._advance(now)

    def accept_change(self, outcome: Change, now: float) -> None:
        if isinstance(self.phase, Active):
            self.phase.accept(self, outcome, now)
            self._advance(now)

    def refuse_change(self, cause: int, now: float) -> None:
        if isinstance(self.phase, Active):
            self.phase.refuse(self, cause, now)
            self._advance(now)

    def hold(self, held: bool, now: float) -> None:
        changed, self.session.holding = held != self.session.holding, held
        if changed and self.carries_speech and isinstance(self.phase, Active):
            self.phase.owed = True
            self._advance(now)

    def send_digit(self, key: str, ms: int, now: float) -> None:
        audio = self.bearer.audio if isinstance(self.bearer, RtpBearer) else None
        if audio and audio.dtmf_payload_type is None and self.wire.settings.dtmf_info:
            self._inform(info.digit(key, ms), now)
        elif self.bearer:
            self.emit(PlayDigit(key, ms))

    def on_media(self, notice: Notice, now: float) -> None:
        if isinstance(notice, BearerFailed):
            self.fail(Cause.RESOURCES_UNAVAILABLE, now)
        elif isinstance(notice, IntraWanted) and info.FAST_UPDATE not in self.infos:
            self._inform(info.FAST_UPDATE, now)

    def release(self, cause: int, now: float) -> None:
        self._clear(Clearing(cause=cause), now)

    def fail(self, cause: int, now: float, *, over: bool = False) -> None:
        """Clears the leg, and tells the call. With `over`, the peer has no dialog left to end."""
        if not isinstance(self.phase, Clearing):
            self.emit(Released(cause))
        self._clear(Clearing(cause=cause, over=over), now)

    @property
    def finished(self) -> bool:
        return isinstance(self.phase, Clearing) and (self.phase.over or not self.transactions)

    def resume(self, now: float) -> None:
        self.dialog.link = self.wire.rehome(self.dialog.link)
        for each in *self.transactions.clients.values(), *self.transactions.servers.values():
            each.link = self.wire.rehome(each.link)
        if self.confirmed:
            self.dialog.local_sequence += UNSAVED_REQUESTS  # RFC 3261 12.2.2 allows a gap

    def move(self, now: float) -> None:
        if isinstance(self.phase, Active):
            self.phase.start_anew(self, now)
            self._advance(now)

    # From the clock.

    @property
    def deadline(self) -> float | None:
        return earliest(self.transactions.deadline, self.phase.deadline, self._session_deadline)

    @property
    def _session_deadline(self) -> float | None:
        return self.timer.deadline if isinstance(self.phase, Active) else None

    def tick(self, now: float) -> None:
        for expired in self.transactions.tick(self.wire, now):
            if isinstance(expired, Client):
                # A peer that only ignores our CANCEL has not lost the call (RFC 3261 9.1).
                status = 487 if expired.cancel and expired.proceeding else 408
                self.on_lost(expired, status, now)
            elif expired.response and expired.response.status < 300:  # no ACK, or no PRACK
                self.fail(Cause.RECOVERY_ON_TIMER_EXPIRY, now)
        if is_due(self.phase.deadline, now):
            self.phase.tick(self, now)
        if is_due(self._session_deadline, now):
            self._refresh_session(now)
        self._advance(now)

    def _refresh_session(self, now: float) -> None:
        assert isinstance(self.phase, Active)
        self.timer.refreshed = now
        if not self.timer.we_refresh:
            self.fail(Cause.RECOVERY_ON_TIMER_EXPIRY, now)
        elif self.dialog.takes_update:
            self.send("UPDATE", now)
        else:
            self.phase.owed = True

    # From the peer.

    def on_request(self, request: Message, link: Link, now: float) -> None:
        self._note(request, None, sent=False)
        self.transactions.serve(request, link)
        try:
            self._serve(request, link, now)
        except ProtocolError as error:
            refusal = error if isinstance(error, Rejected) else Rejected(400, str(error))
            self.reply(request, refusal.status, now, refusal.headers)
            if request.method == "INVITE" and not request.to_tag:
                self.release(statuses.cause_for(refusal.status), now)
        self._advance(now)

    def on_ack(self, ack: Message, now: float) -> None:
        for server in self.transactions.unacknowledged():
            if server.request.sequence == ack.sequence:
                self._note(ack, None, sent=False)
                self._acknowledged(server, ack, now)
        self._advance(now)

    def on_response(self, client: Client, response: Message, now: float) -> None:
        if response.status >= 200:
            self._note(response, None, sent=False)
            self.transactions.on_final(self.wire, client, response, now)
            if response.successful:
                self.take_success(client, response, now)
            elif response.method == "INVITE":
                self.note("SIP", "ACK", sent=True)
            if not self.retry(client, response, now):
                self._on_final(client, response, now)
            return
        fresh = response.method == "INVITE" and client.is_news(response)
        if fresh:
            self.take_provisional(response, now)
        if self.transactions.on_provisional(self.wire, client, now):
            self.note("SIP", "CANCEL", sent=True)
        if fresh:
            self.phase.on_response(self, client, response, now)

    def on_lost(self, client: Client, status: int, now: float) -> None:
        """A request got no final response, or lost its connection."""
        # A peer that takes no connection is as gone as a silent one, or no refresh could tell.
        status = 408 if status == 503 and isinstance(self.phase, Active) else status
        self._on_final(client, client.request.response(status), now)

    def _on_final(self, client: Client, response: Message, now: float) -> None:
        # RFC 3261 12.2.1.2. INFO is spared: some phones neither know it nor refuse it.
        fatal = isinstance(self.phase, Active) and response.method in ("INVITE", "UPDATE")
        if fatal and response.status in (408, 481):
            self.fail(statuses.cause_for(response.status), now, over=response.status == 481)
        else:
            self.phase.on_response(self, client, response, now)
        self._advance(now)

    def _serve(self, request: Message, link: Link, now: float) -> None:
        if request.method == "CANCEL":
            invite = self.transactions.servers.get(request.key_as("INVITE"))
            self.reply(request, 200 if invite else 481, now)
            if invite and not invite.answered:
                self.phase.on_cancel(self, request, now)
            return
        if not request.to_tag and isinstance(self.phase, Called):
            self.phase.start(self, now)
            return
        self._place_in_dialog(request, link, now)
        match request.method:
            case "BYE":
                self.reply(request, 200, now)
                cause = statuses.stated_cause(request.values("Reason")) or Cause.NORMAL_CLEARING
                self.fail(cause, now, over=True)
            case "INVITE" | "UPDATE":
                self.phase.on_offer(self, request, sdp.carried_by(request), now)
            case "PRACK":
                self.phase.on_prack(self, request, now)
            case "INFO":
                event = info.read(request)
                self.reply(request, 200, now)
                if event and self.bearer and not isinstance(self.phase, Clearing):
                    self.emit(event)
            case _:
                self.reply(request, 200, now, [admission.ALLOW])

    def _place_in_dialog(self, request: Message, link: Link, now: float) -> None:
        if self.confirmed or not self.outgoing:  # each fork of our INVITE counts for itself
            if request.sequence <= self.dialog.remote_sequence:
                raise Rejected(500, "CSeq is out of order", admission.RETRY_AFTER)
            self.dialog.remote_sequence = request.sequence
        if link.transport != "udp" and self.dialog.link not in self.wire.connections:
            self.dialog.link = link
        if not self.phase.awaits_answer and request.method in ("INVITE", "UPDATE", "BYE"):
            # It has overtaken an ACK, or that was lost (RFC 5407 3.1.4).
            for server in self.transactions.unacknowledged():
                self._acknowledged(server, request, now)

    def _acknowledged(self, server: Server, ack: Message, now: float) -> None:
        self.transactions.close(self.wire, server, now)
        if server.response and server.response.successful:
            self.phase.on_ack(self, ack, now)

    # Our own next steps.

    def _inform(self, body: info.Body, now: float) -> None:
        if len(self.infos) < MAX_INFOS:
            self.infos.append(body)
            self._advance(now)

    def _clear(self, clearing: Clearing, now: float) -> None:
        if isinstance(self.phase, Clearing):
            self.phase.over |= clearing.over
        else:
            self.phase = clearing
            clearing.start(self, now)
        self._advance(now)

    def _advance(self, now: float) -> None:
        self.phase.advance(self, now)
        if self.infos and isinstance(self.phase, Active) and not self.transactions.pending("INFO"):
            self.send("INFO", now, body=self.infos.pop(0))


@dataclass(kw_only=True)
class SipLeg(DialogLeg):
    """A phone, a PBX or IMS."""

    port_need: ClassVar[PortNeed] = "audio+video"
    elastic: ClassVar[bool] = True
    negotiator_type = AudioVideo
