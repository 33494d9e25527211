"""The simulated RNC: an M3UA client, behind which is a handset for every number."""

from collections.abc import Callable
from dataclasses import replace
from random import Random

from scudif_gateway.iu import ranap
from scudif_gateway.iu.ranap_stack import RanapStack
from scudif_gateway.iu.subscribers import lab_number
from scudif_gateway.leg import Leg
from scudif_gateway.mm.identities import Area
from scudif_gateway.mm.messages import Updating
from scudif_gateway.ss7.connection import Connection, Peer
from scudif_gateway.ss7.m3ua import Relation
from scudif_lab.handset.leg import HandsetLeg
from scudif_lab.handset.mobility import MobileLeg
from scudif_lab.handset.settings import HandsetSettings, Traits
from scudif_lab.handset.usim import Usim
from scudif_media.errors import ProtocolError
from scudif_media.settings import Address

TEST_NETWORK = "001-01"


class HandsetStack(RanapStack):
    """Every handset has `traits`, unless `traits_for` gives it others by its own number.

    A paged handset's number is the last ten digits of its IMSI, without leading zeros.
    """

    leg_type = HandsetLeg
    rnc: ranap.Rnc

    def __init__(
        self,
        settings: HandsetSettings,
        rng: Random,
        traits_for: Callable[[str], Traits | None] = lambda number: None,
    ) -> None:
        super().__init__(settings, rng)
        self.settings = settings
        self.rnc = ranap.Rnc(Area(TEST_NETWORK, settings.location_area), settings.rnc_id)
        self.traits = Traits()
        self._traits_for = traits_for
        self.usims: dict[str, Usim] = {}
        """By IMSI. A handset that has none here has no key, and remembers nothing."""
        self._begun: list[Leg] = []

    def traits_for(self, number: str) -> Traits:
        return self._traits_for(number) or self.traits

    @property
    def msc(self) -> Peer:
        assert self.settings.peer_point_code is not None
        relation = self.relation_to(self.settings.peer_point_code)
        return self.peer_at(replace(relation, local=self.settings.point_code))

    def serves(self, relation: Relation) -> bool:
        """An MSC tries a link that has not spoken for each RNC that it misses."""
        return relation.local == self.settings.point_code

    def create_leg(self, peer: Address | None) -> HandsetLeg:
        leg = HandsetLeg()
        leg.stack = self
        return leg

    def adopt(self, leg: Leg) -> None:
        assert isinstance(leg, HandsetLeg)
        leg.stack = self
        super().adopt(leg)

    def open(self, leg: MobileLeg, peer: Peer, request: bytes, now: float) -> None:
        # 25.413 9.2.1.38: the top bit of an identifier that the RNC chooses is 0.
        leg.connection_id = self.rng.getrandbits(23)
        message = ranap.InitialUe(request, leg.connection_id, self.rnc)
        self.join(leg, self.connect(peer, ranap.encode(message), now))

    def update_location(self, usim: Usim, now: float, updating: Updating = Updating.ATTACH) -> None:
        """Registers a handset. Its USIM then shows the outcome, and the node has no call for it."""
        self._begin(usim).update_location(updating, now)

    def switch_off(self, usim: Usim, now: float) -> None:
        self._begin(usim).detach(now)

    def _begin(self, usim: Usim) -> HandsetLeg:
        leg = self.create_leg(None)
        leg.imsi, self.usims[usim.imsi] = usim.imsi, usim
        self._begun.append(leg)
        return leg

    @property
    def deadline(self) -> float | None:
        return 0.0 if self._begun else super().deadline

    def tick(self, now: float) -> list[Leg]:
        begun, self._begun = self._begun, []
        return begun + super().tick(now)

    def on_paging(self, peer: Peer, paging: ranap.Paging, now: float) -> list[Leg]:
        leg = self.create_leg(None)
        leg.imsi, leg.traits = paging.imsi, self.traits_for(lab_number(paging.imsi))
        is_called = paging.area in (None, self.rnc.area) and paging.tmsi in (None, leg.usim.tmsi)
        if not (is_called and leg.traits.answers_paging):
            return []
        leg.note("RANAP", ranap.Paging.title, sent=False)
        leg.answer_paging(peer, now)
        return [leg]

    def on_connect(self, connection: Connection, data: bytes, now: float) -> list[Leg]:
        raise ProtocolError("the MSC opens a connection only for a relocation")
