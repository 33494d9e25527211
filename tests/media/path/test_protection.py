"""SRTP, and symmetric RTP."""

import base64
import socket
import threading
from dataclasses import replace
from functools import partial

import av
import numpy as np
import pylibsrtp
import pytest
from aiortc.rtp import RtcpRrPacket, RtpPacket

from scudif_media import control
from scudif_media.bearers import G711, Srtp
from scudif_media.rtp import srtp
from tests.media.path.rig import Call, joined, packed, rtp, tone

SUITES = ["AES_CM_128_HMAC_SHA1_80", "AES_CM_128_HMAC_SHA1_32"]
OURS, THEIRS = bytes(range(30)), bytes(range(100, 130))
KEYS = Srtp(suite=SUITES[0], send_key=OURS, receive_key=THEIRS)
ALAW = G711("alaw")
FRAME = packed(tone(440)[:1])[0]


def library(key, outbound):
    policy = pylibsrtp.Policy
    return pylibsrtp.Session(
        policy(key, policy.SSRC_ANY_OUTBOUND if outbound else policy.SSRC_ANY_INBOUND)
    )


def say(peer, gateway, data, port=4000):
    peer.send(gateway.audio(0), data, port)
    peer.network.run(0.02)


def test_forged_replayed_and_plain_packets_are_dropped():
    gateway, one, other = joined(partial(rtp, srtp=KEYS), rtp)
    genuine = library(THEIRS, outbound=True).protect(one.rtp(FRAME))
    forged = library(OURS, outbound=True).protect(one.rtp(FRAME))
    for data in (genuine[:-1] + b"\0", genuine, genuine, forged, one.rtp(FRAME), bytes(2000)):
        say(one, gateway, data)
    assert other.payloads() == [FRAME]
    assert gateway.counters(0)["dropped"] == 5


def test_a_video_call_is_protected_with_its_rtcp_and_takes_new_keys():
    call = Call().multimedia()
    for number in range(2):
        keys = replace(KEYS, send_key=bytes([number]) * 30)
        mirror = replace(keys, send_key=keys.receive_key, receive_key=keys.send_key)
        for end, side, far, far_side, own in (
            (call.gateway, 1, call.phone, 0, keys),
            (call.phone, 0, call.gateway, 1, mirror),
        ):
            bearer = rtp(far.audio(far_side), video=far.video(far_side), srtp=own)
            end.modify(side, replace(bearer, video=replace(bearer.video, srtp=own)))
        call.network.run(1)
        call.listen(0.6)
        assert call.phone.party.seen and call.handset.party.seen
    asked = call.handset.party.intras_asked
    call.phone.party.content = False
    call.network.run(0.5)
    assert call.handset.party.intras_asked > asked
    spoken = packed(tone(440))
    assert not any(datagram.data[12:44] in spoken for datagram in call.network.sent)


def test_a_change_of_suite_under_the_same_key_uses_no_index_twice():
    gateway, one, _ = joined(partial(rtp, srtp=KEYS), rtp)
    one.network.run(3)
    gateway.modify(0, rtp(one.audio, srtp=replace(KEYS, suite=SUITES[1])))
    before = len(one.datagrams(4001))
    one.network.run(8)
    indexes = [data[-14:-10] for data in one.datagrams(4001)]
    assert 0 < before < len(indexes) == len(set(indexes))


def test_reports_from_ever_new_sources_start_the_library_afresh():
    verifier, sender = srtp.Verifier(SUITES[0], THEIRS), library(THEIRS, outbound=True)
    first = verifier._library
    for ssrc in range(1, srtp.MAX_SOURCES + 1):
        verifier.rtcp(sender.protect_rtcp(bytes(RtcpRrPacket(ssrc))))
    assert verifier._library is not first


def test_srtp_goes_on_from_a_snapshot_after_both_sequences_have_wrapped():
    gateway, one, other = joined(partial(rtp, srtp=KEYS), rtp)
    gateway.media.contexts["call"].sides[0].audio.sequence = 65500
    sender, receiver = library(THEIRS, outbound=True), library(OURS, outbound=False)

    def talk(packets):
        for _ in range(packets):
            other.send(gateway.audio(1), other.rtp(FRAME))
            say(one, gateway, sender.protect(one.rtp(FRAME)))

    talk(110)
    gateway.crash()
    talk(400)
    assert len(other.packets()) == 510
    assert len([receiver.unprotect(data) for data in one.datagrams()]) == 510
    assert len([receiver.unprotect_rtcp(data) for data in one.datagrams(4001)]) >= 2


def test_srtp_counters_are_saved_long_before_a_restored_sender_could_repeat_one(monkeypatch):
    monkeypatch.setattr(srtp, "SAVE_PACKETS", 150)
    gateway, one, other = joined(partial(rtp, srtp=KEYS), rtp)
    other.play(gateway.audio(1), [FRAME] * 1000)
    gateway.crash()
    other.play(gateway.audio(1), [FRAME])
    receiver = library(OURS, outbound=False)
    assert len([receiver.unprotect(data) for data in one.datagrams()]) == 1001


def loopback_socket():
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    sock.settimeout(30)
    return sock


@pytest.mark.realtime
@pytest.mark.parametrize("suite", SUITES)
def test_ffmpeg_reads_our_srtp(suite, tmp_path):
    gateway, one, other = joined(partial(rtp, codec=ALAW, srtp=replace(KEYS, suite=suite)), rtp)
    other.play(gateway.audio(1), packed(tone(440)) * 20)
    with loopback_socket() as probe:
        address = probe.getsockname()
    (tmp_path / "in.sdp").write_text(
        f"v=0\no=- 0 0 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\n"
        f"m=audio {address[1]} RTP/SAVP 8\n"
        f"a=crypto:1 {suite} inline:{base64.b64encode(OURS).decode()}\n"
    )
    done = threading.Event()

    def send():
        with loopback_socket() as sock:
            for data in one.datagrams():
                sock.sendto(data, address)
                if done.wait(0.02):
                    return

    sender = threading.Thread(target=send)
    sender.start()
    options = {
        "protocol_whitelist": "file,rtp,udp",
        "localaddr": "127.0.0.1",
        "analyzeduration": "1",
        "probesize": "32",
    }
    try:
        with av.open(str(tmp_path / "in.sdp"), options=options, timeout=30) as source:
            frames = source.decode(audio=0)
            pcm = np.concatenate([next(frames).to_ndarray()[0] for _ in range(10)])
    finally:
        done.set()
        sender.join()
    assert np.abs(np.fft.rfft(pcm)).argmax() * 8000 / len(pcm) == 440


@pytest.fixture
def behind_nat():
    """The SDP names an address at which nobody is."""
    gateway, phone, other = joined(lambda _: rtp(("127.0.0.99", 5004), symmetric=True), rtp)
    say(phone, gateway, phone.rtp(FRAME), port=6000)
    return gateway, phone, other


def test_symmetric_rtp_answers_where_the_media_comes_from(behind_nat):
    gateway, phone, other = behind_nat
    phone.send((gateway.host, gateway.audio(0)[1] + 1), bytes(RtcpRrPacket(phone.ssrc)), port=6789)
    other.play(gateway.audio(1), [FRAME])
    phone.network.run(2)
    assert phone.payloads(6000) == other.payloads() == [FRAME]
    assert phone.datagrams(6789)
    gateway.crash()
    other.play(gateway.audio(1), [FRAME])
    assert len(phone.payloads(6000)) == 2


def test_a_third_sender_cannot_take_a_symmetric_stream_over(behind_nat):
    gateway, phone, other = behind_nat
    stranger = phone.network.peer()
    gateway.modify(0, rtp(("127.0.0.99", 5004), symmetric=True, ptime=30))
    phone.network.run(5)
    say(stranger, gateway, phone.rtp(FRAME))
    say(phone, gateway, phone.rtp(FRAME), port=6002)
    other.play(gateway.audio(1), [FRAME])
    assert stranger.received == phone.datagrams(6002) == []
    assert phone.payloads(6000) == other.payloads() == [FRAME]


def test_a_stranger_who_was_first_gives_way_to_the_signalled_host():
    gateway, phone, other = joined(partial(rtp, symmetric=True), rtp)
    stranger = phone.network.peer()
    for sender in (stranger, phone, stranger):
        say(sender, gateway, sender.rtp(FRAME), port=6000)
    other.play(gateway.audio(1), [FRAME])
    assert (stranger.received, phone.payloads(6000)) == ([], [FRAME])


def test_only_the_agreed_and_authentic_stream_is_latched_on_to():
    gateway, phone, other = joined(partial(rtp, symmetric=True, srtp=KEYS), rtp)
    stranger = phone.network.peer()
    say(stranger, gateway, stranger.rtp(FRAME))
    say(stranger, gateway, library(THEIRS, outbound=True).protect(RtpPacket(0).serialize()))
    other.play(gateway.audio(1), [FRAME])
    assert stranger.received == [] and len(phone.datagrams()) == 1


def test_a_peer_that_signalling_moves_is_found_again(behind_nat):
    gateway, phone, other = behind_nat
    moved = phone.network.peer()
    gateway.modify(0, rtp(("127.0.0.98", 5004), symmetric=True))
    say(phone, gateway, phone.rtp(FRAME), port=6000)
    say(moved, gateway, moved.rtp(FRAME))
    other.play(gateway.audio(1), [FRAME])
    assert (phone.received, moved.payloads()) == ([], [FRAME])
    assert not gateway.reports(control.Failed)
