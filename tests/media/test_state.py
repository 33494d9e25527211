import json
from collections import deque
from dataclasses import dataclass, field
from functools import cached_property

import pytest

from scudif_media.bearers import G711, Amr, Bearer, IuupBearer, SpeechCodec
from scudif_media.control import Noted
from scudif_media.state import dump, restore, save


@dataclass
class Example:
    codec: SpeechCodec
    bearer: Bearer
    queue: deque[bytes] = field(default_factory=deque)
    table: dict[int, set[int]] = field(default_factory=dict)

    @cached_property
    def rebuilt(self):
        return object()


def example():
    bearer = IuupBearer(codec=Amr((0, 7)), remote=("127.0.0.1", 4000))
    return Example(G711("ulaw"), bearer, deque([b"\xff\x00"]), {3: {1}})


def test_an_object_comes_back_whole_through_json():
    original = example()
    assert restore(Example, json.loads(json.dumps(save(original)))) == original


@pytest.mark.parametrize("number", [1, 1 << 70])
def test_the_quick_text_is_that_of_the_plain_data(number):
    original = example()
    original.table[4] = {number}
    assert original.rebuilt
    assert json.loads(dump(original)) == save(original)


def test_half_a_surrogate_pair_can_be_stored():
    noted = Noted("SIP", "\ud800", sent=True)
    assert restore(Noted, json.loads(dump(noted))) == noted


def test_a_cached_property_is_rebuilt_not_saved():
    original = example()
    before = original.rebuilt
    assert restore(Example, save(original)).rebuilt is not before


def test_data_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="bearer"):
        restore(Example, {"codec": {"kind": "amr"}})
