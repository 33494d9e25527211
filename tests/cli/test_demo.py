import asyncio
import re

import av
import pytest

from scudif_gateway.events import Mode
from scudif_lab import demo
from scudif_lab.baresip import Baresip
from scudif_lab.phone import BuiltinPhone
from tests.cli.running import scudif
from tests.tshark import tshark

pytestmark = pytest.mark.realtime


@pytest.fixture(scope="module")
def iu_demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("any folder")
    return scudif("demo", cwd=folder), folder / "demo-out"


def test_the_demo_draws_its_call_and_says_what_was_decoded(iu_demo):
    result, _ = iu_demo
    assert result.returncode == 0, result.stdout + result.stderr
    arrows = re.findall(r"- (\w[^|]*?) -+>?\|", result.stdout)
    change = arrows[arrows.index("MODIFY (multimedia)") :]
    change = [arrow for arrow in change if arrow not in ("100 Trying", "ACK")]
    assert change[:6] == [
        "MODIFY (multimedia)",
        "re-INVITE (audio, video)",
        "200 OK (audio, video)",
        "RAB ASSIGNMENT REQUEST (multimedia)",
        "RAB ASSIGNMENT RESPONSE",
        "MODIFY COMPLETE (multimedia)",
    ]
    assert "re-INVITE (video port 0)" in change
    assert len(re.findall(r"\d+ ms to change", result.stdout)) == 3
    assert len(re.findall(r"pictures \d+ sent, \d+ decoded", result.stdout)) == 4


@pytest.mark.parametrize("name", ["handset.mkv", "phone.mkv"])
def test_each_recording_holds_the_whole_call(iu_demo, name):
    with av.open(iu_demo[1] / name) as recording:
        assert {stream.type for stream in recording.streams} == {"audio", "video"}
        assert recording.duration / av.time_base > 2 * sum(demo.LENGTHS.values()) - 1


@pytest.mark.peer("tshark")
def test_tshark_reads_the_capture_with_no_options(iu_demo):
    capture = iu_demo[1] / "call.pcapng"
    summary = tshark(capture, "-q", "-z", "io,phs", "-z", "expert,warn")
    assert {"ranap", "gsm_a.dtap", "sip", "amr"} <= set(summary.split())
    assert not re.search("malformed|Errors|Warns", summary, re.IGNORECASE), summary


def run_demo(cs, make_phone, out):
    call = demo.Demo(cs, make_phone, out, lambda event: None)
    return asyncio.run(call.run()), call


@pytest.fixture
def brisk(monkeypatch):
    monkeypatch.setattr(demo, "LENGTHS", {Mode.SPEECH: 1.0, Mode.MULTIMEDIA: 2.5})


@pytest.mark.parametrize("cs", ["bicc", "clearmode"])
def test_the_same_call_runs_on_the_other_legs(cs, brisk, tmp_path):
    faults, call = run_demo(cs, BuiltinPhone, tmp_path)
    assert (faults, len(call.phases)) == ([], 4)


class MutePhone(BuiltinPhone):
    def speak(self, now):
        return None

    def show(self, want, intra, now):
        return None


def test_a_phone_that_sends_nothing_fails_the_demo(brisk, tmp_path):
    faults, _ = run_demo("clearmode", MutePhone, tmp_path)
    assert sum("heard the phone for 0%" in fault for fault in faults) == 4
    assert sum("saw 0 different pictures of the phone" in fault for fault in faults) == 2
    assert len(faults) == 6


@pytest.mark.peer("baresip")
def test_baresip_takes_the_built_in_phones_place(tmp_path):
    result = scudif("demo", "--sip", "baresip", "--out", tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.peer("baresip")
@pytest.mark.parametrize("video", ["H263", "H264", "VP8"])
@pytest.mark.parametrize("audio", ["AMR", "PCMA"])
def test_baresip_adds_removes_and_adds_video_in_each_codec(audio, video, tmp_path):
    def make_phone(address, gateway):
        return Baresip(tmp_path / "baresip", address, demo.CALLED, audio, video)

    faults, call = run_demo("iu", make_phone, tmp_path)
    assert (faults, len(call.phases)) == ([], 4)
    answers = sdp_of_baresip(tmp_path / "call.pcapng")
    assert f" {audio}/8000" in answers and f" {video}/90000" in answers


def sdp_of_baresip(capture):
    bodies = re.findall(rb"a=tool:baresip[\x20-\x7e\r\n]*", capture.read_bytes())
    return b"".join(bodies).decode()
