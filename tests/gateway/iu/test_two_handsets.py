"""Two handsets on one gateway, where each leg's party is the other's far side."""

import pytest

from scudif_gateway.iu.settings import IuSettings
from scudif_gateway.iu.stack import IuStack
from scudif_gateway.node import Node
from scudif_gateway.routing import Route
from scudif_lab.handset.settings import HandsetSettings, Traits
from scudif_lab.handset.stack import HandsetStack
from scudif_lab.user import MULTIMEDIA_FIRST, Station
from scudif_lab.world import World
from tests.gateway.iu.network import MULTIMEDIA, SPEECH


class Two:
    def __init__(self, called=None, caller=None):
        self.world = world = World()
        route = Route.model_validate({"from": "iu", "to": "iu"})
        self.gateway = world.add(Node({"iu": IuStack(IuSettings(), world.rng)}, [route], world.rng))
        rnc = HandsetStack(HandsetSettings(), world.rng, {"1": caller, "2": called}.get)
        self.station = world.add(Station("handsets", rnc, world.rng))
        world.run_until(lambda: rnc.ready)
        self.station.dial("2", MULTIMEDIA_FIRST, "1")
        world.run(1)
        self.mobiles = [self.station.wire_leg(call) for call in self.station.user.calls]

    def modes_after(self, *actions):
        for action in actions:
            action(self.world.now)
        self.world.run(1)
        return [mobile.rab_mode for mobile in self.mobiles if mobile.mode is mobile.rab_mode]


@pytest.mark.parametrize("confirms", ["swapped", "speech"])
def test_the_caller_falls_back_to_what_the_called_handset_prefers(confirms):
    assert Two(Traits(confirms=confirms)).modes_after() == [SPEECH, SPEECH]


@pytest.mark.parametrize(("enicm", "mode"), [(True, MULTIMEDIA), (False, SPEECH)])
def test_one_handsets_coverage_takes_both_down_and_if_both_can_up_again(enicm, mode):
    two = Two(Traits(enicm=enicm))
    assert two.modes_after(two.mobiles[0].lose_coverage) == [SPEECH, SPEECH]
    assert two.modes_after(two.mobiles[0].regain_coverage) == [mode, mode]
    upgrades = two.world.ladder(two.gateway).count("iu > MODIFY (multimedia, network upgrade)")
    assert upgrades == (2 if enicm else 0)


def test_both_may_lose_coverage_at_once_and_multimedia_returns_with_the_second():
    two = Two()
    first, second = two.mobiles
    assert two.modes_after(first.lose_coverage, second.lose_coverage) == [SPEECH, SPEECH]
    assert two.modes_after(first.regain_coverage) == [SPEECH, SPEECH]
    assert two.modes_after(second.regain_coverage) == [MULTIMEDIA, MULTIMEDIA]


def test_the_callers_llc_and_hlc_reach_the_called_handset():
    two = Two(caller=Traits(low_layer=b"\x88\x90\xa6", high_layer=b"\x91\xe0"))
    kept = {MULTIMEDIA: [(0x7C, b"\x88\x90\xa6"), (0x7D, b"\x91\xe0")]}
    assert two.mobiles[1].cc.compatibility == kept | {SPEECH: [(0x7C, b""), (0x7D, b"")]}
