"""The orders of both legs, carried out by real terminations."""

import pytest

from scudif_gateway.events import Change, Service
from scudif_gateway.routing import Route
from scudif_lab.player import HANDSET, PHONE, Player
from scudif_lab.user import MULTIMEDIA_FIRST
from scudif_lab.world import World
from scudif_media.bearers import Amr, Multimedia
from tests.gateway.iu.network import MULTIMEDIA, SPEECH, Network


class Talking(Network):
    def __init__(self):
        self.players = {"handset": Player("handset", HANDSET), "far": Player("far", PHONE)}
        super().__init__(world=World(parties=self.players.get))

    def check(self, mode):
        """Both hear each other, and in multimedia see each other."""
        start = self.now
        self.run(1)
        assert self.modes is mode
        for name, sender in ("handset", PHONE), ("far", HANDSET):
            assert self.players[name].heard(sender, start, self.now).share > 0.8
            pictures = self.players[name].seen(sender, start, self.now).matching
            assert (pictures > 0) == (mode is MULTIMEDIA)


def test_sound_and_pictures_follow_every_kind_of_change():
    network = Talking().originate()
    steps = [
        (lambda: network.theirs.switch(Change(mode=SPEECH, codec=Amr((0, 4)))), SPEECH),
        (lambda: network.mine.switch(MULTIMEDIA), MULTIMEDIA),
        (lambda: network.mobile.lose_coverage(network.now), SPEECH),
        (lambda: network.theirs.switch(MULTIMEDIA), SPEECH),  # the RAB fails
        (lambda: network.mobile.regain_coverage(network.now), MULTIMEDIA),
    ]
    for step, mode in steps:
        step()
        network.run(0.7)
        network.check(mode)


@pytest.mark.parametrize("rate", [56000, 32000, 33600])
def test_a_terminating_call_carries_both_at_a_lower_rate(rate):
    network = Talking()
    network.gateway.routes = [Route(to="wire", rate_limit=31200)]
    network.terminate(Service(modes=MULTIMEDIA_FIRST, multimedia=Multimedia(rate)))
    network.check(MULTIMEDIA)
