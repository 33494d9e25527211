"""The simulated RNC: an M3UA client, behind which is a handset for every number."""

from collections.abc import Callable
from random import Random

from scudif_gateway.iu import ranap
from scudif_gateway.iu.ranap_stack import RanapStack
from scudif_gateway.iu.subscribers import lab_number
from scudif_gateway.leg import Leg
from scudif_gateway.ss7.connection import Connection, Peer
from scudif_lab.handset.leg import HandsetLeg
from scudif_lab.handset.settings import HandsetSettings, Traits
from scudif_media.errors import ProtocolError
from scudif_media.settings import Address

TEST_NETWORK = bytes.fromhex("00f110")
"""001-01, as a PLMN identity."""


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
        self.rnc = ranap.Rnc(TEST_NETWORK, settings.rnc_id)
        self.traits = Traits()
        self._traits_for = traits_for

    def traits_for(self, number: str) -> Traits:
        return self._traits_for(number) or self.traits

    @property
    def msc(self) -> Peer:
        assert self.settings.peer_point_code is not None
        return self.peer_at(self.relation_to(self.settings.peer_point_code))

    def create_leg(self, peer: Address | None) -> HandsetLeg:
        leg = HandsetLeg()
        leg.stack = self
        return leg

    def adopt(self, leg: Leg) -> None:
        assert isinstance(leg, HandsetLeg)
        leg.stack = self
        super().adopt(leg)

    def open(self, leg: HandsetLeg, peer: Peer, request: bytes, now: float) -> None:
        # 25.413 9.2.1.38: the top bit of an identifier that the RNC chooses is 0.
        message = ranap.InitialUe(request, self.rng.getrandbits(23), self.rnc)
        self.join(leg, self.connect(peer, ranap.encode(message), now))

    def on_paging(self, peer: Peer, imsi: str, now: float) -> list[Leg]:
        if not imsi.isdigit():
            raise ProtocolError("an IMSI is not digits")
        leg = self.create_leg(None)
        leg.imsi, leg.traits = imsi, self.traits_for(lab_number(imsi))
        if not leg.traits.answers_paging:
            return []
        leg.note("RANAP", ranap.Paging.title, sent=False)
        leg.answer_paging(peer, now)
        return [leg]

    def on_connect(self, connection: Connection, data: bytes, now: float) -> list[Leg]:
        raise ProtocolError("the MSC opens a connection only for a relocation")
