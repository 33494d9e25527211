"""The Iu and Nb user plane, against frames that real equipment sent or took."""

from dataclasses import replace
from functools import partial

import dpkt
import pytest
from aiortc.rtp import RtpPacket

from scudif_media import control
from scudif_media.audio import amr
from scudif_media.bearers import G711, Amr, StreamMode
from scudif_media.frames import AMR_SID, AmrFrame
from scudif_media.iuup import pdu
from scudif_media.iuup.pdu import Cause, Control, Initialisation, Kind, Procedure
from tests.media.path.rig import (
    AMR,
    MULTIMEDIA,
    Call,
    every_type,
    iu,
    joined,
    nb,
    packed,
    rtp,
    sound_of,
    steps,
    tone,
    unpacked,
)

# Seen working with osmo-mgw.
AMR_INIT = bytes.fromhex("e000df99 16 00 51673c 01 270000 82 000000 1710 0001 00")
AMR_ACK = bytes.fromhex("e4002400")
PCM_INIT = bytes.fromhex("e0100fe3 02 c0 0140 0003 00")
PCM_ACK = bytes.fromhex("e410f400")

ALAW = G711("alaw")
RISING = {rfci: amr.SUBFLOWS[kind] for rfci, kind in enumerate(amr.SUBFLOWS)}
"""A table in which a frame's RFCI is its mode."""


def request(procedure, payload, number=0, version=2):
    return bytes(Control(Kind.REQUEST, number, version, procedure, payload))


def init(table=RISING, number=0, **more):
    return request(Procedure.INITIALISATION, bytes(Initialisation(table, **more)), number)


def ack(frame, version=2):
    return bytes(replace(Control.parse(frame), kind=Kind.ACK, version=version, payload=b""))


def data(rfci, payload, good=True):
    return pdu.encode_data(pdu.WITH_CRC, 0, rfci, payload, good)


def say(peer, gateway, *payloads, side=0):
    peer.play(gateway.audio(side), payloads, 320, rate=16000)


def answer_to(peer, gateway, frame):
    before = len(peer.payloads())
    say(peer, gateway, frame)
    return Control.parse(peer.payloads()[before])


def frames_to(peer):
    return [pdu.decode_data(p)[:2] for p in peer.payloads() if p[0] >> 4 != pdu.CONTROL]


def ups(gateway, side=0):
    return len(gateway.notices(side, control.BearerUp))


def recorded(path):
    """The RNC's RTP packets and the network's, each with its time."""
    with path.open("rb") as file:
        frames = [(time, dpkt.ethernet.Ethernet(raw).data) for time, raw in dpkt.pcap.Reader(file)]
    udp = [(time, ip.data) for time, ip in frames if isinstance(ip.data, dpkt.udp.UDP)]
    return [
        [(time, bytes(u.data)) for time, u in udp if u.sport in ports]
        for ports in ((40000, 40002), (50000, 50002))
    ]


@pytest.mark.parametrize("name", ["MobileOriginatingCall_AMR", "MobileTerminatingCall_AMR"])
def test_a_real_rncs_speech_crosses_and_returns_as_it_was(request, name):
    uplink, downlink = recorded(request.getfixturevalue("data") / f"iucs/{name}.cap")
    gateway, rnc, phone = joined(lambda _: iu(None), rtp)
    network = rnc.network
    shift = network.now - uplink[0][0]
    for time, packet in uplink:
        network.run(max(time + shift - network.now, 0))
        rnc.send(gateway.audio(0), packet)
    network.run(0.1)

    theirs = [RtpPacket.parse(packet) for _, packet in uplink[1:]]
    assert rnc.payloads() == [RtpPacket.parse(downlink[0][1]).payload]
    frames = unpacked(phone.payloads())
    assert [frame.data for frame in frames] == [packet.payload[4:] for packet in theirs]
    assert all(frame.good for frame in frames) and AMR_SID in {frame.type for frame in frames}
    assert [2 * step for step in steps(phone.packets())] == steps(theirs)
    assert sound_of(frames).std() > 300

    phone.play(gateway.audio(1), packed(frames))
    assert rnc.payloads()[1:] == [packet.payload for packet in theirs]


@pytest.mark.parametrize(
    ("bearer", "frame", "answer"),
    [(iu, AMR_INIT, AMR_ACK), (partial(nb, codec=ALAW), PCM_INIT, PCM_ACK)],
)
def test_an_initialisation_is_acknowledged_each_time_and_reported_once(bearer, frame, answer):
    gateway, peer, _ = joined(bearer, rtp)
    assert ups(gateway) == 0
    say(peer, gateway, frame, frame)
    assert peer.payloads() == [answer, answer]
    assert ups(gateway) == 1
    assert [note.text for note in gateway.notices(0, control.Noted)] == ["INIT", "INIT ACK"]


def test_we_initialise_until_it_is_acknowledged_and_send_nothing_before():
    gateway, peer, phone = joined(partial(nb, codec=ALAW, initiates=True), partial(rtp, codec=ALAW))
    octets = [frame.data for frame in tone(440, ALAW)]
    phone.play(gateway.audio(1), octets[:30], payload_type=8)
    assert peer.payloads() == [PCM_INIT] * 3 and ups(gateway) == 0
    say(peer, gateway, PCM_ACK)
    phone.play(gateway.audio(1), octets[:2], payload_type=8)
    assert ups(gateway) == 1
    assert frames_to(peer) == [(0, b"".join(octets)[at : at + 40]) for at in range(0, 320, 40)]
    assert steps(peer.packets()[3:]) == [80] * 7


@pytest.mark.parametrize(
    ("initiates", "seconds", "reason"), [(True, 4, "not answered"), (False, 35, "sent no")]
)
def test_a_silent_peer_fails_the_bearer(initiates, seconds, reason):
    gateway, peer, _ = joined(partial(nb, initiates=initiates), rtp)
    peer.network.run(seconds - 0.1)
    assert not gateway.notices(0, control.BearerFailed)
    peer.network.run(0.4)
    [failure] = gateway.notices(0, control.BearerFailed)
    assert reason in failure.reason


def test_a_peer_of_version_1_is_tried_in_its_own_version():
    gateway, peer, _ = joined(partial(nb, initiates=True), rtp)
    say(peer, gateway, bytes(Control(Kind.NACK, 0, 1, 0, bytes([49 << 2]))))
    peer.network.run(0.2)
    assert [Control.parse(frame).version for frame in peer.payloads()] == [2, 1]


@pytest.mark.parametrize("seed", range(5))
def test_initialisation_survives_heavy_loss(seed):
    call = Call(nb, seed)
    steady = call.network.impair
    call.network.impair = lambda _: [0.001] * (call.network.rng.random() > 0.25)
    call.speech().network.run(4)
    call.network.impair = steady
    call.network.run(0.2)
    call.listen(0.2)
    assert ups(call.gateway) == ups(call.handset) == 1


def test_two_ends_that_initialise_at_once_agree():
    call = Call(nb)
    call.sip_to()
    call.gateway.modify(0, nb(call.handset.audio(0), initiates=True))
    call.handset.modify(0, nb(call.gateway.audio(0), initiates=True))
    call.network.run(0.5)
    call.listen(0.4)


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (AMR_INIT[:-1] + b"\x01", Cause.PAYLOAD_CRC),
        (request(0, AMR_INIT[4:9]), Cause.FRAME_TOO_SHORT),
        (PCM_INIT, Cause.UNEXPECTED_VALUE),
        (init(versions=(3,)), Cause.VERSION_NOT_SUPPORTED),
        (request(Procedure.RATE_CONTROL, b"\x01\x00"), Cause.UNEXPECTED_PROCEDURE),
        (request(Procedure.TIME_ALIGNMENT, b"\x01\x00"), Cause.TIME_ALIGNMENT_NOT_SUPPORTED),
        (request(9, b""), Cause.UNKNOWN_PROCEDURE),
    ],
)
def test_a_procedure_that_cannot_be_served_is_refused_with_its_cause(frame, cause):
    gateway, peer, _ = joined(iu, rtp)
    answer = answer_to(peer, gateway, frame)
    assert (answer.kind, answer.payload[0] >> 2) == (Kind.NACK, cause)
    assert ups(gateway) == 0


def test_a_chained_table_without_payload_crcs_carries_every_type_of_frame():
    gateway, rnc, phone = joined(iu, rtp)
    entries = list(RISING.items())
    say(rnc, gateway, init(dict(entries[:4]), chained=True))
    assert ups(gateway) == 0
    say(rnc, gateway, init(dict(entries[4:]), number=1, data_type=1))
    frames = every_type()[:-1]
    bare = [pdu.encode_data(1, at, at, frame.data, True) for at, frame in enumerate(frames)]
    say(rnc, gateway, *bare)
    assert unpacked(phone.payloads()) == frames
    phone.play(gateway.audio(1), packed(frames))
    assert rnc.payloads()[2:] == bare


def test_damaged_frames_are_marked_and_unreadable_ones_dropped():
    gateway, rnc, phone = joined(iu, rtp)
    speech = tone(440)[0].data
    whole = data(7, speech)
    flipped = whole[:-2] + bytes([whole[-2] ^ 1, whole[-1]])
    unreadable = b"\x01" + whole[1:], data(33, speech), data(7, speech[:20]), b"\x23"
    say(rnc, gateway, whole, init(), whole, data(7, speech, good=False), flipped, *unreadable)
    assert [frame.good for frame in unpacked(phone.payloads())] == [True, False, False]
    assert gateway.counters(0)["dropped"] == 5
    phone.play(gateway.audio(1), packed([AmrFrame(7, speech, good=False)]))
    assert rnc.payloads()[-1][1] >> 6 == 1


def test_the_frames_of_a_long_packet_reach_the_rnc_one_at_a_time():
    gateway, rnc, phone = joined(iu, rtp)
    say(rnc, gateway, init())
    phone.play(gateway.audio(1), [amr.pack(tone(440)[:4], octet_aligned=False)] * 3, 640)
    times = [datagram.time for datagram in rnc.received[1:]]
    assert len(set(times)) == 12
    assert steps(rnc.packets()[1:]) == [320] * 11


def test_with_no_address_the_peer_is_the_first_to_initialise_and_keeps_its_payload_type():
    gateway, rnc, phone = joined(lambda _: iu(None), rtp)
    stranger = rnc.network.peer()
    rnc.play(gateway.audio(0), [init()], payload_type=112)
    say(stranger, gateway, init(), data(7, bytes(31)))
    phone.play(gateway.audio(1), packed(tone(440)[:1]))
    assert [packet.payload_type for packet in rnc.packets()] == [112, 112]
    assert stranger.received == phone.packets() == []


def test_rate_control_becomes_a_mode_request():
    gateway, rnc, phone = joined(iu, rtp)
    say(rnc, gateway, init())
    for barred, mode in ((b"\x07\x00", 4), (b"\x00\x00", 15)):
        answer = answer_to(rnc, gateway, request(Procedure.RATE_CONTROL, b"\x0a" + barred, 1))
        assert (answer.kind, answer.number, answer.payload) == (Kind.ACK, 1, b"\x0a\x00\x00")
        say(rnc, gateway, data(7, bytes(31)))
        assert phone.payloads()[-1][0] >> 4 == mode
    refusal = answer_to(rnc, gateway, request(Procedure.RATE_CONTROL, b"\x0a\xff\x00", 2))
    assert refusal.payload[0] >> 2 == Cause.RATE_CONTROL_FAILURE


def test_a_mode_request_becomes_rate_control_which_is_repeated_until_acknowledged():
    gateway, rnc, phone = joined(iu, rtp)
    say(rnc, gateway, init())
    phone.play(gateway.audio(1), packed(tone(440)[:15], 2))
    procedures = [payload for payload in rnc.payloads()[1:] if payload[0] >> 4 == pdu.CONTROL]
    assert procedures == [request(Procedure.RATE_CONTROL, b"\x0a\x1f\x00")] * 2
    say(rnc, gateway, ack(procedures[0]))
    sent = len(rnc.payloads())
    rnc.network.run(1)
    assert len(rnc.payloads()) == sent


def test_a_smaller_mode_set_on_the_other_side_bars_the_rates_above_it():
    gateway, rnc, _ = joined(iu, partial(rtp, codec=Amr((0, 2, 4))))
    say(rnc, gateway, init())
    assert rnc.payloads()[1] == request(Procedure.RATE_CONTROL, b"\x0a\x07\x00")


def test_a_reserved_bearer_takes_over_on_initialisation_and_can_be_taken_back():
    gateway, peer, phone = joined(nb, rtp)
    frame = tone(440)[5]
    say(peer, gateway, init())
    gateway.order(0, control.Reserve(nb(peer.audio, ALAW)))
    assert gateway.notices(0, control.Reserved)
    say(peer, gateway, data(7, frame.data))
    assert unpacked(phone.payloads()) == [frame]

    assert answer_to(peer, gateway, PCM_INIT).kind is Kind.ACK
    phone.play(gateway.audio(1), packed([frame]))
    assert [len(payload) for _, payload in frames_to(peer)] == [40] * 4

    gateway.modify(0, nb(peer.audio, AMR))
    phone.play(gateway.audio(1), packed([frame]))
    assert frames_to(peer)[-1] == (7, frame.data)
    assert ups(gateway) == 2


def test_a_modify_confirms_a_reserved_bearer_without_a_second_initialisation():
    gateway, peer, _ = joined(nb, rtp)
    say(peer, gateway, init())
    gateway.order(0, control.Reserve(nb(peer.audio, ALAW)))
    say(peer, gateway, PCM_INIT)
    gateway.modify(0, nb(peer.audio, ALAW, initiates=True))
    peer.network.run(0.5)
    assert ups(gateway) == 2
    assert {Control.parse(frame).kind for frame in peer.payloads()} == {Kind.ACK}


def test_a_change_that_the_peer_never_made_is_undone_without_initialisation():
    gateway, peer, phone = joined(nb, rtp)
    say(peer, gateway, init())
    gateway.modify(0, nb(peer.audio, MULTIMEDIA, stream_mode=StreamMode.INACTIVE))
    gateway.modify(0, nb(peer.audio, AMR))
    say(peer, gateway, data(7, bytes(31)))
    assert ups(gateway) == 2 and len(phone.packets()) == 1


def test_no_h223_is_heard_as_g711_although_their_frames_look_alike():
    gateway, peer, phone = joined(partial(nb, codec=MULTIMEDIA), partial(rtp, codec=ALAW))
    old, new = data(0, b"\x87" * 40), data(0, b"\x2a" * 40)
    say(peer, gateway, PCM_INIT, old)
    gateway.modify(0, nb(peer.audio, ALAW))
    say(peer, gateway, *[old] * 8)
    overtaken = [peer.rtp(old, 80) for _ in range(8)]
    say(peer, gateway, PCM_INIT)
    for packet in overtaken:
        peer.send(gateway.audio(0), packet)
    peer.play(gateway.audio(0), [new] * 8, 80, rate=16000)
    assert phone.payloads() == [b"\x2a" * 160] * 2


def test_an_initialisation_that_overtakes_its_signalling_still_counts():
    gateway, peer, _ = joined(partial(nb, codec=MULTIMEDIA), rtp)
    say(peer, gateway, PCM_INIT, data(0, bytes(40)), PCM_INIT)
    gateway.modify(0, nb(peer.audio, ALAW))
    assert ups(gateway) == 2


def test_transparent_mode_is_bare_sdus_and_speech_after_it_needs_a_new_initialisation():
    gateway, rnc, phone = joined(iu, rtp, needs=("audio", "audio+video"))
    speech = data(7, bytes(31))
    say(rnc, gateway, init())
    gateway.order(0, control.Reserve(iu(rnc.audio, MULTIMEDIA)))
    say(rnc, gateway, bytes(80))
    gateway.modify(0, iu(rnc.audio, MULTIMEDIA))
    say(rnc, gateway, speech, bytes(80), b"\xe0" * 80)
    assert gateway.counters(0)["dropped"] == 2 and phone.packets() == []
    assert {len(payload) for payload in rnc.payloads()[1:]} == {80}
    assert set(steps(rnc.packets()[1:])) == {160}

    gateway.modify(0, iu(rnc.audio, AMR))
    say(rnc, gateway, speech)
    assert ups(gateway) == 2 and phone.packets() == []
    say(rnc, gateway, init(), speech)
    assert ups(gateway) == 3 and len(phone.packets()) == 1


def test_our_initialisation_uses_the_rfcis_of_the_other_side():
    gateway, rnc, core = joined(iu, nb)
    say(rnc, gateway, init())
    gateway.modify(1, nb(core.audio, initiates=True))
    core.network.run(0.02)
    assert Initialisation.parse(core.payloads()[0][4:]).table == RISING


@pytest.mark.parametrize("rnc_first", [True, False])
@pytest.mark.parametrize("agrees", [True, False])
def test_the_rncs_rfcis_are_corrected_to_the_cores_or_else_mapped(rnc_first, agrees):
    gateway, rnc, core = joined(iu, nb)
    shifted = {rfci + 20: sizes for rfci, sizes in RISING.items()}
    for peer, side, table in [(rnc, 0, RISING), (core, 1, shifted)][:: 1 if rnc_first else -1]:
        say(peer, gateway, init(table), side=side)
    correction = rnc.payloads()[1]
    assert Initialisation.parse(correction[4:]).table == shifted
    if agrees:
        say(rnc, gateway, ack(correction))
    else:
        rnc.network.run(4.2)
    speech, rfci = tone(440)[5].data, 27 if agrees else 7
    say(rnc, gateway, data(rfci, speech))
    say(core, gateway, data(27, speech), side=1)
    assert (frames_to(rnc), frames_to(core)) == ([(rfci, speech)], [(27, speech)])
    assert not gateway.notices(0, control.BearerFailed)
