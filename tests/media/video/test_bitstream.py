from contextlib import suppress
from random import Random

import pytest

from scudif_media.bearers import VideoCodec
from scudif_media.errors import ProtocolError
from scudif_media.video import describe, mpeg4_configuration
from scudif_media.video.bitstream import temporal_reference, with_temporal_reference
from scudif_media.video.stream import Timeline
from tests.media.video.films import H263, H264, MPEG4, VP8, film


@pytest.mark.parametrize(
    ("codec", "size", "options", "baseline"),
    [
        (H263, (128, 96), {}, True),
        (H263, (352, 288), {}, True),
        (H263, (176, 144), {"obmc": "1"}, False),
        (H263, (176, 144), {"by": "h263p"}, False),
        (H263, (320, 180), {"by": "h263p"}, False),
        (MPEG4, (176, 144), {}, True),
        (MPEG4, (320, 180), {"flags": "+qpel"}, False),
        (H264, (176, 144), {}, True),
        (H264, (322, 182), {"x264-params": "8x8dct=1:cqm=jvt"}, False),
        (H264, (320, 180), {"x264-params": "interlaced=1"}, False),
        (VP8, (322, 182), {}, True),
    ],
)
def test_headers_say_what_ffmpeg_encoded(codec, size, options, baseline):
    first, second = (describe(codec, p.data) for p in film(codec, 2, size, **options))
    assert (first.intra, first.size, first.baseline) == (True, size, baseline)
    assert not second.intra
    assert second.size in (None, size)


def test_mpeg4_time_is_read_with_the_configuration():
    first, _, third = film(MPEG4, 3)
    assert describe(MPEG4, third.data).time is None
    assert describe(MPEG4, third.data, first.data).time == pytest.approx(2 / 15)


def test_our_mpeg4_configuration_is_simple_profile_qcif():
    header = describe(MPEG4, mpeg4_configuration() + bytes.fromhex("000001b610000000"))
    assert (header.size, header.baseline) == ((176, 144), True)


def test_only_the_temporal_reference_is_rewritten():
    data = film(H263)[0].data
    changed = with_temporal_reference(data, 0x1A7)
    assert temporal_reference(changed) == 0xA7
    assert with_temporal_reference(changed, temporal_reference(data)) == data


@pytest.mark.parametrize("codec", VideoCodec)
def test_broken_headers_raise_only_protocol_error(codec):
    rng, data = Random(1), film(codec)[0].data
    for junk in (b"", b"\x00\x00", bytes(40)):
        with pytest.raises(ProtocolError):
            describe(codec, junk)
    for _ in range(1500):
        broken = bytearray(data[: rng.randrange(1, 900)])
        for _ in range(3):
            broken[rng.randrange(min(50, len(broken)))] = rng.choice(
                [0, 1, 255, rng.randrange(256)]
            )
        with suppress(ProtocolError):
            describe(codec, bytes(broken))


def test_a_timeline_keeps_sound_spacing_and_mends_the_rest():
    timeline = Timeline()
    stamps_and_arrivals = [(7.9, 100.0), (0.0, 100.3), (0.1, 100.3), (5.0, 100.4), (5.0, 100.4)]
    times = [timeline.place(stamp, now, period=8) for stamp, now in stamps_and_arrivals]
    assert times == pytest.approx([100.0, 100.1, 100.2, 100.4, 100.401])
