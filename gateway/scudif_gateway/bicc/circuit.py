"""What every part of a BICC leg stands on: its circuit, timers and bearer, and its clearing."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING

from scudif_gateway.bicc import bat, messages
from scudif_gateway.bicc.bat import Bat
from scudif_gateway.bicc.codecs import Choice, Codec, media_of, speech_of
from scudif_gateway.bicc.ipbcp import PAYLOAD_TYPE
from scudif_gateway.bicc.messages import Kind, Message, Name
from scudif_gateway.causes import Cause, describe
from scudif_gateway.events import Released
from scudif_gateway.leg import Leg, OnStack
from scudif_gateway.ss7.m3ua import Relation
from scudif_gateway.ss7.parts import Option
from scudif_media.bearers import IuupBearer, StreamMode
from scudif_media.settings import Address

if TYPE_CHECKING:
    from scudif_gateway.bicc.stack import BiccStack  # noqa: F401


@dataclass(frozen=True)
class Circuit:
    """A call instance code between two point codes."""

    relation: Relation
    cic: int

    @property
    def key(self) -> tuple[int, int]:
        return self.relation.remote, self.cic

    @property
    def ours(self) -> bool:
        """In a dual seizure the higher point code controls the even codes (Q.1902.4 13.2)."""
        return (self.relation.local > self.relation.remote) == (self.cic % 2 == 0)


class State(StrEnum):
    IDLE = "idle"
    SEIZED = "seized"  # our IAM has had no backward message
    CALLING = "calling"
    CALLED = "called"
    ANSWERED = "answered"  # but the bearer is not up yet
    ACTIVE = "active"
    RELEASING = "releasing"
    RELEASED = "released"


class Timer(StrEnum):
    T1 = "t1"
    T5 = "t5"
    T7 = "t7"
    T9 = "t9"
    LINK = "link"
    EARLY_ACM = "early-acm"
    REASSEMBLY = "reassembly"
    BEARER = "bearer"
    PROCEDURE = "procedure"
    INITIALISE = "initialise"
    SIGNAL = "signal"


T1, T5 = 15.0, 300.0
"""REL is repeated, and at last gives way to RSC."""


@dataclass(kw_only=True)
class CircuitLeg(Leg, OnStack["BiccStack"]):
    state: State = State.IDLE
    circuit: Circuit | None = None
    timers: dict[Timer, float] = field(default_factory=dict)
    cause: int = Cause.NORMAL_CLEARING
    choice: Choice | None = None
    negotiated: bool = False
    """The codec was negotiated, and so can be modified."""
    remote: Address | None = None
    payload_type: int = PAYLOAD_TYPE
    bearer_up: bool = False

    @property
    def finished(self) -> bool:
        return self.state is State.RELEASED

    @property
    def clearing(self) -> bool:
        return self.state in (State.RELEASING, State.RELEASED)

    @property
    def deadline(self) -> float | None:
        return min(self.timers.values(), default=None)

    def tick(self, now: float) -> None:
        while due := [timer for timer, deadline in self.timers.items() if deadline <= now]:
            timer = min(due, key=self.timers.__getitem__)
            del self.timers[timer]
            self._expiries()[timer](now)

    def _expiries(self) -> dict[Timer, Callable[[float], None]]:
        return {Timer.T1: self._send_release, Timer.T5: self._reset_circuit}

    # Messages.

    def _send(self, message: Message, now: float, detail: object = "") -> None:
        assert self.circuit
        self._note(message, detail, sent=True)
        self.stack.send(self.circuit, message, now)

    def _send_bat(self, data: Bat, now: float, detail: object = "") -> None:
        self._send(Message(Kind.APM, options=(self._transport(data),)), now, detail or data)

    def _transport(self, data: Bat) -> Option:
        return Name.APPLICATION_TRANSPORT, bat.encode(data, self.stack.settings)

    def _note(self, message: Message, detail: object, *, sent: bool) -> None:
        text = f"{message.kind.name} ({detail})" if str(detail) else message.kind.name
        self.note("BICC", text, sent=sent)

    # The bearer.

    def _adopt(self, choice: Choice) -> None:
        self.choice, self.mode, self.modes = choice, choice.mode, choice.service.modes
        self.codec = speech_of(choice.selected) or self.codec

    def _bearer(
        self,
        codec: Codec,
        stream_mode: StreamMode = StreamMode.SENDRECV,
        *,
        initiates: bool = False,
    ) -> IuupBearer:
        return IuupBearer(
            interface="nb",
            codec=media_of(codec),
            remote=self.remote,
            payload_type=self.payload_type,
            stream_mode=stream_mode,
            initiates=initiates,
        )

    # Clearing.

    def release(self, cause: int, now: float) -> None:
        if self.circuit is None:
            self._finish()
        elif not self.clearing:
            self.state, self.cause = State.RELEASING, cause
            self.timers = {Timer.T5: now + T5}
            self._send_release(now)

    def drop(self, cause: int) -> None:
        """The circuit is idle at the peer already, or out of reach."""
        if not self.clearing:
            self.emit(Released(cause))
        self._finish()

    def _fail(self, cause: int, now: float) -> None:
        if not self.clearing:
            self.release(cause, now)
            self.emit(Released(cause))

    def _send_release(self, now: float) -> None:
        self.timers[Timer.T1] = now + T1
        message = Message(Kind.REL, variable=messages.encode_cause(self.cause))
        self._send(message, now, describe(self.cause))

    def _reset_circuit(self, now: float) -> None:
        assert self.circuit
        self.note("BICC", Kind.RSC.name, sent=True)
        self.stack.reset(self.circuit, now)
        self._finish()

    def _on_release(self, message: Message, now: float) -> None:
        self._send(Message(Kind.RLC), now)
        if not self.clearing:  # where two RELs cross, each end still waits for its RLC
            self.drop(messages.decode_cause(message.variable) or Cause.NORMAL_UNSPECIFIED)

    def _on_release_complete(self, message: Message, now: float) -> None:
        if self.clearing:
            self._finish()
        else:
            self._fail(Cause.PROTOCOL_ERROR, now)

    def _finish(self) -> None:
        self.stack.vacate(self)
        self.state, self.circuit, self.timers = State.RELEASED, None, {}
