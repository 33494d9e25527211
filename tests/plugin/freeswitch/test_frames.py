import io

import pytest

from scudif_media.errors import ProtocolError
from scudif_plugin.freeswitch import frames
from tests.plugin.freeswitch.pbx import VERSIONS, recorded_events


@pytest.mark.parametrize("version", VERSIONS)
def test_an_encoded_newline_stays_in_its_value_and_a_body_is_kept_apart(data, version):
    events = [frames.parse_event(text) for text in recorded_events(data, version, "07")]
    assert events[0].headers["Name"] == "Zoë 100% a+b"
    assert events[2].headers["Note"] == "x\nExtra: three"
    assert "Extra" not in events[2].headers
    assert events[4].body.strip() == "Zoë: é"
    assert events[4].headers["Content-Length"] == "10"


@pytest.mark.parametrize("version", VERSIONS)
def test_recorded_sdp_and_job_results_come_whole(data, version):
    events = [frames.parse_event(text) for text in recorded_events(data, version, "03")]
    (job,) = [event for event in events if event.headers["Event-Name"] == "BACKGROUND_JOB"]
    assert job.body.startswith("+OK ")
    sdp = next(filter(None, (event.headers.get("variable_switch_r_sdp") for event in events)))
    assert sdp.startswith("v=0\r\n")
    assert "\r\nm=audio " in sdp


@pytest.mark.parametrize(
    "octets",
    [
        b"Content-Length: -1\n\n",
        b"Content-Length: 999999999\n\n",
        b"Content-Length: \xd9\xa3\n\n",
        b"x" * (frames.MAX_HEAD + 1),
        b"\n" * (frames.MAX_HEAD + 1),
    ],
    ids=["negative", "huge", "arabic", "endless line", "endless blanks"],
)
def test_a_frame_beyond_the_bounds_is_refused(octets):
    with pytest.raises(ProtocolError):
        frames.read_frame(io.BytesIO(octets))


@pytest.mark.parametrize(
    "text",
    [
        "a\nUnique-ID: b",
        "\r\n\r\napi shutdown",
        "%0AX: y",
        "${system(id)}",
        "\x85\u2028\0",
        "';\\n",
    ],
)
def test_no_text_becomes_a_command_a_header_or_an_expansion(text):
    event = frames.custom_event("scudif::call", {"Scudif-Reason": f"x{text}"})
    assert len(event.splitlines()) == 3
    # What a subscriber reads that decodes first and splits later, as greenswitch does.
    assert frames.parse_event(event).headers["Scudif-Reason"].isprintable()
    command = frames.set_variable("uuid", "name", text)
    assert command.isprintable()
    assert not set(command) & set("${}'\\;")


def test_an_argument_is_one_word():
    with pytest.raises(ValueError, match="plain words"):
        frames.api("uuid_getvar", "uuid\n\napi shutdown", "name")
