"""The base of a stack on SCCP: unit data, and handing each message to its connection."""

from abc import abstractmethod
from dataclasses import dataclass
from random import Random

from scudif_gateway.leg import Leg
from scudif_gateway.ss7 import sccp
from scudif_gateway.ss7.connection import T_CONNECT, Connection, Peer, Phase
from scudif_gateway.ss7.m3ua import Relation, Transfer, UserPart
from scudif_gateway.ss7.sccp import SSN_MANAGEMENT, SSN_RANAP, Kind, Message, SccpAddress
from scudif_gateway.ss7.settings import M3uaSettings
from scudif_gateway.ss7.stack import M3uaStack
from scudif_media.errors import ProtocolError

MAX_CONNECTIONS = 65536
MAX_UDT_DATA = 255
SEGMENT = 160
"""Leaves room for two of the longest addresses within the reach of XUDT's last pointer."""
MAX_SEGMENTS = 16
MAX_REASSEMBLIES = 64
T_REASSEMBLY = 10.0

FIRST_SEGMENT = 0x80
UNASSIGNED_REFERENCE = 0x00
NETWORK_RESOURCE_TRANSIENT = 0x07
SUBSYSTEM_ALLOWED, SUBSYSTEM_TEST = b"\x01", b"\x03"


@dataclass
class _Reassembly:
    data: bytes
    remaining: int
    expires: float


class SccpStack(M3uaStack):
    """It has one user, which gets whatever is not for SCCP management, under any address."""

    user_part = UserPart.SCCP
    ssn = SSN_RANAP

    def __init__(self, settings: M3uaSettings, rng: Random) -> None:
        super().__init__(settings, rng)
        self.connections: dict[int, Connection] = {}
        """Those that are not closed, by our reference."""
        self._reassemblies: dict[tuple[Peer, bytes], _Reassembly] = {}

    # For the user.

    @abstractmethod
    def on_unitdata(self, peer: Peer, data: bytes, now: float) -> list[Leg]: ...

    @abstractmethod
    def on_connect(self, connection: Connection, data: bytes, now: float) -> list[Leg]:
        """A peer asks for a connection, which is refused unless this accepts or sends on it.

        `data` is empty where the first message was too long for the request, and is to follow.
        """

    @abstractmethod
    def on_data(self, connection: Connection, data: bytes, now: float) -> list[Leg]: ...

    @abstractmethod
    def on_closed(self, connection: Connection, now: float) -> list[Leg]:
        """The peer has refused or released it, or confirmed our release, or is lost."""

    def peer_at(self, relation: Relation) -> Peer:
        """Our user's counterpart at a node, addressed by point code and subsystem number."""
        return Peer(
            relation,
            SccpAddress(point_code=relation.local, ssn=self.ssn),
            SccpAddress(point_code=relation.remote, ssn=self.ssn),
        )

    def send_unitdata(self, peer: Peer, data: bytes, now: float) -> None:
        """Sends UDT, or else up to 16 segments in XUDT (Q.714 4.1.1.2)."""
        called, calling = peer.remote.encode(), peer.local.encode()
        if len(data) <= MAX_UDT_DATA:
            message = Message(kind=Kind.UDT, called=called, calling=calling, data=data)
            self._send(peer.relation, message, now)
            return
        segments = [data[at : at + SEGMENT] for at in range(0, len(data), SEGMENT)]
        if len(segments) > MAX_SEGMENTS:
            raise ValueError(f"{len(data)} octets are too many for SCCP unit data")
        reference = self.rng.randbytes(3)
        for index, segment in enumerate(segments):
            position = (0 if index else FIRST_SEGMENT) | len(segments) - 1 - index
            message = Message(kind=Kind.XUDT, protocol_class=1, called=called, calling=calling)
            message.data, message.segmentation = segment, bytes([position]) + reference
            self._send(peer.relation, message, now)

    def connect(self, peer: Peer, data: bytes, now: float) -> Connection:
        """Opens a connection with a first message. More may be sent at once."""
        connection = self._new_connection(peer, Phase.CONNECTING)
        connection.request(data, now)
        return connection

    def attach(self, connection: Connection) -> None:
        """Takes on a connection that was restored from saved state."""
        connection.stack = self
        if not connection.closed:
            self.connections[connection.reference] = connection
            self.watch(connection.peer.relation)

    def detach(self, connection: Connection) -> None:
        if self.connections.get(connection.reference) is connection:
            del self.connections[connection.reference]

    # From M3UA.

    def on_reachable(self, relation: Relation, now: float) -> list[Leg]:
        """Tests each connection, since a peer that has restarted answers with ERR."""
        for connection in self._connections_to(relation):
            connection.test(now)
        return []

    def on_lost(self, relation: Relation, now: float) -> list[Leg]:
        legs = []
        for connection in self._connections_to(relation):
            connection.close()
            legs += self.on_closed(connection, now)
        return legs

    def on_transfer(self, transfer: Transfer, now: float) -> list[Leg]:
        message, relation = sccp.decode(transfer.data), transfer.relation
        if message.kind in (Kind.UDTS, Kind.XUDTS):
            self.counters["returned"] += 1
            return []
        if message.kind in (Kind.UDT, Kind.XUDT):
            return self._on_unitdata(self._sender(relation, message), message, now)
        if message.kind is Kind.CR:
            return self._on_request(self._sender(relation, message), message, now)
        connection = self.connections.get(message.destination)
        if connection is None or connection.peer.point_code != relation.remote:
            self._on_stray(relation, message, now)
            return []
        legs = []
        if data := connection.receive(message, now):
            try:
                legs += self.on_data(connection, data, now)
            except ProtocolError:
                self.counters["dropped"] += 1
        if connection.closed:
            legs += self.on_closed(connection, now)
        return legs

    def _sender(self, relation: Relation, message: Message) -> Peer:
        remote = self.peer_at(relation).remote
        if message.calling:
            remote = SccpAddress.decode(message.calling)
        return Peer(relation, SccpAddress.decode(message.called), remote)

    def _on_unitdata(self, peer: Peer, message: Message, now: float) -> list[Leg]:
        data = self._reassemble(peer, message, now) if message.segmentation else message.data
        if peer.local.ssn != SSN_MANAGEMENT:
            return self.on_unitdata(peer, data, now) if data else []
        if data.startswith(SUBSYSTEM_TEST) and len(data) == 5:  # Q.714 5.3.4.3
            self.send_unitdata(peer, SUBSYSTEM_ALLOWED + data[1:], now)
        return []

    def _reassemble(self, peer: Peer, message: Message, now: float) -> bytes:
        position, key = message.segmentation[0], (peer, message.segmentation[1:])
        remaining = position & 0x0F
        begun = self._reassemblies.pop(key, None)
        if position & FIRST_SEGMENT:
            begun = _Reassembly(b"", remaining + 1, now + T_REASSEMBLY)
        if begun is None or begun.remaining != remaining + 1 or now > begun.expires:
            raise ProtocolError("an SCCP segment is out of sequence")
        if not remaining:
            return begun.data + message.data
        if len(self._reassemblies) >= MAX_REASSEMBLIES:
            del self._reassemblies[next(iter(self._reassemblies))]
        self._reassemblies[key] = _Reassembly(begun.data + message.data, remaining, begun.expires)
        return b""

    def _on_request(self, peer: Peer, message: Message, now: float) -> list[Leg]:
        connection = self._new_connection(peer, Phase.OFFERED)
        connection.peer_reference, connection.expires = message.source, now + T_CONNECT
        if len(self.connections) > MAX_CONNECTIONS:
            connection.release(now, NETWORK_RESOURCE_TRANSIENT)
            return []
        try:
            return self.on_connect(connection, message.data, now)
        finally:
            if connection.phase is Phase.OFFERED:
                connection.release(now)

    def _on_stray(self, relation: Relation, message: Message, now: float) -> None:
        """Q.714 table B.2: only a message that names its source can be answered."""
        reply = Message(kind=Kind.RLC, destination=message.source, source=message.destination)
        if message.kind in (Kind.CC, Kind.IT):
            reply.kind, reply.cause = Kind.ERR, UNASSIGNED_REFERENCE
        elif message.kind is not Kind.RLSD:
            raise ProtocolError(f"{message.kind.name} for no connection")
        self._send(relation, reply, now)

    def _new_connection(self, peer: Peer, phase: Phase) -> Connection:
        # Drawn at random, so that a reference is not soon used again, even after a restart.
        while (reference := self.rng.randrange(1, 0xFFFFFF)) in self.connections:
            pass
        connection = Connection(peer=peer, reference=reference, phase=phase)
        self.attach(connection)
        return connection

    def _connections_to(self, relation: Relation) -> list[Connection]:
        return [c for c in self.connections.values() if c.peer.point_code == relation.remote]

    def _send(self, relation: Relation, message: Message, now: float) -> None:
        self.transfer(relation, 0, sccp.encode(message), now)
