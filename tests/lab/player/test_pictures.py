from dataclasses import replace

import av
import numpy as np
import pytest

from scudif_lab.player import (
    HANDSET,
    OTHER,
    PHONE,
    Echo,
    Player,
    draw,
    judge_pictures,
    judge_sound,
    read_png,
    to_png,
)
from scudif_media.bearers import VideoCodec
from scudif_media.errors import UsageError
from scudif_media.frames import VideoWant
from scudif_media.video import QCIF, VideoBridge, describe
from scudif_media.video.drawing import card

BEARER = VideoWant(VideoCodec.H263, 40_000, QCIF, 15)


def ticks(start, end):
    return (tick / 50 for tick in range(round(start * 50), round(end * 50)))


def send(sender, receiver, start, end, want=BEARER, delay=0.0):
    pictures = []
    for now in ticks(start, end):
        receiver.hear(sender.speak(now), now + delay)
        if want and (picture := sender.show(want, False, now)):
            pictures.append(picture)
            assert receiver.see(picture, now + delay)
    return pictures


@pytest.mark.parametrize("codec", VideoCodec)
def test_pictures_name_their_sender_move_and_tell_their_age(codec):
    handset, phone = Player("handset", HANDSET), Player("phone", PHONE)
    pictures = send(handset, phone, 100, 102, replace(BEARER, codec=codec), delay=0.14)
    seen = phone.seen(HANDSET)
    assert handset.sent().pictures == seen.pictures == seen.matching == seen.different > 15
    assert (seen.first, seen.still, set(seen.delays)) == (100.14, 0, {0.14})
    assert 8 * sum(len(picture.data) for picture in pictures) < 2.3 * 40_000
    assert 0 < phone.seen(HANDSET, 101, 101.5).matching <= 8
    assert phone.seen(PHONE).matching == phone.seen(HANDSET, 103).pictures == 0


@pytest.mark.parametrize("identity", [HANDSET, PHONE, OTHER])
def test_a_large_fast_picture_is_known_after_transcoding_and_so_is_the_card(identity):
    phone = Player("phone", identity, size=(1280, 720), bit_rate=2_000_000, fps=30)
    handset, bridge, sent = Player("handset", HANDSET), VideoBridge(), []
    for now in ticks(100, 104):
        if now < 100.4 and (picture := phone.show(VideoWant(VideoCodec.MPEG4), False, now)):
            sent.append(picture)
            bridge.put(picture, now)
        for picture in bridge.poll(now, BEARER):
            handset.see(picture, now)
    assert describe(VideoCodec.MPEG4, sent[0].data).size == (1280, 720)
    assert 8 * sum(len(picture.data) for picture in sent) / 0.4 > 1_000_000
    moving, later = handset.seen(identity, end=101), handset.seen(None, 101)
    assert moving.pictures == moving.different >= 3
    assert (later.pictures, later.still, later.matching) == (1, 1, 0)


def test_a_frozen_picture_is_not_a_moving_one():
    image = draw("phone", PHONE, 5.0, 5.0)
    noise = np.random.default_rng(1).integers(0, 5, (9, *image.shape), np.uint8)
    seen = judge_pictures(enumerate(image + noise), PHONE)
    assert (seen.matching, seen.different) == (9, 1)


def test_other_pictures_are_nobodys_and_not_the_card():
    flat = [
        np.full((144, 176, 3), c, np.uint8) for c in (0, 128, PHONE.ground, card()[0, 0].tolist())
    ]
    noise = np.random.default_rng(1).integers(0, 256, (120, 160, 3), np.uint8)
    upside_down = draw("phone", PHONE, 0, 0)[::-1].copy()
    pictures = list(enumerate([*flat, noise, upside_down]))
    assert judge_pictures(pictures, PHONE).matching == 0
    anyones = judge_pictures(pictures + pictures[-1:], None)
    assert (anyones.still, anyones.matching, anyones.different) == (0, 7, 6)


def test_any_name_can_be_drawn():
    for name in ("", "Zoë <电话>", "x" * 200):
        assert judge_pictures([(0, draw(name, OTHER, 0, 0))], OTHER).matching == 1


def test_a_player_asks_for_an_intra_until_it_has_a_sound_start():
    pictures = send(Player("a", HANDSET), Player("b", PHONE), 100, 101)
    late = Player("c", PHONE)
    assert not late.see(pictures[1], 0)
    assert not late.see(replace(pictures[0], data=b"junk"), 0)
    assert (late.undecodable, late.last_picture()) == (2, None)
    assert late.see(pictures[0], 0)
    assert not late.see(replace(pictures[1], damaged=True), 0)
    assert not late.see(pictures[2], 0)
    assert late.see(pictures[0], 0)


def test_a_player_sends_an_intra_when_asked_and_whenever_video_starts():
    sender, receiver = Player("a", HANDSET), Player("b", PHONE)
    assert [p.intra for p in send(sender, receiver, 100, 101)][:3] == [True, False, False]
    asked = [sender.show(BEARER, True, 101), *send(sender, receiver, 101.02, 101.4)]
    assert next(filter(None, asked)).intra
    assert send(sender, receiver, 103, 103.1)[0].intra


def test_an_earlier_picture_can_be_had_as_a_png(tmp_path):
    receiver, path = Player("b", PHONE), tmp_path / "seen.png"
    send(Player("a", HANDSET), receiver, 100, 101)
    path.write_bytes(to_png(receiver.last_picture(before=100.01)))
    assert judge_pictures([(100.5, read_png(path))], HANDSET).delays == (0.5,)
    assert judge_pictures([(101, receiver.last_picture())], HANDSET).delays[0] < 0.2
    path.write_bytes(b"")
    with pytest.raises(UsageError, match=r"seen\.png"):
        read_png(path)


def test_a_recording_has_sound_and_picture_in_step(tmp_path):
    sender, receiver, path = Player("a", HANDSET), Player("b", PHONE), tmp_path / "call.mkv"
    send(sender, receiver, 100, 101, want=None)
    send(sender, receiver, 101.5, 102.5)
    send(sender, receiver, 102.5, 104, want=None)
    receiver.write_recording(path)
    with av.open(path) as file:
        frames = list(file.decode())
    pcm = np.concatenate([f.to_ndarray()[0] for f in frames if isinstance(f, av.AudioFrame)])
    pictures = [
        (100 + f.time, f.to_ndarray(format="rgb24")) for f in frames if isinstance(f, av.VideoFrame)
    ]
    assert judge_sound(pcm[8000:], HANDSET).first == pytest.approx(0.5, abs=0.04)
    seen = judge_pictures(pictures, HANDSET)
    assert (seen.first, seen.last) == pytest.approx((101.5, 103.4), abs=0.11)
    assert seen.different == sender.sent().pictures


def test_a_call_with_no_media_still_gives_a_recording(tmp_path):
    Player("a", HANDSET).write_recording(tmp_path / "call.mkv")
    with av.open(tmp_path / "call.mkv") as file:
        assert len(file.streams) == 2


@pytest.mark.parametrize("codec", [VideoCodec.H263, VideoCodec.VP8])
def test_echo_sends_back_sound_and_pictures_each_time_video_starts(codec):
    phone, echo, intra = Player("phone", PHONE), Echo(), False
    for start in (100, 104):
        for now in ticks(start, start + 2):
            echo.hear(phone.speak(now), now)
            phone.hear(echo.speak(now), now)
            if picture := phone.show(replace(BEARER, codec=codec), intra, now):
                intra = not echo.see(picture, now)
            if picture := echo.show(BEARER, False, now):
                assert phone.see(picture, now)
        assert phone.heard(PHONE, start, start + 2).share > 0.95
        assert phone.seen(PHONE, start).different > 12
        assert phone.seen(PHONE, start).first < start + 0.5
