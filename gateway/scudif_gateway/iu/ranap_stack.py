"""What the MSC's stack and a simulated RNC's have in common: reset, errors, and finding the leg."""

from abc import abstractmethod
from dataclasses import dataclass
from random import Random

from scudif_gateway.iu import ranap
from scudif_gateway.iu.ranap import RanapCause
from scudif_gateway.iu.ranap_leg import RanapLeg
from scudif_gateway.leg import Leg
from scudif_gateway.ss7.connection import Connection, Peer
from scudif_gateway.ss7.m3ua import Relation, Transfer
from scudif_gateway.ss7.sccp_stack import SccpStack
from scudif_gateway.ss7.settings import M3uaSettings
from scudif_media.clock import earliest

T_RESET, LONGEST_T_RESET = 5.0, 60.0


@dataclass
class _Reset:
    """One that has not been acknowledged."""

    peer: Peer
    due: float
    interval: float = T_RESET


class RanapStack(SccpStack):
    rnc: ranap.Rnc | None = None
    """Who we are, if we are an RNC."""

    def __init__(self, settings: M3uaSettings, rng: Random) -> None:
        super().__init__(settings, rng)
        self.legs: dict[int, RanapLeg] = {}
        """Those that have a connection, by its reference."""
        self._resets: dict[int, _Reset] = {}
        self._restored = False
        self._given_up: set[int] = set()
        """The peers whose calls we have cleared without being able to tell them."""

    @abstractmethod
    def on_paging(self, peer: Peer, paging: ranap.Paging, now: float) -> list[Leg]: ...

    def serves(self, relation: Relation) -> bool:
        return True

    def join(self, leg: RanapLeg, connection: Connection) -> None:
        leg.connection = connection
        self.legs[connection.reference] = leg

    def adopt(self, leg: Leg) -> None:
        assert isinstance(leg, RanapLeg)
        self._restored = True
        self._resets.clear()
        if leg.connection:
            self.attach(leg.connection)
            self.join(leg, leg.connection)

    def forget(self, leg: Leg) -> None:
        assert isinstance(leg, RanapLeg)
        if leg.connection:
            self.detach(leg.connection)
            if self.legs.get(leg.connection.reference) is leg:
                del self.legs[leg.connection.reference]

    def on_transfer(self, transfer: Transfer, now: float) -> list[Leg]:
        if not self.serves(transfer.relation):
            self.counters["from_strangers"] += 1
            return []
        return super().on_transfer(transfer, now)

    def on_data(self, connection: Connection, data: bytes, now: float) -> list[Leg]:
        message = ranap.decode(data)
        if not isinstance(message, ranap.NotUnderstood):
            return self.deliver(connection, message, now)
        self.counters["ranap_errors"] += 1
        if message.error:
            connection.send(ranap.encode(ranap.ErrorIndication(message.error)), now)
        return []

    def deliver(self, connection: Connection, message: ranap.Message, now: float) -> list[Leg]:
        leg = self.legs.get(connection.reference)
        if leg is None:
            return []
        leg.receive(message, now)
        return [leg]

    def on_closed(self, connection: Connection, now: float) -> list[Leg]:
        leg = self.legs.get(connection.reference)
        if leg is None:
            return []
        leg.connection_lost(now)
        return [leg]

    def on_unitdata(self, peer: Peer, data: bytes, now: float) -> list[Leg]:
        match message := ranap.decode(data):
            case ranap.Paging():
                return self.on_paging(peer, message, now)
            case ranap.Reset():
                self.cancel_reset(peer)  # 25.413 8.26.3.3
                self.send_connectionless(peer, ranap.ResetAcknowledge(self.rnc), now)
                return super().on_lost(peer.relation, now)
            case ranap.ResetAcknowledge():
                self.cancel_reset(peer)
            case ranap.ResetResource():
                return self._on_reset_resource(peer, message, now)
            case ranap.ResetResourceAcknowledge():
                pass
            case ranap.NotUnderstood(error=RanapCause() as error):
                self.counters["ranap_errors"] += 1
                self.send_connectionless(peer, ranap.ErrorIndication(error, True, self.rnc), now)
            case _:
                self.counters["dropped"] += 1
        return []

    def send_connectionless(self, peer: Peer, message: ranap.Message, now: float) -> None:
        self.send_unitdata(peer, ranap.encode(message), now)

    # Reset resource (25.413 8.29).

    def identifier_of(self, connection: Connection) -> int | None:
        leg = self.legs.get(connection.reference)
        return leg.connection_id if leg else None

    def _on_reset_resource(self, peer: Peer, reset: ranap.ResetResource, now: float) -> list[Leg]:
        """Identifiers that we do not know are acknowledged with the rest."""
        self.send_connectionless(peer, ranap.ResetResourceAcknowledge(reset.ranges, self.rnc), now)
        legs = []
        for connection in self._connections_to(peer.relation):
            identifier = self.identifier_of(connection)
            if identifier is not None and reset.names(identifier):
                connection.close()
                legs += self.on_closed(connection, now)
        return legs

    # Our own reset (25.413 8.26).

    def on_reachable(self, relation: Relation, now: float) -> list[Leg]:
        """RESET waits for `tick`: if a message has made the peer known, that may cancel it."""
        in_step = self._restored and relation.remote not in self._given_up
        if self.serves(relation) and not in_step:
            self._resets[relation.remote] = _Reset(self.peer_at(relation), now)
        self._given_up.discard(relation.remote)
        return super().on_reachable(relation, now)

    def on_lost(self, relation: Relation, now: float) -> list[Leg]:
        if self._connections_to(relation):
            self._given_up.add(relation.remote)
        return super().on_lost(relation, now)

    def cancel_reset(self, peer: Peer) -> None:
        self._resets.pop(peer.point_code, None)

    def _send_reset(self, reset: _Reset, now: float) -> None:
        """Calls that have outlived a link are not to be reset."""
        relation = reset.peer.relation
        if self._connections_to(relation) or relation.remote not in self._within_reach:
            self.cancel_reset(reset.peer)
            return
        reset.due, reset.interval = now + reset.interval, min(2 * reset.interval, LONGEST_T_RESET)
        self.send_connectionless(reset.peer, ranap.Reset(RanapCause.OM_INTERVENTION, self.rnc), now)

    @property
    def _within_reach(self) -> set[int]:
        return {relation.remote for relation in self.reachable}

    @property
    def ready(self) -> bool:
        return bool(self._within_reach - set(self._resets))

    @property
    def deadline(self) -> float | None:
        return earliest(super().deadline, *(reset.due for reset in self._resets.values()))

    def tick(self, now: float) -> list[Leg]:
        for reset in [each for each in self._resets.values() if each.due <= now]:
            self._send_reset(reset, now)
        return super().tick(now)
