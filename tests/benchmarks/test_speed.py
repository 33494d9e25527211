"""The speed benchmark's own judgement: a figure counts only if the media arrived."""

import asyncio
import math

import pytest

from benchmarks import speed
from benchmarks.load.systems import generating
from scudif_media.bearers import G711, AudioStream, RtpBearer


def test_a_run_that_is_not_valid_counts_as_the_worst():
    runs = [{"gap_ms": 90, "speech_calls": 300}, {"gap_ms": 120, "speech_calls": 400}, {}]
    assert speed.median("gap_ms", runs) == 120
    assert speed.median("speech_calls", runs) == 300
    assert speed.median("gap_ms", [*runs[1:], {"gap_ms": math.nan}]) is None
    assert not speed.reached("gap_ms", None)


@pytest.mark.realtime
@pytest.mark.parametrize(("laws", "arrived"), [(("alaw", "alaw"), True), (("alaw", "ulaw"), False)])
def test_only_the_frames_that_were_sent_count_as_arrived(laws, arrived):
    async def scenario():
        async with generating() as generator:
            ends = [generator.new_end(party) for party in (0, 1)]
            for end, far, law in zip(ends, ends[::-1], laws, strict=True):
                remote = far.ports.host, far.ports.audio
                end.use(RtpBearer(audio=AudioStream(remote=remote, codec=G711(law))))
            return await generator.observe(0.5)

    assert (asyncio.run(scenario()).frames > 0.5) == arrived
