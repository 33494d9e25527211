"""The BICC stack: which leg has which circuit, and the supervision of circuits (Q.1902.4 13)."""

from dataclasses import dataclass
from itertools import chain
from random import Random

from scudif_gateway.bicc import messages
from scudif_gateway.bicc.circuit import Circuit, CircuitLeg, State, Timer
from scudif_gateway.bicc.leg import BiccLeg
from scudif_gateway.bicc.messages import Kind, Message, UnknownMessage
from scudif_gateway.bicc.settings import MAX_CIRCUITS, BiccSettings
from scudif_gateway.causes import Cause
from scudif_gateway.leg import Leg
from scudif_gateway.ss7.m3ua import Relation, Transfer, UserPart
from scudif_gateway.ss7.stack import M3uaStack
from scudif_media.clock import earliest
from scudif_media.errors import ProtocolError
from scudif_media.settings import Address

T_RESET = 15.0
"""T16 and T22: RSC and GRS are repeated."""
RESET_ATTEMPTS = 4
GROUP = 32
"""The most circuits in one GRS."""

Key = tuple[int, int]


@dataclass
class _Reset:
    first: Circuit
    count: int
    due: float
    attempts: int = 0


class BiccStack(M3uaStack):
    leg_type = BiccLeg
    user_part = UserPart.BICC

    def __init__(self, settings: BiccSettings, rng: Random) -> None:
        super().__init__(settings, rng)
        self.settings = settings
        self.legs: dict[Key, BiccLeg] = {}
        self._awaiting_link: dict[int, BiccLeg] = {}
        self._resets: dict[Key, _Reset] = {}
        """By their first circuit, and in the order of their deadlines."""
        self._resetting: set[Key] = set()
        self._blocked: set[Key] = set()
        self._next_cic = settings.circuits[0]
        for point_code in settings.destinations.values():
            self.watch(self.relation_to(point_code))
        self._to_reset = {settings.peer_point_code, *settings.destinations.values()}

    # For the node.

    def create_leg(self, peer: Address | None) -> BiccLeg:
        """A BICC peer is a point code, which `destinations` chooses and no route's address."""
        leg = BiccLeg()
        leg.stack = self
        return leg

    def adopt(self, leg: Leg) -> None:
        assert isinstance(leg, BiccLeg)
        leg.stack = self
        self._to_reset.clear()  # the peers' circuits are as we left them
        if leg.circuit:
            self.legs[leg.circuit.key] = leg
            self.watch(leg.circuit.relation)
        elif Timer.LINK in leg.timers:
            self.await_link(leg)

    def forget(self, leg: Leg) -> None:
        assert isinstance(leg, BiccLeg)
        self.vacate(leg)

    @property
    def deadline(self) -> float | None:
        reset = next(iter(self._resets.values()), None)
        return earliest(super().deadline, reset.due if reset else None)

    def tick(self, now: float) -> list[Leg]:
        for reset in [reset for reset in self._resets.values() if reset.due <= now]:
            self._end_reset(reset.first)
            if reset.attempts < RESET_ATTEMPTS:
                self.reset(reset.first, now, reset.count, reset.attempts)
            else:
                self.counters["resets_unanswered"] += 1
        return super().tick(now)

    # For the legs.

    def relation_for(self, number: str) -> Relation | None:
        """The peer that a number is sent to, if it is within reach."""
        destinations, reachable = self.settings.destinations, self.reachable
        wanted: int | None
        if prefixes := [prefix for prefix in destinations if number.startswith(prefix)]:
            wanted = destinations[max(prefixes, key=len)]
        elif "peer_point_code" in self.settings.model_fields_set:
            wanted = self.settings.peer_point_code
        else:  # with none configured, whoever has attached will do
            return next(iter(reachable), None)
        return next((relation for relation in reachable if relation.remote == wanted), None)

    def await_link(self, leg: CircuitLeg) -> None:
        assert isinstance(leg, BiccLeg)
        self._awaiting_link[id(leg)] = leg

    def occupy(self, relation: Relation, leg: CircuitLeg, avoid: Circuit | None) -> Circuit | None:
        """Takes the circuits in turn, and those that we control before the others."""
        assert isinstance(leg, BiccLeg)
        first, last = self.settings.circuits
        for ours in True, False:
            for cic in chain(range(self._next_cic, last + 1), range(first, self._next_cic)):
                circuit = Circuit(relation, cic)
                if circuit.ours == ours and circuit != avoid and self._is_free(circuit.key):
                    self._next_cic, self.legs[circuit.key] = cic + 1, leg
                    return circuit
        return None

    def vacate(self, leg: CircuitLeg) -> None:
        self._awaiting_link.pop(id(leg), None)
        if leg.circuit and self.legs.get(leg.circuit.key) is leg:
            del self.legs[leg.circuit.key]

    def send(self, circuit: Circuit, message: Message, now: float) -> None:
        self.transfer(circuit.relation, circuit.cic, messages.encode(circuit.cic, message), now)

    def reset(self, first: Circuit, now: float, count: int = 1, attempts: int = 0) -> None:
        """Sends RSC or GRS. The circuits carry no call until it is answered."""
        if first.key in self._resetting or len(self._resetting) >= MAX_CIRCUITS:
            return
        self._resets[first.key] = _Reset(first, count, now + T_RESET, attempts + 1)
        self._resetting.update(_keys(first, count))
        group = Message(Kind.GRS, variable=bytes([count - 1]))
        self.send(first, group if count > 1 else Message(Kind.RSC), now)

    # From M3UA.

    def on_reachable(self, relation: Relation, now: float) -> list[Leg]:
        if self.settings.reset_at_start and relation.remote in self._to_reset:
            self._to_reset.remove(relation.remote)
            first, last = self.settings.circuits
            for cic in range(first, last + 1, GROUP):
                self.reset(Circuit(relation, cic), now, min(GROUP, last + 1 - cic))
            return []
        return self._send_waiting_calls(now)

    def on_lost(self, relation: Relation, now: float) -> list[Leg]:
        legs = [leg for key, leg in self.legs.items() if key[0] == relation.remote]
        for leg in legs:
            leg.drop(Cause.NETWORK_OUT_OF_ORDER)
        return [*legs]

    def on_transfer(self, transfer: Transfer, now: float) -> list[Leg]:
        try:
            cic, message = messages.decode(transfer.data)
        except UnknownMessage as unknown:
            cause = messages.encode_cause(Cause.MESSAGE_TYPE_UNKNOWN, bytes([unknown.code]))
            self.send(Circuit(transfer.relation, unknown.cic), Message(Kind.CFN, b"", cause), now)
            return []
        handlers = {
            Kind.IAM: self._on_initial_address,
            Kind.RSC: self._on_reset,
            Kind.GRS: self._on_group_reset,
            Kind.GRA: self._on_group_reset_done,
            Kind.CGB: self._on_blocking,
            Kind.CGU: self._on_blocking,
            Kind.UCIC: self._on_unequipped,
        }
        handler = handlers.get(message.kind, self._on_call_message)
        return handler(Circuit(transfer.relation, cic), message, now)

    def _on_initial_address(self, circuit: Circuit, message: Message, now: float) -> list[Leg]:
        rival = self.legs.get(circuit.key)
        if rival and rival.state is State.SEIZED:
            self.counters["dual_seizures"] += 1
            if circuit.ours:
                return []
            rival.seize(now)
        elif rival or circuit.key in self._resetting or len(self.legs) >= MAX_CIRCUITS:
            raise ProtocolError("IAM for a circuit that is not free")
        elif self.crowded:
            cause = messages.encode_cause(Cause.CONGESTION)
            self.send(circuit, Message(Kind.REL, b"", cause), now)
            return []
        self._blocked.discard(circuit.key)
        leg = self.legs[circuit.key] = self.create_leg(None)
        leg.state, leg.circuit = State.CALLED, circuit
        leg.receive(message, now)
        return [rival, leg] if rival else [leg]

    def _on_call_message(self, circuit: Circuit, message: Message, now: float) -> list[Leg]:
        if leg := self.legs.get(circuit.key):
            leg.receive(message, now)
            return [leg]
        if message.kind is Kind.REL:
            self.send(circuit, Message(Kind.RLC), now)
        elif message.kind is Kind.RLC:
            if (reset := self._resets.get(circuit.key)) and reset.count == 1:
                self._end_reset(circuit)
        elif message.kind not in (Kind.CFN, Kind.CGBA, Kind.CGUA):
            self.reset(circuit, now)  # the peer has a call here that we do not
        return []

    def _on_reset(self, circuit: Circuit, message: Message, now: float) -> list[Leg]:
        self.send(circuit, Message(Kind.RLC), now)
        self._blocked.discard(circuit.key)
        return self._clear([circuit.key], message, now)

    def _on_group_reset(self, circuit: Circuit, message: Message, now: float) -> list[Leg]:
        keys = _keys(circuit, _range(message, GROUP))
        none_blocked = bytes(-(-len(keys) // 8))
        self.send(circuit, Message(Kind.GRA, variable=message.variable[:1] + none_blocked), now)
        self._blocked.difference_update(keys)
        return self._clear(keys, message, now)

    def _on_group_reset_done(self, circuit: Circuit, message: Message, now: float) -> list[Leg]:
        reset = self._resets.get(circuit.key)
        if reset is None or reset.count != _range(message, GROUP):
            raise ProtocolError("GRA for no GRS of ours")
        self._end_reset(circuit)
        self._block(_marked(circuit, message))
        return self._send_waiting_calls(now)

    def _on_blocking(self, circuit: Circuit, message: Message, now: float) -> list[Leg]:
        """Blocked circuits carry no new call of ours, and those that they carry go on."""
        if message.kind is Kind.CGB:
            self._block(_marked(circuit, message))
        else:
            self._blocked.difference_update(_marked(circuit, message))
        reply = Kind.CGBA if message.kind is Kind.CGB else Kind.CGUA
        self.send(circuit, Message(reply, message.fixed, message.variable), now)
        return []

    def _on_unequipped(self, circuit: Circuit, message: Message, now: float) -> list[Leg]:
        self._block([circuit.key])
        return self._clear([circuit.key], message, now)

    def _clear(self, keys: list[Key], message: Message, now: float) -> list[Leg]:
        """Ends the calls on these circuits. One that had only just set out tries another."""
        legs = [self.legs[key] for key in keys if key in self.legs]
        for leg in legs:
            leg.note("BICC", message.kind.name, sent=False)
            if leg.state is State.SEIZED:
                leg.seize(now)
            else:
                leg.drop(Cause.TEMPORARY_FAILURE)
        return [*legs]

    def _send_waiting_calls(self, now: float) -> list[Leg]:
        waiting = self._awaiting_link.values()
        legs = [leg for leg in waiting if leg.call and self.relation_for(leg.call.called)]
        for leg in legs:
            leg.seize(now)
        return [*legs]

    def _is_free(self, key: Key) -> bool:
        return not (key in self.legs or key in self._resetting or key in self._blocked)

    def _block(self, keys: list[Key]) -> None:
        first, last = self.settings.circuits
        self._blocked.update(key for key in keys if first <= key[1] <= last)

    def _end_reset(self, first: Circuit) -> None:
        self._resetting.difference_update(_keys(first, self._resets.pop(first.key).count))


def _keys(first: Circuit, count: int) -> list[Key]:
    return [(first.relation.remote, first.cic + offset) for offset in range(count)]


def _range(message: Message, most: int = 256) -> int:
    """How many circuits a range and status parameter is about."""
    if not message.variable or not 0 < message.variable[0] < most:
        raise ProtocolError(f"{message.kind.name} has a wrong range")
    return message.variable[0] + 1


def _marked(first: Circuit, message: Message) -> list[Key]:
    status = int.from_bytes(message.variable[1:], "little")
    return [key for bit, key in enumerate(_keys(first, _range(message))) if status >> bit & 1]
