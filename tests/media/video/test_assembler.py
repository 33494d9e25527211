import math
from itertools import accumulate, pairwise

import pytest

from scudif_media.h324.events import VideoReceived
from scudif_media.h324.receiver import Receiver
from scudif_media.video import PictureAssembler
from scudif_media.video.assembler import MAX_OCTETS
from scudif_media.video.bitstream import H263_TICK, MPEG4_VOP, nal_units
from tests.media.video.films import H263, H264, MPEG4, decode, film, restored


def cut(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


def assemble(assembler, sdus):
    return [p for sdu in sdus for p in assembler.receive(sdu, 0.0)] + assembler.poll(1.0)


@pytest.mark.parametrize("size", [3, 160, 5000])
@pytest.mark.parametrize("codec", [H263, MPEG4, H264])
def test_pictures_are_found_wherever_sdus_are_cut(codec, size):
    sent = film(codec, 6, gop=3, slices="3") if codec is H264 else film(codec, 6, gop=3)
    got = assemble(PictureAssembler(codec), cut(b"".join(p.data for p in sent), size))
    content = nal_units if codec is H264 else bytes
    assert [(content(p.data), p.intra) for p in got] == [(content(p.data), p.intra) for p in sent]
    assert not any(p.damaged for p in got)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("iax0_caller.lc2.h263", 308),
        ("iax0_callee.lc102.h263", 347),
        ("tcp0_caller.lc2.h263", 19),
        ("tcp0_callee.lc102.h263", 38),
        ("rtp_caller.lc2.m4v", 12),
        ("rtp_callee.lc102.m4v", 67),
    ],
)
def test_real_streams_give_whole_pictures_at_their_own_pace(data, name, count):
    path = data / "h223/handsets" / name
    bearer = path.with_name(name.split(".")[0] + ".bin").read_bytes()
    receiver, assembler = Receiver(), PictureAssembler(H263 if "h263" in name else MPEG4)
    pictures = []
    for tick, octets in enumerate([*cut(bearer, 160), *[b""] * 50]):
        for event in receiver.receive(octets, tick / 50):
            if isinstance(event, VideoReceived):
                sdu = b"" if event.damaged else event.data  # as in the expected file
                pictures += assembler.receive(sdu, tick / 50, event.damaged)
        pictures += assembler.poll(tick / 50)
    assert len(pictures) == count
    assert b"".join(p.data for p in pictures) == path.read_bytes()
    assert all(one.time < other.time for one, other in pairwise(pictures))


def test_times_come_from_the_temporal_reference_not_from_arrival():
    assembler, sent = PictureAssembler(H263), film(H263, 4, fps=10)
    got = [
        p
        for sdu, now in zip(sent, [0, 0.25, 0.26, 0.3], strict=True)
        for p in assembler.receive(sdu.data, now)
    ]
    assert [round((p.time - got[0].time) / H263_TICK) for p in got] == [0, 2, 5]


def test_a_sender_whose_short_sdus_end_pictures_is_soon_not_waited_for():
    assembler = PictureAssembler(H263)
    for index, picture in enumerate(film(H263)):
        got = [p for sdu in cut(picture.data, 161) for p in assembler.receive(sdu, index / 15)]
    assert [p.data for p in got] == [picture.data]


@pytest.mark.parametrize("sizes", [[900], [100, 100, 100, 100, 100, 70]])
def test_a_sender_whose_short_sdus_do_not_end_pictures_is_waited_for(sizes):
    sent, sdus = film(H263, gop=20), []
    for picture in sent:
        ends = accumulate(sizes, initial=0)
        sdus += filter(None, (picture.data[a:b] for a, b in pairwise([*ends, None])))
    assert [p.data for p in assemble(PictureAssembler(H263), sdus)] == [p.data for p in sent]


def test_mpeg4_configuration_from_h245_is_put_before_intra_pictures():
    sent = film(MPEG4, 4, gop=2)
    configuration = sent[0].data[: sent[0].data.index(b"\x00\x00\x01\xb3")]
    bare = [p.data[p.data.index(MPEG4_VOP) :] for p in sent]
    got = assemble(PictureAssembler(MPEG4, configuration), bare)
    assert [p.data.startswith(configuration) for p in got] == [True, False, True, False]
    assert len(decode(got[2:])) == 2


def test_mpeg4_configuration_sent_once_in_band_is_repeated():
    sent = film(MPEG4, 4, gop=2)
    sdus = [sent[0].data] + [p.data[p.data.index(MPEG4_VOP) :] for p in sent[1:]]
    assert len(decode(assemble(PictureAssembler(MPEG4), sdus)[2:])) == 2


def test_damage_marks_its_picture_and_no_later_one():
    assembler, got = PictureAssembler(H263), []
    for index, picture in enumerate(film(H263, 4)):
        got += assembler.receive(picture.data[:20], 0.0)
        got += assembler.receive(picture.data[20:], 0.0, damaged=index == 1)
    assert [p.damaged for p in got] == [False, True, False]


def test_a_channel_joined_in_mid_picture_starts_at_the_next():
    sent = film(H263, 3)
    got = assemble(PictureAssembler(H263), [sent[0].data[99:], sent[1].data, sent[2].data])
    assert [(p.data, p.damaged) for p in got] == [(sent[1].data, True), (sent[2].data, False)]


def test_a_picture_without_end_is_dropped():
    assembler, first = PictureAssembler(H263), film(H263)[0].data
    got = assemble(assembler, [first, *[b"\x55" * 1024] * (MAX_OCTETS // 1024), first])
    assert [p.data for p in got] == [first]
    assert assembler.dropped


def test_the_deadline_is_when_the_picture_in_hand_is_given_even_after_a_restore():
    assembler, data = PictureAssembler(H263), film(H263)[0].data
    assert assembler.deadline == restored(assembler).deadline == math.inf
    assembler.receive(data, 5.0)
    for each in (restored(assembler), assembler):
        assert 5 < each.deadline < 6
        assert not each.poll(each.deadline - 0.01)
        assert [p.data for p in each.poll(each.deadline)] == [data]
        assert each.deadline == math.inf


def test_a_restored_assembler_finishes_its_picture():
    sent, assembler = film(MPEG4, 2), PictureAssembler(MPEG4)
    assert not assembler.receive(sent[0].data[:100], 0.0)
    got = assemble(restored(assembler), [sent[0].data[100:], sent[1].data])
    assert [p.data for p in got] == [p.data for p in sent]
