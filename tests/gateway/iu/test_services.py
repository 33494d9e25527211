"""Tones, DTMF and hold."""

import pytest

from scudif_gateway.events import Digit, Progress
from scudif_gateway.iu import ranap
from scudif_gateway.mm import messages as mm
from scudif_lab.user import MULTIMEDIA_FIRST, UserLeg
from scudif_media.bearers import StreamMode
from scudif_media.control import PlayDigit, PlayRingback
from tests.gateway.iu.network import Network
from tests.gateway.iu.script import ADDRESS, BY_IMSI, CALLED, SPEECH_BC, ScriptedRnc


@pytest.fixture
def digits(monkeypatch):
    heard = []
    monkeypatch.setattr(UserLeg, "send_digit", lambda _, key, ms, now: heard.append(Digit(key, ms)))
    return heard


def ringing(**habits):
    network = Network()
    vars(network.gateway.habits).update(habits, answers_after=5)
    return network


def test_ringback_is_played_where_the_far_end_sends_none():
    network = ringing().originate()
    assert network.mine.ringing and network.mine.early_media
    assert network.orders(PlayRingback) == [PlayRingback(True)]
    assert network.leg.ordered.stream_mode is StreamMode.SENDONLY
    network.run(5)
    assert network.orders(PlayRingback) == [PlayRingback(True), PlayRingback(False)]
    assert network.leg.ordered.stream_mode is StreamMode.SENDRECV


def test_early_media_takes_the_place_of_ringback():
    at_once, later = ringing(early_media=True).originate(), ringing().originate()
    later.leg.progress(Progress(alerting=False, early_media=True), later.now)
    later.run()
    assert at_once.mine.early_media and at_once.orders(PlayRingback) == []
    assert later.orders(PlayRingback) == [PlayRingback(True), PlayRingback(False)]


def test_an_announcement_before_ringing_is_a_progress_message(monkeypatch):
    monkeypatch.setattr(UserLeg, "setup", lambda leg, *_: leg.emit(Progress(False, True)))
    network = Network().originate()
    assert network.news()[-1] == "> PROGRESS"
    assert network.mine.early_media and not network.mine.ringing


def test_a_multimedia_caller_makes_its_own_ringing_tone():
    network = ringing().originate(MULTIMEDIA_FIRST)
    assert network.mine.ringing and not network.mine.early_media
    assert network.orders(PlayRingback) == []


def test_a_called_handset_is_not_connected_through_before_it_answers():
    network = Network()
    network.handset.habits.answers_after = None
    assert network.terminate().leg.ordered.stream_mode is StreamMode.INACTIVE


def test_the_handsets_keys_arrive_in_order_with_their_lengths(digits):
    network = Network().in_speech()
    for key, ms in ("1", 100), ("#", 10), ("A", 5000):
        network.mine.press(key, ms)
    network.run(6)
    assert digits == [Digit("1", 102), Digit("#", 65), Digit("A", 2000)]
    assert network.news()[:4] == [
        "< START DTMF",
        "> START DTMF ACKNOWLEDGE",
        "< STOP DTMF",
        "> STOP DTMF ACKNOWLEDGE",
    ]


def test_a_key_that_is_no_digit_or_comes_too_early_is_rejected(digits):
    early = ScriptedRnc()
    early.open()
    early.send("0305" + SPEECH_BC + CALLED)
    assert early.send("0335 2c31") == ["833702e2bf"]
    assert ScriptedRnc().call().send("0335 2c0a") == ["833702e2df"]
    assert digits == []


def test_a_digit_for_the_handset_goes_in_the_user_plane():
    network = Network().in_speech()
    network.theirs.press("7", 120)
    network.run()
    assert (network.orders(PlayDigit), network.news()) == ([PlayDigit("7", 120)], [])


def test_the_handset_holds_and_retrieves():
    network = Network().in_speech()
    for held, name, flow in (True, "HOLD", "inactive"), (False, "RETRIEVE", "sendrecv"):
        network.mine.put_on_hold(held)
        network.run()
        assert network.news() == [f"< {name}", f"> {name} ACKNOWLEDGE"]
        assert (network.theirs.held, network.leg.ordered.stream_mode) == (held, flow)


def test_h245_runs_on_through_a_hold():
    network = Network().in_multimedia()
    network.mine.put_on_hold()
    network.run()
    assert network.theirs.held and network.leg.ordered.stream_mode is StreamMode.SENDRECV


def test_status_tells_that_the_call_is_held():
    rnc = ScriptedRnc().call()
    rnc.send("0318")
    assert rnc.send("0334") == ["833d02e29eca240188"]


def test_hold_before_the_answer_is_rejected():
    rnc = ScriptedRnc()
    rnc.open()
    rnc.send("0305" + SPEECH_BC + CALLED)
    assert rnc.send("0318") == ["831a02e29d"]


def test_the_handset_is_told_of_the_far_partys_hold():
    network = Network().in_speech()
    for held in True, False:
        network.theirs.put_on_hold(held)
        network.run()
        assert (network.news(), network.mine.held) == (["> FACILITY"], held)


def test_a_handset_that_screens_out_notifications_gets_none():
    rnc = ScriptedRnc()
    rnc.open(mm.service_request(BY_IMSI).replace(b"\x4f\x10", b"\x4f\x00"))
    rnc.send("0305" + SPEECH_BC + CALLED)
    rnc.send(ranap.RabAssignmentResponse(1, ADDRESS))
    assert rnc.answers(0.2) == ["8307"]
    rnc.send("030f")
    rnc.theirs.put_on_hold()
    assert rnc.answers() == []
