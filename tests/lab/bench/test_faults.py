"""Every check can fail: each fault is caught by the right scenario, with the right message."""

import re

import pytest

from scudif_lab.bench import Verdict, judge
from scudif_lab.bench.faults import Fault
from tests.lab.bench.simulated import SimulatedStage

FAULTS = [
    ("sends-no-video", "change-3g-adds-video", "agreed to send, but no video RTP", "RFC 3264 5.1"),
    ("drops-m-line", "change-3g-removes-video", "m=audio for the offer's m=audio, m=v", "3264 6"),
    ("drops-m-line", "change-endpoint-removes-video", "every m-line to be kept", "RFC 3264 8"),
    ("stalls-after-488", "retry-after-488", "but only 100 Trying came in 20 s", "RFC 3261 14.2"),
    ("keeps-port-0", "retry-after-3g-refusal", "sent re-INVITE (video port 0)", "RFC 3264 8.1"),
    ("wrong-amr-packing", "codec-amr-octet-aligned", "was offered octet-aligned", "4867 8.3.1"),
    ("garbled-amr", "codec-amr-bandwidth-efficient", "AMR is octet-aligned where", "4867 4.3"),
    ("ignores-mode-set", "codec-mode-set", "modes 0,2, but amr mode 7 came", "RFC 4867 8.1"),
    ("stale-version", "change-3g-adds-video", "with version 1 after 1", "RFC 3264 8"),
    ("endless-video", "change-3g-removes-video", "the endpoint's video to stop", "RFC 3264 8.2"),
    ("late-picture", "setup-video", "within 3000 ms of the answer, but it took 35", "23.172"),
    ("frozen-picture", "setup-video", "3 new pictures from the endpoint", "RFC 3264 5.1"),
    ("long-gap", "change-3g-adds-video", "but 1000 ms of it went missing", "23.172 4.2.4"),
    ("mute", "setup-speech", "no audio RTP came", "RFC 3264 5.1"),
    ("deaf", "setup-speech", "sound at the endpoint, but 0.00 s", "RFC 3264 5.1"),
    ("blind", "setup-video", "pictures at the endpoint, but 0", "RFC 3264 5.1"),
    ("no-491", "glare", "491 for a re-INVITE that crosses", "RFC 3261 14.2"),
    ("ignores-hold", "hold-by-3g-in-speech", "the endpoint's audio to stop", "RFC 3264 6.1"),
    ("loses-digits", "dtmf-from-3g-in-speech", "159# at the endpoint, but none", "RFC 4733"),
    ("loses-digits", "dtmf-from-endpoint-in-speech", "260* from the endpoint, but", "RFC 4733"),
    ("ignores-bye", "setup-speech", "response to the BYE, but none came", "RFC 3261 15.1.2"),
]


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    """Media that is waited for in vain costs as much to simulate as any other."""
    monkeypatch.setattr(judge, "MEDIA_TIME", 1.5)


def assert_fails(result, words, clause):
    assert result.verdict is Verdict.FAIL
    expected, _, cited = result.message.rpartition(" (")
    assert expected.startswith("expected ") and words in expected and clause in cited


@pytest.mark.parametrize(("fault", "scenario", "words", "clause"), FAULTS)
def test_a_fault_is_caught(fault, scenario, words, clause):
    assert_fails(SimulatedStage(faults=[fault]).play(scenario), words, clause)


def test_no_fault_is_left_untried():
    assert {case[0] for case in FAULTS} == set(Fault) - {Fault.NO_CAMERA}


def test_a_fault_does_not_spill_into_the_next_scenario():
    stage = SimulatedStage(faults=["ignores-bye"])
    assert not stage.play("setup-speech").passed
    assert stage.play("hangup-by-endpoint").passed


def rewriting(pattern, replacement):
    def rewrite(data):
        head, blank, body = re.sub(pattern, replacement, data).partition(b"\r\n\r\n")
        return (
            re.sub(rb"Content-Length: \d+", b"Content-Length: %d" % len(body), head) + blank + body
        )

    stage = SimulatedStage()
    stage.from_phone = rewrite
    return stage


@pytest.mark.parametrize(
    ("pattern", "replacement", "scenario", "words", "clause"),
    [
        (rb"v=0", b"v=x", "setup-speech", "cannot be read: the SDP is malformed", "RFC 8866"),
        (rb"(?s)v=0.*", b"", "setup-speech", "200 OK has no SDP", "RFC 3261 13.2.1"),
        (rb"video 0", b"video 9", "change-3g-removes-video", "gives m=video port 9", "3264 8.2"),
        (rb"recvonly", b"sendrecv", "hold-by-3g-in-speech", "sendonly audio with sendrecv", "6.1"),
        (rb"AMR/", b"G729/", "setup-speech", "has G729 for audio", "RFC 3264 6.1"),
        (rb"mode-set=0,2", b"mode-set=0", "codec-mode-set", "mode-set=0 for 0,2", "4867 8.3.1"),
        (rb"sendrecv", b"recvonly", "setup-speech", "audio both ways, but SDP has it", "8.4"),
        (rb"^ACK", b"", "setup-busy", "an ACK for the 486 Busy Here, but none", "17.1.1.3"),
        (rb"200 OK", b"486 Busy", "setup-speech", "after the endpoint's 486 Busy Here", "13.3.1"),
        (rb"(?s)200 OK(?=.*BYE\r\nC)", b"481 Gone", "setup-speech", "BYE got 481", "RFC 3261"),
        (rb"(?s)200 OK(?=.*m=video)", b"481 Gone", "change-3g-adds-video", "to go on", "23.172"),
        (rb"(?s)200 OK(?=.*m=video)", b"500 Oh", "change-3g-adds-video", "call in video", "23.172"),
        (rb"sendonly", b"sendrecv", "hold-by-endpoint-in-speech", "the call to be held", "8.4"),
    ],
)
def test_a_broken_message_is_caught(pattern, replacement, scenario, words, clause):
    assert_fails(rewriting(pattern, replacement).play(scenario), words, clause)


def test_a_phone_that_promised_to_take_video_may_not_decline_it():
    result = rewriting(rb"m=video \d+", b"m=video 0").play("retry-after-port-0")
    assert_fails(result, "after the endpoint's 200 OK (video port 0)", "RFC 3264 8.1")


@pytest.mark.parametrize("scenario", ["setup-video", "setup-video-only", "change-3g-adds-video"])
def test_a_phone_with_no_camera_has_declined_and_is_not_broken(scenario):
    result = SimulatedStage(faults=["no-camera"]).play(scenario)
    assert result.verdict is Verdict.DECLINED
    assert result.message == "the endpoint declined video with 200 OK (video port 0); sound went on"


def test_declining_video_does_not_excuse_losing_sound():
    result = SimulatedStage(faults=["no-camera", "mute"]).play("setup-video")
    assert_fails(result, "no audio RTP came", "RFC 3264")


def test_video_that_is_only_watched_is_declined_in_part():
    result = rewriting(rb"(?s)(m=video.*)sendrecv", rb"\1recvonly").play("setup-video")
    assert result.verdict is Verdict.DECLINED and "one way only (recvonly)" in result.message
