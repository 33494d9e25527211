"""The base of every stack on M3UA: its links, and which point code lies behind which."""

import logging
from abc import abstractmethod
from collections import deque
from dataclasses import dataclass
from random import Random
from typing import ClassVar

from scudif_gateway.leg import Leg
from scudif_gateway.network import is_wildcard
from scudif_gateway.ss7 import m3ua
from scudif_gateway.ss7.association import MAX_POINT_CODES, Association, Client, Server, State
from scudif_gateway.ss7.m3ua import M3uaError, Relation, Transfer, UserPart
from scudif_gateway.ss7.settings import NETWORK_INDICATORS, M3uaSettings, format_point_code
from scudif_gateway.stack import Connect, Disconnect, Link, Listener, Packet, SctpUse, Stack
from scudif_media.clock import earliest
from scudif_media.errors import ProtocolError
from scudif_media.settings import format_address

log = logging.getLogger(__name__)

MAX_LINKS = 64
FIRST_BACK_OFF, LAST_BACK_OFF = 0.25, 8.0
MAX_WAITING = 1024
T_WAITING = 10.0
"""How long a message waits for its point code to come within reach."""
T_LOST = 60.0
"""How long a point code is out of reach before its calls are given up."""


@dataclass
class _Destination:
    relation: Relation
    link: Link | None = None
    """Where it last spoke."""
    reachable: bool | None = None
    lost_at: float | None = None


class M3uaStack(Stack):
    """Users address a `Relation` and never a link, so their calls outlive a connection.

    Whoever speaks is answered on its link, from the point code and network that it addressed.
    """

    protocol = "m3ua"
    user_part: ClassVar[UserPart]

    def __init__(self, settings: M3uaSettings, rng: Random) -> None:
        super().__init__(rng)
        self.m3ua = settings
        if settings.transport == "sctp":
            self.sctp = SctpUse(m3ua.PPID, m3ua.stream, settings.source)
        self._associations: dict[Link, Association] = {}
        self._destinations: dict[int, _Destination] = {}
        self._waiting: deque[tuple[float, Transfer]] = deque(maxlen=MAX_WAITING)
        self._back_off = FIRST_BACK_OFF
        self._connect_at: float | None = None
        self._review_at: float | None = None
        self._now = 0.0
        for point_code in settings.peer_point_codes:
            self.watch(self.relation_to(point_code))

    # For the user part.

    @abstractmethod
    def on_transfer(self, transfer: Transfer, now: float) -> list[Leg]:
        """A message has come. If this raises ProtocolError, it is counted as dropped."""

    def on_reachable(self, relation: Relation, now: float) -> list[Leg]:
        """A point code has come within reach, for the first time or again."""
        return []

    def on_lost(self, relation: Relation, now: float) -> list[Leg]:
        """A point code has been out of reach for `T_LOST`."""
        return []

    def relation_to(self, point_code: int) -> Relation:
        if known := self._destinations.get(point_code):
            return known.relation
        network = NETWORK_INDICATORS.index(self.m3ua.network_indicator)
        return Relation(self.m3ua.point_code, point_code, network)

    @property
    def reachable(self) -> list[Relation]:
        """The peers within reach, with the configured one first."""
        return [known.relation for known in self._destinations.values() if known.reachable]

    def watch(self, relation: Relation) -> None:
        """Asks for `on_reachable` and `on_lost` about a peer, such as that of a restored call."""
        if relation.remote not in self._destinations:
            self._destinations[relation.remote] = _Destination(relation)
            self._review_at = self._now

    def host_towards(self, relation: Relation, bound: str) -> str:
        """The address to give a peer for media, where that is `bound` to all of ours."""
        if not is_wildcard(bound):
            return bound
        known = self._destinations.get(relation.remote)
        remote = known.link.remote if known and known.link else self.m3ua.connect
        return self.source_for(remote[0] if remote else bound)

    def transfer(self, relation: Relation, sls: int, data: bytes, now: float) -> None:
        """Sends a message. Those with the same `sls` stay in order."""
        transfer = Transfer(relation, self.user_part, sls & 0x0F, data)
        if association := self._association_to(relation.remote):
            association.transfer(transfer)
        else:
            self.counters["delayed"] += 1
            self._waiting.append((now + T_WAITING, transfer))

    # For the node.

    def adopt_late(self, leg: Leg) -> None:
        """The leg's circuit or reference may be another call's by now.

        So the leg is given a stack without links, on which its clearing reaches nobody.
        """
        type(self)(self.m3ua, self.rng).adopt(leg)

    # For the edge.

    @property
    def listeners(self) -> list[Listener]:
        return [Listener(self.m3ua.transport, self.m3ua.listen)] if self.m3ua.listen else []

    @property
    def ready(self) -> bool:
        return any(each.state is State.ACTIVE for each in self._associations.values())

    def peer_states(self) -> dict[str, bool | None]:
        known = self._destinations.items()
        return {format_point_code(code): bool(peer.reachable) for code, peer in known}

    def start(self, now: float) -> None:
        self._now = now
        self._connect()

    def frame(self, buffer: bytes) -> int | None:
        return m3ua.frame(buffer)

    def link_up(self, link: Link, now: float) -> list[Leg]:
        def write(data: bytes) -> None:
            self.outbox.append(Packet(link, data))

        if self.m3ua.connect:
            self._associations[link] = Client(self.m3ua, write, now)
        elif self.m3ua.admits(link.remote[0]) and len(self._associations) < MAX_LINKS:
            self._associations[link] = Server(self.m3ua, write, now)
        else:
            self.counters["links_refused"] += 1
            self.outbox.append(Disconnect(link))
        return []

    def link_down(self, link: Link, now: float) -> list[Leg]:
        if self._associations.pop(link, None):
            log.info("the M3UA link with %s is down", format_address(link.remote))
        if self.m3ua.connect:
            self._connect_at = now + self._back_off * self.rng.uniform(0.75, 1)
            self._back_off = min(2 * self._back_off, LAST_BACK_OFF)
        return self._review(now)

    def receive(self, packet: Packet, now: float) -> list[Leg]:
        association = self._associations.get(packet.link)
        if association is None:
            self.counters["dropped"] += 1
            return []
        try:
            transfer = association.receive(packet.data, now)
        except M3uaError as error:
            self.counters["m3ua_errors"] += 1
            association.refuse(packet.data, error.code)
            transfer = None
        if transfer is None:
            for point_code in association.registered.values():
                self._learn(self.relation_to(point_code), packet.link)
            return self._review(now)
        if transfer.user != self.user_part or not self._learn(transfer.relation, packet.link):
            self.counters["dropped"] += 1
            return []
        legs = [] if self._review_at is None else self._review(now)
        try:
            return legs + self.on_transfer(transfer, now)
        except ProtocolError as error:
            log.debug("dropped a message from %s: %s", format_address(packet.link.remote), error)
            self.counters["dropped"] += 1
            return legs

    @property
    def deadline(self) -> float | None:
        return earliest(
            self._connect_at,
            self._review_at,
            *[association.deadline for association in self._associations.values()],
            *[known.lost_at for known in self._destinations.values()],
        )

    def tick(self, now: float) -> list[Leg]:
        if self._connect_at is not None and now >= self._connect_at:
            self._connect()
        for link, association in list(self._associations.items()):
            association.tick(now)
            if association.dead:
                log.warning("the M3UA peer %s does not answer", format_address(link.remote))
                del self._associations[link]
                self.outbox.append(Disconnect(link))
        return self._review(now)

    def _connect(self) -> None:
        self._connect_at = None
        if self.m3ua.connect:
            self.outbox.append(Connect(Link(self.m3ua.transport, None, self.m3ua.connect)))

    # Routing.

    def _learn(self, relation: Relation, link: Link) -> bool:
        """Notes where a peer spoke. False if there is no room for one more."""
        destinations = self._destinations
        if relation.remote not in destinations and len(destinations) >= MAX_POINT_CODES:
            gone = (
                code
                for code, known in destinations.items()
                if known.link and not (known.reachable or known.lost_at)
            )
            if (code := next(gone, None)) is None:
                return False
            del destinations[code]
        if (known := destinations.get(relation.remote)) is None:
            known = destinations[relation.remote] = _Destination(relation)
        if not known.reachable or known.link != link:
            self._review_at = self._now
        known.relation, known.link = relation, link
        return True

    def _association_to(self, point_code: int) -> Association | None:
        known = self._destinations.get(point_code)
        last = known.link if known else None
        if last and (association := self._associations.get(last)):
            return association if association.reaches(point_code) else None
        if self.m3ua.connect:
            candidates = list(self._associations)
        else:
            # M3UA does not name a client. One that has not spoken yet is taken for the peer that
            # we miss, if no other could be.
            taken = {other.link for other in self._destinations.values()}
            candidates = [
                link
                for link in self._associations
                if link not in taken and (last is None or link.remote[0] == last.remote[0])
            ]
        usable = [link for link in candidates if self._associations[link].reaches(point_code)]
        return self._associations[usable[0]] if len(usable) == 1 else None

    def _review(self, now: float) -> list[Leg]:
        """Acts on whatever has changed in who can be reached."""
        self._now, self._review_at = now, None
        if self.ready:
            self._back_off = FIRST_BACK_OFF
            self._send_waiting(now)
        legs = []
        for point_code, known in list(self._destinations.items()):
            reachable = self._association_to(point_code) is not None
            if reachable != known.reachable:
                if reachable or known.reachable:
                    reach = "within" if reachable else "out of"
                    log.info("point code %s is %s reach", format_point_code(point_code), reach)
                known.reachable = reachable
                known.lost_at = None if reachable else now + T_LOST
                if reachable:
                    legs += self.on_reachable(known.relation, now)
            elif known.lost_at is not None and now >= known.lost_at:
                known.lost_at = None
                legs += self.on_lost(known.relation, now)
        return legs

    def _send_waiting(self, now: float) -> None:
        for _ in range(len(self._waiting)):
            expiry, transfer = self._waiting.popleft()
            if now > expiry:
                continue
            if association := self._association_to(transfer.relation.remote):
                association.transfer(transfer)
            else:
                self._waiting.append((expiry, transfer))
