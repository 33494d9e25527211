"""Calls that are saved and restored, driven at random, and damaged on the way."""

import json
from random import Random

import pytest

from scudif_gateway.events import Change
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST
from scudif_lab.world import World
from scudif_media.bearers import Amr
from tests.gateway.iu.network import MULTIMEDIA, SPEECH, Network

ACTIONS = [
    lambda network: network.mine.switch(network.mine.mode.other),
    lambda network: network.mobile.lose_coverage(network.now),
    lambda network: network.mobile.regain_coverage(network.now),
    lambda network: network.theirs.switch(network.theirs.mode.other),
    lambda network: network.theirs.switch(Change(mode=network.theirs.mode, codec=Amr((2, 7)))),
    lambda network: network.mine.press("1"),
    lambda network: network.mine.put_on_hold(not network.theirs.held),
    lambda network: network.theirs.put_on_hold(not network.mine.held),
]


def eventful_call(network, direction):
    direction(network)
    for action in ACTIONS:
        action(network)
        network.run()
    network.mine.hang_up()
    network.run()
    return network.news()


class Forgetful(Network):
    """Both ends lose all but their saved state after every step."""

    def run(self, seconds=1.0):
        with pytest.raises(TimeoutError):
            self.world.run_until(self._restore, seconds)

    def _restore(self):
        for node in self.gateway, self.handset:
            for call in [] if node.user.acted else list(node.calls.values()):
                saved = json.loads(json.dumps(node.save_call(call.id)))
                node.drop(call)
                node.restore_call(saved)


@pytest.mark.parametrize("direction", [Network.originate, Network.terminate])
def test_a_call_goes_on_from_its_saved_state_at_every_step(direction):
    network = Forgetful()
    assert eventful_call(network, direction) == eventful_call(Network(), direction)
    assert network.is_clean()


@pytest.mark.parametrize("seed", range(25))
def test_random_requests_and_refusals_end_in_one_mode_or_in_no_call(seed):
    rng = Random(seed)
    network = Network(world=World(seed, delay=0.02), refused_downgrade="revert")
    rng.choice([network.originate, network.terminate])(rng.choice([SPEECH_FIRST, MULTIMEDIA_FIRST]))
    for _ in range(25):
        for station in network.handset, network.gateway:
            station.habits.decides_after = rng.choice([0, 0, 0.03, 0.1, 16])
            station.habits.refuses = rng.choice([(), (), (), (MULTIMEDIA,), (SPEECH,)])
        network.traits.rab_fails = rng.choice([(), (), (), (MULTIMEDIA,), (SPEECH,)])
        if network.mine.active and network.theirs.active:
            rng.choice(ACTIONS[:5] * 2 + ACTIONS)(network)
        network.run(rng.choice([0, 0.01, 0.02, 0.05, 0.2, 20]))
    for station in network.handset, network.gateway:
        station.habits.decides_after, station.habits.refuses = 0, ()
    network.run(120)
    assert network.mine.active == network.theirs.active
    if network.mine.active:
        assert network.leg.mode is network.mobile.mode is network.mobile.rab_mode
        assert network.leg.cc.actual.mode is network.mobile.cc.actual.mode is network.leg.mode
        assert network.leg.ordered.codec == network.mobile.ordered.codec
        assert not (network.mine.asking or network.theirs.asking or network.leg.attempt)
        network.mine.hang_up()
        network.run()
    assert network.is_clean()


@pytest.mark.parametrize("seed", range(25))
def test_damaged_messages_harm_nothing_but_their_own_call(seed):
    rng = Random(seed)
    network = Network(world=World(seed)).in_speech()
    bystander = network.mine

    def damage(flight):
        if rng.random() < 0.1 and len(flight.data) > 36:
            data = bytearray(flight.data)
            data[rng.randrange(max(31, len(data) - 24), len(data))] = rng.randrange(256)
            flight.data = bytes(data)
        return True

    network.world.tamper = damage
    rng.choice([network.originate, network.terminate])()
    for action in ACTIONS:
        if network.mine is not bystander and network.mine.active:
            action(network)
        network.run()
    network.world.tamper = lambda flight: True
    network.run(200)
    assert bystander.active
    for call in [*network.handset.user.calls, *network.gateway.user.calls]:
        call.hang_up()
    network.run(200)
    assert network.is_clean()
