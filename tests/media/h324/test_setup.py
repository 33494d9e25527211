"""Calls come up, at every level, rate and protocol."""

import pytest

from scudif_media.bearers import Multimedia, VideoCodec
from scudif_media.h324.events import SessionFailed, VideoOpened
from scudif_media.h324.framing import Level
from scudif_media.h324.options import Options, Retransmission
from scudif_media.h324.terminal import SETUP_WAIT, TIMER_STEP, Terminal
from tests.media.h324.calls import Call


@pytest.mark.parametrize("level", Level)
@pytest.mark.parametrize("order", ["msb", "lsb"])
def test_we_follow_the_peers_level_and_bit_order(level, order):
    call = Call(b=Options(levels=(level,)), b_bearer=Multimedia(bit_order=order)).up()
    call.carries_media()
    heard = call.b.terminal.session.peer.sync
    assert (heard.level, heard.order) == (level, order)


def test_the_higher_level_gives_way():
    call = Call(b=Options(levels=(Level.TWO_WITH_HEADER, Level.TWO))).up()
    assert call.a.terminal.mux.framer.level is call.b.terminal.mux.framer.level is Level.TWO
    assert call.now < 0.5


@pytest.mark.parametrize("theirs", Retransmission)
@pytest.mark.parametrize("ours", Retransmission)
def test_the_best_common_protocol_carries_h245(ours, theirs):
    call = Call(Options(retransmission=ours), Options(retransmission=theirs), round_trip=0.6).up()
    call.carries_media()
    for end, other in ((call.a, call.b), (call.b, call.a)):
        link = end.terminal.session.link
        assert link.windowed == (ours is theirs is Retransmission.WNSRP)
        assert link.numbered == (Retransmission.SRP not in (ours, theirs))
        assert other.ladder(sent=False) == end.ladder(sent=True)[: len(other.ladder(sent=False))]


@pytest.mark.parametrize("order", ["msb", "lsb"])
@pytest.mark.parametrize(("rate", "unused"), [(56000, 0x01), (32000, 0x0F)])
def test_lower_rates_leave_the_last_bits_of_each_octet_at_one(rate, unused, order):
    call = Call(bearer=Multimedia(rate, bit_order=order)).up()
    call.carries_media()
    unused = unused if order == "msb" else int(f"{unused:08b}"[::-1], 2)
    assert all(octet & unused == unused for octet in call.a.wire)
    assert len(call.a.wire) == 160 * call.steps


@pytest.mark.parametrize("rate", [64000, 56000, 32000, 33600, 28800])
@pytest.mark.parametrize("level", [Level.ZERO, Level.ONE, Level.TWO])
def test_the_video_rate_that_is_offered_fits_and_wastes_little(rate, level):
    call = Call(b=Options(levels=(level,)), bearer=Multimedia(rate)).up().run(4)
    assert call.a.terminal.video_backlog < 0.15
    assert not call.a.terminal.counters["dropped_audio"]
    assert call.a.terminal.video_want.bit_rate > 0.8 * (rate - 15200)


def test_a_lowered_modem_rate_is_made_up_with_stuffing():
    call = Call(bearer=Multimedia(33600)).up()
    before = call.a.terminal.video_want.bit_rate
    call.a.terminal.set_rate(28800)
    assert call.a.terminal.video_want.bit_rate < before - 4000
    call.carries_media()
    call.a.terminal.send_video(b"\x55" * 20000)
    start = len(call.a.wire)
    wire = bytes(call.run(3).a.wire[start:])
    assert len(wire) == 3 * 4200
    stuffing = 5 * wire.count(b"\0\0\0\x87\xb2")
    assert 8 * (len(wire) - stuffing) / 3 == pytest.approx(28800, rel=0.01)


def test_the_ladder_shows_everything_asked_at_once():
    call = Call(Options(terminal_type=240)).up().run(0.2)
    assert call.a.ladder(sent=True) == [
        "TerminalCapabilitySet",
        "MasterSlaveDetermination",
        "VendorIdentification",
        "TerminalCapabilitySetAck",
        "MasterSlaveDeterminationAck slave",
        "OpenLogicalChannel 1",
        "OpenLogicalChannel 2",
        "MultiplexEntrySend",
        "OpenLogicalChannelAck 1",
        "OpenLogicalChannelAck 2",
        "MultiplexEntrySendAck",
        "RoundTripDelayRequest",
        "RoundTripDelayResponse",
    ]
    assert call.b.terminal.session.peer.vendor == "scudif"


def test_the_round_trip_is_measured():
    call = Call(round_trip=0.6).up().run(1)
    assert call.a.terminal.session.round_trip == pytest.approx(0.6, abs=0.09)


def test_a_call_with_only_audio():
    call = Call(b=Options(video=())).run(SETUP_WAIT / 10).drain()
    assert call.a.terminal.video_want is call.b.terminal.video_want is None
    assert call.b.heard() == call.a.audio and call.a.heard() == call.b.audio != []


def test_a_call_with_only_video():
    call = Call(b=Options(audio=False)).up().run(1).drain()
    assert not call.a.terminal.sends_audio and not call.a.heard()
    assert call.b.seen() == b"".join(call.a.pictures)
    assert call.a.terminal.video_want.bit_rate > 54000


def test_mpeg4_is_sent_with_its_configuration_when_preferred():
    call = Call()
    call.a.terminal.prefer_video(VideoCodec.MPEG4, 0, b"\0\0\1\xb0\x08")
    call.up().carries_media()
    assert call.b.of(VideoOpened) == [VideoOpened(2, VideoCodec.MPEG4, b"\0\0\1\xb0\x08")]
    assert call.b.terminal.video_want.codec is VideoCodec.H263


def test_no_mpeg4_channel_is_opened_without_a_configuration():
    call = Call(b=Options(video=(VideoCodec.MPEG4,)))
    call.a.terminal = Terminal(Multimedia(), 0)
    assert call.run(0.5).a.terminal.video_want is None
    call.a.terminal.prefer_video(None, call.now, b"config")
    assert call.up().a.terminal.video_want.codec is VideoCodec.MPEG4


@pytest.mark.parametrize("terminal_type", [50, 240])
@pytest.mark.parametrize("ours", [(2, 3), (3,)])
def test_al3_is_one_bidirectional_channel_whoever_is_master(ours, terminal_type):
    call = Call(Options(video_layers=ours, terminal_type=terminal_type), Options(video_layers=(3,)))
    call.run(1).up().carries_media()
    for end in (call.a, call.b):
        assert [c.layer.number for c in end.terminal.session.peer.video_channels()] == [3]
    ladder = call.a.ladder(sent=True) + call.a.ladder(sent=False)
    assert sum(text.startswith("OpenLogicalChannelConfirm") for text in ladder) == 1
    assert any("masterSlaveConflict" in text for text in ladder) == (ours == (3,))


def failure(terminal, echo):
    for step in range(round((SETUP_WAIT + TIMER_STEP) * 10) + 2):
        terminal.receive(echo(terminal.transmit(800, step / 10)), step / 10)
    (event,) = [event for event in terminal.events if isinstance(event, SessionFailed)]
    return event.reason


def test_a_bearer_without_h223_fails():
    assert "no H.223" in failure(Terminal(Multimedia(), 1), lambda _: b"\xd5" * 80)


def test_a_peer_that_only_stuffs_fails():
    stuffing = b"\x87\xb2\0\0\0" * 32
    assert "does not acknowledge" in failure(Terminal(Multimedia(), 1), lambda _: stuffing)


def test_a_looped_bearer_fails():
    assert "looped" in failure(Terminal(Multimedia(), 1), lambda octets: octets)


def test_a_call_with_no_common_medium_fails():
    call = Call(Options(audio=False), Options(video=())).run(SETUP_WAIT + TIMER_STEP + 0.1)
    assert call.a.of(SessionFailed) == [SessionFailed("H.245 opened no channel")]
