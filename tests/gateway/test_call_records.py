import asyncio
import errno
import json
import os
from pathlib import Path

import pytest

from scudif_gateway import call_records, timeline
from scudif_gateway.call_records import CallRecords, make_record
from scudif_gateway.events import Mode
from scudif_media.errors import UsageError
from tests.gateway.pairs import Pair

SAMPLE = Path(__file__).with_name("call-record-1.jsonl")


def ended_call():
    """The handset goes to video, the operator returns to speech, and the phone is refused video."""
    pair = Pair("iu", "sip").connect()
    pair.users[0].switch(Mode.MULTIMEDIA)
    pair.world.run(10)
    pair.gateway.switch(pair.call.id, Mode.SPEECH, pair.world.now)
    pair.world.run(3)
    pair.reload()
    pair.stations[0].habits.refuses = (Mode.MULTIMEDIA,)
    pair.users[1].switch(Mode.MULTIMEDIA)
    pair.world.run(2)
    pair.users[1].hang_up()
    pair.world.run(1)
    (ended,) = pair.events("ended")
    return ended


@pytest.fixture(scope="module")
def ended():
    return ended_call()


def shape(value):
    if isinstance(value, dict):
        return {key: shape(each) for key, each in value.items()}
    return list(map(shape, value)) if isinstance(value, list) else type(value)


def test_a_record_has_the_time_in_each_mode_and_who_changed_it_across_a_restore(ended):
    record = make_record(ended, "gw1")
    assert record["seconds"] == pytest.approx({"speech": 7, "multimedia": 10}, abs=0.3)
    assert [(each["mode"], each["by"], each["cause"]) for each in record["changes"]] == [
        ("multimedia", "a", None),
        ("speech", "operator", None),
        ("multimedia", "b", 58),
    ]


def test_every_field_of_the_stored_sample_is_still_written(ended):
    sample, record = json.loads(SAMPLE.read_text()), make_record(ended, "gw1")
    assert sample["format"] == record["format"]
    assert shape(sample) == shape({key: record[key] for key in sample})


def test_a_call_that_changes_for_ever_keeps_a_bounded_record(monkeypatch):
    monkeypatch.setattr(timeline, "MAX_EVENTS", 3)
    pair = Pair("sip", "bicc").connect()
    for _ in range(5):
        pair.users[0].switch(pair.users[0].mode.other)
        pair.world.run(1)
    pair.users[0].hang_up()
    pair.world.run(1)
    record = make_record(*pair.events("ended"), "gw1")
    assert (record["first_mode"], len(record["changes"]), record["changes_left_out"]) == (
        "speech",
        2,
        3,
    )


def test_a_full_disk_leaves_no_half_line_and_loses_no_record(ended, tmp_path, monkeypatch):
    path, write, room = tmp_path / "calls.jsonl", os.write, [100]
    records = CallRecords(path, "gw1")

    def write_until_full(file, data):
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(file, data[: room.pop()])

    async def day():
        records.on_event(ended)
        await records.write()
        records.on_event(ended)
        with monkeypatch.context() as patch:
            patch.setattr(os, "write", write_until_full)
            await records.write()
        assert (records.waiting, path.read_text()[-2:]) == (1, "}\n")
        path.rename(tmp_path / "rotated")
        await records.write()

    asyncio.run(day())
    assert path.read_text() == (tmp_path / "rotated").read_text() != ""


def test_what_never_finds_room_goes_to_the_log(ended, monkeypatch, caplog):
    monkeypatch.setattr(call_records, "MAX_WAITING", 2)
    records = CallRecords(Path("/dev/full"), "gw1")

    async def day():
        async with records.running():
            for _ in range(3):
                records.on_event(ended)

    asyncio.run(day())
    assert records.lost == caplog.text.count(f'"call":"{ended["call"]}"') == 3


def test_a_file_that_cannot_be_made_stops_the_start(tmp_path):
    with pytest.raises(UsageError, match=r"node\.call_records"):
        asyncio.run(CallRecords(tmp_path / "no/folder", "gw1").running().__aenter__())
