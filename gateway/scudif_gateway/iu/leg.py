"""The leg to a handset, as its MSC runs it: the connection, set-up and release."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from scudif_gateway.causes import Cause
from scudif_gateway.cc import capability, elements
from scudif_gateway.cc.capability import SPEECH, Capability
from scudif_gateway.cc.messages import Element, Ie, Message, Type
from scudif_gateway.cc.states import ORIGINATING, State
from scudif_gateway.events import Answered, Connected, Mode, Progress, Service, Setup
from scudif_gateway.iu import negotiation, ranap
from scudif_gateway.iu.access import Access
from scudif_gateway.iu.bearer import ASSIGNMENT, RESERVATION
from scudif_gateway.iu.change import ChangingLeg, Consent
from scudif_gateway.iu.negotiation import Incompatible
from scudif_gateway.iu.ranap import RanapCause
from scudif_gateway.iu.settings import Subscriber
from scudif_gateway.iu.signals import KEY, SignallingLeg
from scudif_gateway.mm import messages as mm
from scudif_media.bearers import Amr
from scudif_media.control import PlayRingback

PAGING, OPENING, IU_RELEASE = "paging", "opening", "iu-release"

T_OPENING = 30.0
"""How long a new connection may take to bring its SETUP."""
T_IU_RELEASE = 5.0
PAGINGS = 3
"""How often a handset is paged within the paging timer."""
LONGEST_PAGING = 5 * PAGINGS
"""For how many such intervals a caller waits, while a response is being authenticated."""


@dataclass(kw_only=True)
class IuLeg(ChangingLeg, SignallingLeg):
    call: Setup | None = None
    """What a called handset is to be told."""
    pagings: int = 0
    offered: list[Capability] = field(default_factory=list)
    news: Progress | None = None
    """What a calling handset is to be told, once it has a bearer."""
    ringback: bool = False
    codec_tried: bool = False
    """The RNC has been asked for the mode set of the far party's answer."""
    releasing: bool = False
    """IU RELEASE COMMAND has been sent."""
    release_cause: RanapCause = RanapCause.NORMAL_RELEASE

    @property
    def subscriber(self) -> Subscriber:
        subscriber = self.stack.subscribers.with_imsi(self.imsi)
        if subscriber is None:
            raise Incompatible(Cause.BEARER_NOT_AUTHORIZED)
        return subscriber

    # Dispatch.

    def on_ranap(self, message: ranap.Message, now: float) -> None:
        match message:
            case ranap.RabAssignmentResponse():
                self.on_rab_response(message, now)
            case ranap.RabModifyRequest():
                self.on_rab_modify_request(message)
            case ranap.RabReleaseRequest(rab_id=self.rab_id):
                self.cc.clear(Cause.TEMPORARY_FAILURE, now)
            case ranap.IuReleaseRequest():
                self.release_cause = RanapCause.UTRAN_GENERATED_REASON
                self.cc.abort(Cause.TEMPORARY_FAILURE, now)
            case ranap.IuReleaseComplete() if self.releasing:
                self._release_connection(now)

    def on_cc(self, message: Message, now: float) -> None:
        try:
            match message.type:
                case Type.SETUP:
                    self._on_setup(message)
                case Type.CONNECT_ACKNOWLEDGE:
                    self.emit(Connected())
                    self._limit_rate(now)
                case Type.STATUS:
                    self._offer_one_capability(now)
                case Type.CALL_CONFIRMED:
                    self._on_call_confirmed(message, now)
                case Type.ALERTING:
                    service = self.service(network_upgrade=self.enicm)
                    self.emit(Progress(alerting=True, early_media=False, service=service))
                case Type.MODIFY:
                    self.on_modify(now)
                case Type.MODIFY_COMPLETE | Type.MODIFY_REJECT:
                    self.on_modify_answer(message, now)
                case Type.HOLD | Type.RETRIEVE:
                    self.on_hold(message.type == Type.HOLD, now)
                case Type.START_DTMF:
                    self.on_start_dtmf(message[Ie.KEYPAD], now)
                case Type.STOP_DTMF:
                    self.end_key(now)
                    self.cc.send(Type.STOP_DTMF_ACKNOWLEDGE, now=now)
        except Incompatible as error:
            self.cc.clear(error.cause, now)

    def on_timeout(self, wait: str) -> Callable[[float], None]:
        actions: dict[str, Callable[[float], None]] = {
            PAGING: self._page,
            OPENING: partial(self.cc.abort, Cause.RECOVERY_ON_TIMER_EXPIRY),
            RESERVATION: self.assignment_failed,
            ASSIGNMENT: self.assignment_failed,
            KEY: self.end_key,
            IU_RELEASE: self._release_connection,
        }
        return actions[wait]

    def advance(self, now: float) -> None:
        if self.assigned and not self.assigning:
            if self.cc.state in ORIGINATING:
                self._tell_caller(now)
            elif self.cc.state is State.CONNECT_REQUEST:
                self.cc.send(Type.CONNECT_ACKNOWLEDGE, now=now)
                self.flush(now)
                self.emit(Answered(self.service(network_upgrade=self.enicm)))
                self._limit_rate(now)
        self.advance_change(now)
        self.order_media()

    def on_assigned(self, success: bool, now: float) -> None:
        if self.attempt:
            self.attempt.rnc = Consent.GIVEN if success else Consent.WITHHELD
        elif self.assigned is None:
            self.cc.clear(Cause.RESOURCES_UNAVAILABLE, now)

    # The connection (24.008 4.5.1).

    def take_over(self, access: Access, now: float) -> None:
        """The handset has been admitted, to make a call or to take ours."""
        self.imsi, self.connection_id = access.imsi, access.connection_id
        self.takes_notifications = access.request.takes_notifications
        self.events.extend(access.notes)
        if self.stop_waiting(PAGING):
            self._send_setup(now)
        else:
            self.waits[OPENING] = now + T_OPENING
        self.settle(now)

    def on_mm(self, data: bytes, now: float) -> None:
        match mm.type_of(data):
            case mm.Type.CM_SERVICE_REQUEST:
                cause = mm.Reject.SERVICE_OPTION_NOT_SUPPORTED
                self.send_mm(mm.encode(mm.Type.CM_SERVICE_REJECT, cause), now)
            case mm.Type.CM_SERVICE_ABORT if self.cc.state is State.NULL:
                self.cc.abort(Cause.NORMAL_CLEARING, now)
            case mm.Type.IMSI_DETACH_INDICATION:  # 24.008 4.3.4.2
                self.stack.vlr.detach(self.imsi)
                self.cc.abort(Cause.NORMAL_CLEARING, now)
            case _ if status := mm.status_for(data):
                self.send_mm(status, now)
            case _:
                self.stack.counters["dropped"] += 1

    def wind_up(self, now: float) -> None:
        self.stack.paged.remove(self)
        self.waits = {wait: due for wait, due in self.waits.items() if wait == IU_RELEASE}
        usable = self.connection is not None and self.connection.usable
        if self.cc.state is State.NULL and usable and not self.releasing:
            self.releasing = True
            self.send_ranap(ranap.IuReleaseCommand(self.release_cause), now)
            self.waits[IU_RELEASE] = now + T_IU_RELEASE
        elif not usable:
            self.waits.clear()

    def _release_connection(self, now: float) -> None:
        assert self.connection
        self.connection.release(now)

    # A call from the handset (24.008 5.2.1).

    def _on_setup(self, message: Message) -> None:
        self.stop_waiting(OPENING)
        self._agree(message, negotiation.accept(message, self.subscriber, self.settings))
        called = elements.read_number(message[Ie.CALLED_NUMBER])
        if not called:
            raise Incompatible(Cause.INVALID_NUMBER_FORMAT)
        setup = Setup(
            called=called,
            calling=self.subscriber.number,
            service=self.service(network_upgrade=self.enicm),
            private=elements.is_private(message),
            low_layer=self.cc.compatibility_of(Ie.LOW_LAYER),
            high_layer=self.cc.compatibility_of(Ie.HIGH_LAYER),
        )
        self.emit(setup)

    def _agree(self, message: Message, capabilities: list[Capability]) -> None:
        self.agree(capabilities)
        self.enicm = elements.has_enicm(message)
        self.codec_type = elements.select_codec_type(message)
        self.codec = self.codec or Amr(self.settings.amr_modes)
        self.rab_id = (message.get(Ie.STREAM_IDENTIFIER) or b"\0")[0] or 1

    def proceed(self, now: float) -> None:
        if self.cc.state is State.CALL_INITIATED:
            self.cc.send(Type.CALL_PROCEEDING, *capability.as_elements(self.cc.agreed), now=now)
            self._assign_first(now)
        self.settle(now)

    def _assign_first(self, now: float) -> None:
        multimedia = self.multimedia if self.mode is Mode.MULTIMEDIA else None
        self.assign(multimedia or self.speech, now)

    def progress(self, progress: Progress, now: float) -> None:
        earlier = self.news or progress
        self.news = Progress(
            alerting=progress.alerting or earlier.alerting,
            early_media=progress.early_media or earlier.early_media,
        )
        self.settle(now)

    def answer(self, service: Service, now: float) -> None:
        self.far = service
        self.settle(now)

    def _tell_caller(self, now: float) -> None:
        if self.far:
            self._connect(self.far, now)
        elif self.news:
            self._alert(self.news, now)

    def _alert(self, news: Progress, now: float) -> None:
        """In speech we supply the ringing tone that the far end does not."""
        speech = self.mode is Mode.SPEECH
        in_band = speech and (news.alerting or news.early_media)
        indicator = [elements.IN_BAND] if in_band else []
        if news.alerting and self.cc.state is not State.CALL_DELIVERED:
            self.cc.send(Type.ALERTING, *indicator, now=now)
        elif in_band and not self.in_band:
            self.cc.send(Type.PROGRESS, *indicator, now=now)
        self.in_band = in_band
        self._ring(speech and news.alerting and not news.early_media)

    def _ring(self, on: bool) -> None:
        if on != self.ringback:
            self.ringback = on
            self.emit(PlayRingback(on))

    def _connect(self, far: Service, now: float) -> None:
        """The RAB is first brought to the far party's mode set, if that spares a transcoder."""
        self._ring(False)
        codec = None if self.codec_tried else negotiation.speech_codec(far.codecs, self.settings)
        self.codec_tried = True
        if codec and self.mode is Mode.MULTIMEDIA:
            self.codec = codec
        elif codec and codec != self.assigned:
            self.assign(codec, now)
            return
        self.cc.send(Type.CONNECT, now=now)

    def _limit_rate(self, now: float) -> None:
        falls_back = self.call is None and self.far and self.far.modes[0] is Mode.SPEECH
        if self.rate_limit and not (falls_back and Mode.SPEECH in self.modes):
            self.modify_rate(self.rate_limit, now)

    # A call to the handset (24.008 5.2.2).

    def setup(self, setup: Setup, now: float) -> None:
        self.call, self.far = setup, setup.service
        self.codec = negotiation.speech_codec(setup.service.codecs, self.settings)
        try:
            subscriber = self.stack.subscriber_to_page(setup.called)
            self.offered = negotiation.offer(setup, subscriber, self.settings)
        except Incompatible as error:
            self.cc.clear(error.cause, now)
        else:
            self.imsi = subscriber.imsi
            self.stack.paged.add(self)
            self._page(now)
        self.settle(now)

    def _page(self, now: float) -> None:
        answering = self.pagings > 0 and self.stack.is_answering(self.imsi)
        self.pagings += 1
        if self.pagings > (LONGEST_PAGING if answering else PAGINGS):
            self.cc.abort(Cause.SUBSCRIBER_ABSENT, now)
            return
        if not answering:
            self.note("RANAP", ranap.Paging.title, sent=True)
            self.stack.paged.page(self.imsi, now, search=self.pagings == PAGINGS)
        self.waits[PAGING] = now + self.settings.timers.paging / PAGINGS

    def _send_setup(self, now: float) -> None:
        assert self.call
        content = capability.as_elements(self.offered)
        backup: list[Element] = []
        subscriber = self.stack.subscribers.with_imsi(self.imsi)
        if subscriber and negotiation.leaves_choice_to_handset(self.call, subscriber):
            backup = [(Ie.BACKUP_CAPABILITY, self.offered[0].octets)]
            content, self.offered = [], []
        content.append(elements.calling_number(self.call.calling, private=self.call.private))
        if elements.is_number(self.call.called, 32):
            content.append(elements.called_number(self.call.called))
        for key, values in (
            (Ie.LOW_LAYER, self.call.low_layer),
            (Ie.HIGH_LAYER, self.call.high_layer),
        ):
            content += capability.compatibility_elements(self.offered, key, dict(values))
        self.cc.send(Type.SETUP, *content, *backup, now=now)

    def _offer_one_capability(self, now: float) -> None:
        """The handset does not know the repeat indicator (24.008 5.5.3.2.2)."""
        if len(self.offered) < 2:
            raise Incompatible(Cause.INCOMPATIBLE_DESTINATION)
        self.offered = [SPEECH if self.settings.single_capability == "speech" else self.offered[0]]
        self.cc.withdraw_setup(now)
        self._send_setup(now)

    def _on_call_confirmed(self, message: Message, now: float) -> None:
        assert self.far
        self._agree(
            message,
            negotiation.confirm(message, self.offered, self.far, self.subscriber, self.settings),
        )
        self._assign_first(now)
