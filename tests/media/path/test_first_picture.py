"""How soon each end decodes the other's picture, through the whole media path."""

from functools import partial

import pytest

from scudif_lab.player import HANDSET, PHONE, Player
from scudif_media import control
from scudif_media.gateway import TICK
from scudif_media.h324.options import Options, Retransmission
from scudif_media.h324.terminal import Terminal
from scudif_media.terminations import endpoint
from tests.media.path.rig import MULTIMEDIA, Call, clearmode, iu, nb


@pytest.mark.parametrize("circuit", [iu, nb, clearmode])
@pytest.mark.parametrize(
    ("protocol", "limit"), [(Retransmission.NSRP, 3.2), (Retransmission.WNSRP, 2.0)]
)
def test_both_ends_soon_see_each_other_over_a_round_trip_of_600_ms(
    circuit, protocol, limit, monkeypatch
):
    terminal = partial(Terminal, options=Options(retransmission=protocol))
    monkeypatch.setattr(endpoint, "Terminal", terminal)
    call = Call(circuit)
    network, radio = call.network, call.handset.host
    network.impair = lambda sent: [0.3 if radio in (sent.source[0], sent.destination[0]) else 0.001]
    call.handset.party = handset = Player("handset", HANDSET)
    call.phone.party = phone = Player("phone", PHONE, bit_rate=36000)
    call.sip_to(video=True)
    network.run(0.5)  # the phone's first intra picture is gone by

    call.circuit_to(MULTIMEDIA)
    ordered = network.now
    while not all(end.notices(0, control.BearerUp) for end in (call.gateway, call.handset)):
        assert network.now < ordered + 0.7, "only Nb takes a round trip to initialise"
        network.run(TICK)
    network.run(limit)
    assert handset.seen(PHONE).matching and phone.seen(HANDSET).matching
