"""Two joined legs of every pair of kinds, under random requests, refusals and hang-ups."""

import asyncio
import contextlib
import itertools
from random import Random

import pytest

from scudif_gateway.call import Phase, Refused
from scudif_gateway.events import Mode
from scudif_gateway.service_change import State
from scudif_gateway.store import keys
from scudif_gateway.store.presence import Presence
from scudif_gateway.store.writer import Writer
from scudif_lab.player import HANDSET, PHONE, Player
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST
from scudif_lab.world import World
from tests.gateway.pairs import KINDS, Pair

SPEECH, MULTIMEDIA = Mode.SPEECH, Mode.MULTIMEDIA
SEEDS = range(12)
SETTLE = 100
"""Longer than any timer of a change."""

every_pair = pytest.mark.parametrize("kinds", list(itertools.product(KINDS, KINDS)), ids="-".join)


def by_the_table(pair, near, wanted, agrees):
    """The legs' modes after a peer's request, as docs/design.md gives them."""
    far, modes = 1 - near, pair.modes
    if agrees or modes[far] is wanted:
        return [wanted, wanted]
    if wanted is SPEECH and pair.kinds[near] == "sip":
        modes[near] = SPEECH
    return modes


def assert_settled(pair):
    call = pair.call
    assert (call.phase, call.machine.state) == (Phase.ACTIVE, State.STEADY), pair.story()
    ladder = pair.world.ladder(pair.gateway)
    for name, kind, ours, theirs in zip("ab", pair.kinds, pair.modes, pair.peer_modes, strict=True):
        # A SIP end whose removal of video went unanswered discards video that is still agreed.
        discards = kind == "sip" and {f"{name} < CANCEL", f"{name} > CANCEL"} & set(ladder)
        assert ours is theirs or discards, pair.story()
    if len(set(pair.modes)) > 1:
        in_speech = pair.modes.index(SPEECH)
        withdrew = pair.kinds[1 - in_speech] == "sip" and f"{'ba'[in_speech]} < CANCEL" in ladder
        assert pair.kinds[in_speech] == "sip" or withdrew, pair.story()


def assert_nothing_is_left(pair):
    for node, site in pair.world.sites.items():
        assert not node.calls and not node._timers and not site.media.contexts, pair.story()
    assert not pair.world.media_ports


@every_pair
def test_one_request_at_a_time_ends_as_the_table_says(kinds):
    for seed in SEEDS[:4]:
        rng = Random(seed)
        pair = Pair(*kinds, World(seed)).connect(rng.choice([SPEECH_FIRST, MULTIMEDIA_FIRST]))
        for _ in range(10):
            near = rng.randrange(2)
            wanted = pair.modes[near].other
            answer = rng.choice(["yes", "yes", "no", "never" if wanted is MULTIMEDIA else "no"])
            if wanted is SPEECH and kinds[1 - near] == "sip":
                answer = "yes"  # SIP has no way to refuse it
            habits = pair.users[1 - near].habits
            habits.refuses = () if answer == "yes" else (wanted,)
            habits.decides_after = 40 if answer == "never" else 0
            expected = by_the_table(pair, near, wanted, answer == "yes")
            assert pair.users[near].switch(wanted)
            pair.world.run(SETTLE)
            assert pair.call and pair.modes == expected, f"seed {seed}\n{pair.story()}"
            assert_settled(pair)
            habits.refuses, habits.decides_after = (), 0


def do_something(pair, rng):
    side = rng.randrange(2)
    user, mode, now = pair.users[side], rng.choice(list(Mode)), pair.world.now
    if user is None or user.finished:
        return
    station = pair.stations[side]
    handset = station.wire_leg(user) if pair.kinds[side] == "iu" and user.active else None
    match rng.choice(
        ["ask"] * 6 + ["operator", "habits", "hold", "digit", "reload", "radio"] * 2 + ["end"]
    ):
        case "ask":
            user.switch(user.mode.other)
        case "operator" if pair.call:
            with contextlib.suppress(Refused):
                pair.gateway.switch(pair.call.id, mode, now)
        case "habits":
            user.habits.refuses = rng.choice([(), (), (mode,)])
            user.habits.decides_after = rng.choice([0, 0, 0.01, 1, 21, 40])
        case "hold" if user.active:
            user.put_on_hold(rng.random() < 0.5)
        case "digit" if user.active:
            user.press("5")
        case "reload":
            pair.reload()
        case "radio" if handset:
            station.stack.traits.rab_fails = rng.choice([(), (), (mode,)])
            rng.choice([handset.lose_coverage, handset.regain_coverage])(now)
        case "end" if rng.random() < 0.3:
            user.hang_up()


def through_chaos(kinds, seed):
    rng = Random(seed)
    world = World(seed, delay=rng.choice([0.001, 0.05]))
    pair = Pair(*kinds, world).dial(rng.choice([SPEECH_FIRST, MULTIMEDIA_FIRST]))
    loss = rng.choice([0, 0.1])
    world.tamper = lambda flight: flight.framing != "udp" or rng.random() >= loss
    for _ in range(30):
        world.run(rng.choice([0, 0.001, 0.002, 0.05, 0.3, 3]))
        do_something(pair, rng)
    world.tamper = lambda flight: True
    world.run(3 * SETTLE)
    return pair


@every_pair
def test_requests_at_any_moment_end_settled_or_released(kinds):
    survivors = 0
    for seed in SEEDS:
        print(f"seed {seed}")
        pair = through_chaos(kinds, seed)
        if pair.call:
            survivors += 1
            assert_settled(pair)
            pair.users[seed % 2].hang_up()
            pair.world.run(SETTLE)
        assert_nothing_is_left(pair)
    assert survivors


@every_pair
def test_a_call_leaves_no_key_in_redis(kinds, redis_url):
    async def keys_after_writing(redis, writer):
        while changed := pair.world.sites[pair.gateway].changed:
            writer.on_change(changed.pop())
        await writer.sign_off()
        return set(await redis.keys())

    async def call():
        async with keys.connect(redis_url) as redis:
            writer = Writer(redis, pair.gateway, Presence(redis, "node", dict))
            assert keys.call(pair.call.id) in await keys_after_writing(redis, writer)
            pair.users[1].hang_up()
            pair.world.run(SETTLE)
            assert await keys_after_writing(redis, writer) == set()

    pair = Pair(*kinds).connect()
    asyncio.run(call())


@every_pair
def test_sound_and_pictures_cross_in_every_mode(kinds):
    players = {"a": Player("A", HANDSET), "b": Player("B", PHONE)}
    pair = Pair(*kinds, World(parties=players.get)).connect()
    for side, mode in (0, MULTIMEDIA), (1, SPEECH):
        pair.users[side].switch(mode)
        pair.world.run(1)
        start = pair.world.now
        pair.reload()
        pair.world.run(1)
        for one, other in itertools.permutations(players.values()):
            assert one.heard(other.identity, start).share > 0.9, (mode, one.name)
            assert (one.seen(other.identity, start).different > 4) == (mode is MULTIMEDIA)
    pair.users[0].hang_up()
    pair.world.run(1)
    assert_nothing_is_left(pair)
