"""What the MSC's stack and a simulated RNC's have in common: reset, errors, and finding the leg."""

from abc import abstractmethod
from dataclasses import dataclass
from random import Random

from scudif_gateway.iu import ranap
from scudif_gateway.iu.ranap import RanapCause
from scudif_gateway.iu.ranap_leg import RanapLeg
from scudif_gateway.leg import Leg
from scudif_gateway.ss7.connection import Connection, Peer
from scudif_gateway.ss7.m3ua import Relation
from scudif_gateway.ss7.sccp_stack import SccpStack
from scudif_gateway.ss7.settings import M3uaSettings
from scudif_media.clock import earliest

T_RESET = 5.0
RESET_ATTEMPTS = 3


@dataclass
class _Reset:
    """One that has not been acknowledged."""

    peer: Peer
    due: float
    attempts: int = 0


class RanapStack(SccpStack):
    rnc: ranap.Rnc | None = None
    """Who we are, if we are an RNC."""

    def __init__(self, settings: M3uaSettings, rng: Random) -> None:
        super().__init__(settings, rng)
        self.legs: dict[int, RanapLeg] = {}
        """Those that have a connection, by its reference."""
        self._reset: _Reset | None = None

    @abstractmethod
    def on_paging(self, peer: Peer, imsi: str, now: float) -> list[Leg]: ...

    def join(self, leg: RanapLeg, connection: Connection) -> None:
        leg.connection = connection
        self.legs[connection.reference] = leg

    def adopt(self, leg: Leg) -> None:
        assert isinstance(leg, RanapLeg)
        if leg.connection:
            self.attach(leg.connection)
            self.join(leg, leg.connection)

    def forget(self, leg: Leg) -> None:
        assert isinstance(leg, RanapLeg)
        if leg.connection:
            self.detach(leg.connection)
            if self.legs.get(leg.connection.reference) is leg:
                del self.legs[leg.connection.reference]

    def on_data(self, connection: Connection, data: bytes, now: float) -> list[Leg]:
        message, leg = ranap.decode(data), self.legs.get(connection.reference)
        if not isinstance(message, ranap.NotUnderstood):
            return self.deliver(leg, message, now) if leg else []
        self.counters["ranap_errors"] += 1
        if message.error:
            connection.send(ranap.encode(ranap.ErrorIndication(message.error)), now)
        return []

    def deliver(self, leg: RanapLeg, message: ranap.Message, now: float) -> list[Leg]:
        leg.receive(message, now)
        return [leg]

    def on_closed(self, connection: Connection, now: float) -> list[Leg]:
        leg = self.legs.get(connection.reference)
        if leg is None:
            return []
        leg.connection_lost(now)
        return [leg]

    def on_unitdata(self, peer: Peer, data: bytes, now: float) -> list[Leg]:
        match ranap.decode(data):
            case ranap.Paging(imsi=imsi):
                return self.on_paging(peer, imsi, now)
            case ranap.Reset():
                self.send_connectionless(peer, ranap.ResetAcknowledge(self.rnc), now)
                return self.on_lost(peer.relation, now)
            case ranap.ResetAcknowledge():
                self._reset = None
            case ranap.NotUnderstood(error=RanapCause() as error):
                self.counters["ranap_errors"] += 1
                self.send_connectionless(peer, ranap.ErrorIndication(error, True, self.rnc), now)
            case _:
                self.counters["dropped"] += 1
        return []

    def send_connectionless(self, peer: Peer, message: ranap.Message, now: float) -> None:
        self.send_unitdata(peer, ranap.encode(message), now)

    # Our own reset (25.413 8.26), which goes only to the configured peer: any other is known to
    # us by what it has sent, and that may be a call.

    def on_reachable(self, relation: Relation, now: float) -> list[Leg]:
        if relation.remote == self.m3ua.peer_point_code:
            self._reset = _Reset(self.peer_at(relation), now)
            self._send_reset(self._reset, now)
        return super().on_reachable(relation, now)

    def _send_reset(self, reset: _Reset, now: float) -> None:
        """Calls that have outlived a link or a process are not to be reset."""
        busy = any(each.peer.relation == reset.peer.relation for each in self.connections.values())
        if busy or reset.attempts == RESET_ATTEMPTS:
            self._reset = None
            return
        reset.due, reset.attempts = now + T_RESET, reset.attempts + 1
        self.send_connectionless(reset.peer, ranap.Reset(RanapCause.OM_INTERVENTION, self.rnc), now)

    @property
    def ready(self) -> bool:
        return bool(self.reachable) and self._reset is None

    @property
    def deadline(self) -> float | None:
        return earliest(super().deadline, self._reset.due if self._reset else None)

    def tick(self, now: float) -> list[Leg]:
        if self._reset and self._reset.due <= now:
            self._send_reset(self._reset, now)
        return super().tick(now)
