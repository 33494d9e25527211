"""What a terminal does about each H.245 message. End `b` says it, and end `a` is judged."""

import contextlib
import random

import pytest

from scudif_media import state
from scudif_media.bearers import VideoCodec
from scudif_media.control import DigitHeard
from scudif_media.errors import ProtocolError
from scudif_media.h324 import h245
from scudif_media.h324.adaptation import Layer
from scudif_media.h324.capabilities import Format, write_channel, write_format
from scudif_media.h324.channels import ANSWER_WAIT
from scudif_media.h324.events import IntraRequested, SessionEnded, SessionFailed, VideoOpened
from scudif_media.h324.options import Options
from scudif_media.h324.receiver import MAX_CHANNELS
from scudif_media.h324.table import Entry
from scudif_media.h324.terminal import END_WAIT, MAX_BACKLOG, Terminal
from tests.media.h324.calls import Call, messages, pdus

H263, MPEG4 = Format("video", "h263", 48000), Format("video", "mpeg4", 48000)
VIDEO = 2


@pytest.fixture
def call():
    return Call().up().run(0.2)


def say(call, name, value):
    """Returns what the other end says in reply."""
    call.a.events.clear()
    call.b.terminal.session.send(name, value)
    return call.run(0.4).a.ladder(sent=True)


def command(kind, value=0, channel=VIDEO):
    return "miscellaneousCommand", {"logicalChannelNumber": channel, "type": (kind, value)}


def flow(scope, restriction):
    return "flowControlCommand", {"scope": scope, "restriction": restriction}


def modes(*formats):
    def element(media):
        if media == "g729":
            return {"type": ("audioMode", ("g729", 0))}
        generic = write_format(media, channel=False)[1]
        return {"type": (f"{media.medium}Mode", (f"generic{media.medium.title()}Mode", generic))}

    requested = [[element(media) for media in mode] for mode in formats]
    return "requestMode", {"sequenceNumber": 1, "requestedModes": requested}


def rejection(cause, number=VIDEO):
    return "openLogicalChannelReject", {"forwardLogicalChannelNumber": number, "cause": (cause, 0)}


@pytest.mark.parametrize("channel", [VIDEO, 999])
def test_a_fast_update_is_obeyed_even_for_a_channel_that_does_not_exist(call, channel):
    assert say(call, *command("videoFastUpdatePicture", channel=channel)) == []
    assert call.a.of(IntraRequested) == [IntraRequested()]


@pytest.mark.parametrize(
    "message",
    [
        ("openLogicalChannelAck", {"forwardLogicalChannelNumber": 999}),
        ("openLogicalChannelConfirm", {"forwardLogicalChannelNumber": 999}),
        ("closeLogicalChannel", {"forwardLogicalChannelNumber": 999, "source": ("user", 0)}),
        ("requestChannelClose", {"forwardLogicalChannelNumber": 999}),
        rejection("unspecified", 999),
        flow(("logicalChannelNumber", 999), ("maximumBitRate", 0)),
    ],
    ids=lambda message: message[0],
)
def test_a_message_about_a_missing_channel_does_no_harm(call, message):
    say(call, *message)
    call.carries_media(0.3)


def test_our_requests_for_a_picture_are_limited_and_none_is_forgotten(call):
    call.b.events.clear()
    for _ in range(5):
        call.a.terminal.request_intra(call.now)
        call.run(0.1)
    assert len(call.b.of(IntraRequested)) == 1
    assert len(call.run(3).b.of(IntraRequested)) == 2


def test_digits_go_as_signals_or_to_a_terminal_without_dtmf_as_text(call):
    call.a.terminal.send_digit("#", 240)
    call.a.terminal.session.peer.capabilities.user_input = ()
    call.a.terminal.send_digit("5", 240)
    call.a.terminal.send_digit("é", 240)
    assert call.run(0.2).b.of(DigitHeard) == [DigitHeard("#", 240), DigitHeard("5", 100)]


def test_of_a_string_only_the_digits_are_heard(call):
    say(call, "userInput", ("alphanumeric", "1\r\n*x"))
    assert [digit.key for digit in call.a.of(DigitHeard)] == ["1", "*"]


def test_flow_control_slows_stops_and_frees_our_video(call):
    free = call.a.terminal.video_want
    say(call, *flow(("logicalChannelNumber", VIDEO), ("maximumBitRate", 160)))
    assert call.a.terminal.video_want.bit_rate == 16000
    call.a.terminal.send_video(b"\x55" * 20000)  # the multiplexer holds the limit too
    before = len(call.run(1).b.seen())
    assert 8 * (len(call.run(2).b.seen()) - before) / 2 == pytest.approx(16000, rel=0.05)

    say(call, *flow(("logicalChannelNumber", VIDEO), ("maximumBitRate", 0)))
    assert call.a.terminal.video_want is None
    say(call, *flow(("logicalChannelNumber", VIDEO), ("noRestriction", 0)))
    assert call.a.terminal.video_want == free and call.a.of(IntraRequested)
    call.carries_media()


def test_flow_control_of_the_whole_multiplex_is_taken_from_video(call):
    say(call, *flow(("wholeMultiplex", 0), ("maximumBitRate", 322)))
    assert call.a.terminal.video_want.bit_rate == 20000
    say(call, *flow(("wholeMultiplex", 0), ("maximumBitRate", 0)))
    assert not call.a.terminal.sends_audio and call.a.terminal.video_want is None


def test_our_limit_on_the_peers_video_holds_for_later_channels_until_it_is_lifted(call):
    free = call.a.terminal.video_want.bit_rate
    call.b.terminal.limit_video(24000)
    assert call.run(0.2).a.terminal.video_want.bit_rate == 24000
    call.a.terminal.prefer_video(VideoCodec.MPEG4, call.now)
    assert call.run(0.4).a.terminal.video_want.bit_rate == 24000
    call.b.terminal.limit_video(None)
    assert call.run(0.2).a.terminal.video_want.bit_rate == free


def test_the_peers_highest_video_rate_is_obeyed():
    call = Call()
    call.b.terminal.session.channels.video_bit_rate = 35000
    assert call.up().a.terminal.video_want.bit_rate == 35000


def test_the_maximum_pdu_size_is_obeyed(call):
    say(call, *command("maxH223MUXPDUsize", 60, channel=65535))
    start = len(call.a.wire)
    call.carries_media()
    assert 50 < max(len(payload) for _, payload, _ in pdus(call.a.wire[start:])) <= 57


def test_skew_is_kept(call):
    skew = {"logicalChannelNumber1": 1, "logicalChannelNumber2": VIDEO, "skew": 151}
    assert say(call, "h223SkewIndication", skew) == []
    assert call.a.terminal.session.skew_ms == 151


def test_a_mode_request_changes_the_codec_or_stops_a_medium(call):
    amr = Format("audio", "amr", 12200)
    assert say(call, *modes(["g729"], [amr, MPEG4])) == [
        "RequestModeAck",
        "CloseLogicalChannel 2",
        "OpenLogicalChannel 3",
        "MultiplexEntrySend",
    ]
    assert call.a.terminal.video_want.codec is VideoCodec.MPEG4
    call.carries_media()
    assert say(call, *modes(["g729"])) == ["RequestModeReject modeUnavailable"]
    assert say(call, *modes([amr])) == ["RequestModeAck", "CloseLogicalChannel 3"]
    assert call.a.terminal.video_want is None and call.a.terminal.sends_audio


@pytest.mark.parametrize("reason", ["normal", "reopen"])
def test_a_channel_is_closed_on_request_and_reopened_if_that_is_the_reason(call, reason):
    said = say(
        call, "requestChannelClose", {"forwardLogicalChannelNumber": 2, "reason": (reason, 0)}
    )
    assert said[:2] == ["RequestChannelCloseAck 2", "CloseLogicalChannel 2"]
    assert (call.a.terminal.video_want is not None) == (reason == "reopen")
    assert set(call.b.terminal.session.peer.channels) == ({1, 3} if reason == "reopen" else {1})


def test_a_new_preference_changes_channel_and_table_in_mid_call_without_a_gap_in_the_sound(call):
    call.a.terminal.prefer_video(VideoCodec.MPEG4, call.now, b"config")
    assert call.a.terminal.video_want is None
    call.up().run(0.5).drain()
    assert call.b.of(VideoOpened)[-1] == VideoOpened(3, VideoCodec.MPEG4, b"config")
    assert call.b.heard() == call.a.audio
    call.carries_media()


def test_after_each_rejection_the_next_choice_is_tried_until_none_is_left():
    call = Call()
    call.until(lambda: call.b.terminal.session.capability_sets)
    call.b.terminal.session.options = Options(video=())  # it has offered what it will not take
    call.run(1)
    assert sum("dataTypeNotSupported" in text for text in call.a.ladder(sent=False)) == 4
    assert call.a.terminal.video_want is None and call.b.heard()
    assert not call.b.terminal.session.peer.video_channels()


def test_a_conflict_is_settled_by_taking_the_masters_codec():
    call = Call(b=Options(terminal_type=240, video=(VideoCodec.MPEG4, VideoCodec.H263))).up()
    say(call, *rejection("masterSlaveConflict"))
    assert call.a.terminal.video_want.codec is VideoCodec.MPEG4
    call.carries_media()


def test_a_channel_that_gets_no_answer_gives_way_to_the_next_choice(call):
    call.a.terminal.prefer_video(VideoCodec.MPEG4, call.now)
    call.a.terminal.session.link.messages.clear()
    call.a.talks = call.b.talks = False
    assert call.run(ANSWER_WAIT + 1).a.terminal.video_want.codec is VideoCodec.H263


def test_a_channel_in_a_layer_that_we_lack_is_rejected(call):
    parameters = write_channel(H263, Layer(2))
    parameters["multiplexParameters"][1]["adaptationLayerType"] = ("al1NotFramed", 0)
    request = {"forwardLogicalChannelNumber": 9, "forwardLogicalChannelParameters": parameters}
    assert say(call, "openLogicalChannel", request) == [
        "OpenLogicalChannelReject dataTypeALCombinationNotSupported 9"
    ]


def test_requests_that_the_same_command_takes_back_are_still_acknowledged(call):
    """pv2way does this when it gives way in a conflict."""
    send, number = call.b.terminal.session.send, {"forwardLogicalChannelNumber": 9}
    parameters = write_channel(H263, Layer(2))
    entry = {"multiplexTableEntryNumber": 9}
    defined = {**entry, "elementList": Entry(((9, 10),)).elements()}
    send("openLogicalChannel", {**number, "forwardLogicalChannelParameters": parameters})
    send("multiplexEntrySend", {"sequenceNumber": 8, "multiplexEntryDescriptors": [defined]})
    send("multiplexEntrySend", {"sequenceNumber": 9, "multiplexEntryDescriptors": [entry]})
    assert say(call, "closeLogicalChannel", {**number, "source": ("user", 0)}) == [
        "OpenLogicalChannelAck 9",
        "MultiplexEntrySendAck",
        "MultiplexEntrySendAck",
        "CloseLogicalChannelAck 9",
    ]
    assert 9 not in call.a.terminal.session.peer.table


def test_channels_beyond_the_bound_are_rejected(call):
    request = {"forwardLogicalChannelParameters": write_channel(H263, Layer(2))}
    for number in range(3, MAX_CHANNELS + 1):
        call.b.terminal.session.send(
            "openLogicalChannel", {**request, "forwardLogicalChannelNumber": number}
        )
    call.run(0.4)
    said = say(call, "openLogicalChannel", {**request, "forwardLogicalChannelNumber": 99})
    assert said == ["OpenLogicalChannelReject unspecified 99"]


def test_when_the_mixed_entry_is_rejected_the_media_go_apart():
    call = Call(round_trip=0.2)
    call.until(lambda: call.b.terminal.session.master is not None)
    why = [{"multiplexTableEntryNumber": 3, "cause": ("descriptorTooComplex", 0)}]
    reject = {"sequenceNumber": 1, "rejectionDescriptions": why}
    call.b.terminal.session.send("multiplexEntrySendReject", reject)
    call.up().carries_media()
    assert 3 not in {code for code, _, _ in pdus(call.a.wire)}
    assert 3 in {code for code, _, _ in pdus(call.b.wire)}


def test_entries_and_capabilities_are_sent_again_on_request(call):
    assert say(call, "requestMultiplexEntry", {"entryNumbers": [1, 9]}) == [
        "RequestMultiplexEntryReject",
        "RequestMultiplexEntryAck",
        "MultiplexEntrySend",
    ]
    said = say(call, "sendTerminalCapabilitySet", ("genericRequest", 0))
    assert said == ["TerminalCapabilitySet"]
    call.carries_media(0.3)


def test_the_rest_is_not_supported_and_indications_get_no_answer(call):
    unknown = ["FunctionNotSupported unknownFunction"]
    assert say(call, "communicationModeRequest", {}) == unknown
    assert say(call, *command("videoFreezePicture")) == unknown
    assert say(call, "functionNotSupported", {"cause": ("syntaxError", 0)}) == []
    assert say(call, "maintenanceLoopRequest", {"type": ("systemLoop", 0)}) == [
        "MaintenanceLoopReject systemLoop canNotPerformLoop"
    ]
    call.b.terminal.session.link.send(b"\x02\x70\x01")
    assert call.run(0.2).a.ladder(sent=True)[-1] == "FunctionNotSupported syntaxError"


def test_a_long_message_goes_in_segments(call):
    config = random.Random(1).randbytes(900)
    commands = call.b.terminal.counters["commands"]
    call.a.terminal.prefer_video(VideoCodec.MPEG4, call.now, config)
    assert call.up().b.of(VideoOpened)[-1].config == config
    assert call.b.terminal.counters["commands"] - commands >= 4


@pytest.mark.parametrize("seed", range(2))
def test_exactly_one_end_is_master_even_if_their_first_numbers_are_equal(seed):
    call = Call(seed=seed)
    call.b.terminal.session.seed = call.a.terminal.session.seed
    call.until(lambda: call.b.terminal.session.determinations)
    call.b.terminal.session.seed = 99
    call.up()
    assert call.a.terminal.session.determinations == 2
    assert {call.a.terminal.session.master, call.b.terminal.session.master} == {True, False}


def test_ending_the_session_is_answered_and_stops_the_media(call):
    call.a.terminal.end_session()
    call.run(0.2)
    for end in (call.a, call.b):
        assert end.of(SessionEnded) == [SessionEnded()]
        assert end.terminal.video_want is None and not end.terminal.sends_audio


def test_the_session_ends_even_if_the_peer_says_nothing(call):
    call.b.impair = lambda octets: b"\x54" * len(octets)
    call.a.terminal.end_session()
    assert not call.run(END_WAIT - 0.5).a.of(SessionEnded)
    assert call.run(1).a.of(SessionEnded) and not call.a.of(SessionFailed)


def test_audio_goes_before_a_flood_of_video_and_both_queues_are_bounded(call):
    while call.a.terminal.send_video(b"\x55" * 1000):
        pass
    assert MAX_BACKLOG < call.a.terminal.video_backlog < MAX_BACKLOG + 0.2
    for _ in range(100):
        call.step()
        assert len(call.a.audio) - len(call.b.heard()) <= 3  # two steps of these are the line's
    for _ in range(100):
        call.a.terminal.send_audio(b"\x0f")
    assert call.a.terminal.counters["dropped_audio"] >= 90


def test_damaged_messages_never_raise_nor_spoil_the_state(call):
    for message in (modes([MPEG4]), command("maxH223MUXPDUsize", 60), rejection("unspecified")):
        say(call, *message)
    known = [*messages(call.a.wire), *messages(call.b.wire)]
    known += messages(Call(b=Options(video_layers=(3,))).run(0.5).a.wire)
    generator = random.Random(2)
    call.a.talks = call.b.talks = False
    for _ in range(150):
        octets = bytearray(generator.choice(known))
        for _ in range(generator.randrange(1, 3)):
            octets[generator.randrange(len(octets))] ^= 1 << generator.randrange(8)
        with contextlib.suppress(ProtocolError):
            if h245.decode(bytes(octets)).name == "endSessionCommand":
                continue
        call.b.terminal.session.link.send(bytes(octets))
        call.run(0.06)
    assert call.a.terminal.counters["bad_messages"] > 5
    assert state.restore(Terminal, state.save(call.a.terminal)) == call.a.terminal


def test_a_peer_that_never_listens_cannot_fill_the_memory():
    call = Call().up()
    call.a.impair = lambda octets: b""
    for _ in range(200):
        call.a.terminal.send_digit("1", 50)
        call.step()
    assert call.a.terminal.counters["unsent_messages"] > 100
