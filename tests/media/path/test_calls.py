"""Whole calls between a handset, the gateway and a phone."""

from itertools import pairwise

import pytest

from scudif_media import control
from scudif_media.bearers import G711, Multimedia, StreamMode, VideoCodec, VideoFormat
from tests.media.path.rig import AMR, MULTIMEDIA, Call, clearmode, decoded, iu, nb

CIRCUITS = pytest.mark.parametrize("circuit", [iu, nb, clearmode])


def from_intra(pictures):
    return pictures[[picture.intra for picture in pictures].index(True) :]


def assert_video_both_ways(call):
    call.listen(2)
    for person in (call.handset.party, call.phone.party):
        assert len(decoded(from_intra(person.seen))) >= 9


@pytest.mark.parametrize("circuit", [iu, nb])
def test_amr_crosses_untouched(circuit):
    call = Call(circuit).speech()
    call.network.run(0.1)
    call.listen()
    assert call.gateway.notices(0, control.BearerUp) == [control.BearerUp()]
    assert [call.gateway.counters(side)["frames_transcoded"] for side in (0, 1)] == [0, 0]


@pytest.mark.parametrize("circuit_codec", [AMR, G711("alaw"), G711("ulaw")])
@pytest.mark.parametrize("sip_codec", [AMR, G711("alaw"), G711("ulaw")])
def test_any_two_speech_codecs_are_joined(circuit_codec, sip_codec):
    call = Call(nb)
    call.circuit_to(circuit_codec)
    call.sip_to(sip_codec)
    call.network.run(0.1)
    call.listen(0.4)
    assert bool(call.gateway.counters(1)["frames_transcoded"]) == (circuit_codec != sip_codec)


@CIRCUITS
def test_multimedia_carries_sound_and_pictures_without_transcoding(circuit):
    call = Call(circuit).multimedia()
    call.network.run(1)
    assert call.handset.party.seen[0].intra and call.phone.party.seen[0].intra
    assert_video_both_ways(call)
    for side in (0, 1):
        assert "video_transcoded" not in call.gateway.counters(side)


@pytest.mark.parametrize(
    ("format", "codec"),
    [
        (VideoFormat.H263, VideoCodec.H263),
        (VideoFormat.MPEG4, VideoCodec.MPEG4),
        (VideoFormat.H264, VideoCodec.H264),
        (VideoFormat.VP8, VideoCodec.VP8),
    ],
)
def test_a_phone_of_any_video_format_sees_and_is_seen(format, codec):
    call = Call().multimedia(format=format)
    call.network.run(1)
    assert {picture.codec for picture in call.phone.party.seen} == {codec}
    assert call.handset.party.seen[0].intra and call.phone.party.seen[0].intra
    call.network.run(1.5)
    for person in (call.handset.party, call.phone.party):
        assert len(decoded(person.seen)) >= 12


@pytest.mark.parametrize("codec", [Multimedia(56000), Multimedia(32000), Multimedia(28800, 33600)])
def test_lower_rates_carry_a_call(codec):
    call = Call()
    call.sip_to(video=True)
    call.circuit_to(codec)
    call.network.run(2)
    call.listen()
    assert call.handset.party.seen and call.phone.party.seen


def test_the_phones_audio_numbering_runs_on_through_every_change():
    call = Call().speech()
    for change in (call.multimedia, call.speech, call.multimedia):
        call.network.run(0.5)
        change()
        call.network.run(0.6)
        call.listen(0.4)
    packets = call.network.between(call.gateway.audio(1), call.phone.audio(0))
    assert len({packet.ssrc for packet in packets}) == 1
    for before, after in pairwise(packets):
        assert (after.sequence_number - before.sequence_number) % 2**16 == 1
        assert (after.timestamp - before.timestamp) % 2**32 in range(160, 4001, 160)
    span = (packets[-1].timestamp - packets[0].timestamp) % 2**32 / 8000
    assert span == pytest.approx(4.5, abs=0.15)


def test_every_start_of_video_is_an_intra_picture_and_speech_has_none():
    call = Call().speech()
    for _ in range(2):
        call.multimedia().network.run(1.34)
        assert call.handset.party.seen[0].intra and call.phone.party.seen[0].intra
        call.speech().network.run(0.2)
        call.listen(0.4)
        assert call.handset.party.seen == call.phone.party.seen == []


@CIRCUITS
def test_a_handset_gets_sound_and_a_still_picture_from_a_phone_without_video(circuit):
    call = Call(circuit)
    call.sip_to()
    call.circuit_to(MULTIMEDIA)
    call.network.run(1)
    assert decoded(call.handset.party.seen)
    call.listen(1)
    assert call.gateway.counters(0)["video_still"] >= 2


def test_video_that_the_phone_removes_becomes_a_still_picture_at_once():
    call = Call().multimedia()
    call.network.run(1)
    call.sip_to()
    call.network.run(0.1)
    assert call.gateway.counters(0)["video_still"] == 1


def test_a_new_stream_mode_restarts_nothing_however_long_the_hold():
    call = Call(nb).multimedia()
    call.network.run(1)
    ladder = call.gateway.notices(0, control.Noted)
    for end, far in ((call.gateway, call.handset), (call.handset, call.gateway)):
        end.modify(0, nb(far.audio(0), MULTIMEDIA, stream_mode=StreamMode.INACTIVE))
    call.network.run(0.1)
    sent = len(call.network.between(call.gateway.audio(0), call.handset.audio(0)))
    call.network.run(40)
    assert len(call.network.between(call.gateway.audio(0), call.handset.audio(0))) == sent
    call.circuit_to(MULTIMEDIA)
    call.network.run(0.5)
    assert_video_both_ways(call)
    later = call.gateway.notices(0, control.Noted)[len(ladder) :]
    assert not [note for note in later if "INIT" in note.text or "apabilit" in note.text]
    assert not call.gateway.notices(0, control.BearerFailed)


def test_a_peer_that_never_speaks_h223_fails_the_bearer():
    call = Call()
    call.sip_to()
    call.gateway.modify(0, iu(call.handset.audio(0), MULTIMEDIA))
    call.network.run(31)
    [failure] = call.gateway.notices(0, control.BearerFailed)
    assert "H.223" in failure.reason


@pytest.mark.parametrize("mode", ["speech", "multimedia"])
def test_a_digit_crosses_each_side_in_its_own_way(mode):
    call = Call()
    getattr(call, mode)()
    call.sip_to(video=mode == "multimedia", dtmf_payload_type=101)
    call.network.run(1)
    call.phone.order(0, control.PlayDigit("#", 120))
    call.gateway.order(1, control.PlayDigit("7", 80))
    call.handset.order(0, control.PlayDigit("5", 100))
    call.gateway.order(0, control.PlayDigit("9", 100))
    call.network.run(0.6)
    assert call.gateway.notices(1, control.DigitHeard) == [control.DigitHeard("#", 120)]
    assert call.phone.notices(0, control.DigitHeard) == [control.DigitHeard("7", 80)]
    by_h245 = call.gateway.notices(0, control.DigitHeard)
    by_h245 += call.handset.notices(0, control.DigitHeard)
    assert [digit.key for digit in by_h245] == (["5", "9"] if mode == "multimedia" else [])
    call.listen(0.4)


@pytest.mark.parametrize("feedback", [("pli",), ("fir",)])
@pytest.mark.parametrize(("asker", "sender"), [("handset", "phone"), ("phone", "handset")])
def test_a_request_for_a_whole_picture_reaches_the_far_encoder(feedback, asker, sender):
    call = Call().multimedia(feedback=feedback)
    call.network.run(3.3)
    asker, sender = getattr(call, asker).party, getattr(call, sender).party
    before = sender.intras_asked
    asker.content = False
    call.network.run(0.4)
    assert sender.intras_asked == before + 1


def test_without_rtcp_feedback_whole_pictures_are_asked_for_in_signalling():
    call = Call().multimedia(feedback=())
    call.network.run(3.3)
    asked = len(call.gateway.notices(1, control.IntraWanted)), call.handset.party.intras_asked
    call.handset.party.content = False
    call.gateway.order(1, control.SendIntra())
    call.network.run(0.4)
    assert len(call.gateway.notices(1, control.IntraWanted)) == asked[0] + 1
    assert call.handset.party.intras_asked == asked[1] + 1


@CIRCUITS
def test_loss_and_reordering_do_no_lasting_harm(circuit):
    call = Call(circuit).multimedia()
    rng, steady = call.network.rng, call.network.impair
    call.network.impair = lambda _: [rng.uniform(0, 0.03)] * rng.choices((0, 1, 2), (3, 95, 2))[0]
    call.network.run(4)
    assert call.gateway.counters(0)["lost"] + call.gateway.counters(1)["lost"] > 0
    call.network.impair = steady
    call.network.run(1)
    assert_video_both_ways(call)


@pytest.mark.parametrize(
    ("circuit", "mode"),
    [(iu, "speech"), (iu, "multimedia"), (nb, "multimedia"), (clearmode, "multimedia")],
)
def test_a_call_goes_on_from_its_last_snapshot(circuit, mode):
    call = Call(circuit)
    getattr(call, mode)().network.run(3)
    call.gateway.crash()
    call.network.run(0.6)
    call.listen(0.4)
    if mode == "multimedia":
        assert_video_both_ways(call)
        assert not [n for n in call.gateway.notices(0, control.Noted) if "apabilit" in n.text]
    else:
        call.multimedia().network.run(1)
        assert_video_both_ways(call)
    packets = call.network.between(call.gateway.audio(1), call.phone.audio(0))
    for before, after in pairwise(packets):
        assert after.ssrc == before.ssrc
        assert 0 < (after.sequence_number - before.sequence_number) % 2**16 < 3000
        assert 0 < (after.timestamp - before.timestamp) % 2**32 < 8000


def test_mere_packets_cause_no_snapshot():
    call = Call().multimedia()
    call.network.run(2)
    snapshots = len(call.gateway.reports(control.Snapshot))
    call.listen(3)
    assert len(call.gateway.reports(control.Snapshot)) == snapshots
