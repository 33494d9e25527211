import pytest

from scudif_plugin.freeswitch import frames
from scudif_plugin.freeswitch.matcher import LINGER, Matcher
from tests.plugin.freeswitch.pbx import VERSIONS, recorded_events

STORE = "unix:///gateway.sock"
PASSING = {"rtp_pass_codecs_on_stream_change": "true", "sip_proxy_info": "true"}


class Bench:
    def __init__(self):
        self.matcher, self.variables, self.events = Matcher(), {}, []

    def tell(self, event, reference="ref", call="c1", now=1.0, **fields):
        event = {"event": event, "call": call, "references": [None, reference], **fields}
        self.matcher.on_call_event(STORE, event, now)
        self.flush()

    def list_calls(self, asked, *modes):
        summary = {
            "id": "c1",
            "phase": "active",
            "change": "steady",
            "legs": [{"reference": "ref"}],
        }
        self.matcher.on_call_list(STORE, [summary | {"mode": mode} for mode in modes], asked)
        self.flush()

    def bridge(self, one, other):
        self.matcher.note_channel(one, partner=other)
        self.matcher.note_channel(other, partner=one)
        self.flush()

    def flush(self):
        while self.matcher.commands:
            command = self.matcher.commands.popleft()
            if command.startswith("sendevent"):
                self.events.append(frames.parse_event(command).headers)
            else:
                _, _, uuid, name, *value = command.split(" ", 4)
                self.variables.setdefault(uuid, {})[name] = "".join(value)


@pytest.fixture
def bench():
    bench = Bench()
    bench.matcher.note_channel("trunk", "ref")
    bench.bridge("trunk", "phone")
    bench.tell("answered", mode="speech")
    return bench


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", ["04", "05", "06"])
@pytest.mark.parametrize("direction", ["inbound", "outbound"])
@pytest.mark.parametrize("call_first", [True, False])
def test_both_channels_of_a_recorded_bridge_are_set(data, version, name, direction, call_first):
    events = [frames.parse_event(text).headers for text in recorded_events(data, version, name)]
    names = [event["Event-Name"] for event in events]
    end = names.index("CHANNEL_HANGUP")
    answers = [event for event in events if event["Event-Name"] == "CHANNEL_ANSWER"]
    (trunk,) = [event for event in answers if event["Call-Direction"] == direction]
    bench = Bench()
    if call_first:
        bench.tell("answered", trunk["variable_sip_call_id"], mode="multimedia")
    for event in events[:end]:
        bench.matcher.on_channel_event(event, 1.0)
    if not call_first:
        bench.tell("answered", trunk["variable_sip_call_id"], mode="multimedia")
    bench.flush()
    expected = PASSING | {"scudif_call": "c1", "scudif_mode": "video"}
    assert bench.variables == {answer["Unique-ID"]: expected for answer in answers}

    for event in events[end:]:
        bench.matcher.on_channel_event(event, 2.0)
    bench.tell("ended", trunk["variable_sip_call_id"], now=2.0, cause=17, by="iu")
    told = [(e["Scudif-Event"], e["Scudif-Channel"], e.get("Scudif-Reason")) for e in bench.events]
    uuid = trunk["Unique-ID"]
    assert told == [("answered", uuid, None), ("ended", uuid, "user busy")]
    bench.matcher.sweep(2.0 + LINGER, [STORE])
    assert not bench.matcher.calls
    assert not bench.matcher.channels


def test_a_refusal_keeps_the_mode_and_shows_until_a_change_is_done(bench):
    def shown():
        return [bench.variables["phone"][f"scudif_{name}"] for name in ("mode", "refusal", "cause")]

    bench.tell("change", mode="multimedia", by="sip", done=False, cause=58)
    assert shown() == ["speech", "bearer not available", "58"]
    assert bench.events[-1]["Scudif-Event"] == "change-refused"
    assert (bench.events[-1]["Scudif-Mode"], bench.events[-1]["Scudif-Wanted"]) == (
        "speech",
        "video",
    )
    bench.tell("change", mode="multimedia", by="iu", done=True, cause=None)
    assert shown() == ["video", "", ""]


def test_other_channels_are_left_alone(bench):
    bench.matcher.note_channel("other", "another ref")
    bench.matcher.note_channel("bad uuid\n\napi shutdown", "ref")
    bench.bridge("other", "its partner")
    assert set(bench.variables) == {"trunk", "phone"}
    assert bench.matcher.call_on("other") is None


def test_after_a_transfer_the_call_goes_with_the_trunks_channel(bench):
    bench.bridge("trunk", "colleague")
    bench.tell("change", mode="multimedia", by="iu", done=True, cause=None)
    modes = {uuid: variables["scudif_mode"] for uuid, variables in bench.variables.items()}
    assert modes == {"trunk": "video", "phone": "speech", "colleague": "video"}
    assert bench.matcher.call_on("phone") is None
    assert bench.matcher.call_on("colleague").id == "c1"


def test_two_handsets_bridged_to_each_other_keep_their_own_calls(bench):
    bench.matcher.note_channel("second", "ref2")
    bench.tell("answered", "ref2", "c2", mode="speech")
    bench.bridge("trunk", "second")
    assert [bench.variables[uuid]["scudif_call"] for uuid in ("trunk", "second")] == ["c1", "c2"]


def test_a_list_of_calls_mends_what_was_missed_but_undoes_nothing_newer(bench):
    bench.list_calls(0.5, "multimedia")
    bench.list_calls(0.5)
    assert bench.variables["trunk"]["scudif_mode"] == "speech"
    assert bench.matcher.call_on("trunk")
    bench.list_calls(2.0, "multimedia")
    assert bench.variables["trunk"]["scudif_mode"] == "video"
    bench.list_calls(3.0)
    assert bench.matcher.call_on("trunk") is None
