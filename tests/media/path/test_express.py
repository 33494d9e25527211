"""The express lane changes nothing on the wire."""

from functools import partial
from random import Random

import pytest

from scudif_media import control
from scudif_media.audio import amr
from scudif_media.bearers import G711, Amr, StreamMode
from scudif_media.express import Inlet
from scudif_media.frames import AmrFrame
from tests.media.path.rig import every_type, iu, joined, nb, rtp, tone
from tests.media.path.test_iuup import data, init

ALAW = G711()
FRAMES = every_type()


def converse(bearers, seed):
    """Two peers that are steady for most of the time. Gives what the gateway sent and counted."""
    gateway, *peers = joined(*bearers)
    network, rng = gateway.network, Random(seed)
    streams = [getattr(b := make(None), "audio", b) for make in bearers]
    requests = [15, 15]

    def packet(side, frame):
        peer, stream = peers[side], streams[side]
        if stream.codec == ALAW:
            return peer.rtp(rng.choice(tone(440, ALAW)).data, payload_type=8)
        if hasattr(stream, "interface"):
            return peer.rtp(data(min(frame.type, 9), frame.data, frame.good), 320)
        return peer.rtp(amr.pack([frame], requests[side], octet_aligned=stream.octet_aligned))

    for side, peer in enumerate(peers):
        if hasattr(streams[side], "interface"):
            peer.send(gateway.audio(side), peer.rtp(init(), 320))
    for _ in range(400):
        for side, peer in enumerate(peers):
            frame = FRAMES[7] if rng.random() < 0.9 else rng.choice(FRAMES[:-1])
            match rng.randrange(400):
                case 0:
                    peer.sequence = (peer.sequence + 1) % 2**16
                case 1:
                    peer.ssrc += 1
                case 2 | 3 | 4:
                    peer.skip(rng.choice((80, 320, 2560, 2**30)))
                case 5:
                    requests[side] = rng.choice((4, 7, 15))
                case 6:
                    peer.send(gateway.audio(side), b"junk")
                case 7 | 8:
                    frame = AmrFrame(frame.type, frame.data, good=False)
                case 9:
                    frame = FRAMES[-1]
                case 10:
                    gateway.order(side, control.PlayDigit("1", 40))
            peer.send(gateway.audio(side), packet(side, frame), rng.choice([4000] * 99 + [4010]))
        network.run(0.02)
    sent = [datagram for datagram in network.sent if datagram.source[0] == gateway.host]
    return sent, gateway.reports(control.Statistics)


def outline(datagram):
    """All but RTCP's figure for jitter, which the two ways round differently."""
    return datagram if datagram.source[1] % 2 == 0 else (datagram.time, datagram.data[:40])


@pytest.mark.parametrize(
    "bearers",
    [
        (iu, rtp),
        (iu, nb),
        (partial(rtp, octet_aligned=True, symmetric=True), partial(rtp, codec=Amr((2, 4, 7)))),
        (partial(rtp, codec=ALAW), partial(rtp, codec=ALAW)),
        (iu, partial(rtp, stream_mode=StreamMode.SENDONLY, dtmf_payload_type=101)),
    ],
)
def test_the_same_packets_leave_with_and_without_it(bearers, monkeypatch):
    carried, carry = [], Inlet.carry

    def counted(*arguments):
        carried.append(carry(*arguments))
        return carried[-1]

    monkeypatch.setattr(Inlet, "carry", counted)
    sent, statistics = converse(bearers, seed=1)
    assert sum(carried) > 40 and not all(carried)
    monkeypatch.setattr(Inlet, "carry", lambda *_: False)
    expected, expected_statistics = converse(bearers, seed=1)
    assert list(map(outline, sent)) == list(map(outline, expected))
    assert statistics == expected_statistics
