"""One call of a simulated handset: the mobile station's side of 24.008."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import partial

from scudif_gateway.causes import Cause
from scudif_gateway.cc import capability, elements
from scudif_gateway.cc.capability import SPEECH, Capability
from scudif_gateway.cc.entity import Timers
from scudif_gateway.cc.messages import Element, Ie, Message, Type
from scudif_gateway.cc.states import IN_CALL, State
from scudif_gateway.events import (
    Answered,
    Change,
    ChangeDone,
    ChangeFailed,
    ChangeRequested,
    Connected,
    Held,
    Mode,
    Origin,
    Progress,
    Service,
    Setup,
)
from scudif_gateway.iu.subscribers import lab_imsi, lab_number
from scudif_lab.handset.mobility import OPENING, MobileLeg
from scudif_lab.handset.radio import INITIALISATION, IU_RELEASE, LOSS, RECOVERY
from scudif_media.control import PlayDigit

TIMERS = dict.fromkeys(("t303", "t305", "t308", "t310", "t313", "t322", "t323"), 30.0) | {
    "t324": 15.0
}
T_DTMF = 10.0
"""T336 and T337."""
T_NEW_BEARER = 60.0
"""How long the RAB may take to follow a change that we accepted: the far party may yet be asked."""
MAX_KEYS = 64
DUAL_MODE_SPEECH = Capability(bytes.fromhex("600402000581"))
"""Full rate versions 3, 2 and 1, then half rate versions 3 and 1."""

NEW_BEARER, KEY_DOWN, DTMF = "new-bearer", "key-down", "dtmf"


class Step(StrEnum):
    """How far a change has come."""

    REQUESTED = "requested"  # by our user
    ASKING_USER = "asking-user"
    ACCEPTED = "accepted"  # and the RAB is to follow


@dataclass(kw_only=True)
class HandsetLeg(MobileLeg):
    call: Setup | None = None
    """The call that it places."""
    ringing: bool = False
    picked_up: bool = False
    attached: bool = False
    """The network has told it to listen before the answer."""
    change: Change | None = None
    step: Step | None = None
    keys: list[tuple[str, int]] = field(default_factory=list)
    """Digits to send, each with its milliseconds. The first may be under way."""

    @property
    def timers(self) -> Timers:
        return TIMERS

    # Dispatch.

    def on_cc(self, message: Message, now: float) -> None:
        match message.type:
            case Type.SETUP:
                self._on_setup(message, now)
            case Type.STATUS:
                self._ask_for_one_capability(now)
            case Type.CALL_PROCEEDING:
                self.agree(self._usable(message) or list(self.cc.agreed))
            case Type.ALERTING | Type.PROGRESS if self.cc.state not in IN_CALL and self.call:
                self.attached |= elements.is_in_band(message)
                self.emit(Progress(self.cc.state is State.CALL_DELIVERED, self.attached))
            case Type.CONNECT:
                self.cc.send(Type.CONNECT_ACKNOWLEDGE, now=now)
                self.emit(Answered(self.service(network_upgrade=self.traits.enicm)))
            case Type.CONNECT_ACKNOWLEDGE:
                self.emit(Connected())
            case Type.MODIFY:
                self._on_modify(message, now)
            case Type.MODIFY_COMPLETE:
                self._end_change(None)
            case Type.MODIFY_REJECT:
                self._end_change(elements.read_cause(message))
            case Type.HOLD_ACKNOWLEDGE | Type.RETRIEVE_ACKNOWLEDGE:
                self.cc.held = message.type == Type.HOLD_ACKNOWLEDGE
            case Type.FACILITY if (held := elements.read_hold_notification(message)) is not None:
                self.emit(Held(held))
            case Type.START_DTMF_ACKNOWLEDGE if self.stop_waiting(DTMF):
                self.waits[KEY_DOWN] = now + self.keys[0][1] / 1000
            case Type.START_DTMF_REJECT | Type.STOP_DTMF_ACKNOWLEDGE if DTMF in self.waits:
                self._next_key(now)

    def on_timeout(self, wait: str) -> Callable[[float], None]:
        actions: dict[str, Callable[[float], None]] = {
            OPENING: partial(self.cc.abort, Cause.RECOVERY_ON_TIMER_EXPIRY),
            NEW_BEARER: partial(self.cc.clear, Cause.RECOVERY_ON_TIMER_EXPIRY),
            KEY_DOWN: self._let_go_of_key,
            DTMF: self._next_key,
            INITIALISATION: self.initialisation_failed,
            LOSS: self.lose_coverage,
            RECOVERY: self.regain_coverage,
            IU_RELEASE: self.release_connection,
        }
        return actions[wait]

    def advance(self, now: float) -> None:
        # It rings, and can be answered, once it has a channel (24.008 5.2.2.3.2).
        if self.rab and self.ringing and self.cc.state is State.MT_CALL_CONFIRMED:
            self.cc.send(Type.ALERTING, now=now)
        unanswered = self.cc.state in (State.MT_CALL_CONFIRMED, State.CALL_RECEIVED)
        if self.rab and self.picked_up and unanswered:
            self.cc.send(Type.CONNECT, now=now)
        if self.step is Step.ACCEPTED and self.change and self.rab_mode is self.change.mode:
            self._end_change(None)
        self.order_media(now)

    # Placing a call.

    def setup(self, setup: Setup, now: float) -> None:
        number = setup.calling or self.stack.settings.number
        self.call, self.traits = setup, self.stack.traits_for(number)
        self.imsi = self.traits.imsi or lab_imsi(number)
        bearer = setup.service.multimedia
        rate = bearer.rate if bearer else 33600 if setup.service.analogue else 64000
        if elements.is_number(setup.called, 80):
            self.agree(self._capabilities(setup.service.modes, rate))
            self.request_service(now)
        else:
            self.cc.clear(Cause.INVALID_NUMBER_FORMAT, now)
        self.settle(now)

    def on_service_accepted(self, now: float) -> None:
        self._send_setup(list(self.cc.agreed), now)

    def _capabilities(self, modes: tuple[Mode, ...], rate: int) -> list[Capability]:
        multimedia = capability.multimedia(self.traits.rate or rate).uplink()
        return [SPEECH if mode is Mode.SPEECH else multimedia for mode in modes]

    def _send_setup(self, capabilities: list[Capability], now: float) -> None:
        assert self.call
        self.agree(capabilities)
        content = [*self._stated(capabilities), elements.called_number(self.call.called)]
        content += self._compatibility(Ie.LOW_LAYER, self.traits.low_layer)
        content += self._compatibility(Ie.HIGH_LAYER, self.traits.high_layer)
        if self.call.private:
            content.append((Ie.CLIR_INVOCATION, b""))
        self.cc.send(Type.SETUP, *content, *self._abilities(), now=now)

    def _stated(self, capabilities: Sequence[Capability]) -> list[Element]:
        speech = DUAL_MODE_SPEECH if self.traits.dual_mode else SPEECH
        return capability.as_elements([speech if each == SPEECH else each for each in capabilities])

    def _compatibility(self, identifier: Ie, value: bytes | None) -> list[Element]:
        values = {Mode.MULTIMEDIA: value or b""}
        return capability.compatibility_elements(self.cc.agreed, identifier, values)

    def _abilities(self) -> list[Element]:
        return [elements.cc_capabilities(enicm=self.traits.enicm), elements.supported_codecs()]

    def _ask_for_one_capability(self, now: float) -> None:
        """The network does not know the repeat indicator (24.008 5.5.3.2.2)."""
        if len(self.cc.agreed) < 2:
            self.cc.clear(Cause.CONDITIONAL_IE_ERROR, now)
            return
        self.cc.withdraw_setup(now)
        self._send_setup([self.cc.agreed[0]], now)

    def _usable(self, message: Message) -> list[Capability]:
        capabilities = capability.read_capabilities(message)
        return [each for each in capabilities if each.mode is Mode.SPEECH or each.rate]

    # Taking a call.

    def _on_setup(self, message: Message, now: float) -> None:
        if len(message.all(Ie.BEARER_CAPABILITY)) > 1 and not self.traits.knows_repeat_indicator:
            self.cc.refuse_setup(Cause.CONDITIONAL_IE_ERROR, now)
            return
        self.stop_waiting(OPENING)
        offered = self._usable(message)
        if Ie.BEARER_CAPABILITY not in message:  # single numbering: the choice is ours
            hint = Capability(message.get(Ie.BACKUP_CAPABILITY) or SPEECH.octets)
            offered = [hint, SPEECH] if hint.rate else [SPEECH, capability.multimedia(64000)]
        chosen = self._choose(offered)
        if not chosen:
            self.cc.clear(Cause.INCOMPATIBLE_DESTINATION, now)
            return
        self.agree(chosen)
        setup = Setup(
            called=elements.read_number(message.get(Ie.CALLED_NUMBER)) or lab_number(self.imsi),
            calling=elements.read_number(message.get(Ie.CALLING_NUMBER)),
            service=self.service(network_upgrade=self.traits.enicm),
            private=elements.is_private(message),
        )
        self.emit(setup)

    def _choose(self, offered: list[Capability]) -> list[Capability]:
        modes, wish = capability.modes_of(offered), self.traits.confirms
        if wish == "swapped":
            modes = modes[::-1]
        elif wish in list(Mode):
            modes = tuple(mode for mode in modes if mode == wish)
        rate = next((each.rate for each in offered if each.rate), 64000)
        return self._capabilities(modes, rate)

    def proceed(self, now: float) -> None:
        if self.cc.state is State.CALL_PRESENT:
            confirmed = [] if self.traits.confirms == "none" else self.cc.agreed
            content = [*self._stated(confirmed), *self._abilities()]
            self.cc.send(Type.CALL_CONFIRMED, *content, now=now)
        self.settle(now)

    def progress(self, progress: Progress, now: float) -> None:
        self.ringing |= progress.alerting
        self.settle(now)

    def answer(self, service: Service, now: float) -> None:
        self.picked_up = True
        self.settle(now)

    # Changing.

    def request_change(self, change: Change, now: float) -> None:
        wanted = self.cc.capability_for(change.mode)
        self.change, self.step = change, Step.REQUESTED
        if wanted is None or self.cc.state is not State.ACTIVE:
            self._end_change(Cause.BEARER_NOT_AVAILABLE if wanted else Cause.BEARER_NOT_AUTHORIZED)
        else:
            reverse = [(Ie.REVERSE_DIRECTION, b"")] if self.traits.reverse_direction else []
            self.cc.modify(wanted, *reverse, now=now)
        self.settle(now)

    def _on_modify(self, message: Message, now: float) -> None:
        assert self.cc.requested and self.cc.requested.mode
        mode = self.cc.requested.mode
        if self.traits.modify == "ignore":
            self.cc.timer_started = None  # not even T324 answers
        elif self.traits.modify == "reject":
            self.cc.reject_modify(Cause.BEARER_NOT_AVAILABLE, now)
        elif mode is self.mode:  # a new rate, or the way back from a change that came to nothing
            self.cc.complete_modify(now)
            if self.step is Step.ACCEPTED:
                self._end_change(Cause.BEARER_NOT_AVAILABLE)
        elif self.step is None:
            upgrade = mode is Mode.MULTIMEDIA and Ie.NETWORK_UPGRADE in message
            self.change = Change(mode=mode, origin=Origin.NETWORK if upgrade else Origin.USER)
            self.step = Step.ASKING_USER
            self.emit(ChangeRequested(self.change))

    def accept_change(self, outcome: Change, now: float) -> None:
        if self.cc.state is State.MT_MODIFY:
            self.cc.complete_modify(now)
            self.step, self.waits[NEW_BEARER] = Step.ACCEPTED, now + T_NEW_BEARER
        else:  # T324 has answered for the user
            self._end_change(Cause.BEARER_NOT_AVAILABLE)
        self.settle(now)

    def refuse_change(self, cause: int, now: float) -> None:
        self.change = self.step = None
        if self.cc.state is State.MT_MODIFY:
            self.cc.reject_modify(Cause.BEARER_NOT_AVAILABLE, now)
        self.settle(now)

    def _end_change(self, failure: int | None) -> None:
        assert self.change
        change, self.change, self.step = self.change, None, None
        self.stop_waiting(NEW_BEARER)
        if failure is None:
            self.mode = change.mode
        self.emit(ChangeDone(change) if failure is None else ChangeFailed(failure))

    # Hold and DTMF.

    def hold(self, held: bool, now: float) -> None:
        if self.cc.state in IN_CALL:
            self.cc.send(Type.HOLD if held else Type.RETRIEVE, now=now)
        self.settle(now)

    def send_digit(self, key: str, ms: int, now: float) -> None:
        """In multimedia it is H.245's user input (24.008 5.3.6.5)."""
        if self.mode is Mode.MULTIMEDIA:
            self.emit(PlayDigit(key, ms))
        elif (self.attached or self.cc.state in IN_CALL) and len(self.keys) < MAX_KEYS:
            self.keys.append((key, ms))
            if len(self.keys) == 1:
                self._press_key(now)
        self.settle(now)

    def _press_key(self, now: float) -> None:
        if self.keys and self.cc.cause is None:
            keypad = bytes([ord(self.keys[0][0]) & 0x7F])
            self.cc.send(Type.START_DTMF, (Ie.KEYPAD, keypad), now=now)
            self.waits[DTMF] = now + T_DTMF

    def _let_go_of_key(self, now: float) -> None:
        self.cc.send(Type.STOP_DTMF, now=now)
        self.waits[DTMF] = now + T_DTMF

    def _next_key(self, now: float) -> None:
        self.stop_waiting(DTMF)
        del self.keys[0]
        self._press_key(now)
