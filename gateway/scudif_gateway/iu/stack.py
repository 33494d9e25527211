"""The MSC's end of Iu-CS, for any number of RNCs."""

from random import Random

from scudif_gateway.causes import Cause
from scudif_gateway.iu import mm, ranap
from scudif_gateway.iu.leg import PAGING, IuLeg
from scudif_gateway.iu.negotiation import Incompatible
from scudif_gateway.iu.ranap_leg import RanapLeg
from scudif_gateway.iu.ranap_stack import RanapStack
from scudif_gateway.iu.settings import IuSettings, Subscriber
from scudif_gateway.iu.subscribers import Subscribers
from scudif_gateway.leg import Leg
from scudif_gateway.ss7.connection import Connection, Peer
from scudif_media.errors import ProtocolError
from scudif_media.settings import Address


class IuStack(RanapStack):
    leg_type = IuLeg

    def __init__(self, settings: IuSettings, rng: Random) -> None:
        super().__init__(settings, rng)
        self.settings = settings
        self.timers: dict[str, float] = dict(settings.timers)
        self.subscribers = Subscribers(settings.subscribers)
        self.paged: dict[str, list[IuLeg]] = {}
        """By IMSI, the oldest first. In an open lab one number takes many calls at once."""

    def create_leg(self, peer: Address | None) -> IuLeg:
        """A handset is paged at every RNC, so a route's peer means nothing here."""
        leg = IuLeg()
        leg.stack = self
        return leg

    def adopt(self, leg: Leg) -> None:
        assert isinstance(leg, IuLeg)
        leg.stack = self
        super().adopt(leg)
        if PAGING in leg.waits:
            self.paged.setdefault(leg.imsi, []).append(leg)

    def forget(self, leg: Leg) -> None:
        assert isinstance(leg, IuLeg)
        super().forget(leg)
        self.stop_paging(leg)

    # Paging.

    def subscriber_to_page(self, number: str) -> Subscriber:
        """Raises Incompatible if there is nobody to page."""
        subscriber = self.subscribers.with_number(number)
        if subscriber is None:
            raise Incompatible(Cause.UNASSIGNED_NUMBER)
        if not self.reachable:
            raise Incompatible(Cause.NETWORK_OUT_OF_ORDER)
        if not self.subscribers.open_lab and self._is_busy(subscriber.imsi):
            raise Incompatible(Cause.USER_BUSY)
        return subscriber

    def _is_busy(self, imsi: str) -> bool:
        return imsi in self.paged or any(
            leg.imsi == imsi and leg.cc.cause is None for leg in self.legs.values()
        )

    def page(self, leg: IuLeg, now: float) -> None:
        self.paged.setdefault(leg.imsi, []).append(leg)
        for relation in self.reachable:
            self.send_connectionless(self.peer_at(relation), ranap.Paging(leg.imsi), now)

    def stop_paging(self, leg: IuLeg) -> None:
        if others := [each for each in self.paged.pop(leg.imsi, []) if each is not leg]:
            self.paged[leg.imsi] = others

    def on_paging(self, peer: Peer, imsi: str, now: float) -> list[Leg]:
        raise ProtocolError("an RNC cannot page the MSC")

    # New connections.

    def on_connect(self, connection: Connection, data: bytes, now: float) -> list[Leg]:
        """One that does not begin with INITIAL UE MESSAGE is refused."""
        if data and not isinstance(ranap.decode(data), ranap.InitialUe):
            raise ProtocolError("a connection begins with another message than INITIAL UE")
        connection.accept(now)
        leg = self.create_leg(None)
        leg.opened(now)
        self.join(leg, connection)
        return self.on_data(connection, data, now) if data else [leg]

    def deliver(self, leg: RanapLeg, message: ranap.Message, now: float) -> list[Leg]:
        """A paging response takes the connection from the leg that it opened to the one paged."""
        is_new = not leg.imsi and leg.cc.cause is None
        paged = self._paged_by(message) if is_new and isinstance(message, ranap.InitialUe) else None
        if paged is None or leg.connection is None:
            return super().deliver(leg, message, now)
        self.stop_paging(paged)
        self.join(paged, leg.connection)
        leg.connection = None
        leg.release(Cause.NORMAL_CLEARING, now)
        return [leg, *super().deliver(paged, message, now)]

    def _paged_by(self, message: ranap.InitialUe) -> IuLeg | None:
        try:
            if mm.type_of(message.nas) != mm.Type.PAGING_RESPONSE:
                return None
            imsi = mm.read_request(message.nas).imsi
        except ProtocolError:
            return None
        return self.paged[imsi][0] if imsi in self.paged else None
