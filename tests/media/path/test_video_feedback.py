"""RTCP feedback, and paused video."""

import struct
from dataclasses import replace

import pytest
from aiortc.rtp import RtcpPsfbPacket, RtcpRrPacket

from scudif_media import control
from scudif_media.bearers import StreamMode, VideoFormat
from scudif_media.rtp import rtcp
from tests.media.path.rig import Call, decoded, joined, rtp

PHONE = 0x5555


class VideoCall(Call):
    def __init__(self, **more):
        super().__init__()
        self.multimedia(**more).network.run(1.5)
        self.ssrc = self.network.between(self.gateway.video(1), self.phone.video(0))[0].ssrc
        self.ends = [(h, port + 1) for h, port in (self.phone.video(0), self.gateway.video(1))]

    def feed_back(self, message):
        self.network.send(*self.ends, bytes(RtcpRrPacket(PHONE)) + message)
        self.network.run(0.04)

    def told(self):
        """The RTCP that went to the phone."""
        return [d.data for d in self.network.sent if d.destination == self.ends[0]]

    def flow_controls(self):
        ladder = self.gateway.notices(0, control.Noted)
        return sum("flowcontrol" in note.text.lower() for note in ladder if note.sent)


def test_a_repeated_fir_and_one_for_another_source_ask_for_nothing():
    call = VideoCall()
    for ssrc, number, asks in ((call.ssrc, 7, 1), (call.ssrc, 7, 0), (1, 8, 0), (call.ssrc, 8, 1)):
        before = call.handset.party.intras_asked
        call.feed_back(bytes(RtcpPsfbPacket(4, PHONE, 0, struct.pack("!LB3x", ssrc, number))))
        call.network.run(1.2)
        assert call.handset.party.intras_asked - before == asks


def test_a_tmmbr_is_confirmed_obeyed_passed_on_and_lifted():
    call = VideoCall()
    call.feed_back(rtcp.tmmbr(PHONE, call.ssrc, 0))
    assert call.told()[-1].endswith(struct.pack("!LLLL", call.ssrc, 0, PHONE, 40))
    call.phone.party.forget()
    call.network.run(0.5)
    assert call.phone.party.seen == []

    call.feed_back(rtcp.tmmbr(PHONE, call.ssrc, 4000))
    call.network.run(4)
    assert 0 < sum(len(picture.data) for picture in call.phone.party.seen) * 8 / 4 < 6000
    assert call.flow_controls() == 1
    call.feed_back(rtcp.tmmbr(PHONE, call.ssrc, 500_000))
    call.network.run(0.2)
    assert call.flow_controls() == 2


@pytest.mark.parametrize("agreed", [True, False])
def test_a_phone_too_fast_for_the_bearer_gets_a_tmmbr_if_that_was_agreed(agreed):
    call = VideoCall(feedback=("pli", "tmmbr") if agreed else ("pli",))

    def asked():
        return [data for data in call.told() if data[-20:-18] == bytes([0x80 | 3, 205])]

    def fattened(*arguments, show=call.phone.party.show):
        picture = show(*arguments)
        return picture and replace(picture, data=picture.data.ljust(1000, b"\0"))

    assert not asked()
    call.phone.party.show = fattened  # 80 kbit/s
    call.network.run(5)
    assert call.gateway.counters(0)["video_transcoded"]
    limits = [int.from_bytes(data[-4:]) for data in asked()]
    assert len(limits) == agreed
    assert all(40_000 < (limit >> 9 & 0x1FFFF) << (limit >> 26) < 48_000 for limit in limits)


@pytest.mark.parametrize("mode", [StreamMode.SENDONLY, StreamMode.INACTIVE])
def test_paused_video_is_a_still_picture_and_resumes_with_an_intra(mode):
    call = VideoCall()
    bearer = rtp(call.phone.audio(0), video=call.phone.video(0))
    call.gateway.modify(1, replace(bearer, video=replace(bearer.video, stream_mode=mode)))
    call.network.run(0.2)
    reframed = call.gateway.counters(0)["video_reframed"]
    call.listen(1)
    counters = call.gateway.counters(0)
    assert counters["video_still"] >= 1 and counters["video_reframed"] == reframed
    assert bool(call.phone.party.seen) == mode.sends

    call.phone.party.forget()
    call.gateway.modify(1, bearer)
    call.network.run(1)
    assert call.gateway.counters(0)["video_reframed"] >= reframed + 5
    assert mode.sends or call.phone.party.seen[0].intra


def test_the_format_can_change_in_mid_call():
    call = VideoCall()
    call.sip_to(video=True, format=VideoFormat.VP8)
    call.network.run(0.04)
    call.listen(1.5)
    assert {picture.codec.value for picture in call.phone.party.seen} == {"vp8"}
    assert call.gateway.counters(0)["video_transcoded"] >= 5
    assert decoded(call.phone.party.seen[[p.intra for p in call.phone.party.seen].index(True) :])


def test_video_that_was_on_its_way_when_the_stream_ended_is_not_counted_as_lost():
    def with_video(address):
        return rtp(address, video=(address[0], 4002))

    gateway, phone, _ = joined(with_video, rtp, needs=("audio+video", "audio"))
    for bearer in (with_video, rtp, with_video):
        gateway.modify(0, bearer(phone.audio))
        phone.play(gateway.video(0), [b"\0\0"] * 3)
    assert gateway.counters(0)["packets_in"] == 6
    assert gateway.counters(0)["lost"] == 0
