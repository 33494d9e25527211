"""Loss of a worker, of the signalling process and of a node, at every step of a change."""

import itertools
from types import SimpleNamespace

import pytest

from scudif_gateway import recovery
from scudif_gateway.events import Mode
from scudif_gateway.node import Node
from scudif_gateway.store import records
from scudif_gateway.store.takeover import Orphan
from scudif_lab.player import HANDSET, PHONE, Player
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST
from scudif_lab.world import World
from scudif_media import control
from tests.gateway.pairs import Pair, link

SPEECH, MULTIMEDIA = Mode.SPEECH, Mode.MULTIMEDIA
CS_KINDS = ("iu", "bicc", "clearmode")


def lose_worker(pair):
    world, call = pair.world, pair.call
    world.sites[pair.gateway].media.command(control.Subtract(call.id), world.now)
    pair.gateway.on_media(control.Failed(call.id, "killed", lost=True), world.now)


def lose_node(pair, *, moved, outage=1.0):
    """Another node goes on from the record: on the same addresses, or on its own."""
    world, old, call = pair.world, pair.gateway, pair.call
    record = records.record(old, "old", call.id) | {"media": old.snapshots[call.id]}
    world.remove(old)
    world.run(outage)
    stacks = {}
    for name, kind, port in zip("ab", pair.kinds, (3000, 4000), strict=True):
        stacks[name] = link(kind, port, world.rng, listen=port + 10 * moved)[0]
    pair.gateway = new = Node(stacks, old.routes, world.rng)
    new.resume(records.open_record(new, record), world.now, moved=moved)
    world.add(new)


class Talk:
    def __init__(self, cs, modes):
        self.players = {"a": Player("A", HANDSET), "b": Player("B", PHONE)}
        self.pair = Pair(cs, "sip", World(parties=self.players.get)).connect(modes)
        self.world = self.pair.world

    def assert_flowing(self, mode, after):
        self.world.run(after)
        start = self.world.now
        self.world.run(0.6)
        assert self.pair.call, self.pair.story()
        assert self.pair.modes == self.pair.peer_modes == [mode, mode], self.pair.story()
        for one, other in itertools.permutations(self.players.values()):
            assert one.heard(other.identity, start).share > 0.9, one.name
            assert (one.seen(other.identity, start).different > 2) == (mode is MULTIMEDIA), one.name


FAILURES = {
    "worker": lose_worker,
    "restart": lambda pair: lose_node(pair, moved=False),
    "move": lambda pair: lose_node(pair, moved=True),
}
CASES = [*itertools.product(CS_KINDS, ["worker", "restart"]), ("clearmode", "move")]


@pytest.mark.parametrize(("cs", "failure"), CASES)
def test_a_multimedia_call_goes_on_in_its_h245_session_and_can_still_change(cs, failure):
    talk = Talk(cs, MULTIMEDIA_FIRST)
    caller = talk.pair.stations[0]
    said_before = len(talk.world.ladder(caller))
    FAILURES[failure](talk.pair)
    talk.assert_flowing(MULTIMEDIA, after=1.4)
    news = " ".join(talk.world.ladder(caller)[said_before:])
    assert "TerminalCapabilitySet" not in news
    talk.pair.users[0].switch(SPEECH)
    talk.assert_flowing(SPEECH, after=0.5)


@pytest.mark.parametrize("asker", [0, 1])
@pytest.mark.parametrize(("cs", "failure"), CASES)
def test_a_change_that_awaits_its_answer_ends_on_both_legs(cs, failure, asker):
    talk = Talk(cs, SPEECH_FIRST)
    talk.pair.users[1 - asker].habits.decides_after = 1.5
    talk.pair.users[asker].switch(MULTIMEDIA)
    talk.world.run(0.1)
    FAILURES[failure](talk.pair)
    talk.world.run_until(lambda: not talk.pair.users[asker].asking)
    talk.world.run(2)
    talk.assert_flowing(talk.pair.users[asker].mode, after=2)


@pytest.mark.parametrize("cs", CS_KINDS)
@pytest.mark.parametrize("milliseconds", [1.5, 3.5, 5.5])
def test_a_worker_may_be_lost_between_any_two_steps_of_a_change(cs, milliseconds):
    talk = Talk(cs, MULTIMEDIA_FIRST)
    talk.pair.users[0].switch(SPEECH)
    talk.world.run(milliseconds / 1000)
    lose_worker(talk.pair)
    talk.assert_flowing(SPEECH, after=1.2)


@pytest.mark.parametrize("cs", ["iu", "bicc"])
def test_a_leg_that_cannot_move_is_cleared_with_a_cause(cs):
    talk = Talk(cs, SPEECH_FIRST)
    lose_node(talk.pair, moved=True)
    talk.world.run(1)
    assert talk.pair.users[1].cause == 41


@pytest.mark.parametrize("cs", ["iu", "bicc"])
def test_a_call_that_is_found_late_is_cleared_and_spares_its_circuit_s_new_call(cs, monkeypatch):
    pair = Pair("sip", cs).connect()
    world, old, lost, phone = pair.world, pair.gateway, pair.call, pair.users[0]
    orphan = Orphan(lost.id, records.record(old, "gw", lost.id), recent=True)
    world.remove(old)
    stacks = {"a": link("sip", 3000, world.rng)[0], "b": link(cs, 4000, world.rng)[0]}
    if cs == "bicc":
        stacks["b"].settings = stacks["b"].settings.model_copy(update={"reset_at_start": True})
    pair.gateway = world.add(Node(stacks, old.routes, world.rng))
    world.run(10)
    new = pair.connect().call
    assert cs == "iu" or new.legs[1].circuit == lost.legs[1].circuit

    monkeypatch.setattr(recovery, "clock", SimpleNamespace(now=lambda: world.now))
    writer = SimpleNamespace(inherit=lambda call_id, record: None)
    recovery.adopt([orphan], pair.gateway, writer, moved=False, late=True)
    world.run_until(lambda: lost.id not in pair.gateway.calls, within=400)
    assert phone.cause == 41
    pair.users[0].switch(MULTIMEDIA)
    world.run(2)
    assert pair.modes == pair.peer_modes == [MULTIMEDIA, MULTIMEDIA]
