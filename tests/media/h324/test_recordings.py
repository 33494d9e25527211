"""Real handsets and two independent stacks, read passively."""

import json
from hashlib import sha256

import pytest

from scudif_media.h324.codes import REVERSED
from scudif_media.h324.events import AudioReceived, VideoOpened, VideoReceived
from scudif_media.h324.framing import Level
from scudif_media.h324.h245 import Message
from scudif_media.h324.receiver import Receiver

HANDSETS = [f"{call}_{side}" for call in ("iax0", "rtp", "tcp0") for side in ("caller", "callee")]
STACKS = [
    f"{stack}_{side}"
    for stack in ("libh324m", "pv_l2_al3", "pv_l2_mpeg4", "pv_l2_nsrp", "pv_l2_wnsrp")
    for side in "ab"
]


def read(octets, size=160):
    receiver, events = Receiver(), []
    for at in range(0, len(octets), size):
        events += receiver.receive(octets[at : at + size], at / 8000)
    return receiver, events


def sdus(events, kind=AudioReceived | VideoReceived, channel=None):
    return [
        event.data
        for event in events
        if isinstance(event, kind) and not event.damaged and channel in (None, event.channel)
    ]


def recording(data, name):
    return (data / "h223" / ("handsets" if name in HANDSETS else "stacks") / name).with_suffix(
        ".bin"
    )


@pytest.mark.parametrize("name", HANDSETS + STACKS)
def test_a_recording_gives_its_messages_table_and_media(data, name):
    path = recording(data, name)
    expected = json.loads(path.with_suffix(".json").read_text())
    receiver, events = read(path.read_bytes())

    assert receiver.sync.level is Level.TWO
    assert receiver.sync.order == {"87b2": "msb", "e14d": "lsb"}[expected["flag_in_file"]]
    # The expected reading lists the first frame twice where it came as NSRP and as WNSRP.
    once = dict.fromkeys((message["sn"], message["hex"]) for message in expected["h245"])
    messages = [event.octets.hex() for event in events if isinstance(event, Message)]
    assert messages == [octets for _, octets in once]
    table = {str(code): str(entry) for code, entry in receiver.table.items()}
    assert table == {"15": "LC0x*", **expected["table"]}
    assert set(map(str, receiver.channels)) == set(expected["channels"])
    for number, channel in expected["channels"].items():
        found = sdus(events, channel=int(number))
        assert len(found) == channel["sdus"]
        if found:
            assert sha256(b"".join(found)).hexdigest() == channel["sha256"]


@pytest.mark.parametrize("order", ["msb", "lsb"])
@pytest.mark.parametrize("side", "ab")
@pytest.mark.parametrize(
    ("name", "level"), [("l0", Level.ZERO), ("l1", Level.ONE), ("l2oh", Level.TWO_WITH_HEADER)]
)
def test_the_other_levels_give_what_went_in(data, name, level, side, order):
    octets = recording(data, f"pv_{name}_{side}").read_bytes()
    receiver, events = read(octets if order == "msb" else octets.translate(REVERSED))

    assert (receiver.sync.level, receiver.sync.order) == (level, order)
    audio, video = b"".join(sdus(events, AudioReceived)), b"".join(sdus(events, VideoReceived))
    assert len(audio) > 6000 and len(video) > 8000
    assert audio in (data / f"h223/stacks/{side}_sent.if2").read_bytes()
    assert video in (data / f"h223/stacks/{side}_sent.h263").read_bytes()
    assert not receiver.counters["crc_errors"] and not receiver.counters["bad_control_frames"]


@pytest.mark.parametrize("name", ["rtp_caller", "pv_l0_a", "pv_l1_a"])
@pytest.mark.parametrize("size", [7, 133, 1 << 20])
def test_the_size_of_the_packets_makes_no_difference(data, name, size):
    octets = recording(data, name).read_bytes()
    assert sdus(read(octets, size)[1]) == sdus(read(octets)[1])


@pytest.mark.parametrize(
    ("name", "vendor"),
    [("iax0_caller", "LG U8110 8110 0001"), ("tcp0_caller", "RM-36 (c) NOKIA V 3.04.3 03-05-05")],
)
def test_vendors_are_named_despite_their_quirks(data, name, vendor):
    assert read(recording(data, name).read_bytes()[:60000])[0].vendor == vendor


def test_the_mpeg4_configuration_comes_from_the_channel(data):
    _, events = read(recording(data, "rtp_caller").read_bytes())
    (opened,) = [event for event in events if isinstance(event, VideoOpened)]
    assert opened.config.startswith(b"\0\0\1\xb0")
    assert sdus(events, VideoReceived)[0].startswith(opened.config)
