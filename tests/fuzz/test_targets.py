"""Every fuzz target, with seeded mutations of valid input."""

from random import Random

import pytest

from fuzz.edits import mutate
from fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_changed_input_is_taken_or_refused_in_the_parser_s_own_way(name):
    target, rng = TARGETS[name], Random(name)
    seeds, taken = target.seeds(), 0
    for count in range(target.runs):
        data = mutate(seeds[count % len(seeds)], rng)
        try:
            taken += target.run(data)
        except Exception as error:
            error.add_note(f"the input was {data.hex()}")
            raise
    assert taken > target.runs // 20, "too few inputs get past the first check"
