"""Raw bearer dumps of real terminals, and of two other stacks."""

import gzip
import json
import random

import pytest

from scudif_lab.inspect.reading import Reading
from scudif_media.audio import amr
from scudif_media.errors import UsageError
from scudif_media.h324.line import Bits, reorder
from tests.lab.inspect.captures import Recorded, read

HANDSETS = [f"{call}_{end}" for call in ("iax0", "rtp", "tcp0") for end in ("caller", "callee")]
LEVELS = {
    "libh324m": "2",
    "pv_l0": "0",
    "pv_l1": "1",
    "pv_l2_al3": "2",
    "pv_l2_mpeg4": "2",
    "pv_l2_nsrp": "2",
    "pv_l2_wnsrp": "2",
    "pv_l2oh": "2 with optional header",
}


def assert_reads_as_recorded(call, path):
    expected = json.loads(path.with_suffix(".json").read_text())
    # The recording lists WNSRP's first command twice, as it was sent.
    messages = dict.fromkeys((item["sn"], item["hex"]) for item in expected["h245"])
    assert [arrow.octets for arrow in call.ladder] == [octets for _, octets in messages]
    sdus = {str(channel.number): channel.sdus for channel in call.streams[0].channels}
    assert sdus == {number: channel["sdus"] for number, channel in expected["channels"].items()}
    assert call.start == pytest.approx(expected["first_sync"], abs=0.04)


@pytest.mark.parametrize("name", HANDSETS)
def test_a_real_stream_gives_its_messages_and_its_media_byte_for_byte(data, tmp_path, name):
    path = data / f"h223/handsets/{name}.bin"
    [call] = Reading(path, tmp_path).calls()
    assert_reads_as_recorded(call, path)
    expected = {file.name: file.read_bytes() for file in path.parent.glob(f"{name}.lc*")}
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == expected
    assert call.streams[0].bit_order == ("lsb" if name.startswith("tcp") else "msb")


@pytest.mark.parametrize("end", "ab")
@pytest.mark.parametrize("name", LEVELS)
def test_another_stacks_stream_gives_what_went_in(data, tmp_path, name, end):
    path = data / f"h223/stacks/{name}_{end}.bin"
    [call] = Reading(path, tmp_path).calls()
    assert call.streams[0].level == LEVELS[name]
    assert {"terminalCapabilitySet", "openLogicalChannel"} <= {arrow.name for arrow in call.ladder}
    if path.with_suffix(".json").exists():
        assert_reads_as_recorded(call, path)
    media = {file.suffix: file.read_bytes() for file in tmp_path.iterdir()}
    if name == "pv_l2_al3":  # Its channels are opened, and stay empty.
        assert call.streams[0].channels and not media
        return
    sound = media[".amr"].removeprefix(amr.STORAGE_MAGIC)
    assert len(sound) > 6000 and sound in (path.parent / f"{end}_sent.amr").read_bytes()
    if name == "pv_l2_mpeg4":
        assert media[".m4v"].startswith(b"\0\0\1\xb0")
        assert call.streams[0].channels[1].frames == media[".m4v"].count(b"\0\0\1\xb6") > 40
    else:
        pictures = media[".h263"]
        assert len(pictures) > 8000 and pictures in (path.parent / f"{end}_sent.h263").read_bytes()


def test_the_terminal_and_its_channels_are_described(data):
    [call] = Reading(data / "h223/handsets/tcp0_caller.bin").calls()
    [stream] = call.streams
    assert "RM-36" in stream.terminal.vendor
    assert (stream.terminal.max_al2_sdu, stream.control) == (1024, "NSRP")
    assert {"amr", "h263"} <= {can.codec for can in stream.terminal.capabilities}
    found = [(channel.codec, channel.frames, channel.size) for channel in stream.channels]
    assert found == [("amr", 109, None), ("h263", 19, (176, 144))]
    assert 3.1 < stream.time_to_first_picture < 3.7


@pytest.mark.parametrize(("width", "rate"), [(7, 56000), (4, 32000)])
def test_a_lower_rate_is_found(data, tmp_path, width, rate):
    recorded = Recorded(data, "tcp0")
    bits = Bits()
    bits.put_octets(recorded.caller[7000:45000])
    bearer = reorder(bits.take_padded(bits.count // width, width), "msb")
    [call], files, _ = read(tmp_path, bearer, "x.bin")
    assert call.streams[0].rate == rate
    assert len(files["x.lc1.amr"]) > 1000
    assert recorded.files()["x.call1.a.lc1.amr"].startswith(files["x.lc1.amr"])


def test_sessions_that_follow_one_another_are_separate_calls(data, tmp_path):
    recorded = Recorded(data, "rtp")
    speech = random.Random(1).randbytes(8000)
    content = gzip.compress(recorded.callee + speech + recorded.callee)
    calls, files, _ = read(tmp_path, content, "x.bin.gz")
    assert [len(call.ladder) for call in calls] == [11, 11]
    for call in calls:  # The speech is no fault of either.
        assert not {"missing_flags", "skipped_octets"} & set(call.streams[0].counters)
    assert calls[1].start == pytest.approx(len(recorded.callee) / 8000 + 1, abs=0.04)
    assert files["x.lc102.m4v"] == files["x.call2.lc102.m4v"]
    assert files["x.lc102.m4v"] == recorded.files()["x.call1.b.lc102.m4v"]


def test_a_recording_that_starts_in_mid_call_is_still_found(data, tmp_path):
    content = b"\xd5" * 8000 + Recorded(data, "iax0").callee[100_000:130_000]
    [call], files, _ = read(tmp_path, content, "x.bin")
    assert call.streams[0].end == pytest.approx(len(content) / 8000, abs=0.05)
    assert not call.ladder and not files
    assert call.streams[0].counters["unknown_entries"] > 0


@pytest.mark.parametrize(
    "content",
    [random.Random(2).randbytes(100_000), b"\x7e" * 2000 + random.Random(3).randbytes(9000)],
    ids=["noise", "quiet mu-law"],
)
def test_other_content_is_not_taken_for_h223(tmp_path, content):
    with pytest.raises(UsageError, match=rf"x.bin: no H.223 in {len(content)} octets"):
        read(tmp_path, content, "x.bin")
