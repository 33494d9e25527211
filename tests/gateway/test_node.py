"""What a node refuses, and how it keeps a fault within one call."""

import pytest

from scudif_gateway.routing import Route
from scudif_media import control
from tests.gateway.pairs import Pair


@pytest.mark.parametrize(
    ("setting", "value", "cause"),
    [("routes", [Route(prefix="9", to="b")], 3), ("max_calls", 0, 42), ("draining", True, 42)],
)
def test_a_call_that_cannot_be_served_is_released_with_its_cause(setting, value, cause):
    pair = Pair("iu", "sip")
    setattr(pair.gateway, setting, value)
    pair.dial().world.run(5)
    assert (pair.users[0].cause, pair.users[1], pair.call) == (cause, None, None)


def test_the_route_rewrites_the_number():
    pair = Pair("iu", "sip")
    pair.gateway.routes = [Route(prefix="555", to="b", strip=3, prepend="+4930")]
    assert pair.connect().users[1].offer.called == "+49300199"


def test_a_media_gateway_that_stays_silent_costs_the_call_and_no_more():
    pair = Pair("iu", "sip")
    pair.world.sites[pair.gateway].media.command = lambda command, now: None
    pair.dial().world.run(20)
    assert (pair.users[0].cause, pair.call) == (47, None)


def test_a_lost_media_context_clears_both_legs():
    pair = Pair("iu", "sip").connect()
    pair.gateway.on_media(control.Failed(pair.call.id, "gone"), pair.world.now)
    pair.world.run(5)
    assert [user.cause for user in pair.users] == [47, 47]


def test_a_fault_in_one_call_ends_that_call_alone(caplog):
    pair = Pair("iu", "sip").connect()
    broken, (its_caller, _) = pair.call, pair.users
    pair.connect()
    broken.legs[0].on_media = None
    pair.gateway.on_media(control.FromSide(broken.id, 0, control.BearerUp()), pair.world.now)
    assert pair.gateway.counters.pop("faults") == 1
    pair.world.run(5)
    assert (its_caller.cause, pair.users[0].active) == (41, True)
    assert f"call {broken.id} failed" in caplog.text
