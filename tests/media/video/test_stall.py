"""A whole call, whose gateway stops for a while as an overloaded worker does."""

import pytest

from tests.media.path.rig import Call, clearmode


class Stalled:
    """Stands in for a gateway, and keeps its packets as its sockets would."""

    def __init__(self):
        self.packets = []
        self.deliver = self.packets.append

    def tick(self):
        pass


@pytest.mark.parametrize("seconds", [2.0, 4.0])
def test_video_comes_back_after_a_stall_with_nothing_transcoded(seconds):
    call = Call(clearmode).multimedia()
    network, gateway = call.network, call.gateway
    network.run(3)
    before = [gateway.counters(side).get("video_transcoded") for side in (0, 1)]
    stalled = network.hosts[gateway.host] = Stalled()
    network.run(seconds)
    network.hosts[gateway.host] = gateway
    for packet in stalled.packets:
        gateway.deliver(packet)
    network.run(2)
    call.listen(2)
    assert [gateway.counters(side).get("video_transcoded") for side in (0, 1)] == before
    for person in (call.handset.party, call.phone.party):
        assert len(person.seen) >= 18
