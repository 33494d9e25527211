"""The MSC's end of Iu-CS, for any number of RNCs, with its VLR and its link to the HLR."""

import logging
from random import Random

from scudif_gateway.causes import Cause
from scudif_gateway.iu import ranap, secrecy
from scudif_gateway.iu.access import AT_THE_HLR, Access, Step
from scudif_gateway.iu.leg import PAGING, IuLeg
from scudif_gateway.iu.negotiation import Incompatible
from scudif_gateway.iu.paging import Pager
from scudif_gateway.iu.ranap import RanapCause
from scudif_gateway.iu.ranap_stack import RanapStack
from scudif_gateway.iu.settings import IuSettings, Subscriber
from scudif_gateway.iu.subscribers import Subscribers
from scudif_gateway.leg import Leg
from scudif_gateway.mm import gsup, hlr
from scudif_gateway.mm.gsup import Procedure
from scudif_gateway.mm.messages import Reject, Type
from scudif_gateway.mm.vlr import Vlr
from scudif_gateway.ss7.connection import Connection, Peer
from scudif_gateway.ss7.m3ua import Relation
from scudif_gateway.stack import Link, Packet, Wire
from scudif_gateway.timers import Timers
from scudif_media.clock import earliest
from scudif_media.errors import ProtocolError
from scudif_media.settings import Address

log = logging.getLogger(__name__)

MAX_ACCESSES = 4096
T_SWEEP = 3600.0
"""How often registrations are looked through for those that have run out."""


class IuStack(RanapStack):
    leg_type = IuLeg

    def __init__(self, settings: IuSettings, rng: Random) -> None:
        super().__init__(settings, rng)
        self.settings = settings
        self.timers: dict[str, float] = dict(settings.timers)
        self.vlr = Vlr(self.shared, rng)
        self.hlr = settings.hlr and hlr.HlrLink(
            settings.hlr.connect, settings.hlr.name, lambda item: self.outbox.append(item)
        )
        self.subscribers = Subscribers(settings, self.vlr)
        self.paged = Pager(self)
        self.accesses: dict[int, Access] = {}
        """The connections that have no leg, by their references."""
        self._access_timers = Timers()
        self._sweep_at: float | None = None

    def create_leg(self, peer: Address | None) -> IuLeg:
        """A handset is found by paging, so a route's peer means nothing here."""
        leg = IuLeg()
        leg.stack = self
        return leg

    def adopt(self, leg: Leg) -> None:
        assert isinstance(leg, IuLeg)
        leg.stack = self
        super().adopt(leg)
        if PAGING in leg.waits:
            self.paged.add(leg)

    def forget(self, leg: Leg) -> None:
        assert isinstance(leg, IuLeg)
        super().forget(leg)
        self.paged.remove(leg)

    # The two kinds of link.

    def start(self, now: float) -> None:
        super().start(now)
        self.vlr.load()
        self._sweep_at = now + T_SWEEP
        if self.hlr:
            self.hlr.connect(now)

    def wire_of(self, link: Link) -> Wire:
        return self.hlr if self.hlr and link == self.hlr.link else self

    def without_secrets(self, data: bytes) -> bytes:
        return secrecy.without_secrets(data) if self.hlr else data

    def link_up(self, link: Link, now: float) -> list[Leg]:
        return super().link_up(link, now) if self.wire_of(link) is self else []

    def link_down(self, link: Link, now: float) -> list[Leg]:
        if not (self.hlr and link == self.hlr.link):
            return super().link_down(link, now)
        self.hlr.link_down(now)
        for access in [each for each in self.accesses.values() if each.step in AT_THE_HLR]:
            access.hlr_failed(now)
            self._settle(access, now)
        return []

    def receive(self, packet: Packet, now: float) -> list[Leg]:
        if not (self.hlr and packet.link == self.hlr.link):
            return super().receive(packet, now)
        try:
            if message := self.hlr.receive(packet.data, now):
                self._on_gsup(self.hlr, message, now)
        except ProtocolError:
            self.counters["dropped"] += 1
        return []

    @property
    def rncs(self) -> list[Relation]:
        """Those within reach."""
        return [relation for relation in self.reachable if self.serves(relation)]

    def serves(self, relation: Relation) -> bool:
        return not self.settings.rncs or relation.remote in self.settings.peer_point_codes

    @property
    def ready(self) -> bool:
        return bool(self.rncs)

    def peer_states(self) -> dict[str, bool | None]:
        return super().peer_states() | ({"hlr": self.hlr.state is hlr.State.UP} if self.hlr else {})

    @property
    def deadline(self) -> float | None:
        own = self._access_timers.deadline, self._sweep_at, self.hlr.deadline if self.hlr else None
        return earliest(super().deadline, *own)

    def tick(self, now: float) -> list[Leg]:
        if self.hlr:
            self.hlr.tick(now)
        for reference in self._access_timers.pop_due(now):
            access = self.accesses[int(reference)]
            access.tick(now)
            self._settle(access, now)
        if self._sweep_at is not None and now >= self._sweep_at:
            self._sweep_at = now + T_SWEEP
            for imsi in self.vlr.expire(now):
                if self.hlr:
                    self.hlr.request(Procedure.PURGE, imsi, now=now)
        return super().tick(now)

    # From the HLR.

    def _on_gsup(self, link: hlr.HlrLink, message: gsup.Message, now: float) -> None:
        waiting = [each for each in self.accesses.values() if each.imsi == message.imsi]
        if message.outcome != gsup.REQUEST:
            for access in waiting:
                if AT_THE_HLR.get(access.step) == message.procedure:
                    access.on_hlr(message, now)
                    self._settle(access, now)
                    break
            return
        match message.procedure:
            case Procedure.INSERT_DATA if message.number:
                self.vlr.renumber(message.imsi, message.number)
                for access in waiting:
                    access.number = message.number
            case Procedure.CANCEL_LOCATION:
                log.info("the HLR has cancelled the registration of IMSI %s", message.imsi)
                self.vlr.remove(message.imsi)
            case Procedure.INSERT_DATA | Procedure.DELETE_DATA:
                pass  # we keep nothing but the number
            case _:  # SMS and USSD
                link.refuse(message, Reject.MESSAGE_TYPE_UNKNOWN)
                return
        link.acknowledge(message)

    # Calls to handsets.

    def has_subscriber(self, number: str) -> bool:
        return self.subscribers.known_by(number) is not None

    def subscriber_to_page(self, number: str) -> Subscriber:
        """Raises Incompatible if there is nobody to page."""
        subscriber = self.subscribers.with_number(number)
        if subscriber is None:
            raise Incompatible(Cause.UNASSIGNED_NUMBER)
        if self.subscribers.is_absent(subscriber.imsi):
            raise Incompatible(Cause.SUBSCRIBER_ABSENT)
        if not self.rncs:
            raise Incompatible(Cause.NETWORK_OUT_OF_ORDER)
        if not self.subscribers.open_lab and self._is_busy(subscriber.imsi):
            raise Incompatible(Cause.USER_BUSY)
        return subscriber

    def _is_busy(self, imsi: str) -> bool:
        return imsi in self.paged or any(
            leg.imsi == imsi and leg.cc.cause is None for leg in self.legs.values()
        )

    def is_answering(self, imsi: str) -> bool:
        """The handset has responded to paging, and is being authenticated."""
        return any(
            (each.imsi, each.purpose) == (imsi, Type.PAGING_RESPONSE)
            and each.step is not Step.RELEASE
            for each in self.accesses.values()
        )

    def on_paging(self, peer: Peer, paging: ranap.Paging, now: float) -> list[Leg]:
        raise ProtocolError("an RNC cannot page the MSC")

    # Connections.

    def on_connect(self, connection: Connection, data: bytes, now: float) -> list[Leg]:
        """One that does not begin with INITIAL UE MESSAGE is refused."""
        if data and not isinstance(ranap.decode(data), ranap.InitialUe):
            raise ProtocolError("a connection begins with another message than INITIAL UE")
        if len(self.accesses) >= MAX_ACCESSES or self.crowded:
            raise ProtocolError("too many connections have no call")
        connection.accept(now)
        self.cancel_reset(connection.peer)
        access = self.accesses[connection.reference] = Access(self, connection, now)
        self._settle(access, now)
        return self.on_data(connection, data, now) if data else []

    def deliver(self, connection: Connection, message: ranap.Message, now: float) -> list[Leg]:
        if answer := _RELOCATION_ANSWERS.get(type(message)):
            self.counters["relocations_refused"] += isinstance(message, ranap.RelocationRequired)
            connection.send(ranap.encode(answer), now)
            return []
        access = self.accesses.get(connection.reference)
        if access is None:
            return super().deliver(connection, message, now)
        if isinstance(message, ranap.InitialUe):
            self.paged.learn(connection.peer.point_code, message.rnc.area)
        access.receive(message, now)
        return self._settle(access, now)

    def identifier_of(self, connection: Connection) -> int | None:
        access = self.accesses.get(connection.reference)
        return access.connection_id if access else super().identifier_of(connection)

    def on_closed(self, connection: Connection, now: float) -> list[Leg]:
        access = self.accesses.get(connection.reference)
        return self._settle(access, now) if access else super().on_closed(connection, now)

    def _settle(self, access: Access, now: float) -> list[Leg]:
        """Books its deadline, or lets go of it. One that is admitted gives way to a leg."""
        connection, paged = access.connection, access.purpose == Type.PAGING_RESPONSE
        if access.step is Step.ADMITTED and paged and access.imsi not in self.paged:
            access.release(now)  # the caller has given up
        if not (connection.closed or access.step is Step.ADMITTED):
            self._access_timers.set(str(connection.reference), access.deadline)
            return []
        del self.accesses[connection.reference]
        self._access_timers.set(str(connection.reference), None)
        if connection.closed:
            return []
        leg = self.paged.take(access.imsi) if paged else self.create_leg(None)
        self.join(leg, connection)
        leg.take_over(access, now)
        return [leg]


_RELOCATION_ANSWERS: dict[type[ranap.Message], ranap.Message] = {
    ranap.RelocationRequired: ranap.RelocationPreparationFailure(
        RanapCause.RELOCATION_NOT_SUPPORTED
    ),
    ranap.RelocationCancel: ranap.RelocationCancelAcknowledge(),
}
"""The call stays with its RNC (25.413 8.6.3, 8.10)."""
