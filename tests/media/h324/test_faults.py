"""Bad lines, and the quirks of real terminals and gateways."""

import random
from itertools import pairwise

import pytest

from scudif_media.bearers import Multimedia
from scudif_media.control import DigitHeard
from scudif_media.h324.codes import REVERSED
from scudif_media.h324.events import (
    AudioReceived,
    IntraRequested,
    SessionEnded,
    SessionFailed,
    VideoReceived,
)
from scudif_media.h324.framing import Level
from scudif_media.h324.line import Bits
from scudif_media.h324.options import Options, Retransmission
from scudif_media.h324.receiver import Receiver
from scudif_media.h324.terminal import Terminal
from tests.media.h324.calls import Call, bit_errors

AMR_SIZES = {0: 13, 1: 14, 2: 16, 3: 18, 4: 19, 5: 21, 6: 26, 7: 31, 8: 6, 15: 1}


@pytest.mark.parametrize("seed", range(20))
def test_a_call_comes_up_and_stays_up_with_one_bit_in_a_thousand_wrong(seed):
    protocol = Retransmission.NSRP if seed % 2 else Retransmission.WNSRP
    call = Call(b=Options(retransmission=protocol), round_trip=0.6, seed=seed)
    call.a.impair, call.b.impair = bit_errors(1e-3, seed), bit_errors(1e-3, 100 + seed)
    call.up().run(1)
    call.a.events, call.b.audio = [], []
    call.a.terminal.send_digit("1", 100)
    call.run(6)
    assert call.b.of(DigitHeard)

    assert not call.a.of(SessionFailed) and not call.b.of(SessionFailed)
    assert call.a.terminal.video_want and call.b.terminal.video_want
    # A frame has 256 bits, so 77 % arrive whole if no header or flag is ever lost.
    assert len(call.a.heard()) > 0.7 * len(call.b.audio)
    assert 2 <= len(call.a.of(IntraRequested)) <= 8
    assert call.a.terminal.counters["corrected_headers"] > 3
    assert call.a.terminal.counters["corrected_flags"] > 3


@pytest.mark.parametrize("filler", [0xD5, 0x55, 0xFF, 0x00, 0x7E, None])
def test_filler_or_unknown_octets_before_the_first_flag_are_skipped(filler):
    """7E looks like level 0, and random octets stand for a MONA handset's opening."""
    noise = random.Random(1)
    call = Call()
    call.b.impair = lambda o: (
        noise.randbytes(len(o)) if filler is None else bytes([filler]) * len(o)
    )
    call.a.impair = call.b.impair
    call.run(2.4)
    call.a.impair = call.b.impair = lambda octets: octets
    call.up().carries_media(0.3)


@pytest.mark.parametrize("level", Level)
@pytest.mark.parametrize("slip", [3, 8])
def test_the_stream_is_found_again_after_a_slip(level, slip):
    call = Call(b=Options(levels=(level,))).up().run(0.5)
    late = Bits(0, slip)
    call.b.impair = lambda o: late.repack(o.translate(REVERSED), 8).translate(REVERSED)
    call.run(0.5)
    assert len(call.b.audio) - len(call.a.heard()) <= 6
    call.carries_media(0.3)


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("level", Level)
def test_a_lost_packet_costs_little_and_a_picture_is_asked_for(level, told):
    call = Call(b=Options(levels=(level,))).up().run(0.5)
    call.until(lambda: call.b.terminal.video_backlog > 0.05)
    call.b.events.clear()
    call.b.impair = lambda octets: None if told else b""
    call.step()
    call.b.impair = lambda octets: octets
    call.run(0.3).drain()
    assert 1 <= len(call.b.audio) - len(call.a.heard()) <= 2
    assert any(event.damaged for event in call.a.of(VideoReceived))
    assert call.b.of(IntraRequested)
    call.carries_media(0.3)


@pytest.fixture(scope="module")
def stream():
    """A caller's octets, and the audio that they hold."""
    call = Call().up().run(1).drain()
    return bytes(call.a.wire), call.a.audio


def audio_of(*packets):
    receiver = Receiver()
    events = [event for packet in packets for event in receiver.receive(packet, 0)]
    return [e.data for e in events if isinstance(e, AudioReceived) and not e.damaged]


@pytest.mark.parametrize("where", ["after a payload", "after a flag"])
def test_a_run_of_ff_loses_no_frame(stream, where):
    """After a flag, FF FF FF is a valid header of 255 octets."""
    wire, audio = stream
    at = wire.index(b"\x87\xb2", wire.index(audio[20].translate(REVERSED)))
    at += 2 * (where == "after a flag")
    heard = audio_of(wire[:at], b"\xff" * 160 + b"\x87\xb2" * (where == "after a flag"), wire[at:])
    assert heard == audio


def test_packets_may_be_empty_or_of_any_size(stream):
    wire, audio = stream
    cuts = sorted([0, 0, len(wire), *random.Random(1).choices(range(len(wire)), k=60)])
    assert audio_of(*(wire[start:end] for start, end in pairwise(cuts))) == audio


def test_a_stream_that_was_taken_for_sound_and_converted_gives_nothing(stream):
    """An A-law to mu-law conversion is stood for by another map of the octets."""
    assert audio_of(stream[0].translate(random.Random(1).randbytes(256))) == []


def test_frames_of_every_amr_type_keep_their_size():
    call = Call().up().drain()
    call.a.talks = False
    call.b.events.clear()
    frames = [bytes([kind]) + b"\xaa" * (size - 1) for kind, size in AMR_SIZES.items()]
    call.a.terminal.send_video(b"\x55" * 2000)
    for frame in frames:
        call.a.terminal.send_audio(frame)
        call.step()
    assert call.run(0.1).b.heard() == frames


@pytest.mark.parametrize(("theirs", "longest"), [(100, 98), (160, 158), (1024, 160)])
def test_video_is_cut_to_the_peers_limit_and_never_longer_than_ours(theirs, longest):
    call = Call(b=Options(max_sdu_in=theirs)).up().run(0.5)
    assert max(len(event.data) for event in call.b.of(VideoReceived)) == longest


def test_level_1_keeps_a_false_flag_out_of_its_pdus():
    call = Call(b=Options(levels=(Level.ONE,))).up().drain()
    call.a.talks = False
    call.b.events.clear()
    picture = b"\xe1\x4d\x00\x11" * 50
    call.a.terminal.send_video(picture)
    call.a.terminal.send_audio(b"\x08\x55\xe1\x4d\xe4\x55")
    assert call.run(0.3).b.seen() == picture
    assert not call.b.of(AudioReceived) and not call.b.terminal.counters["crc_errors"]


@pytest.mark.parametrize(
    ("name", "frames", "video", "ends"),
    [
        ("iax0_caller", 1198, "lc2.h263", True),
        ("iax0_callee", 0, "lc102.h263", False),
        ("tcp0_caller", 109, "lc2.h263", False),
        ("tcp0_callee", 244, "lc102.h263", False),
        ("rtp_caller", 100, "lc2.m4v", False),
        ("rtp_callee", 295, "lc102.m4v", False),
    ],
)
def test_a_real_call_played_into_a_live_terminal_gives_its_media(data, name, frames, video, ends):
    octets = (data / f"h223/handsets/{name}.bin").read_bytes()
    terminal = Terminal(Multimedia(), 1)
    for at in range(0, len(octets), 160):
        terminal.receive(octets[at : at + 160], at / 8000)
        terminal.transmit(160, at / 8000)

    def of(kind):
        return [e for e in terminal.events if isinstance(e, kind) and not getattr(e, "damaged", 0)]

    assert len(of(AudioReceived)) == frames
    expected = (data / f"h223/handsets/{name}.{video}").read_bytes()
    assert b"".join(event.data for event in of(VideoReceived)) == expected
    assert bool(of(SessionEnded)) == ends and not of(SessionFailed)
    assert terminal.order == ("lsb" if name.startswith("tcp") else "msb")
    # LG's DTMF is in its table and in no descriptor; the unnamed terminal has none.
    user_input = terminal.session.peer.capabilities.user_input
    assert {"iax0_caller": "dtmf" in user_input, "rtp_caller": not user_input}.get(name, True)
