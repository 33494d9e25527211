import base64
import math
from itertools import takewhile
from random import Random

import pytest
from aiortc.rtp import RtpPacket

from scudif_media.bearers import VideoFormat, VideoStream
from scudif_media.video import CODECS, QCIF, Depacketiser, Packetiser, want_for
from scudif_media.video.bitstream import MAX_PICTURE_OCTETS, MPEG4_VOP, nal_units
from scudif_media.video.depacketiser import MAX_HELD
from tests.media.video.films import H263, H264, MPEG4, content, film, packets, restored

every_format = pytest.mark.parametrize("format", VideoFormat)


def receive(depacketiser, arrivals):
    got = [p for packet in arrivals for p in depacketiser.receive(packet, 0.0)]
    return got + depacketiser.poll(1.0)


def sent_in(format):
    """Six pictures, of which the first and fourth are intra and take several packets."""
    pictures = film(CODECS[format], 6, gop=3, grain=4, rate=600_000)
    return pictures, packets(format, pictures)


@every_format
def test_pictures_come_back_whole_across_the_wrap_of_both_counters(format):
    pictures, sent = sent_in(format)
    got = receive(Depacketiser(format), sent)
    assert content(got) == content(pictures)
    assert [(p.intra, p.damaged) for p in got] == [(p.intra, False) for p in pictures]
    assert [p.time for p in got] == pytest.approx([p.time for p in pictures], abs=1e-4)
    assert max(len(packet.payload) for packet in sent) <= 1300 < len(pictures[0].data)


@every_format
def test_reordered_and_repeated_packets_do_no_harm(format):
    pictures, sent = sent_in(format)
    arrivals = sent[1:] * 2
    Random(1).shuffle(arrivals)
    depacketiser = Depacketiser(format)
    got = receive(depacketiser, sent[:1] + arrivals)
    assert content(got) == content(pictures)
    assert not any(p.damaged for p in got)
    assert (depacketiser.lost, depacketiser.dropped) == (0, len(sent) - 1)


@every_format
def test_no_picture_passes_for_sound_from_a_loss_until_the_next_intra(format):
    pictures, sent = sent_in(format)
    fourth = [index for index, packet in enumerate(sent) if packet.marker][2] + 1
    for lost in range(1, fourth):
        depacketiser = Depacketiser(format)
        got = receive(depacketiser, sent[:lost] + sent[lost + 1 :])
        trusted = list(takewhile(lambda p: not p.damaged, got[:-3]))
        assert len(trusted) < 3
        assert content(trusted) == content(pictures[: len(trusted)])
        assert content(got[-3:]) == content(pictures[3:])
        assert not any(p.damaged for p in got[-3:])
        assert depacketiser.lost == 1


def test_only_a_gap_makes_a_picture_wait_and_not_for_long():
    first, _, third = packets(VideoFormat.H263, film(H263, 3, grain=128))[-3:]
    depacketiser = Depacketiser(VideoFormat.H263)
    assert depacketiser.receive(first, 0.0)
    assert not depacketiser.receive(third, 0.1) + depacketiser.poll(0.14)
    assert depacketiser.deadline == pytest.approx(0.16)
    assert [p.damaged for p in depacketiser.poll(depacketiser.deadline)] == [True]
    assert depacketiser.deadline == math.inf


def test_pictures_that_were_held_up_keep_their_spacing():
    first, *rest = packets(VideoFormat.H263, film(H263, 30, grain=128, qmin="20"))
    depacketiser = Depacketiser(VideoFormat.H263)
    got = depacketiser.receive(first, 0.0) + [p for r in rest for p in depacketiser.receive(r, 2.0)]
    assert [p.time for p in got] == pytest.approx([n / 15 for n in range(30)], abs=1e-4)


@pytest.mark.parametrize("restart", [{"ssrc": 2}, {"first": 30000}])
def test_a_new_stream_is_followed_at_once(restart):
    pictures, sent = sent_in(VideoFormat.VP8)
    again = packets(VideoFormat.VP8, pictures, **restart)
    got = receive(Depacketiser(VideoFormat.VP8), sent[:2] + again)
    assert [p.damaged for p in got] == [True] + [False] * 6
    assert content(got[1:]) == content(pictures)


def test_a_sender_that_sets_no_marker_is_understood():
    pictures, sent = sent_in(VideoFormat.H263_1998)
    for packet in sent:
        packet.marker = 0
    assert content(receive(Depacketiser(VideoFormat.H263_1998), sent)) == content(pictures)


@pytest.mark.parametrize("aligned", [True, False])
def test_rfc2190_joins_modes_a_b_and_c_in_mid_octet(aligned):
    """A sender should repeat the shared octet; some start each packet's bits afresh instead."""
    data = film(H263)[0].data
    bits = f"{int.from_bytes(data):0{8 * len(data)}b}"
    cuts, sent = [0, 803, 1606, 1609, len(bits)], []
    for index, (mode, length) in enumerate([(0x00, 4), (0x80, 8), (0xC0, 12), (0x40, 4)]):
        start = cuts[index] % 8 if aligned else 0
        piece = "1" * start + bits[cuts[index] : cuts[index + 1]]
        end = -len(piece) % 8
        body = int(piece + "1" * end, 2).to_bytes((len(piece) + end) // 8)
        payload = bytes([mode | start << 3 | end]).ljust(length, b"\x00") + body
        sent.append(RtpPacket(34, int(index == 3), index, payload=payload))
    assert [p.data for p in receive(Depacketiser(VideoFormat.H263), sent)] == [data]


def test_rfc4629_skips_the_redundancy_octet_and_the_extra_picture_header():
    data = film(H263)[1].data
    packet = RtpPacket(96, 1, payload=bytes([0x06, 3 << 3]) + b"V" + b"hdr" + data[2:])
    assert [p.data for p in receive(Depacketiser(VideoFormat.H263_2000), [packet])] == [data]


def test_h264_mode_0_sends_single_nal_units():
    picture = film(H264)[0]
    assert Packetiser(VideoFormat.H264).packetise(picture) == nal_units(picture.data)


@pytest.mark.parametrize("in_sdp", [True, False])
def test_h264_parameter_sets_from_elsewhere_are_put_before_the_idr(in_sdp):
    picture = film(H264)[0]
    units = nal_units(picture.data)
    sprop = ",".join(base64.b64encode(unit).decode().rstrip("=") for unit in units[:2])
    fmtp = f"profile-level-id=42e00a; sprop-parameter-sets={sprop}" if in_sdp else ""
    sent = [RtpPacket(96, 1, n, n, payload=unit) for n, unit in enumerate([*units[:2], units[-1]])]
    (got,) = receive(Depacketiser(VideoFormat.H264, fmtp), sent[2:] if in_sdp else sent)
    assert nal_units(got.data) == [*units[:2], units[-1]]


@pytest.mark.parametrize("readable", [True, False])
def test_mpeg4_configuration_comes_from_sdp_if_it_can_be_read(readable):
    data = film(MPEG4)[0].data
    start = data.index(MPEG4_VOP)
    fmtp = "profile-level-id=8;config=" + (data[:start].hex() if readable else "xyz")
    (got,) = receive(
        Depacketiser(VideoFormat.MPEG4, fmtp), [RtpPacket(96, 1, payload=data[start:])]
    )
    assert got.data == (data if readable else data[start:])


@pytest.mark.parametrize(
    ("fmtp", "size"), [("", QCIF), ("QCIF=2", QCIF), ("CIF=1;CIF4=1", None), ("QCIF=1 cif=2", None)]
)
def test_h263_is_kept_to_qcif_unless_the_peer_takes_more(fmtp, size):
    assert want_for(VideoStream(format=VideoFormat.H263, fmtp=fmtp)).size == size


@every_format
def test_junk_is_dropped_and_the_stream_recovers(format):
    rng, (pictures, sent) = Random(1), sent_in(format)
    junk = [
        RtpPacket(
            96, rng.randrange(2), n + rng.randrange(3), rng.randrange(3), 9, rng.randbytes(n % 20)
        )
        for n in range(1500)
    ]
    depacketiser = Depacketiser(format)
    assert content(receive(depacketiser, junk + sent)[-6:]) == content(pictures)
    assert depacketiser.dropped


def test_memory_is_bounded_against_endless_pictures_and_endless_gaps():
    depacketiser, start = Depacketiser(VideoFormat.MPEG4), film(MPEG4)[0].data
    endless = [RtpPacket(96, 0, n, payload=start + b"U" * 50000) for n in range(100)]
    (got,) = receive(depacketiser, endless)
    assert got.damaged
    assert len(got.data) < MAX_PICTURE_OCTETS + 65536
    for number in range(102, 1000, 2):
        depacketiser.receive(RtpPacket(96, 0, number, payload=b"U"), 0.0)
    assert depacketiser.lost >= 449 - MAX_HELD


@every_format
def test_a_restored_depacketiser_goes_on_in_mid_picture(format):
    pictures, sent = sent_in(format)
    depacketiser = Depacketiser(format)
    assert not depacketiser.receive(sent[0], 0.0) + depacketiser.receive(sent[2], 0.0)
    assert content(receive(restored(depacketiser), [sent[1], *sent[3:]])) == content(pictures)


def test_a_restored_packetiser_keeps_counting_vp8_pictures():
    packetiser, picture = Packetiser(VideoFormat.VP8), film(CODECS[VideoFormat.VP8])[1]
    before = packetiser.packetise(picture)[0]
    assert restored(packetiser).packetise(picture)[0][3] == before[3] + 1
