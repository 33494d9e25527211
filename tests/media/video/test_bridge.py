from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise, product

import av
import numpy as np
import pytest

from scudif_media.bearers import VideoCodec
from scudif_media.frames import Picture, VideoWant
from scudif_media.video import QCIF, Mode, VideoBridge, describe
from scudif_media.video.bitstream import temporal_reference
from scudif_media.video.drawing import card
from tests.media.video.films import (
    H263,
    H264,
    MPEG4,
    VP8,
    decode,
    distance,
    film,
    quiet,
    restored,
    scene,
)

HANDSET = VideoWant(H263, 40_000, QCIF, 15)


class Rig:
    """A bridge on a 20 ms tick, in front of a bearer that drains at its rate."""

    def __init__(self, want=HANDSET, executor=None, drain=None):
        self.bridge, self.want, self.executor = VideoBridge(), want, executor
        self.drain = drain or (want and want.bit_rate)
        self.now, self.backlog, self.longest_backlog = 1000.0, 0.0, 0.0
        self.sent, self.modes, self.intra_requests, self.rate_requests = [], [], [], []
        self.poll_at, self.polls = 0.0, 0

    def send(self, picture):
        self.sent.append(picture)
        self.backlog += 8 * len(picture.data) / self.drain if self.drain else 0

    def give(self, picture):
        if self.bridge.relay(picture, self.want, self.backlog, self.now):
            self.send(picture)
        else:
            self.poll_at = 0.0

    def poll(self):
        for picture in self.bridge.poll(self.now, self.want, self.backlog, self.executor):
            self.send(picture)
        if self.bridge.intra_wanted(self.now):
            self.intra_requests.append(self.now)
        if rate := self.bridge.rate_wanted(self.now):
            self.rate_requests.append(rate)
        self.poll_at, self.polls = self.bridge.rest_until(self.now), self.polls + 1

    def tick(self):
        if self.now >= self.poll_at:
            self.poll()
        if self.modes[-1:] != [self.bridge.mode]:
            self.modes.append(self.bridge.mode)
        self.longest_backlog = max(self.longest_backlog, self.backlog)
        self.now, self.backlog = self.now + 0.02, max(0, self.backlog - 0.02)

    def wait(self, seconds):
        self.poll_at = 0.0  # The test may have changed something.
        for _ in range(round(seconds * 50)):
            self.tick()
        return self

    def play(self, pictures, fps=15, late=0.0):
        """What was taken in the last `late` seconds comes in a bunch."""
        start, self.poll_at = self.now - late, 0.0
        for index, picture in enumerate(pictures):
            self.give(replace(picture, time=start + index / fps))
            while self.now < start + (index + 1) / fps - 1e-6:
                self.tick()
        return self


def shows(picture, index, grain):
    return distance(picture, scene(QCIF, index, grain).to_ndarray()) < 12


@pytest.mark.parametrize("codec", VideoCodec)
def test_a_stream_that_fits_passes_untouched_and_opens_no_codec(codec, monkeypatch):
    pictures = quiet(codec, fps=10)
    monkeypatch.delattr(av, "CodecContext")
    rig = Rig(replace(HANDSET, codec=codec)).play(pictures, fps=10)
    assert [p.data[4:] for p in rig.sent] == [p.data[4:] for p in pictures]
    assert rig.modes == [Mode.REFRAME]
    assert not rig.intra_requests + rig.rate_requests


@pytest.mark.parametrize(("source", "sink"), list(product(VideoCodec, repeat=2)))
def test_any_codec_becomes_any_other_within_the_bearer(source, sink):
    rig = Rig(replace(HANDSET, codec=sink)).play(film(source, 30, (352, 288), grain=64))
    assert rig.sent[0].intra
    assert describe(sink, rig.sent[0].data).baseline
    assert len(rig.sent) >= 10
    assert rig.longest_backlog <= 0.3
    last = decode(rig.sent)[-1]
    originals = [scene((352, 288), n, 64).reformat(*QCIF).to_ndarray() for n in (0, 27, 28, 29)]
    first, *latest = (distance(last, original) for original in originals)
    assert min(latest) < 20 < first


@pytest.mark.parametrize(
    ("pictures", "fps"),
    [
        pytest.param(lambda: quiet(size=(128, 96)), 15, id="size"),
        pytest.param(lambda: quiet(obmc="1"), 15, id="profile"),
        pytest.param(lambda: quiet(count=60, qmin="31"), 30, id="frame rate"),
        pytest.param(lambda: film(H263, rate=100_000, grain=32), 15, id="bit rate"),
    ],
)
def test_what_does_not_fit_is_transcoded(pictures, fps):
    rig = Rig().play(pictures(), fps)
    assert rig.bridge.mode is Mode.TRANSCODE
    assert rig.longest_backlog <= 0.36
    assert decode(rig.sent)[-1].shape == (144, 176, 3)
    references = [temporal_reference(p.data) for p in rig.sent[-8:]]
    assert all(later - earlier >= 2 for earlier, later in pairwise(references))


@pytest.mark.parametrize("sink", VideoCodec)
@pytest.mark.parametrize("rate", [20_000, 40_000])
def test_the_rate_and_delay_hold_for_noise_with_intra_requests(sink, rate):
    rig = Rig(replace(HANDSET, codec=sink, bit_rate=rate))
    for _ in range(3):
        rig.play(film(MPEG4, 20, rate=2_000_000, grain=5))
        rig.bridge.request_intra()
    assert rig.longest_backlog <= (0.3 if rate == 40_000 else 0.4)
    assert 0.5 < 8 * sum(len(p.data) for p in rig.sent) / 4 / rate < 1.08
    assert len(decode(rig.sent)) >= 12


def test_a_bearer_too_narrow_for_a_quick_intra_still_gets_a_picture_worth_seeing():
    rig = Rig(replace(HANDSET, bit_rate=14_000)).play(film(VP8, grain=32))
    assert shows(decode(rig.sent)[0], 0, 32)


def test_pictures_are_skipped_when_the_bearer_is_slower_than_it_said():
    rig = Rig(drain=30_000).play(film(VP8, 60, grain=16))
    assert rig.longest_backlog < 0.4
    assert len(rig.sent) > 20


@pytest.mark.parametrize(("size", "lit"), [((640, 360), (176, 108)), ((180, 320), (74, 144))])
def test_the_shape_is_kept_with_black_bars(size, lit):
    image = decode(Rig().play(film(H264, 3, size, grain=128)).sent)[-1].max(axis=2) > 35
    columns, rows = np.flatnonzero(image.mean(0) > 0.6), np.flatnonzero(image.mean(1) > 0.3)
    assert (len(columns), len(rows)) == pytest.approx(lit, abs=2)
    assert (columns.mean(), rows.mean()) == pytest.approx((87.5, 71.5), abs=2)


def test_a_stream_that_outgrows_the_bearer_changes_to_transcoding_with_no_break():
    pictures = film(H263, 45, grain=32, qmin="10", qmax="10")
    rig = Rig(replace(HANDSET, bit_rate=200_000)).play(pictures[:15])
    rig.want = replace(HANDSET, bit_rate=22_000)
    rig.drain = 22_000
    rig.play(pictures[15:])
    assert rig.modes == [Mode.REFRAME, Mode.TRANSCODE]
    assert rig.sent[rig.bridge.counters["reframed"]].intra
    assert all(0 < later.time - earlier.time < 0.5 for earlier, later in pairwise(rig.sent))
    assert any(shows(decode(rig.sent)[-1], index, 32) for index in range(41, 45))


def test_with_too_long_a_history_the_change_waits_for_the_sources_intra():
    pictures = film(H263, 45, rate=600_000, grain=4, gop=40)
    rig = Rig(replace(HANDSET, bit_rate=None)).play(pictures[:20])
    rig.want = HANDSET
    rig.play(pictures[20:])
    assert rig.modes == [Mode.REFRAME, Mode.WAITING, Mode.TRANSCODE]
    assert rig.intra_requests
    assert rig.sent[rig.bridge.counters["reframed"]].intra


def test_a_source_that_has_slowed_down_is_reframed_again():
    rig = Rig().play(film(H263, 45, rate=120_000, grain=16))
    assert rig.rate_requests == [40_000]
    rig.play(quiet(count=170))
    assert (rig.bridge.mode, len(rig.intra_requests)) == (Mode.TRANSCODE, 1)
    rig.wait(0.1).play(quiet())
    assert rig.modes[-2:] == [Mode.TRANSCODE, Mode.REFRAME]
    assert shows(decode(rig.sent)[-1], 29, 128)


def test_a_steady_stream_needs_a_poll_only_once_a_second():
    rig = Rig().play(quiet(count=75))
    assert len(rig.sent) == 75
    assert rig.polls <= 6


def nearly_full():
    """Two seconds from intra to intra, in nine tenths of the bearer that is given with it."""
    pictures = film(H263, 30, grain=64, qmin="12", qmax="12")
    return pictures, replace(HANDSET, bit_rate=round(4 * sum(len(p.data) for p in pictures) / 0.9))


@pytest.mark.parametrize("stall", [0.5, 1.0, 2.5])
def test_a_stall_drops_to_the_next_intra_and_never_starts_transcoding(stall, monkeypatch):
    pictures, want = nearly_full()
    monkeypatch.delattr(av, "CodecContext")
    rig = Rig(want).play(pictures)
    for _ in range(3):
        rig.now, rig.backlog, asked = rig.now + stall, 0.0, len(rig.intra_requests)
        rig.play(pictures * 3, late=stall)
        assert len(rig.intra_requests) > asked
    assert rig.modes == [Mode.REFRAME, Mode.WAITING] * 3 + [Mode.REFRAME]
    assert rig.longest_backlog <= 0.36
    monkeypatch.undo()
    assert shows(decode(rig.sent)[-1], 29, 64)


def test_after_a_stall_the_intra_is_asked_for_when_the_bearer_has_room_for_it():
    pictures, want = nearly_full()
    rig = Rig(want).play(pictures[:10])
    rig.now, rig.backlog = rig.now + 0.6, 0.0
    rig.play(pictures[10:20], late=0.6)
    for picture in pictures[20:]:
        if not rig.intra_requests:
            rig.play([picture])
    rig.play(pictures)
    assert (rig.modes, len(rig.intra_requests)) == ([Mode.REFRAME, Mode.WAITING, Mode.REFRAME], 1)


def test_a_stall_does_not_excuse_a_stream_that_is_too_fast():
    pictures, want = nearly_full()
    rig = Rig(want).play(pictures)
    rig.now += 0.5
    rig.play(film(H263, 30, grain=16, qmin="12", qmax="12") * 2, late=0.5)
    assert rig.bridge.mode is Mode.TRANSCODE


def test_a_bearer_slower_than_it_said_has_a_steady_stream_transcoded():
    pictures, want = nearly_full()
    rig = Rig(want, drain=want.bit_rate * 0.7).play(pictures * 2)
    assert rig.modes == [Mode.REFRAME, Mode.TRANSCODE]


def test_a_fast_source_in_another_codec_is_asked_to_slow_down_now_and_then():
    assert Rig().play(film(MPEG4, 20, rate=2_000_000, grain=5) * 6).rate_requests == [192_000] * 2
    assert not Rig().play(quiet(MPEG4) * 2).rate_requests


def test_video_joined_in_mid_stream_starts_at_the_next_intra():
    rig = Rig().play(quiet(gop=10)[3:])
    assert rig.intra_requests == [1000.0]
    assert rig.sent[0].intra
    assert len(rig.sent) == 20


def test_a_source_that_ignores_requests_is_decoded_from_its_last_intra():
    pictures, rig = quiet(count=45), Rig(None, drain=40_000)
    rig.play(pictures[:15]).want = HANDSET
    assert not rig.sent + rig.intra_requests
    rig.play(pictures[15:])
    assert rig.sent[0].intra
    assert shows(decode(rig.sent)[-1], 44, 128)


def test_an_intra_request_goes_to_the_source_when_reframing():
    pictures = quiet(gop=15)
    rig = Rig().play(pictures[:10])
    rig.bridge.request_intra()
    rig.play(pictures[10:])
    assert (len(rig.intra_requests), rig.modes) == (1, [Mode.REFRAME])


def test_intra_requests_are_served_by_our_encoder_but_cannot_fill_the_bearer():
    rig = Rig()
    for picture in quiet(MPEG4):
        rig.bridge.request_intra()
        rig.play([picture])
    assert not rig.intra_requests
    assert 3 <= sum(p.intra for p in rig.sent) <= 5


@pytest.mark.parametrize("codec", [H263, MPEG4])
def test_damage_asks_for_an_intra_at_a_limited_rate(codec):
    rig = Rig().play([replace(p, damaged=True) for p in quiet(codec, 75)])
    assert len(rig.intra_requests) == 3
    assert len(rig.sent) > 40


@pytest.mark.parametrize(("gop", "requests"), [(15, 1), (600, 3)])
def test_a_request_after_damage_is_repeated_a_few_times_until_it_is_answered(gop, requests):
    pictures = list(quiet(count=170, gop=gop))
    pictures[5] = replace(pictures[5], damaged=True)
    assert len(Rig().play(pictures).intra_requests) == requests


def test_a_header_with_bit_errors_does_not_change_the_route():
    pictures = list(quiet())
    data = pictures[9].data
    pictures[9] = Picture(H263, data[:4] + b"\x0c" + data[5:], 0, intra=True, damaged=True)
    rig = Rig().play(pictures)
    assert (rig.modes, len(rig.sent), len(rig.intra_requests)) == ([Mode.REFRAME], 29, 1)


@pytest.mark.parametrize("codec", VideoCodec)
def test_with_no_source_the_card_is_shown_and_sent_again_at_a_low_rate(codec):
    rig = Rig(replace(HANDSET, codec=codec)).wait(12)
    assert 10 <= len(rig.sent) <= 12
    assert sum(p.intra for p in rig.sent) >= 2
    assert distance(decode(rig.sent)[-1], card()) < 6
    assert not rig.intra_requests


def test_a_silent_source_gives_way_to_the_card_and_comes_back():
    rig = Rig().play(quiet()).wait(2.5)
    assert rig.modes == [Mode.REFRAME]
    rig.wait(1)
    assert distance(decode(rig.sent)[-1], card()) < 8
    rig.play(quiet())
    assert rig.modes == [Mode.REFRAME, Mode.STILL, Mode.REFRAME]
    assert shows(decode(rig.sent)[-1], 29, 128)


def test_a_pause_shows_the_card_at_once():
    rig = Rig().play(quiet(VP8))
    rig.bridge.pause()
    assert distance(decode(rig.wait(0.2).sent)[-1], card()) < 8


def test_pictures_from_before_a_pause_are_no_reference_for_those_after_it():
    rig = Rig().play(quiet())
    rig.bridge.pause()
    rig.wait(0.1).play(quiet()[5:])
    assert rig.modes == [Mode.REFRAME, Mode.STILL]
    assert len(rig.intra_requests) >= 2


@pytest.mark.parametrize("off", [None, replace(HANDSET, bit_rate=0), replace(HANDSET, bit_rate=1)])
def test_nothing_is_sent_while_video_is_off_and_it_restarts_on_an_intra(off):
    pictures = quiet(VP8, gop=20)
    rig = Rig().play(pictures[:8])
    rig.want, before = off, len(rig.sent)
    rig.play(pictures[8:16]).want = HANDSET
    assert len(rig.sent) == before
    assert len(decode(rig.play(pictures[16:]).sent[before:])) > 3


@pytest.mark.parametrize("sink", VideoCodec)
def test_any_rate_that_a_peer_may_name_is_served(sink):
    rig = Rig(VideoWant(sink), drain=10**9)
    for rate in (2**80, 4000, None):
        rig.want, before = VideoWant(sink, rate), len(rig.sent)
        assert len(rig.play(film(H263, 8, (352, 288), by="h263p") * 4).sent) > before
    assert decode(rig.sent)


def test_a_source_may_change_its_codec_and_size():
    rig = Rig().play(film(H264, 10, (320, 180))).play(film(H264, 10)).play(quiet(VP8))
    assert shows(decode(rig.sent)[-1], 29, 128)


@pytest.mark.parametrize("claims_intra", [True, False])
@pytest.mark.parametrize("want", [HANDSET, VideoWant(VP8)])
def test_hostile_pictures_are_refused(want, claims_intra):
    key = quiet(VP8)[0].data
    hostile = [
        key[:6] + b"\xff\x3f\xff\x3f" + key[10:],
        key[:6] + bytes(4),
        key + bytes(1 << 20),
        b"",
    ]
    rig = Rig(want).play([Picture(VP8, data, 0, claims_intra) for data in hostile])
    assert (rig.bridge.counters["refused"], rig.sent) == (4, [])
    assert decode(rig.play(quiet(VP8)).sent)


@pytest.mark.parametrize("codec", VideoCodec)
def test_corrupt_pictures_do_no_lasting_harm(codec):
    rng, rig = (
        np.random.default_rng(1),
        Rig(replace(HANDSET, codec=MPEG4 if codec is H263 else H263)),
    )
    for picture in quiet(codec, gop=3) * 2:
        data = np.frombuffer(picture.data, np.uint8).copy()
        data[rng.integers(0, min(60, len(data)), 2)] = rng.integers(0, 256, 2)
        rig.play([replace(picture, data=data.tobytes())])
    assert shows(decode(rig.play(quiet(codec)).sent)[-1], 29, 128)


class HeldThread:
    """An executor whose jobs run only when told."""

    def __init__(self):
        self.jobs, self.held = [], False

    def submit(self, function, *args):
        self.jobs.append((Future(), function, args))
        future = self.jobs[-1][0]
        if not self.held:
            self.release()
        return future

    def release(self):
        self.held = False
        while self.jobs:
            future, function, args = self.jobs.pop(0)
            future.set_result(function(*args))


def test_a_thread_that_falls_behind_drops_to_the_next_intra():
    pictures, thread = quiet(VP8, gop=20), HeldThread()
    rig = Rig(executor=thread).play(pictures[:5])
    thread.held, before = True, len(rig.sent)
    rig.play(pictures[5:15])
    assert (len(thread.jobs), len(rig.intra_requests)) == (1, 1)
    thread.release()
    rig.play(pictures[15:])
    assert rig.sent[before].intra
    assert rig.sent[before].time > 1000 + 19 / 15
    assert shows(decode(rig.sent)[-1], 29, 128)


def test_a_stalled_thread_is_not_given_more_and_more_jobs():
    thread = HeldThread()
    thread.held = True
    Rig(executor=thread).play(quiet(VP8, gop=3) * 5).wait(5)
    assert len(thread.jobs) == 1


def test_a_real_thread_gives_the_same_pictures():
    with ThreadPoolExecutor(1) as thread:
        rig = Rig(executor=thread)
        for picture in quiet(H264):
            rig.play([picture])
            thread.submit(int).result(timeout=20)
        rig.tick()
    assert len(rig.sent) > 10
    assert any(shows(decode(rig.sent)[-1], index, 128) for index in (27, 28, 29))


@pytest.mark.parametrize("codec", [H263, VP8])
def test_a_restored_bridge_asks_for_an_intra_and_carries_on_the_timeline(codec):
    pictures = quiet(codec, gop=20)
    rig = Rig().play(pictures[:12])
    rig.bridge, before = restored(rig.bridge), len(rig.sent)
    rig.play(pictures[12:])
    assert len(rig.intra_requests) == 1
    assert shows(decode(rig.sent[before:])[-1], 29, 128)
    assert all(a < b for a, b in pairwise(temporal_reference(p.data) for p in rig.sent))


@pytest.mark.parametrize("colours", ["YCgCo", "chroma-derived-nc"])
def test_pictures_in_rare_colours_are_transcoded(colours):
    rig = Rig().play(
        film(H264, 5, (320, 240), **{"x264-params": f"colormatrix={colours}:fullrange=on"})
    )
    assert rig.bridge.counters["transcoded"] and decode(rig.sent)


def test_a_picture_that_cannot_be_converted_is_counted_and_the_next_intra_goes_on(monkeypatch):
    def refuse(*_):
        raise av.error.OSError(95, "Operation not supported")

    pictures, rig = film(H264, 5, (320, 240)), Rig()
    with monkeypatch.context() as patch:
        patch.setattr("scudif_media.video.scaling.Scaler.letterbox", refuse)
        rig.play(pictures)
    assert rig.bridge.counters["undecodable"] and not rig.sent
    assert decode(rig.play(pictures).sent)
