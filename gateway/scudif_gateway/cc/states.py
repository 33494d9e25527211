"""The call states of 24.008 5.1.2, and the tables that both sides of the radio interface obey."""

from enum import IntEnum, StrEnum

from scudif_gateway.causes import Cause
from scudif_gateway.cc.messages import Type


class Side(StrEnum):
    NETWORK = "network"
    HANDSET = "handset"

    @property
    def other(self) -> "Side":
        return Side.HANDSET if self is Side.NETWORK else Side.NETWORK


class State(IntEnum):
    """Numbered as in the specification and in STATUS: 10 is U10 or N10."""

    NULL = 0
    CALL_INITIATED = 1
    MO_CALL_PROCEEDING = 3
    CALL_DELIVERED = 4
    CALL_PRESENT = 6
    CALL_RECEIVED = 7
    CONNECT_REQUEST = 8
    MT_CALL_CONFIRMED = 9
    ACTIVE = 10
    DISCONNECT_REQUEST = 11
    DISCONNECT_INDICATION = 12
    RELEASE_REQUEST = 19
    MO_MODIFY = 26
    MT_MODIFY = 27
    CONNECT_INDICATION = 28


ORIGINATING = {State.CALL_INITIATED, State.MO_CALL_PROCEEDING, State.CALL_DELIVERED}
UNANSWERED = ORIGINATING | {State.CALL_PRESENT, State.MT_CALL_CONFIRMED, State.CALL_RECEIVED}
IN_CALL = {State.ACTIVE, State.MO_MODIFY, State.MT_MODIFY}
CLEARING = {State.DISCONNECT_REQUEST, State.DISCONNECT_INDICATION, State.RELEASE_REQUEST}
ANY = set(State) - {State.NULL}

Transition = tuple[set[State], State | None]
"""The states in which a message may be sent, and the state after it, if that is another."""

_EITHER: dict[int, Transition] = {
    Type.RELEASE: (ANY, State.RELEASE_REQUEST),
    Type.RELEASE_COMPLETE: (ANY, State.NULL),
    Type.STATUS: (ANY, None),
    Type.STATUS_ENQUIRY: (ANY, None),
}

TRANSITIONS: dict[Side, dict[int, Transition]] = {
    Side.HANDSET: {
        Type.SETUP: ({State.NULL}, State.CALL_INITIATED),
        Type.CONNECT_ACKNOWLEDGE: ({State.CONNECT_INDICATION}, State.ACTIVE),
        Type.CALL_CONFIRMED: ({State.CALL_PRESENT}, State.MT_CALL_CONFIRMED),
        Type.ALERTING: ({State.MT_CALL_CONFIRMED}, State.CALL_RECEIVED),
        Type.CONNECT: ({State.MT_CALL_CONFIRMED, State.CALL_RECEIVED}, State.CONNECT_REQUEST),
        Type.MODIFY: ({State.ACTIVE}, State.MO_MODIFY),
        Type.MODIFY_COMPLETE: ({State.MT_MODIFY}, State.ACTIVE),
        Type.MODIFY_REJECT: ({State.MT_MODIFY}, State.ACTIVE),
        Type.START_DTMF: (ANY, None),
        Type.STOP_DTMF: (ANY, None),
        Type.HOLD: (ANY, None),
        Type.RETRIEVE: (ANY, None),
        Type.DISCONNECT: (ANY, State.DISCONNECT_REQUEST),
        **_EITHER,
    },
    Side.NETWORK: {
        Type.CALL_PROCEEDING: ({State.CALL_INITIATED}, State.MO_CALL_PROCEEDING),
        Type.ALERTING: ({State.CALL_INITIATED, State.MO_CALL_PROCEEDING}, State.CALL_DELIVERED),
        Type.CONNECT: (ORIGINATING, State.CONNECT_INDICATION),
        Type.SETUP: ({State.NULL}, State.CALL_PRESENT),
        Type.CONNECT_ACKNOWLEDGE: ({State.CONNECT_REQUEST}, State.ACTIVE),
        Type.MODIFY: ({State.ACTIVE}, State.MT_MODIFY),
        Type.MODIFY_COMPLETE: ({State.MO_MODIFY}, State.ACTIVE),
        Type.MODIFY_REJECT: ({State.MO_MODIFY}, State.ACTIVE),
        Type.PROGRESS: (ANY, None),
        Type.FACILITY: (ANY, None),
        Type.START_DTMF_ACKNOWLEDGE: (ANY, None),
        Type.START_DTMF_REJECT: (ANY, None),
        Type.STOP_DTMF_ACKNOWLEDGE: (ANY, None),
        Type.HOLD_ACKNOWLEDGE: (ANY, None),
        Type.HOLD_REJECT: (ANY, None),
        Type.RETRIEVE_ACKNOWLEDGE: (ANY, None),
        Type.RETRIEVE_REJECT: (ANY, None),
        Type.DISCONNECT: (ANY, State.DISCONNECT_INDICATION),
        **_EITHER,
    },
}
"""By the side that sends. The sender and the receiver make the same move."""

TIMERS: dict[Side, dict[State, str]] = {
    Side.HANDSET: {
        State.CALL_INITIATED: "t303",
        State.MO_CALL_PROCEEDING: "t310",
        State.CONNECT_REQUEST: "t313",
        State.MO_MODIFY: "t323",
        State.MT_MODIFY: "t324",
        State.DISCONNECT_REQUEST: "t305",
        State.RELEASE_REQUEST: "t308",
    },
    Side.NETWORK: {
        State.CALL_PRESENT: "t303",
        State.MT_CALL_CONFIRMED: "t310",
        State.CALL_RECEIVED: "t301",
        State.CONNECT_INDICATION: "t313",
        State.MT_MODIFY: "t323",
        State.DISCONNECT_INDICATION: "t305",
        State.RELEASE_REQUEST: "t308",
    },
}
"""The timer that runs while a side is in a state (24.008 11.3)."""

CAUSE_FOR_CALLER = {
    State.CALL_PRESENT: Cause.NO_USER_RESPONDING,
    State.MT_CALL_CONFIRMED: Cause.NO_USER_RESPONDING,
    State.CALL_RECEIVED: Cause.NO_ANSWER,
}
"""What the caller is told when such a timer expires, where it is not #102 (24.008 5.2.2.3.3)."""
