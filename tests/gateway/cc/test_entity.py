"""The two sides' entities, against each other and against raw messages."""

import pytest

from scudif_gateway.cc import capability, elements
from scudif_gateway.cc.capability import SPEECH
from scudif_gateway.cc.entity import CallControl
from scudif_gateway.cc.messages import Ie, Type, decode, encode
from scudif_gateway.cc.states import Side, State
from scudif_gateway.iu.settings import IuTimers
from scudif_lab.handset.leg import TIMERS as HANDSET_TIMERS

NETWORK, HANDSET = Side.NETWORK, Side.HANDSET
TIMERS = {NETWORK: dict(IuTimers()), HANDSET: HANDSET_TIMERS}
VIDEO = capability.multimedia(64000)
VIDEO_LV = "0a a1b81988201563000880"

ORIGINATING = [
    (HANDSET, Type.SETUP),
    (NETWORK, Type.CALL_PROCEEDING),
    (NETWORK, Type.ALERTING),
    (NETWORK, Type.CONNECT),
    (HANDSET, Type.CONNECT_ACKNOWLEDGE),
    (HANDSET, Type.MODIFY),
]
TERMINATING = [
    (NETWORK, Type.SETUP),
    (HANDSET, Type.CALL_CONFIRMED),
    (HANDSET, Type.ALERTING),
    (HANDSET, Type.CONNECT),
    (NETWORK, Type.CONNECT_ACKNOWLEDGE),
    (NETWORK, Type.MODIFY),
]
ACTIVE = ORIGINATING[:5]
EVERY_STATE = [call[:steps] for call in (ORIGINATING, TERMINATING) for steps in range(1, 7)]


class Pair:
    def __init__(self, steps, agreed=(SPEECH, VIDEO), extra=()):
        self.now = 0.0
        self.ends = {side: CallControl(side) for side in Side}
        self.network, self.handset = self.ends[NETWORK], self.ends[HANDSET]
        for end in self.ends.values():
            end.agree(agreed)
        setup = [*capability.as_elements(agreed), elements.called_number("1"), *extra]
        for side, kind in steps:
            end = self.ends[side]
            if kind is Type.MODIFY:
                end.modify(end.agreed[1], now=0)
            else:
                end.send(kind, *(setup if kind is Type.SETUP else []), now=0)
            self.exchange()

    def exchange(self):
        names = []
        while any(end.outbox for end in self.ends.values()):
            flights = [(side, end.outbox.pop(0)) for side, end in self.ends.items() if end.outbox]
            for side, message in flights:
                names.append(message.name)
                self.ends[side.other].receive(decode(encode(message)), self.now)
        return names

    def said(self, side):
        outbox = self.ends[side].outbox
        said = [encode(message).hex() for message in outbox]
        outbox.clear()
        return said

    def answer_to(self, text, side=NETWORK):
        assert not self.ends[side].receive(decode(bytes.fromhex(text)), self.now)
        return self.said(side)

    def expire(self, side):
        """How long the side's next timer runs."""
        started, self.now = self.now, self.ends[side].deadline(TIMERS[side])
        self.ends[side].tick(self.now, TIMERS[side])
        return self.now - started


@pytest.mark.parametrize("clearing", [[NETWORK], [HANDSET], [NETWORK, HANDSET]], ids=str)
@pytest.mark.parametrize("steps", EVERY_STATE, ids=lambda steps: f"{steps[0][0]}-{len(steps)}")
def test_either_side_or_both_can_clear_from_every_state(steps, clearing):
    pair = Pair(steps)
    for side in clearing:
        pair.ends[side].clear(17, 0)
    pair.exchange()
    for side, end in pair.ends.items():
        assert (end.state, end.cause, end.deadline(TIMERS[side])) == (State.NULL, 17, None)


def test_clearing_takes_three_messages_and_an_unanswered_setup_one():
    active, fresh = Pair(ACTIVE), Pair(ORIGINATING[:1])
    active.network.clear(16, 0)
    fresh.network.clear(57, 0)
    assert active.exchange() == ["DISCONNECT", "RELEASE", "RELEASE COMPLETE"]
    assert fresh.said(NETWORK) == ["832a0802e2b9"]


@pytest.mark.parametrize(
    ("side", "steps", "seconds", "cause_for_user"),
    [
        (NETWORK, TERMINATING[:1], 30, 18),
        (NETWORK, TERMINATING[:2], 30, 18),
        (NETWORK, TERMINATING[:3], 180, 19),
        (NETWORK, ORIGINATING[:4], 30, 102),
        (NETWORK, TERMINATING, 30, 102),
        (HANDSET, ORIGINATING[:1], 30, 102),
        (HANDSET, ORIGINATING[:2], 30, 102),
        (HANDSET, TERMINATING[:4], 30, 102),
        (HANDSET, ORIGINATING, 30, 102),
    ],
    ids=["t303", "t310", "t301", "t313", "t323", "ms-t303", "ms-t310", "ms-t313", "ms-t323"],
)
def test_an_expired_timer_clears_with_cause_102(side, steps, seconds, cause_for_user):
    pair = Pair(steps)
    assert pair.expire(side) == seconds
    (message,) = pair.ends[side].outbox
    assert (message.type, elements.read_cause(message)) == (Type.DISCONNECT, 102)
    assert pair.ends[side].cause == cause_for_user


@pytest.mark.parametrize(("side", "t308"), [(NETWORK, 10), (HANDSET, 30)])
def test_clearing_ends_by_t305_and_two_t308_when_the_peer_is_silent(side, t308):
    pair = Pair(ACTIVE)
    end = pair.ends[side]
    end.clear(21, 0)
    assert [pair.expire(side) for _ in range(3)] == [30, t308, t308]
    sent = [(message.name, elements.read_cause(message)) for message in end.outbox]
    assert sent == [("DISCONNECT", 21), ("RELEASE", 21), ("RELEASE", 21)]
    assert end.state is State.NULL


def test_progress_stops_the_handsets_t310():
    pair = Pair(ORIGINATING[:2])
    pair.network.send(Type.PROGRESS, elements.IN_BAND, now=0)
    pair.exchange()
    assert pair.handset.deadline(HANDSET_TIMERS) is None


def test_t324_rejects_a_change_to_multimedia_that_the_user_leaves_unanswered():
    pair = Pair(TERMINATING)
    assert pair.expire(HANDSET) == 15
    assert pair.said(HANDSET) == ["831301a002e0ba"]
    assert Pair(TERMINATING, (VIDEO, SPEECH)).handset.deadline(HANDSET_TIMERS) is None


def test_a_request_for_the_present_mode_is_completed_and_nothing_else():
    pair = Pair(ACTIVE)
    assert pair.answer_to("0317 06600402000581") == ["831f01a0"]
    assert pair.answer_to("8317 01a0", HANDSET) == ["031f01a0"]
    assert pair.network.state is pair.handset.state is State.ACTIVE


def test_a_mode_or_rate_that_was_never_agreed_is_rejected_with_57():
    assert Pair(ACTIVE, [SPEECH]).answer_to("0317" + VIDEO_LV) == ["831301a002e2b9"]
    assert Pair(ACTIVE, [SPEECH]).answer_to("8317" + VIDEO_LV, HANDSET) == ["031301a002e0b9"]
    assert Pair(ACTIVE).answer_to("0317 0a a1b81988201563000a80") == ["831301a002e2b9"]


def test_an_answer_that_names_the_wrong_mode_is_discarded():
    pair = Pair(TERMINATING)
    assert pair.answer_to("831f 01a0") == []
    assert pair.answer_to("8313" + VIDEO_LV + "02e0ba") == []
    assert pair.network.state is State.MT_MODIFY
    assert pair.expire(NETWORK) == 30


@pytest.mark.parametrize("message", ["17" + VIDEO_LV, "1f" + VIDEO_LV, "13 01a0 02e0ba"])
@pytest.mark.parametrize("side", Side)
def test_modification_is_discarded_during_clearing(side, message):
    pair = Pair(ACTIVE)
    pair.ends[side].clear(16, 0)
    for _ in "disconnect", "release":
        pair.said(side)
        assert pair.answer_to(("03" if side is NETWORK else "83") + message, side) == []
        pair.expire(side)


def test_of_two_crossing_requests_the_handsets_stands():
    pair = Pair(ACTIVE)
    for end in pair.ends.values():
        end.modify(end.agreed[1], now=0)
    assert pair.exchange() == ["MODIFY", "MODIFY"]
    assert pair.network.state is pair.handset.state is State.MO_MODIFY
    pair.network.complete_modify(0)
    pair.exchange()
    assert pair.handset.actual.mode == pair.network.actual.mode == "multimedia"


def test_reverse_call_setup_direction_is_echoed():
    pair = Pair(ACTIVE)
    pair.handset.modify(pair.handset.agreed[1], (Ie.REVERSE_DIRECTION, b""), now=0)
    pair.exchange()
    pair.network.complete_modify(0)
    assert pair.said(NETWORK) == ["831f09a1b819882015630088a3"]
    assert pair.answer_to("0317" + VIDEO_LV + "a3") == ["831f09a1b819882015630088a3"]


@pytest.mark.parametrize("agreed", [(SPEECH, VIDEO), (VIDEO, SPEECH)])
def test_a_lone_llc_and_hlc_are_repeated_for_multimedia_and_empty_for_speech(agreed):
    extra = [(Ie.LOW_LAYER, b"\x88\x90\xa6"), (Ie.HIGH_LAYER, b"\x91\xe0")]
    pair = Pair(ACTIVE, agreed, extra)
    pair.network.modify(agreed[1], now=0)
    request = pair.network.outbox[0]
    pair.exchange()
    pair.handset.reject_modify(58, 0)
    tails = {
        capability.read_capabilities(each)[0].mode: list(each.elements[-2:])
        for each in (request, pair.handset.outbox[0])
    }
    assert tails == {"multimedia": extra, "speech": [(Ie.LOW_LAYER, b""), (Ie.HIGH_LAYER, b"")]}


@pytest.mark.parametrize("side", Side)
def test_the_immediate_modification_indicator_is_tolerated(side):
    pair = Pair(ACTIVE)
    header = "0317" if side is NETWORK else "8317"
    assert pair.ends[side].receive(decode(bytes.fromhex(header + VIDEO_LV + "a4")), 0)
    assert pair.said(side) == []


@pytest.mark.parametrize(
    ("received", "answer"),
    [
        pytest.param("0334", ["833d02e29eca"], id="status enquiry"),
        pytest.param("0330", ["833d02e2e1ca"], id="unknown type"),
        pytest.param("0302", ["833d02e2e1ca"], id="wrong direction"),
        pytest.param("0301", ["833d02e2e2ca"], id="wrong state"),
        pytest.param("0317", ["833d02e2e0ca"], id="no mandatory element"),
        pytest.param("1301", ["932a0802e2d1"], id="unknown transaction"),
        pytest.param("132a", [], id="release complete for an unknown transaction"),
        pytest.param("0305 0401a0 5e0281f1", [], id="setup again"),
        pytest.param("9305 0401a0 5e0281f1", [], id="setup with the flag set"),
        pytest.param("1305 0401a0 5e0281f1", ["932a0802e291"], id="second call"),
        pytest.param("738805 0401a0", ["f3882a0802e2d1"], id="extended identifier"),
        pytest.param("738801", [], id="extended identifier, not setup"),
        pytest.param("033d 02e0e1 ca", [], id="compatible status"),
    ],
)
def test_a_faulty_message_gets_its_answer_and_the_call_goes_on(received, answer):
    pair = Pair(ACTIVE)
    assert pair.answer_to(received) == answer
    assert (pair.network.state, pair.network.cause) == (State.ACTIVE, None)


@pytest.mark.parametrize(
    ("steps", "received", "answer"),
    [
        pytest.param([], "0305 0401a0", "832a0802e2e0", id="setup without a number"),
        pytest.param(ACTIVE, "0325", "832d0802e2e0", id="disconnect without a cause"),
        pytest.param(ACTIVE, "032d 0a0100", "832a0802e2e0", id="release not understood"),
        pytest.param(ACTIVE, "033d 02e09e c0", "832a0802e2e5", id="status null"),
        pytest.param(ACTIVE, "033d 02e09e c3", "832a0802e2e5", id="status still in set-up"),
    ],
)
def test_some_faults_end_the_call(steps, received, answer):
    pair = Pair(steps)
    assert pair.answer_to(received) == [answer]
    assert pair.network.cause is not None


def test_a_status_enquiry_is_answered_or_else_repeated_once_and_clears_with_41():
    pair = Pair(ACTIVE)
    pair.network.enquire(0)
    assert pair.exchange() == ["STATUS ENQUIRY", "STATUS"]
    assert pair.network.deadline(TIMERS[NETWORK]) is None
    pair.network.enquire(0)
    assert [pair.expire(NETWORK), pair.expire(NETWORK)] == [10, 10]
    assert pair.said(NETWORK) == ["8334", "8334", "832502e2a9"]
