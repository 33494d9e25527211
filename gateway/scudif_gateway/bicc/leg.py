"""A BICC leg. It reads each message and notice, and hands it to the part that it is for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from scudif_gateway.bicc import bat, ipbcp, messages
from scudif_gateway.bicc.bat import Action, Bat, Instruction
from scudif_gateway.bicc.circuit import State, Timer
from scudif_gateway.bicc.ipbcp import Ipbcp
from scudif_gateway.bicc.messages import Kind, Message, Name
from scudif_gateway.bicc.setup import SettingUpLeg
from scudif_gateway.causes import Cause, describe
from scudif_media.control import BearerFailed, BearerUp, Notice, Reserved
from scudif_media.errors import ProtocolError

T_REASSEMBLY = 10.0
MAX_BAT = 2048


@dataclass
class Reassembly:
    """BAT data in several segments (Q.765 10.2.4)."""

    message: bytes
    """The one that held the first segment, and is acted on with the last."""
    data: bytes
    remaining: int


@dataclass(kw_only=True)
class BiccLeg(SettingUpLeg):
    reassembly: Reassembly | None = None

    def receive(self, message: Message, now: float) -> None:
        if self.state is State.SEIZED and message.kind is not Kind.CFN:
            self.state = State.CALLING
        if message.kind is Kind.REL:
            cause = messages.decode_cause(message.variable)
            self._note(message, describe(cause) if cause else "", sent=False)
            self._on_release(message, now)
        elif message.kind is Kind.RLC:
            self._note(message, "", sent=False)
            self._on_release_complete(message, now)
        elif not self.clearing:
            try:
                if whole := self._reassemble(message, now):
                    self._act(*whole, now)
            except ProtocolError:
                self.stack.counters["dropped"] += 1
                if self.call is None and not self.offered:  # it was the IAM
                    self._fail(Cause.PROTOCOL_ERROR, now)

    def on_media(self, notice: Notice, now: float) -> None:
        if self.clearing:
            return
        match notice:
            case Reserved():
                self._on_reserved(now)
            case BearerUp() if self.bearer_up:
                self._on_modified(now)
            case BearerUp():
                self._on_bearer_up(now)
            case BearerFailed() if self.procedure and self.procedure.reserved:
                self._give_up(now)
            case BearerFailed():
                self._fail(Cause.RESOURCES_UNAVAILABLE, now)

    def _expiries(self) -> dict[Timer, Callable[[float], None]]:
        return super()._expiries() | {Timer.REASSEMBLY: partial(self._fail, Cause.PROTOCOL_ERROR)}

    def _reassemble(self, message: Message, now: float) -> tuple[Message, Bat] | None:
        segments = map(bat.unwrap, message.every(Name.APPLICATION_TRANSPORT))
        segment = next(filter(None, segments), None)
        if segment is None:
            return message, Bat()
        begun, self.reassembly = self.reassembly, None
        self.timers.pop(Timer.REASSEMBLY, None)
        if segment.first:
            begun = Reassembly(messages.encode(0, message), b"", segment.remaining + 1)
        if begun is None or begun.remaining != segment.remaining + 1 or len(begun.data) > MAX_BAT:
            raise ProtocolError("a BAT segment is out of sequence")
        data = begun.data + segment.data
        if segment.remaining:
            self.reassembly = Reassembly(begun.message, data, segment.remaining)
            self.timers[Timer.REASSEMBLY] = now + T_REASSEMBLY
            return None
        return messages.decode(begun.message)[1], bat.decode(data, self.stack.settings)

    def _act(self, message: Message, data: Bat, now: float) -> None:
        tunnel_error = ipbcp.tunnel_error(data.tunnelled)
        tunnelled = ipbcp.decode(data.tunnelled) if data.tunnelled and not tunnel_error else None
        self._note(message, _summary(message, data, tunnelled), sent=False)
        if data.notify:
            self._send_bat(data.compatibility_report(), now)
        if tunnel_error:
            self._send_bat(Bat(tunnelled=tunnel_error), now, "tunnel error")
        initial = message.kind is Kind.IAM
        discarded = data.instruction is Instruction.DISCARD_DATA
        if data.instruction is Instruction.RELEASE or (initial and discarded):
            self._fail(Cause.NORMAL_UNSPECIFIED, now)
            return
        if initial:
            self._on_initial_address(message, data, now)
        elif not discarded and (on_action := _ACTIONS.get(data.action)):
            on_action(self, data, now)
        if tunnelled and not (discarded or self.clearing):
            self._on_ipbcp(tunnelled, now)
        if not self.clearing and (on_message := _MESSAGES.get(message.kind)):
            on_message(self, message, now)


def _summary(message: Message, data: Bat, tunnelled: Ipbcp | None) -> str:
    words = [str(Bat(codecs=data.codecs) if message.kind is Kind.IAM else data)]
    if tunnelled:
        words.append(f"IPBCP {tunnelled.type}")
    if message.kind in (Kind.ACM, Kind.CPG):
        words += messages.meaning(message)
    return ", ".join(filter(None, words))


_MESSAGES: dict[Kind, Callable[[BiccLeg, Message, float], None]] = {
    Kind.ACM: BiccLeg._on_progress,
    Kind.CPG: BiccLeg._on_progress,
    Kind.ANM: BiccLeg._on_answer,
    Kind.CON: BiccLeg._on_answer,
}

_ACTIONS: dict[Action, Callable[[BiccLeg, Bat, float], None]] = {
    Action.FORWARD: BiccLeg._on_selection,
    Action.FORWARD_NOTIFY: BiccLeg._on_selection,
    Action.FORWARD_SELECTED: BiccLeg._on_selection,
    Action.FORWARD_NOTIFY_SELECTED: BiccLeg._on_selection,
    Action.SELECTED_CODEC: BiccLeg._on_selection,
    Action.MODIFY_CODEC: BiccLeg._on_modify,
    Action.SUCCESSFUL_MODIFICATION: BiccLeg._on_success,
    Action.MODIFICATION_FAILURE: BiccLeg._on_failure,
    Action.MID_CALL_NEGOTIATION: BiccLeg._on_negotiate,
    Action.MODIFY_TO_SELECTED: BiccLeg._on_modify_to_selected,
    Action.NEGOTIATION_FAILURE: BiccLeg._on_failure,
    Action.START_SIGNAL_NOTIFY: BiccLeg._on_start_signal,
    Action.START_SIGNAL: BiccLeg._on_start_signal,
    Action.STOP_SIGNAL_NOTIFY: BiccLeg._on_stop_signal,
    Action.STOP_SIGNAL: BiccLeg._on_stop_signal,
}
