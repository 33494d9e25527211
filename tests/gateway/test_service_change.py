"""The machine between two scripted legs, with no wire format in sight."""

from dataclasses import dataclass
from random import Random

import pytest

from scudif_gateway.call import Refused
from scudif_gateway.causes import Cause
from scudif_gateway.events import ChangeFailed, Mode, Service, Setup
from scudif_gateway.node import Node
from scudif_gateway.routing import Route
from scudif_gateway.service_change import diagram
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST, Habits, User, UserLeg
from scudif_lab.world import World

SPEECH, MULTIMEDIA = Mode.SPEECH, Mode.MULTIMEDIA


@dataclass(kw_only=True)
class CsLeg(UserLeg):
    """Like a handset's: it cannot follow the answer's mode, and its bearer can fail."""

    elastic = False
    bearer_fails: bool = False

    def answer(self, service, now):
        super().answer(Service(modes=self.modes), now)

    def accept_change(self, outcome, now):
        if self.bearer_fails:
            self.asking = False
            self.emit(ChangeFailed(Cause.BEARER_NOT_AVAILABLE))
        else:
            super().accept_change(outcome, now)


class Side(User):
    def __init__(self, leg_type, habits):
        super().__init__("side", Random(1), lambda setup: habits)
        self.leg_type = leg_type

    def create_leg(self, peer):
        leg = self.leg_type()
        self.adopt(leg)
        return leg


class Joined:
    def __init__(self, callee=UserLeg, modes=SPEECH_FIRST, caller_refuses=(), **habits):
        self.world = World()
        stacks = {"a": Side(CsLeg, None), "b": Side(callee, Habits(**habits))}
        self.node = self.world.add(Node(stacks, [Route(to="b")], self.world.rng))
        self.a = stacks["a"].create_leg(None)
        self.a.mode, self.a.modes, self.a.habits = modes[0], modes, Habits(refuses=caller_refuses)
        self.a.emit(Setup(called="1", service=Service(modes=modes)))
        self.node.settle("a", [self.a], self.world.now)
        (self.id,) = self.node.calls
        self.world.run(1)
        self.b = stacks["b"].calls[0]

    def settled(self):
        self.world.run(10)
        return self.a.mode, self.b.mode

    def order(self, mode):
        self.node.switch(self.id, mode, self.world.now)

    def events(self, name):
        return [e for e in self.world.sites[self.node].events if e["event"] == name]

    def changes(self):
        return [(e["mode"], e["by"], e["done"]) for e in self.events("change")]


def test_either_party_changes_the_service():
    call = Joined()
    call.a.switch(MULTIMEDIA)
    assert call.settled() == (MULTIMEDIA, MULTIMEDIA)
    call.b.switch(SPEECH)
    assert call.settled() == (SPEECH, SPEECH)
    assert call.changes() == [("multimedia", "a", True), ("speech", "b", True)]


def test_a_refusal_is_passed_back():
    call = Joined(refuses=(MULTIMEDIA,))
    call.a.switch(MULTIMEDIA)
    assert call.settled() == (SPEECH, SPEECH)
    assert call.a.refusals == [58]
    assert call.changes() == [("multimedia", "a", False)]


def test_a_mode_that_the_far_leg_never_agreed_is_refused_without_asking():
    call = Joined(decides_after=5)
    call.b.modes = (SPEECH,)
    call.a.switch(MULTIMEDIA)
    call.world.run(0.1)
    assert call.a.refusals == [58]


def test_the_far_leg_is_changed_back_when_the_near_bearer_fails():
    call = Joined(decides_after=1)
    call.a.bearer_fails = True
    call.a.switch(MULTIMEDIA)
    call.world.run(1.5)
    assert call.b.mode is MULTIMEDIA
    assert call.settled() == (SPEECH, SPEECH)
    assert call.changes() == [("multimedia", "a", False)]


@pytest.mark.parametrize(("callee", "cause"), [(CsLeg, 58), (UserLeg, None)])
def test_a_refused_revert_clears_the_call_unless_a_leg_is_elastic(callee, cause):
    call = Joined(callee, MULTIMEDIA_FIRST, refuses=(MULTIMEDIA,))
    call.a.bearer_fails = True
    call.a.switch(SPEECH)
    assert call.settled() == (MULTIMEDIA, SPEECH)
    assert call.a.cause == call.b.cause == cause


def test_two_requests_at_once_make_one_change():
    call = Joined()
    call.a.switch(MULTIMEDIA)
    call.b.switch(MULTIMEDIA)
    assert call.settled() == (MULTIMEDIA, MULTIMEDIA)
    assert len(call.changes()) == 1
    assert not call.a.asking and not call.b.asking


def test_the_operator_asks_the_cs_leg_first_and_changes_it_back():
    call = Joined(refuses=(MULTIMEDIA,), decides_after=1)
    call.order(MULTIMEDIA)
    call.world.run(0.5)
    assert (call.a.mode, call.b.mode) == (MULTIMEDIA, SPEECH)
    with pytest.raises(Refused, match="middle of a change"):
        call.order(SPEECH)
    assert call.settled() == (SPEECH, SPEECH)
    assert call.changes() == [("multimedia", "operator", False)]


def test_the_operator_cannot_order_what_was_not_agreed():
    call = Joined(modes=(SPEECH,))
    with pytest.raises(Refused, match="multimedia was not agreed on the a leg"):
        call.order(MULTIMEDIA)


def answered_in_speech(**options):
    call = Joined(modes=MULTIMEDIA_FIRST, answers_after=2, **options)
    call.b.mode, call.b.modes = SPEECH, SPEECH_FIRST
    return call


def test_a_call_answered_in_the_other_mode_falls_back():
    assert answered_in_speech().settled() == (SPEECH, SPEECH)


def test_a_fallback_that_fails_clears_the_call():
    call = answered_in_speech(caller_refuses=(SPEECH,))
    call.settled()
    assert call.b.cause == 58
    assert not call.node.calls


def test_the_time_in_each_mode_is_reported_at_the_end():
    call = Joined(answers_after=1)
    call.world.run(3)
    call.a.switch(MULTIMEDIA)
    call.world.run(7)
    call.b.hang_up()
    call.settled()
    assert call.events("ended")[0]["seconds"] == {"speech": 3.0, "multimedia": 7.0}


def test_the_docs_show_the_table_that_the_machine_runs_on(pytestconfig):
    assert diagram() in (pytestconfig.rootpath / "docs/design.md").read_text()
