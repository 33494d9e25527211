"""Call and bearer set-up, from IAM to ANM (Q.1902.4 clause 7, 23.172 4.3.2 and 4.3.3.2).

Our own calls set the bearer up forward, once the codec is selected. A peer may also do so at once,
in its IAM, or leave it to us. The user plane is always initialised forward (23.153 5.4).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from scudif_gateway.bicc import codecs, ipbcp, messages, proposals
from scudif_gateway.bicc.bat import IP_RTP, Action, Bat
from scudif_gateway.bicc.circuit import State, Timer
from scudif_gateway.bicc.codecs import Choice, Codec, Codecs, Dummy
from scudif_gateway.bicc.ipbcp import Ipbcp
from scudif_gateway.bicc.messages import Kind, Message, Name
from scudif_gateway.bicc.modification import ModifyingLeg
from scudif_gateway.bicc.signals import SignallingLeg
from scudif_gateway.causes import Cause
from scudif_gateway.events import Answered, Change, Connected, Mode, Progress, Service, Setup
from scudif_gateway.numbers import is_number
from scudif_gateway.ss7.parts import Option
from scudif_media.bearers import G711, StreamMode
from scudif_media.control import Modify, PlayRingback

T7, T9 = 30.0, 180.0
"""For ACM, and then for the answer."""
T_EARLY_ACM = 4.0
"""A slow callee must not let the peer's T7 run out."""
T_BEARER = 10.0
T_LINK = 2.0
"""How long a call waits for a link that is coming up."""
MAX_ATTEMPTS = 3


@dataclass(kw_only=True)
class SettingUpLeg(ModifyingLeg, SignallingLeg):
    call: Setup | None = None
    """What we called with, if we are the originating end."""
    offered: Codecs = ()
    attempts: int = 0
    backward: bool = False
    """The peer's IAM left it to us to set the bearer up."""
    notify: bool = False
    """The peer wants to be told when the bearer is up."""
    requested: bool = False
    """Our IPBCP request awaits its answer."""
    told: Progress | None = None
    untold: Progress | None = None
    """What the caller is to be told once the bearer is up."""
    ringback: bool = False
    answered_with: Service | None = None
    """The other leg's answer, until our early choice has been brought in line with it."""

    def _expiries(self) -> dict[Timer, Callable[[float], None]]:
        return super()._expiries() | {
            Timer.LINK: partial(self._fail, Cause.NETWORK_OUT_OF_ORDER),
            Timer.T7: partial(self._fail, Cause.RECOVERY_ON_TIMER_EXPIRY),
            Timer.T9: partial(self._fail, Cause.NO_ANSWER),
            Timer.BEARER: partial(self._fail, Cause.RESOURCES_UNAVAILABLE),
            Timer.EARLY_ACM: partial(self._tell, Progress(alerting=False, early_media=False)),
        }

    # The originating end.

    def setup(self, setup: Setup, now: float) -> None:
        self.call, self.joins_cs = setup, setup.service.multimedia is not None
        self.offered = codecs.offer(setup.service, self.stack.settings)
        if not is_number(setup.called):
            self._fail(Cause.INVALID_NUMBER_FORMAT, now)
        elif not self.offered:
            self._fail(Cause.BEARER_NOT_IMPLEMENTED, now)
        else:
            self.modes = Choice(self.offered[0], self.offered).service.modes
            self.mode = self.modes[0]
            self.seize(now)

    def seize(self, now: float) -> None:
        """Sends the IAM; again, on another circuit, after a dual seizure or a reset."""
        assert self.call
        last = self.circuit
        self.stack.vacate(self)
        self.state, self.circuit, self.timers = State.IDLE, None, {}
        relation = self.stack.relation_for(self.call.called)
        if relation is None:
            self.timers[Timer.LINK] = now + T_LINK
            self.stack.await_link(self)
            return
        self.attempts += 1
        if self.attempts <= MAX_ATTEMPTS:
            self.circuit = self.stack.occupy(relation, self, avoid=last)
        if self.circuit is None:
            self._fail(Cause.NO_CIRCUIT_AVAILABLE, now)
            return
        self.state, self.timers[Timer.T7] = State.SEIZED, now + T7
        data = Bat(
            action=Action.CONNECT_FORWARD, codecs=self.offered, bearer=IP_RTP, tunnelling=True
        )
        options = [self._transport(data)]
        if is_number(self.call.calling):
            calling = messages.encode_calling(self.call.calling, self.call.private)
            options.insert(0, (Name.CALLING_PARTY_NUMBER, calling))
        called = messages.encode_number(self.call.called)
        message = Message(Kind.IAM, messages.IAM_INDICATORS, called, tuple(options))
        self._send(message, now, Bat(codecs=self.offered))

    def _on_selection(self, data: Bat, now: float) -> None:
        if self.call is None or self.choice:
            return
        # A peer that does not negotiate names no codec, and has G.711.
        self.negotiated = data.codec is not None or data.foreign_codec
        plain = Choice.of(self._default_law(), ())
        choice = plain if Mode.SPEECH in self.modes else None
        if self.negotiated:
            proposal = proposals.read_modification(data, plain, self.offered)
            choice = proposal.choice if proposal else None
        if choice is None:
            self._fail(Cause.BEARER_NOT_IMPLEMENTED, now)
            return
        self._adopt(choice)
        self.notify = data.action in (Action.FORWARD_NOTIFY, Action.FORWARD_NOTIFY_SELECTED)
        self.timers[Timer.BEARER] = now + T_BEARER
        if self.remote:
            self._accept_bearer(now)
        elif not data.tunnelled:
            self._request_bearer(now)

    def _on_progress(self, message: Message, now: float) -> None:
        if self._on_notification(message) or self.state is not State.CALLING:
            return
        if self.timers.pop(Timer.T7, None) is not None:
            self.timers[Timer.T9] = now + T9
        alerting = messages.tells_of_alerting(message)
        # The terminating exchange gives the ringing tone, where there is a bearer for it.
        in_band = messages.tells_of_in_band(message) or (alerting and self.mode is Mode.SPEECH)
        service = self._service if self.choice else None
        self.emit(Progress(alerting, in_band and self.remote is not None, service))

    def _on_answer(self, message: Message, now: float) -> None:
        if self.state is State.CALLING:
            self.timers.pop(Timer.T7, None)
            self.timers.pop(Timer.T9, None)
            self.state = State.ANSWERED
            self.timers.setdefault(Timer.BEARER, now + T_BEARER)
            self._go_on(now)

    # The terminating end.

    def _on_initial_address(self, message: Message, data: Bat, now: float) -> None:
        self.negotiated = data.codecs is not None
        self.backward = data.action is not Action.CONNECT_FORWARD
        listed = data.codecs if data.codecs is not None else self._implied_codecs(message)
        self.offered = codecs.supported(listed, self.stack.settings)
        called = messages.decode_number(message.variable)
        if not called:
            self._fail(Cause.INVALID_NUMBER_FORMAT, now)
        elif not self.offered:
            self._fail(Cause.BEARER_NOT_IMPLEMENTED, now)
        elif data.bearer not in (None, IP_RTP):
            self._fail(Cause.SERVICE_NOT_AVAILABLE, now)
        else:
            service = Choice(self.offered[0], self.offered).service
            self.mode, self.modes = service.modes[0], service.modes
            calling = message.option(Name.CALLING_PARTY_NUMBER)
            setup = Setup(
                called=called,
                calling=messages.decode_number(calling),
                private=messages.is_restricted(calling),
                service=replace(service, negotiated=self.negotiated),
            )
            self.emit(setup)

    def _implied_codecs(self, message: Message) -> Codecs:
        """Without a list, the transmission medium and the user service information tell."""
        medium, layer_1 = message.fixed[4], message.option(Name.USER_SERVICE_INFORMATION)[2:3]
        if medium == messages.TMR_UNRESTRICTED:
            return (Dummy(),) if messages.LAYER_1_H223 in layer_1 else ()
        if medium not in (messages.TMR_SPEECH, messages.TMR_AUDIO):
            return ()
        if messages.LAYER_1_ULAW in layer_1:
            return (G711("ulaw"),)
        return (G711("alaw") if messages.LAYER_1_ALAW in layer_1 else self._default_law(),)

    def _default_law(self) -> Codec:
        laws = [name for name in self.stack.settings.codecs if name in ("alaw", "ulaw")]
        return G711("ulaw" if laws[:1] == ["ulaw"] else "alaw")

    def proceed(self, now: float) -> None:
        if self.state is not State.CALLED:
            return
        self.timers[Timer.EARLY_ACM] = now + T_EARLY_ACM
        if not self.negotiated:
            self._select(Choice(self.offered[0], self.offered), now)

    def progress(self, progress: Progress, now: float) -> None:
        if self.state is not State.CALLED:
            return
        if self.choice is None and progress.service:
            self._select(codecs.answer(self.offered, progress.service), now)
        elif self.choice is None and progress.early_media and self.mode is Mode.SPEECH:
            # Early media needs a bearer before the callee has chosen: we guess (23.172 4.2.3).
            self._select(Choice(self.offered[0], self.offered), now)
        alerting = progress.alerting or bool(self.untold and self.untold.alerting)
        self.untold = Progress(alerting, progress.early_media and self.choice is not None)
        self._go_on(now)

    def answer(self, service: Service, now: float) -> None:
        if self.state is not State.CALLED:
            return
        self.state, self.joins_cs = State.ANSWERED, service.multimedia is not None
        self.timers.pop(Timer.EARLY_ACM, None)
        if self.choice is None:
            self._select(codecs.answer(self.offered, service), now)
        else:
            self.answered_with = service
        self._go_on(now)

    def request_change(self, change: Change, now: float) -> None:
        """A fallback after the answer brings the answer's codecs with it."""
        service, self.answered_with = self.answered_with, None
        if service and change.mode is service.modes[0]:
            available = codecs.answer(self._present.available, service).service
            change = replace(change, codec=next(iter(available.codecs), None), available=available)
        super().request_change(change, now)

    def _select(self, choice: Choice, now: float) -> None:
        self._adopt(choice)
        self.timers[Timer.BEARER] = now + T_BEARER
        if self.negotiated:
            action = Action.SELECTED_CODEC if self.backward else Action.FORWARD_SELECTED
            self._send_bat(Bat(action=action, codec=choice.selected, codecs=choice.available), now)
        elif not self.backward:
            self._send_bat(Bat(action=Action.FORWARD), now)
        if self.remote:
            self._accept_bearer(now)
        elif self.backward:
            self._request_bearer(now)

    def _tell(self, progress: Progress, now: float) -> None:
        self.timers.pop(Timer.EARLY_ACM, None)
        self._ring(progress.alerting and not progress.early_media)
        if progress == self.told:
            return
        options: tuple[Option, ...] = ()
        if progress.early_media:
            options = ((Name.OPTIONAL_BACKWARD_INDICATORS, b"\x01"),)
        if self.told is None:
            kind, fixed = Kind.ACM, messages.backward_indicators(progress.alerting)
        else:
            event = messages.EVENT_IN_BAND if progress.early_media else messages.EVENT_PROGRESS
            kind, fixed = Kind.CPG, bytes([messages.EVENT_ALERTING if progress.alerting else event])
        self.told = progress
        message = Message(kind, fixed, options=options)
        self._send(message, now, ", ".join(messages.meaning(message)))

    def _ring(self, on: bool) -> None:
        on = on and self.bearer_up and self.mode is Mode.SPEECH
        if on != self.ringback:
            self.ringback = on
            self.emit(PlayRingback(on))

    def _connect(self, now: float) -> None:
        self._ring(False)
        if self.told:
            self._send(Message(Kind.ANM), now)
        else:
            self._send(Message(Kind.CON, messages.backward_indicators(alerting=False)), now)
        self.emit(Connected())
        service = self.answered_with
        if service is None:
            return
        if self.procedure is None:
            self.emit(Modify(self._bearer(self._present.selected)))
        choice = codecs.answer(self._present.available, service)
        if choice.mode is self.mode:
            self.answered_with = None
            if self.negotiated:
                self._modify_unasked(choice, now)

    # The bearer.

    def _request_bearer(self, now: float) -> None:
        self.requested = True
        self._send_ipbcp(ipbcp.Type.REQUEST, now)

    def _accept_bearer(self, now: float) -> None:
        self._open_bearer()
        self._send_ipbcp(ipbcp.Type.ACCEPTED, now)

    def _send_ipbcp(self, kind: ipbcp.Type, now: float) -> None:
        assert self.circuit
        host = self.stack.host_towards(self.circuit.relation, self.ports.host)
        message = Ipbcp(kind, (host, self.ports.audio), self.payload_type)
        self._send_bat(Bat(tunnelled=ipbcp.encode(message)), now, f"IPBCP {kind}")

    def _on_ipbcp(self, message: Ipbcp, now: float) -> None:
        request = message.type is ipbcp.Type.REQUEST
        if self.remote:  # 29.414 does not let IPBCP modify an Nb bearer
            if request and self.ports.host:
                self._send_ipbcp(ipbcp.Type.REJECTED, now)
        elif request and message.version != ipbcp.VERSION and self.ports.host:
            self._send_ipbcp(ipbcp.Type.CONFUSED, now)
        elif message.address is None or message.type in (ipbcp.Type.CONFUSED, ipbcp.Type.REJECTED):
            if request and self.ports.host:
                self._send_ipbcp(ipbcp.Type.REJECTED, now)
            self._fail(Cause.RESOURCES_UNAVAILABLE, now)
        elif request or self.requested:
            self.remote, self.payload_type = message.address, message.payload_type
            self.requested = False
            if not request:
                self._open_bearer()
            elif self.choice:
                self._accept_bearer(now)

    def _open_bearer(self) -> None:
        """The caller is not heard before the answer."""
        early = self.call is None and (self.state is State.CALLED or self.answered_with)
        stream_mode = StreamMode.SENDONLY if early else StreamMode.SENDRECV
        selected = self._present.selected
        self.emit(Modify(self._bearer(selected, stream_mode, initiates=self.call is not None)))

    def _on_bearer_up(self, now: float) -> None:
        self.bearer_up = True
        if self.notify:
            self._send_bat(Bat(action=Action.CONNECTED), now)
        self._go_on(now)

    def _go_on(self, now: float) -> None:
        """Does what was waiting for the bearer, unless that is still being set up."""
        if self.bearer_up:
            self.timers.pop(Timer.BEARER, None)
        elif Timer.BEARER in self.timers:
            return
        progress, self.untold = self.untold, None
        if self.state is State.ANSWERED:
            self.state = State.ACTIVE
            if self.call:
                self.emit(Answered(self._service))
            else:
                self._connect(now)
        elif progress:
            self._tell(progress, now)

    @property
    def _service(self) -> Service:
        return replace(self._present.service, negotiated=self.negotiated)
