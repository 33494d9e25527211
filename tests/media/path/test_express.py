"""The express lanes change nothing on the wire."""

from functools import partial
from random import Random

import pytest

from scudif_media import control
from scudif_media.audio import amr
from scudif_media.bearers import G711, Amr, Multimedia, StreamMode, VideoFormat
from scudif_media.express import Inlet, Lanes
from scudif_media.frames import AmrFrame
from tests.media.path.rig import Call, clearmode, every_type, iu, joined, nb, rtp, tone
from tests.media.path.test_iuup import data as iuup_data
from tests.media.path.test_iuup import init
from tests.media.path.test_recordings import PICTURES, through_the_gateway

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
            return peer.rtp(iuup_data(min(frame.type, 9), frame.data, frame.good), 320)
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
    return doings_of(gateway)


def doings_of(gateway):
    sent = [datagram for datagram in gateway.network.sent if datagram.source[0] == gateway.host]
    return list(map(outline, sent)), gateway.reports(control.Statistics)


def outline(datagram):
    """All but RTCP's figure for jitter, which the two ways round differently."""
    return datagram if datagram.source[1] % 2 == 0 else (datagram.time, datagram.data[:40])


@pytest.fixture
def both_ways(monkeypatch):
    """Runs a call with lanes and without. Gives whether each packet that met a lane took it."""

    def run(call):
        carried, carry = [], Inlet.carry

        def counted(*arguments):
            carried.append(carry(*arguments))
            return carried[-1]

        monkeypatch.setattr(Inlet, "carry", counted)
        found = call()
        monkeypatch.setattr(Lanes, "open", lambda *_: None)
        assert found == call()
        return carried

    return run


@pytest.mark.parametrize(
    "bearers",
    [
        (iu, rtp),
        (iu, nb),
        (partial(rtp, octet_aligned=True, symmetric=True), partial(rtp, codec=Amr((2, 4, 7)))),
        (partial(rtp, codec=ALAW), partial(rtp, codec=ALAW)),
        (iu, partial(rtp, codec=ALAW)),
        (partial(rtp, codec=ALAW), partial(rtp, codec=Amr((0, 2)))),
        (iu, partial(rtp, stream_mode=StreamMode.SENDONLY, dtmf_payload_type=101)),
    ],
)
def test_speech_is_the_same_with_and_without_them(bearers, both_ways):
    carried = both_ways(partial(converse, bearers, seed=1))
    assert sum(carried) > 40 and not all(carried)


def video_call(circuit, codec, bearer):
    """Now and then a packet is lost or damaged, a digit is sent, or the gateway stalls."""
    call, rng = Call(circuit, codec=codec), Random(2)
    network, gateway = call.network, call.gateway
    call.sip_to(codec, video=True)
    call.circuit_to(bearer)
    send = network.send

    def damaging(source, destination, octets):
        if destination == gateway.audio(0) and rng.random() < 0.01:
            at = rng.randrange(12, len(octets))
            octets = octets[:at] + bytes([octets[at] ^ 4]) + octets[at + 1 :]
        if destination[0] != gateway.host or rng.random() > 0.005:
            send(source, destination, octets)

    network.run(1)
    network.send = damaging
    for second in range(7):
        network.run(0.5)
        if second == 1:
            call.handset.order(0, control.PlayDigit("5", 80))
        elif second == 2:
            gateway.order(0, control.PlayDigit("7", 80))
        elif second == 3:
            call.phone.party.content = False
        elif second == 4:
            call.phone.party.content, gateway.tick = True, lambda: None
            network.run(0.3)
            del gateway.tick
    assert call.phone.party.seen and call.handset.party.seen
    return doings_of(gateway)


@pytest.mark.parametrize(
    ("circuit", "codec", "bearer"),
    [
        (clearmode, Amr(), Multimedia()),
        (clearmode, ALAW, Multimedia(bit_order="lsb")),
        (iu, Amr(), Multimedia()),
    ],
)
def test_multimedia_is_the_same_with_and_without_them(circuit, codec, bearer, both_ways):
    carried = both_ways(partial(video_call, circuit, codec, bearer))
    assert sum(carried) > 150 and not all(carried)


@pytest.mark.parametrize("name", PICTURES)
def test_a_real_terminals_stream_is_the_same_with_and_without_them(data, name, both_ways):
    format = VideoFormat.MPEG4 if name.startswith("rtp") else VideoFormat.H263_1998
    carried = both_ways(partial(through_the_gateway, data, name, format, sizes=[160]))
    assert sum(carried) > 200
