"""Real terminals' streams, played into the live path."""

from functools import partial
from itertools import cycle

import pytest

from scudif_media import control
from scudif_media.audio import amr
from scudif_media.bearers import VideoFormat
from scudif_media.video import Depacketiser
from tests.media.path.rig import (
    MULTIMEDIA,
    clearmode,
    decoded,
    iu,
    joined,
    rtp,
    sound_of,
    unpacked,
)

PICTURES = {
    "iax0_caller": 307,  # Its last is still in hand when it ends the session.
    "iax0_callee": 347,
    "tcp0_caller": 19,
    "tcp0_callee": 38,
    "rtp_caller": 12,
    "rtp_callee": 67,
}


def through_the_gateway(data, name, format, bearer=clearmode, sizes=(160, 133, 640, 0, 187)):
    def phones(address):
        return rtp(address, video=(address[0], 4002), format=format)

    gateway, trunk, phone = joined(bearer, phones, needs=("audio", "audio+video"))
    network, octets = trunk.network, (data / f"h223/handsets/{name}.bin").read_bytes()
    start, at = network.now, 0
    for size in cycle(sizes):
        chunk = octets[at : at + size].ljust(size, b"\xff")
        at += size
        network.run(max(start + at / 8000 - network.now, 0))
        trunk.send(gateway.audio(0), trunk.rtp(chunk, size, payload_type=97))
        if at >= len(octets):
            break
    network.run(1)
    assert not gateway.reports(control.Failed) and not gateway.notices(0, control.BearerFailed)
    depacketiser = Depacketiser(format, "")
    pictures = [p for packet in phone.packets(4002) for p in depacketiser.receive(packet, start)]
    return unpacked(phone.payloads()), pictures, gateway.counters(1)


@pytest.mark.parametrize("name", PICTURES)
def test_a_real_stream_comes_out_as_rtp_that_decodes(data, name):
    format = VideoFormat.MPEG4 if name.startswith("rtp") else VideoFormat.H263_1998
    frames, pictures, counters = through_the_gateway(data, name, format)
    recorded = [path.read_bytes() for path in (data / "h223/handsets").glob(f"{name}.*.amr")]
    assert frames == amr.read_storage(b"".join(recorded))
    assert not frames or sound_of(frames).std() > 10
    assert counters["video_reframed"] == PICTURES[name]
    assert len(decoded(pictures)) == PICTURES[name] + counters.get("video_still", 0)


@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("tcp0_caller", VideoFormat.H263),
        ("tcp0_callee", VideoFormat.H264),
        ("rtp_caller", VideoFormat.H263),
    ],
)
def test_a_real_stream_on_iu_reaches_a_phone_with_another_format(data, name, format):
    on_iu = partial(iu, codec=MULTIMEDIA)
    frames, pictures, counters = through_the_gateway(data, name, format, on_iu, sizes=[80])
    assert len(frames) >= 100
    assert len(decoded(pictures)) - counters.get("video_still", 0) >= PICTURES[name] - 1
