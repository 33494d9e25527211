"""Speech between two RTP peers, which the tests play themselves."""

import struct
from functools import partial

import numpy as np
import pytest
from aiortc.rtp import RtcpPacket, RtcpSenderInfo, RtcpSrPacket, RtpPacket

from scudif_media import control
from scudif_media.audio import amr
from scudif_media.audio.codecs import g711_decode
from scudif_media.bearers import G711, Amr, StreamMode
from scudif_media.frames import AMR_NO_DATA, AmrFrame, G711Frame
from tests.media.path.rig import SID, joined, packed, pitch, rtp, steps, tone, unpacked

ALAW = G711("alaw")
pcma = partial(rtp, codec=ALAW)


def speech(count):
    return tone(440)[:count]


def pcm_of(peer):
    return g711_decode("alaw", b"".join(peer.payloads()))


def test_a_packet_in_order_goes_on_as_it_arrives():
    gateway, one, other = joined(rtp, rtp)
    one.play(gateway.audio(0), packed(speech(5)))
    sent = [d.time for d in one.network.sent if d.source == one.audio]
    relayed = [d.time for d in one.network.sent if d.destination == other.audio]
    assert relayed == [time + 0.001 for time in sent]
    assert unpacked(other.payloads()) == speech(5)
    assert [packet.marker for packet in other.packets()] == [1, 0, 0, 0, 0]


@pytest.mark.parametrize("ptime", [10, 20, 30, 50, 60, 120])
@pytest.mark.parametrize("sent_octets", [80, 133, 240, 640])
def test_g711_is_cut_to_any_ptime(ptime, sent_octets):
    gateway, one, other = joined(pcma, partial(pcma, ptime=ptime))
    octets = b"".join(frame.data for frame in tone(440, ALAW, 30))
    chunks = [octets[at : at + sent_octets] for at in range(0, len(octets), sent_octets)]
    one.play(gateway.audio(0), chunks, sent_octets, payload_type=8)
    assert b"".join(other.payloads()) == octets
    assert set(map(len, other.payloads())) == set(steps(other.packets())) == {ptime * 8}


@pytest.mark.parametrize(("ptime", "frames"), [(10, 1), (30, 1), (40, 2), (60, 3), (80, 4)])
def test_amr_frames_are_bundled_to_the_ptime(ptime, frames):
    gateway, one, other = joined(rtp, partial(rtp, ptime=ptime))
    pairs = [amr.pack(speech(12)[at : at + 2], octet_aligned=False) for at in range(0, 12, 2)]
    one.play(gateway.audio(0), pairs, 320)
    assert unpacked(other.payloads()) == speech(12)
    assert steps(other.packets()) == [160 * frames] * (12 // frames - 1)


def test_a_part_full_packet_does_not_wait_for_ever():
    gateway, one, other = joined(rtp, partial(rtp, ptime=80))
    one.play(gateway.audio(0), packed(speech(2)))
    one.network.run(0.2)
    assert unpacked(other.payloads()) == speech(2)


@pytest.mark.parametrize("ptime", [20, 40])
def test_no_data_frames_do_not_shorten_the_sound(ptime):
    gateway, one, other = joined(rtp, partial(rtp, ptime=ptime))
    frames = [*speech(2), SID, *[AmrFrame(AMR_NO_DATA)] * 7, *speech(2)]
    one.play(gateway.audio(0), packed(frames))
    assert unpacked(other.payloads()) == [*speech(2), SID, *speech(2)]
    assert sum(steps(other.packets())) == 160 * (12 - ptime // 20)
    assert sum(packet.marker for packet in other.packets()) == 2


def talk_with_a_pause(gateway, peer):
    peer.play(gateway.audio(0), packed(speech(5)))
    peer.skip(160)  # `play` has waited one tick more.
    for _ in range(3):
        peer.send(gateway.audio(0), peer.rtp(packed([SID])[0], 8 * 160))
        peer.network.run(0.16)
    peer.play(gateway.audio(0), packed(speech(5)))


def test_a_pause_in_amr_is_filled_with_comfort_noise_for_g711():
    gateway, one, other = joined(rtp, pcma)
    talk_with_a_pause(gateway, one)
    assert steps(other.packets()) == [160] * 34
    assert 0 < pcm_of(other)[160 * 20 : 160 * 28].std() < 3000


def test_a_pause_in_amr_becomes_rfc_3389_where_that_was_agreed():
    gateway, one, other = joined(rtp, partial(pcma, comfort_noise=True))
    talk_with_a_pause(gateway, one)
    assert [packet.payload_type for packet in other.packets()] == [8] * 5 + [13] * 3 + [8] * 5
    assert sum(steps(other.packets())) == 34 * 160


def test_comfort_noise_ends_when_the_sender_is_gone():
    gateway, one, other = joined(rtp, pcma)
    one.play(gateway.audio(0), packed([*speech(1), SID]))
    one.network.run(3)
    assert 45 < len(other.packets()) < 55


def test_rfc_3389_noise_is_made_at_its_level_for_a_peer_without_it():
    gateway, one, other = joined(partial(pcma, comfort_noise=True), pcma)
    one.play(gateway.audio(0), [bytes([40])], payload_type=13)
    one.network.run(0.5)
    assert set(steps(other.packets())) == {160}
    assert pcm_of(other).std() == pytest.approx(32767 / 100, rel=0.1)


def test_lost_amr_frames_are_concealed_for_g711_and_left_as_a_gap_for_amr():
    for bearer, expected in ((pcma, [160] * 9), (rtp, [160] * 3 + [480] + [160] * 3)):
        gateway, one, other = joined(rtp, bearer)
        lost = {4, 5}
        for at, payload in enumerate(packed(speech(10))):
            packet = one.rtp(payload)
            if at not in lost:
                one.send(gateway.audio(0), packet)
            one.network.run(0.02)
        assert steps(other.packets()) == expected
        assert gateway.counters(0)["lost"] == 2


def test_reordered_and_repeated_packets_come_out_once_and_in_order():
    gateway, one, other = joined(rtp, rtp)
    packets = [one.rtp(payload) for payload in packed(speech(8))]
    for at in (0, 2, 1, 1, 3, 5, 4, 0, 6, 7):
        one.send(gateway.audio(0), packets[at])
        one.network.run(0.02)
    assert unpacked(other.payloads()) == speech(8)
    assert set(steps(other.packets())) == {160}
    assert gateway.counters(0)["dropped"] == 2


def test_patience_grows_with_a_network_that_reorders_deeply():
    gateway, one, other = joined(rtp, rtp)
    delays = iter([0.09, 0.001, 0.001, 0.001, 0.001, 0.001, 0.001, 0.001, 0.001, 0.001] * 5)
    one.network.impair = lambda d: [next(delays) if d.source == one.audio else 0.001]
    one.play(gateway.audio(0), packed(speech(50)))
    assert unpacked(other.payloads())[-20:] == speech(50)[-20:]


@pytest.mark.parametrize(
    ("field", "jump", "most_lost"),
    [
        ("ssrc", 1, 0),
        ("sequence", 20000, 1),
        ("sequence", -60, 9),
        ("timestamp", -(2**30), 0),
        ("timestamp", 2**30, 0),
    ],
)
def test_a_sender_that_starts_afresh_is_followed(field, jump, most_lost):
    gateway, one, other = joined(rtp, rtp)
    one.sequence, one.timestamp = 1000, 2**31
    one.play(gateway.audio(0), packed(speech(10)))
    setattr(one, field, getattr(one, field) + jump)
    one.play(gateway.audio(0), packed(speech(20)))
    assert len(other.packets()) >= 30 - most_lost
    assert len({packet.ssrc for packet in other.packets()}) == 1
    assert all(160 <= step <= 160 * (most_lost + 3) for step in steps(other.packets()))


@pytest.mark.parametrize("pace", [0.9, 1.1])
def test_a_drifting_clock_builds_up_no_delay_and_loses_no_frame(pace):
    gateway, one, other = joined(rtp, rtp)
    one.play(gateway.audio(0), packed(speech(50)) * 30, rate=8000 * pace)
    assert len(other.packets()) == 1500
    assert set(steps(other.packets())) == {160}


def test_a_mode_request_is_passed_on_and_lifted():
    gateway, one, other = joined(rtp, partial(rtp, codec=Amr((0, 2, 4, 7))))
    for request, passed_on in ((2, 2), (5, 2), (15, 15)):  # 5 is outside the set
        other.play(gateway.audio(1), packed(speech(1), request))
        assert amr.unpack(one.payloads()[-1], octet_aligned=False)[0] == passed_on


def test_a_sender_that_ignores_a_request_is_transcoded_after_a_while():
    gateway, one, other = joined(rtp, rtp)
    other.play(gateway.audio(1), packed(speech(1), 2))
    one.play(gateway.audio(0), packed(speech(50)))
    frames = unpacked(other.payloads())
    assert frames[:20] == speech(20)
    assert {frame.type for frame in frames[30:]} == {2}
    assert pitch(frames[30:]) == 440


def test_no_mode_outside_the_peers_set_is_sent():
    gateway, one, other = joined(rtp, partial(rtp, codec=Amr((0, 4))))
    other.play(gateway.audio(1), packed(speech(1)))
    assert amr.unpack(one.payloads()[0], octet_aligned=False)[0] == 4
    one.play(gateway.audio(0), packed(speech(10)))
    assert {frame.type for frame in unpacked(other.payloads())} == {4}
    obedient = tone(440, Amr((4,)))
    one.play(gateway.audio(0), packed(obedient * 2))
    assert unpacked(other.payloads())[-40:] == obedient[-40:]


@pytest.mark.parametrize("mode", StreamMode)
def test_the_stream_mode_decides_which_ways_sound_flows(mode):
    gateway, one, other = joined(partial(rtp, stream_mode=mode), rtp)
    one.play(gateway.audio(0), packed(speech(2)))
    other.play(gateway.audio(1), packed(speech(2)))
    assert (bool(one.packets()), bool(other.packets())) == (mode.sends, mode.receives)


def test_media_is_taken_from_any_port_of_the_peers_host_and_from_no_other_host():
    gateway, one, other = joined(rtp, rtp)
    one.network.peer().play(gateway.audio(0), packed(speech(3)))
    one.send(gateway.audio(0), one.rtp(packed(speech(1))[0]), port=5555)
    one.network.run(0.04)
    assert len(other.packets()) == 1
    assert gateway.counters(0)["dropped"] == 3


def test_each_direction_has_its_own_payload_type():
    gateway, one, other = joined(partial(rtp, payload_type=98, receive_payload_type=104), rtp)
    for payload_type in (98, 104):
        one.play(gateway.audio(0), packed(speech(1)), payload_type=payload_type)
    other.play(gateway.audio(1), packed(speech(1)))
    assert len(other.packets()) == 1
    assert one.packets()[0].payload_type == 98


def test_padding_and_contributing_sources_are_not_taken_for_sound():
    gateway, one, other = joined(rtp, rtp)
    packet = RtpPacket(96, payload=packed(speech(1))[0])
    packet.csrc, packet.padding_size = [1, 2], 5
    one.send(gateway.audio(0), packet.serialize())
    one.network.run(0.02)
    assert unpacked(other.payloads()) == speech(1)


def test_ringback_takes_the_place_of_the_other_sides_sound():
    gateway, one, other = joined(rtp, rtp)
    gateway.order(1, control.PlayRingback(True))
    one.play(gateway.audio(0), packed(speech(50) * 2))
    assert pitch(unpacked(other.payloads())[:50]) in (420, 430)
    assert len(other.packets()) == 100
    gateway.order(1, control.PlayRingback(False))
    one.play(gateway.audio(0), packed(speech(5)))
    assert unpacked(other.payloads())[101:] == speech(5)
    assert min(steps(other.packets())) == 160


def test_a_digit_is_a_pair_of_tones_where_no_events_were_agreed():
    gateway, one, _ = joined(pcma, rtp)
    gateway.order(0, control.PlayDigit("8", 100))
    one.network.run(0.5)
    pcm = pcm_of(one)
    peaks = np.abs(np.fft.rfft(pcm[:800])).argsort()[-2:] * 10
    assert sorted(peaks) == [850, 1340]
    assert np.abs(pcm[800:]).max() < 20


def event(key, duration, end=False):
    return struct.pack("!BBH", key, end << 7 | 10, duration)


def test_digits_are_sent_one_after_the_other_as_rfc_4733_says():
    gateway, one, other = joined(partial(rtp, dtmf_payload_type=101), rtp)
    gateway.order(0, control.PlayDigit("*", 50))
    gateway.order(0, control.PlayDigit("x", 50))
    gateway.order(0, control.PlayDigit("a", 40))
    other.play(gateway.audio(1), packed(speech(20)))
    events = [packet for packet in one.packets() if packet.payload_type == 101]
    assert [packet.payload for packet in events] == [
        *(event(10, 160), event(10, 320), *[event(10, 400, end=True)] * 3),
        *(event(12, 160), *[event(12, 320, end=True)] * 3),
    ]
    assert [packet.marker for packet in events] == [1, 0, 0, 0, 0, 1, 0, 0, 0]
    assert steps(events) == [0, 0, 0, 0, 960, 0, 0, 0]
    assert one.packets()[-1].payload_type == 96
    assert max(steps(one.packets())) < 2000


@pytest.mark.parametrize("ends", [3, 1, 0])
def test_a_digit_is_heard_once_however_many_of_its_ends_arrive(ends):
    gateway, one, other = joined(partial(rtp, dtmf_payload_type=101), rtp)
    for _ in range(2):
        payloads = [event(5, 160), event(5, 640), *[event(5, 640, end=True)] * ends]
        one.play(gateway.audio(0), payloads, duration=0, payload_type=101)
        one.skip(2000)
    one.network.run(1)
    assert gateway.notices(0, control.DigitHeard) == [control.DigitHeard("5", 80)] * 2
    assert other.packets() == []


def test_rtcp_reports_what_was_sent_and_lost():
    gateway, one, other = joined(rtp, rtp)
    report = RtcpSrPacket(one.ssrc, RtcpSenderInfo(0x1111_2222_3333_4444, 0, 0, 0))
    one.play(gateway.audio(0), packed(speech(6)))
    one.sequence += 4
    one.play(gateway.audio(0), packed(speech(6)))
    one.send((gateway.host, gateway.audio(0)[1] + 1), bytes(report), port=4001)
    one.network.run(2)

    received, description = RtcpPacket.parse(one.datagrams(4001)[0])
    [block] = received.reports
    assert (block.ssrc, block.packets_lost, block.fraction_lost) == (one.ssrc, 4, 64)
    assert (block.highest_sequence, block.lsr) == (65515, 0x2222_3333)
    assert description.chunks[0].ssrc == received.ssrc

    sent = RtcpPacket.parse(other.datagrams(4001)[0])[0]
    at = next(d.time for d in other.received if d.destination[1] == 4001)
    last, last_at = other.packets()[-1], [d.time for d in other.received if d.time < at][-1]
    assert (sent.ssrc, sent.sender_info.packet_count) == (last.ssrc, 12)
    assert sent.sender_info.ntp_timestamp / 2**32 - 2_208_988_800 == pytest.approx(at, abs=0.01)
    since = (sent.sender_info.rtp_timestamp - last.timestamp) % 2**32 / 8000
    assert since == pytest.approx(at - last_at, abs=0.01)


def test_one_law_becomes_the_other():
    gateway, one, other = joined(pcma, partial(rtp, codec=G711("ulaw"), payload_type=0))
    one.play(gateway.audio(0), [frame.data for frame in tone(440, ALAW)], payload_type=8)
    assert pitch([G711Frame("ulaw", payload) for payload in other.payloads()]) == 440
