"""Records as earlier releases stored them. A sample is never changed once it is released.

`python -m tests.survival.test_records` writes the present format's samples, where they are missing.
"""

import json
from pathlib import Path

import pytest

from scudif_gateway.events import Mode
from scudif_gateway.store import keys, records
from scudif_lab.player import HANDSET, Player
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST
from scudif_lab.world import World
from scudif_media import state
from scudif_media.context import Record
from tests.gateway.pairs import Pair

FOLDER = Path(__file__).with_name("records")
SAMPLES = sorted(FOLDER.glob("*/*.json"))


def pair_for(sample):
    caller, callee, _ = sample.stem.split("-")
    return Pair(caller, callee, World(parties=lambda name: Player(name, HANDSET)))


def is_within(old, new):
    """Whether every value is still there. A later release may add fields."""
    if isinstance(old, dict) and isinstance(new, dict):
        return all(key in new and is_within(value, new[key]) for key, value in old.items())
    if isinstance(old, list) and isinstance(new, list):
        unordered = sorted(old, key=repr) == sorted(new, key=repr)  # a set is saved in any order
        return unordered or (len(old) == len(new) and all(map(is_within, old, new)))
    return old == new


def test_the_present_format_has_samples():
    assert str(keys.FORMAT) in {sample.parent.name for sample in SAMPLES}


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_call_opens_whole_and_goes_on(sample):
    record, pair = json.loads(sample.read_text()), pair_for(sample)
    world, gateway = pair.world, pair.gateway
    call = records.open_record(gateway, record)
    media = json.loads(record["media"])
    assert is_within(json.loads(record["state"]), gateway.save_call(call.id))
    assert is_within(media, state.save(state.restore(Record, media)))
    for part in call, *call.legs, state.restore(Record, media):
        assert json.loads(state.dump(part)) == state.save(part)

    world.now = media["saved_at"] + 1
    gateway.resume(call, world.now, moved=False)
    world.run(0.1)
    assert call.id in world.sites[gateway].media.contexts
    gateway.hang_up(call.id, world.now)
    world.run(0.1)
    assert any(line.endswith("> BYE") for line in world.ladder(gateway))


def write_samples():
    folder = FOLDER / str(keys.FORMAT)
    folder.mkdir(parents=True, exist_ok=True)
    for name in "iu-sip-speech", "sip-iu-video", "bicc-sip-changing", "clearmode-sip-video":
        if (sample := folder / f"{name}.json").exists():
            continue
        pair = pair_for(sample).connect(MULTIMEDIA_FIRST if "video" in name else SPEECH_FIRST)
        if "changing" in name:
            pair.users[1].habits.decides_after = 5
            pair.users[0].switch(Mode.MULTIMEDIA)
            pair.world.run(0.1)
        record = records.record(pair.gateway, "gw", pair.call.id)
        record["media"] = pair.gateway.snapshots[pair.call.id]
        sample.write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    write_samples()
