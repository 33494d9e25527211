"""One call control entity, of the network or of a handset.

It keeps the state and its timer, and does by itself what is the same on both sides: clearing, the
status procedures, the handling of errors (24.008 8) and the rules of in-call modification. Its
user decides the rest: what to offer, when to answer, and whether to change.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from scudif_gateway.causes import Cause
from scudif_gateway.cc import elements
from scudif_gateway.cc.capability import SPEECH, Capability, modes_of, read_capabilities
from scudif_gateway.cc.messages import TI_EXTENDED, TI_FLAG, Element, Ie, Message, Type
from scudif_gateway.cc.states import (
    CAUSE_FOR_CALLER,
    CLEARING,
    IN_CALL,
    TIMERS,
    TRANSITIONS,
    UNANSWERED,
    Side,
    State,
)
from scudif_gateway.events import Mode
from scudif_media.clock import earliest

Timers = Mapping[str, float]
"""Seconds, by names such as `t323`."""

_MODIFICATION = (Type.MODIFY, Type.MODIFY_COMPLETE, Type.MODIFY_REJECT)
_CLEARING = (Type.DISCONNECT, Type.RELEASE, Type.RELEASE_COMPLETE)
_CALL_HELD = bytes([0x88])


@dataclass
class CallControl:
    side: Side
    state: State = State.NULL
    transaction: int = 0
    """The transaction identifier as we send it."""
    timer_started: float | None = None
    cause: int | None = None
    """Why the call ends, as our user is to be told. None until clearing begins."""
    sent_cause: int | None = None
    """The cause in our own clearing messages."""
    release_repeated: bool = False
    enquiries: list[float] = field(default_factory=list)
    """When each unanswered STATUS ENQUIRY was sent."""
    held: bool = False

    agreed: tuple[Capability, ...] = ()
    """The capabilities negotiated at set-up, as we send them."""
    actual: Capability = SPEECH
    requested: Capability | None = None
    """What the MODIFY in progress, ours or the peer's, asks for."""
    reverse_direction: bool = False
    """The peer's MODIFY had the reverse call setup direction element."""
    compatibility: dict[Mode, list[Element]] = field(default_factory=dict)
    """The LLC and HLC of the SETUP."""

    @cached_property
    def outbox(self) -> list[Message]:
        return []

    # Sending.

    def send(self, kind: Type, *content: Element, now: float) -> None:
        allowed, following = TRANSITIONS[self.side][kind]
        assert self.state in allowed, f"{kind.name} in state {self.state.name}"
        message = self._transmit(kind, *content)
        if kind is Type.SETUP:
            self._keep_compatibility(message)
        if following is not None:
            self._enter(following, now)

    def _transmit(self, kind: Type, *content: Element) -> Message:
        self.outbox.append(Message(kind, content, self.transaction))
        return self.outbox[-1]

    def _enter(self, state: State, now: float) -> None:
        self.state, self.timer_started = state, now
        if state not in (State.MO_MODIFY, State.MT_MODIFY):
            self.requested = None
        if state is State.NULL or state in CLEARING:
            self.enquiries.clear()

    def cause_element(self, cause: int) -> Element:
        return elements.cause(cause, uplink=self.side is Side.HANDSET)

    # Set-up.

    def agree(self, capabilities: Sequence[Capability]) -> None:
        """Notes the outcome of the negotiation. The call begins in the first one's mode."""
        self.agreed = tuple(map(self._as_sent, capabilities))
        self.actual = self.agreed[0]

    def capability_for(self, mode: Mode | None) -> Capability | None:
        return next((each for each in self.agreed if each.mode is mode), None)

    @property
    def analogue(self) -> bool:
        return any(each.analogue for each in self.agreed)

    def _as_sent(self, capability: Capability) -> Capability:
        return capability.downlink() if self.side is Side.NETWORK else capability.uplink()

    def _keep_compatibility(self, setup: Message) -> None:
        """24.008 5.3.4.2.1: a lone LLC or HLC is for the mode that is not speech."""
        modes = modes_of(read_capabilities(setup))
        self.compatibility = {mode: [] for mode in modes}
        for identifier in (Ie.LOW_LAYER, Ie.HIGH_LAYER):
            values = setup.all(identifier)
            if len(values) == 1 and len(modes) == 2:
                values.insert(modes[0] is not Mode.SPEECH, b"")  # empty is "not applicable"
            for mode, value in zip(modes, values, strict=False):
                self.compatibility[mode].append((int(identifier), value))

    def compatibility_of(self, identifier: Ie) -> tuple[tuple[Mode, bytes], ...]:
        kept = self.compatibility.items()
        return tuple(
            (mode, value) for mode, each in kept for key, value in each if key == identifier
        )

    def refuse_setup(self, cause: Cause, now: float) -> None:
        """Answers the SETUP with STATUS, so that another may follow (24.008 5.5.3.2.2)."""
        self._enter(State.NULL, now)
        self._send_status(cause)

    def withdraw_setup(self, now: float) -> None:
        """Takes back the SETUP that the peer refused so."""
        self._enter(State.NULL, now)

    # In-call modification (24.008 5.3.4.3).

    def modify(self, capability: Capability, *indicators: Element, now: float) -> None:
        self.send(Type.MODIFY, *self._naming(capability), *indicators, now=now)
        self.requested = capability

    def complete_modify(self, now: float) -> None:
        assert self.requested is not None
        self.actual = self.requested
        self.send(Type.MODIFY_COMPLETE, *self._completion(self.reverse_direction), now=now)

    def reject_modify(self, cause: int, now: float) -> None:
        self.send(Type.MODIFY_REJECT, *self._naming(self.actual, cause), now=now)

    def _naming(self, capability: Capability, cause: int | None = None) -> list[Element]:
        content: list[Element] = [(Ie.BEARER_CAPABILITY, capability.octets)]
        if cause is not None:
            content.append(self.cause_element(cause))
        return content + self.compatibility.get(capability.mode or Mode.SPEECH, [])

    def _completion(self, reverse_direction: bool) -> list[Element]:
        echo = [(Ie.REVERSE_DIRECTION, b"")] if reverse_direction else []
        return [*self._naming(self.actual), *echo]

    def _on_modify(self, message: Message, now: float) -> bool:
        named = Capability(message[Ie.BEARER_CAPABILITY])
        reverse_direction = Ie.REVERSE_DIRECTION in message
        if self.requested is not None and named.service == self.requested.service:
            # Two requests for the same thing have crossed. The handset's stands: a handset that
            # awaits an answer need not understand a MODIFY.
            if self.side is Side.HANDSET or self.state is State.MO_MODIFY:
                return False
        elif named.service == self.actual.service:
            self._transmit(Type.MODIFY_COMPLETE, *self._completion(reverse_direction))
            return False
        elif not self._may_change_to(named):
            refusal = self._naming(self.actual, Cause.BEARER_NOT_AUTHORIZED)
            self._transmit(Type.MODIFY_REJECT, *refusal)
            return False
        elif self.state is not State.ACTIVE:
            self._send_status(Cause.MESSAGE_TYPE_NOT_COMPATIBLE)
            return False
        self._enter(State.MO_MODIFY if self.side is Side.NETWORK else State.MT_MODIFY, now)
        self.requested, self.reverse_direction = self._as_sent(named), reverse_direction
        return True

    def _may_change_to(self, named: Capability) -> bool:
        """In a modem call only the network asks: for speech, or another rate (24.008 5.3.6.3)."""
        if self.analogue and self.side is Side.NETWORK:
            return False
        if named.analogue:
            return self.actual.analogue and named.rate is not None
        return any(named.service == each.service for each in self.agreed)

    def _on_modify_answer(self, message: Message, now: float) -> bool:
        """One that names the wrong mode is discarded (24.008 5.3.4.4)."""
        expected = self.requested if message.type == Type.MODIFY_COMPLETE else self.actual
        awaited = self.state in TRANSITIONS[self.side.other][message.type][0]
        named = Capability(message[Ie.BEARER_CAPABILITY])
        if not awaited or expected is None or named.mode is not expected.mode:
            return False
        self.actual = expected
        self._enter(State.ACTIVE, now)
        return True

    # Clearing (24.008 5.4).

    def clear(self, cause: int, now: float) -> None:
        if self.cause is not None:
            return
        self.cause = self.sent_cause = cause
        unanswered = State.CALL_INITIATED if self.side is Side.NETWORK else State.CALL_PRESENT
        if self.state is unanswered:
            self.send(Type.RELEASE_COMPLETE, self.cause_element(cause), now=now)
        elif self.state is not State.NULL:
            self.send(Type.DISCONNECT, self.cause_element(cause), now=now)

    def abort(self, cause: int, now: float) -> None:
        """Ends the call with no message, since the connection under it is gone."""
        if self.cause is None:
            self.cause = cause
        self._enter(State.NULL, now)

    def _send_release(self, now: float) -> None:
        content = [] if self.sent_cause is None else [self.cause_element(self.sent_cause)]
        self.send(Type.RELEASE, *content, now=now)

    def _on_clearing(self, message: Message, now: float) -> None:
        if self.cause is None:
            self.cause = elements.read_cause(message)
        if not message.is_complete(uplink=self.side is Side.NETWORK):
            self.sent_cause = Cause.INVALID_MANDATORY_INFORMATION
        if message.type == Type.DISCONNECT:
            if self.state is not State.RELEASE_REQUEST:
                self._send_release(now)
            return
        if message.type == Type.RELEASE and self.state is not State.RELEASE_REQUEST:
            faulty = self.sent_cause == Cause.INVALID_MANDATORY_INFORMATION
            content = [self.cause_element(Cause.INVALID_MANDATORY_INFORMATION)] if faulty else []
            self._transmit(Type.RELEASE_COMPLETE, *content)
        self._enter(State.NULL, now)

    # Status (24.008 5.5.3).

    def enquire(self, now: float) -> None:
        if self.cause is None and self.state is not State.NULL and not self.enquiries:
            self._send_enquiry(now)

    def _send_enquiry(self, now: float) -> None:
        self.enquiries.append(now)
        self._transmit(Type.STATUS_ENQUIRY)

    def _send_status(self, cause: Cause) -> None:
        content = [self.cause_element(cause), (Ie.CALL_STATE, bytes([0xC0 | self.state]))]
        if self.held and self.state in (State.ACTIVE, State.MO_MODIFY):
            content.append((Ie.AUXILIARY_STATES, _CALL_HELD))
        self._transmit(Type.STATUS, *content)

    def _on_status(self, message: Message, now: float) -> bool:
        """True if it refuses our SETUP, which may then be sent again with one capability."""
        cause, theirs = elements.read_cause(message), message[Ie.CALL_STATE][0] & 0x3F
        if cause == Cause.RESPONSE_TO_STATUS_ENQUIRY:
            self.enquiries.clear()
        ours = State.CALL_PRESENT if self.side is Side.NETWORK else State.CALL_INITIATED
        if cause == Cause.CONDITIONAL_IE_ERROR and self.state is ours:
            return True
        if (
            theirs == State.NULL
            or (theirs in UNANSWERED and self.state in IN_CALL)
            or (theirs in IN_CALL and self.state in UNANSWERED)
        ):
            self._transmit(Type.RELEASE_COMPLETE, self.cause_element(Cause.MESSAGE_NOT_COMPATIBLE))
            self.abort(Cause.MESSAGE_NOT_COMPATIBLE, now)
        return False

    # Receiving, with the checks of 24.008 8 in their order.

    def receive(self, message: Message, now: float) -> bool:
        """True if the message is sound, has moved the state, and is for our user to act on."""
        if not self._is_ours(message):
            return False
        kind = message.type
        if kind in _CLEARING:
            self._on_clearing(message, now)
        elif kind not in TRANSITIONS[self.side.other]:
            self._send_status(Cause.MESSAGE_TYPE_UNKNOWN)
        elif kind == Type.STATUS_ENQUIRY:
            self._send_status(Cause.RESPONSE_TO_STATUS_ENQUIRY)
        elif self.state in CLEARING and kind != Type.STATUS:
            pass  # it crossed our clearing
        elif not self._is_expected(kind):
            self._send_status(Cause.MESSAGE_TYPE_NOT_COMPATIBLE)
        elif not message.is_complete(uplink=self.side is Side.NETWORK):
            self._on_incomplete(kind, now)
        else:
            return self._accept(message, now)
        return False

    def _is_ours(self, message: Message) -> bool:
        """24.008 8.3.1. A message of any other transaction is ignored or refused here."""
        reply = message.transaction ^ TI_FLAG
        is_setup = message.type in (Type.SETUP, Type.EMERGENCY_SETUP)
        if self.state is not State.NULL and reply == self.transaction:
            return not is_setup
        cause = Cause.INVALID_TRANSACTION_IDENTIFIER
        if message.transaction & TI_EXTENDED == TI_EXTENDED:
            if not (is_setup and message.extension[0] & 0x80):
                return False
        elif message.type == Type.RELEASE_COMPLETE or (is_setup and message.transaction & TI_FLAG):
            return False
        elif message.type == Type.EMERGENCY_SETUP:
            cause = Cause.SERVICE_NOT_IMPLEMENTED
        elif is_setup and self.state is State.NULL and self.cause is None:
            self.transaction = reply
            return True
        elif is_setup:
            cause = Cause.USER_BUSY
        refusal = (self.cause_element(cause),)
        self.outbox.append(Message(Type.RELEASE_COMPLETE, refusal, reply, message.extension))
        return False

    def _is_expected(self, kind: int) -> bool:
        allowed = IN_CALL if kind in _MODIFICATION else TRANSITIONS[self.side.other][kind][0]
        return self.state in allowed

    def _on_incomplete(self, kind: int, now: float) -> None:
        if kind == Type.SETUP:
            cause = Cause.INVALID_MANDATORY_INFORMATION
            self._transmit(Type.RELEASE_COMPLETE, self.cause_element(cause))
            self.abort(cause, now)
        elif kind != Type.STATUS:
            self._send_status(Cause.INVALID_MANDATORY_INFORMATION)

    def _accept(self, message: Message, now: float) -> bool:
        if message.type == Type.STATUS:
            return self._on_status(message, now)
        if message.type == Type.MODIFY:
            return self._on_modify(message, now)
        if message.type in _MODIFICATION:
            return self._on_modify_answer(message, now)
        following = TRANSITIONS[self.side.other][message.type][1]
        if following is not None:
            self._enter(following, now)
        if message.type == Type.SETUP:
            self._keep_compatibility(message)
        elif message.type == Type.PROGRESS and self.state in UNANSWERED:
            self.timer_started = None  # 24.008 5.5.6
        return True

    # Timers.

    def _state_deadline(self, timers: Timers) -> float | None:
        name = TIMERS[self.side].get(self.state)
        if name is None or self.timer_started is None:
            return None
        if name == "t324" and self.actual.mode is not Mode.SPEECH:
            return None  # only a change to multimedia is the user's to decide
        return self.timer_started + timers[name]

    def _enquiry_deadline(self, timers: Timers) -> float | None:
        return self.enquiries[-1] + timers["t322"] if self.enquiries else None

    def deadline(self, timers: Timers) -> float | None:
        return earliest(self._state_deadline(timers), self._enquiry_deadline(timers))

    def tick(self, now: float, timers: Timers) -> None:
        if (due := self._enquiry_deadline(timers)) is not None and due <= now:
            if len(self.enquiries) == 1:
                self._send_enquiry(now)
            else:
                self.clear(Cause.TEMPORARY_FAILURE, now)
        if (due := self._state_deadline(timers)) is not None and due <= now:
            self._expire(TIMERS[self.side][self.state], now)

    def _expire(self, timer: str, now: float) -> None:
        if timer == "t324":
            self.reject_modify(Cause.BEARER_NOT_AVAILABLE, now)
        elif timer == "t305":
            self._send_release(now)
        elif timer == "t308" and not self.release_repeated:
            self.release_repeated = True
            self._send_release(now)
        elif timer == "t308":
            self._enter(State.NULL, now)
        else:
            cause = CAUSE_FOR_CALLER.get(self.state, Cause.RECOVERY_ON_TIMER_EXPIRY)
            self.clear(Cause.RECOVERY_ON_TIMER_EXPIRY, now)
            self.cause = cause
