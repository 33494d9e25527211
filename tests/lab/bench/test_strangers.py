"""An endpoint whose tune, screen and buttons the bench knows nothing of."""

import numpy as np
import pytest

from scudif_lab.bench import Verdict
from scudif_lab.bench.tracks import Flow, Sound
from scudif_lab.player import sound
from scudif_lab.user import MULTIMEDIA_FIRST
from scudif_media.audio.codecs import Encoder
from scudif_media.bearers import Amr
from tests.lab.bench.simulated import SimulatedStage


def test_what_it_heard_and_saw_is_not_observed_and_the_rest_is_judged():
    result = SimulatedStage().play_stranger("change-3g-adds-video")
    assert result.passed
    unobserved = [check.expected for check in result.checks if check.ok is None]
    assert unobserved == ["sound at the endpoint", "pictures at the endpoint"]
    places = [photo.place for photo in result.evidence.photos]
    assert places == ["from the endpoint", "at the 3G party", "to the endpoint"]


@pytest.mark.parametrize("fault", ["sends-no-video", "long-gap", "garbled-amr", "endless-video"])
def test_its_faults_show_in_its_packets(fault):
    stage = SimulatedStage(faults=[fault])
    assert stage.play_stranger("change-twenty-times").verdict is Verdict.FAIL


def test_a_scenario_in_which_it_must_act_is_skipped_before_any_call():
    stage = SimulatedStage()
    result = stage.play_stranger("change-endpoint-adds-video")
    assert result.verdict is Verdict.SKIPPED
    assert result.message.startswith("the endpoint would have to add video, and nothing steers it")
    assert not stage.sip.transcript.entries


def test_digits_that_nobody_saw_arrive_are_no_pass():
    result = SimulatedStage().play_stranger("dtmf-from-3g-in-speech")
    assert result.verdict is Verdict.INCONCLUSIVE
    assert result.message.startswith("159# at the endpoint was not observed")


def test_silence_is_no_pass(monkeypatch):
    silence = Encoder().encode(np.zeros(160, np.int16), Amr())
    real = sound.encoded_bar
    stage = SimulatedStage()
    monkeypatch.setattr(sound, "encoded_bar", lambda *_: [silence])
    stage.phone.reset()
    monkeypatch.setattr(sound, "encoded_bar", real)
    result = stage.play_stranger("setup-speech")
    assert result.verdict is Verdict.INCONCLUSIVE and "held silence" in result.message


def test_an_endpoint_that_says_nothing_is_unreachable():
    stage = SimulatedStage()
    stage.from_phone = lambda data: None
    result = stage.play_stranger("setup-speech")
    assert result.verdict is Verdict.FAIL and result.seconds < 11
    assert stage.director.unreachable == "127.0.0.1:5070 over udp cannot be reached: 8 s of silence"


def test_the_answer_is_awaited_for_as_long_as_our_patience_lasts():
    stage = SimulatedStage()
    stage.phone.station.habits.answers_after = 12
    assert stage.play_stranger("setup-speech").passed
    late = stage.play_stranger("setup-speech", patience=3)
    assert "nobody answered the call within 3 s" in late.message and stage.director.unreachable


def test_with_wait_a_call_that_came_early_is_taken_and_brought_to_the_scenarios_mode():
    stage = SimulatedStage()
    stage.phone.station.dial("100", MULTIMEDIA_FIRST)
    stage.world.run(1)
    assert not stage.gateway.calls
    assert stage.play_stranger("change-3g-adds-video", waits=True).passed
    assert [t.request.sent for t in stage.sip.transcript.transactions] == [False, True, True, True]


def test_with_wait_the_bench_places_no_call_and_gives_up_if_none_comes():
    stage = SimulatedStage()
    assert stage.play_stranger("setup-speech", waits=True).verdict is Verdict.SKIPPED
    assert stage.play_stranger("codec-mode-set", waits=True).verdict is Verdict.FAIL
    assert stage.director.unreachable == "no call came within 30 s"


def test_a_user_that_is_no_number_is_called_by_its_name():
    stage = SimulatedStage(user="front desk")
    stage.play_stranger("setup-cancelled")
    assert stage.sip.transcript.entries[0].message.uri == "sip:front%20desk@127.0.0.1:5070"


@pytest.mark.parametrize(
    ("times", "quiet", "gap"),
    [
        ([0, 1, 2, 13, 14], None, 0.2),
        ([0, 1, 5, 5, 5, 5, 6], None, 0),  # late, and caught up
        ([0, 1, 2, 13, 14], 2, 0),  # silence need not be sent
    ],
)
def test_a_gap_is_sound_that_never_came(times, quiet, gap):
    flow = Flow(None)
    flow.sounds += [Sound(slot * 0.02, slot != quiet) for slot in times]
    assert flow.longest_gap(0) == pytest.approx(gap, abs=1e-6)


def test_a_gap_that_a_busy_machine_explains_is_neither_a_pass_nor_the_endpoints_fault():
    stage = SimulatedStage(faults=["long-gap"])

    def stall_at_the_change(data):
        if b"m=video" in data:
            stage.stalls.append((stage.now(), 0.9))
        return data

    stage.from_phone = stall_at_the_change
    result = stage.play("change-3g-adds-video")
    assert result.verdict is Verdict.INCONCLUSIVE and "kept the bench waiting" in result.message
