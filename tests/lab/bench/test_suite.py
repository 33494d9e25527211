"""The built-in phone passes every built-in scenario, behind every kind of CS leg."""

from functools import cache

import pytest

from scudif_lab.bench import Verdict, scenarios
from tests.lab.bench.simulated import SimulatedStage

stage_for = cache(SimulatedStage)
"""Scenarios follow one another on one stage, as they do in a run."""


@pytest.mark.parametrize("name", scenarios())
@pytest.mark.parametrize("cs", ["iu", "bicc", "clearmode"])
def test_the_built_in_phone_passes(cs, name):
    stage = stage_for(cs)
    result = stage.play(name)
    stage.world.flights.clear()
    if (cs, name) == ("clearmode", "hold-by-3g-in-video"):
        assert result.verdict is Verdict.SKIPPED and "cannot put H.223 on hold" in result.message
    else:
        assert result.passed, result.message
        assert all(check.ok for check in result.checks)
        assert not (stage.gateway.calls or stage.party.calls or stage.phone.station.calls)


def test_in_glare_the_two_offers_really_cross():
    stage = stage_for("iu")
    stage.play("glare")
    statuses = [(t.request.sent, t.status) for t in stage.sip.transcript.transactions]
    assert statuses[1:3] == [(False, 491), (True, 491)]


@pytest.mark.parametrize("name", ["loss-in-video", "bit-errors-in-video"])
def test_a_bad_radio_really_costs_sound(name):
    stage = stage_for("iu")
    stage.play(name)
    flow = stage.wiretap.outward
    assert flow.heard(flow.sender, flow.sounds[0].time, flow.sounds[-1].time).share < 0.97
