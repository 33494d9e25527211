"""BICC joined to SIP, to Iu and to itself, with the real media path."""

import pytest

from scudif_gateway.bicc.bat import Action
from scudif_gateway.events import Change, Mode, Origin
from scudif_gateway.iu.settings import IuSettings
from scudif_gateway.iu.stack import IuStack
from scudif_gateway.node import Node
from scudif_gateway.routing import Route
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_lab.handset.settings import HandsetSettings
from scudif_lab.handset.stack import HandsetStack
from scudif_lab.player import HANDSET, PHONE, Player
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST, Station
from scudif_lab.world import World
from scudif_media.bearers import G711, Amr
from tests.gateway.bicc.network import HERE, MSC_A, MSC_B, msc, read, stack

SPEECH, MULTIMEDIA = Mode.SPEECH, Mode.MULTIMEDIA
KINDS = ["sip", "iu", "bicc"]


class Joined:
    """An MSC, the gateway, and a party of another kind."""

    def __init__(self, kind, *, media=False):
        self.players = {}
        if media:
            self.players = {"a": Player("a", HANDSET), "b": Player("b", PHONE, bit_rate=36000)}
        self.world = world = World(parties=self.players.get if media else None)
        stacks = {"bicc": stack(world, destinations={"2": MSC_B} if kind == "bicc" else {})}
        routes = [Route(to="bicc"), Route.model_validate({"from": "bicc", "to": kind})]
        if kind == "sip":
            ours, theirs = "127.0.0.1:5060", "127.0.0.1:5070"
            stacks["sip"] = SipStack(SipSettings(listen=ours, peer=theirs), world.rng)
            wire = SipStack(SipSettings(listen=theirs, peer=ours), world.rng)
        elif kind == "iu":
            stacks["iu"] = IuStack(IuSettings(), world.rng)
            wire = HandsetStack(HandsetSettings(), world.rng)
        self.gateway = world.add(Node(stacks, routes, world.rng))
        if kind == "bicc":
            self.b = msc(world, "b", MSC_B, registration=True)
        else:
            self.b = world.add(Station("b", wire, world.rng))
        self.a = msc(world, "a", MSC_A, registration=True)
        world.run(0.1)

    def call(self, service=SPEECH_FIRST, *, from_msc=True):
        (self.a if from_msc else self.b).dial("200" if from_msc else "100", service)
        self.world.run(0.5)
        self.core, self.other = self.a.last_call, self.b.last_call
        assert self.core.active and self.other.active
        self.mark = len(self.world.flights)
        return self

    def ask(self, user, change):
        assert user.switch(change)
        self.world.run(0.5)

    def sent(self, sender):
        """The BAT data since the call was set up."""
        found = filter(None, map(read, self.world.flights[self.mark :]))
        return [seen.bat for seen in found if seen.sender == sender]

    @property
    def leg(self):
        """The gateway's leg towards the other party."""
        (call,) = self.gateway.calls.values()
        return next(leg for leg in call.legs if leg.stack is not self.gateway.stacks["bicc"])

    def assert_media(self, mode):
        self.world.run(0.6 if mode is MULTIMEDIA else 0)
        start = self.world.now
        self.world.run(0.6)
        for name, sender in ("a", PHONE), ("b", HANDSET):
            assert self.players[name].heard(sender, start, self.world.now).share > 0.8
            assert bool(self.players[name].seen(sender, start).matching) is (mode is MULTIMEDIA)


@pytest.mark.parametrize("kind", KINDS)
def test_sound_and_pictures_follow_three_changes(kind):
    joined = Joined(kind, media=True).call()
    joined.assert_media(SPEECH)
    for user, mode in (joined.core, MULTIMEDIA), (joined.core, SPEECH), (joined.other, MULTIMEDIA):
        joined.ask(user, mode)
        assert joined.core.mode is joined.other.mode is mode
        joined.assert_media(mode)
    joined.core.hang_up()
    joined.world.run(1)
    assert not joined.gateway.calls and not joined.world.media_ports


@pytest.mark.parametrize("kind", KINDS)
def test_sound_goes_on_through_changes_of_speech_codec(kind):
    joined = Joined(kind, media=True).call()
    for codec in G711("alaw"), G711("ulaw"), Amr((0, 2)):
        start = joined.world.now
        joined.ask(joined.core, Change(mode=SPEECH, codec=codec))
        assert joined.core.codec == codec
        joined.assert_media(SPEECH)
        for name, sender in ("a", PHONE), ("b", HANDSET):
            assert joined.players[name].heard(sender, start, joined.world.now).longest_gap < 0.3


@pytest.mark.parametrize("change", [Change(mode=MULTIMEDIA), Change(mode=SPEECH, codec=G711())])
def test_sound_returns_after_a_refusal(change):
    joined = Joined("bicc", media=True).call()
    joined.other.habits.refuses, joined.other.habits.decides_after = (change.mode,), 0.2
    joined.ask(joined.core, change)
    assert joined.core.refusals == [58]
    joined.assert_media(SPEECH)


@pytest.mark.parametrize("from_msc", [True, False])
def test_h223_passes_between_iu_and_bicc_untouched(from_msc):
    joined = Joined("iu", media=True).call(MULTIMEDIA_FIRST, from_msc=from_msc)
    joined.assert_media(MULTIMEDIA)
    (call,) = joined.gateway.calls.values()
    ports = {name: leg.ports.audio for name, leg in zip(call.stacks, call.legs, strict=True)}
    media = [flight for flight in joined.world.flights if flight.protocol == "media"]
    from_iu = b"".join(f.data[12:] for f in media if f.destination[1] == ports["iu"])
    to_nb = b"".join(f.data[16:] for f in media if f.source[1] == ports["bicc"])
    assert to_nb[-8000:] in from_iu
    assert not [line for line in joined.world.ladder(joined.gateway) if "Capability" in line]


@pytest.mark.parametrize("kind", ["sip", "iu"])
@pytest.mark.parametrize("from_msc", [True, False])
@pytest.mark.parametrize("service", [SPEECH_FIRST, MULTIMEDIA_FIRST])
def test_a_call_starts_in_the_preferred_mode_and_keeps_the_other(kind, from_msc, service):
    joined = Joined(kind).call(service, from_msc=from_msc)
    assert joined.core.mode is joined.other.mode is service[0]
    joined.ask(joined.core, service[1])
    assert joined.core.mode is joined.other.mode is service[1]


@pytest.mark.parametrize("codec", [G711("alaw"), Amr((0, 2))])
def test_a_change_of_speech_codec_becomes_a_re_invite(codec):
    joined = Joined("sip").call()
    joined.ask(joined.core, Change(mode=SPEECH, codec=codec))
    assert joined.leg.codec == joined.b.wire_leg(joined.other).codec == codec


@pytest.mark.parametrize("codec", [G711("alaw"), Amr((0, 2))])
def test_a_re_invite_becomes_a_change_of_speech_codec(codec):
    joined = Joined("sip").call()
    joined.ask(joined.other, Change(mode=SPEECH, codec=codec))
    assert [data.action for data in joined.sent(HERE)] == [Action.MODIFY_CODEC]
    assert joined.core.codec == joined.leg.codec == codec


@pytest.mark.parametrize("kind", KINDS)
def test_the_other_partys_refusal_is_a_modification_failure(kind):
    joined = Joined(kind).call()
    joined.other.habits.refuses = (MULTIMEDIA,)
    joined.ask(joined.core, MULTIMEDIA)
    assert joined.sent(HERE)[-1].action is Action.MODIFICATION_FAILURE
    assert joined.core.mode is joined.other.mode is SPEECH


def test_a_networks_upgrade_reaches_the_handset_as_one():
    joined = Joined("iu").call()
    joined.other.habits.decides_after = 5
    joined.ask(joined.core, Change(mode=MULTIMEDIA, origin=Origin.NETWORK))
    assert joined.other.asked.origin is Origin.NETWORK


def test_coverage_that_fails_and_returns_selects_speech_and_then_the_second_dummy_codec():
    joined = Joined("iu")
    joined.b.stack.traits.loses_coverage_after = joined.b.stack.traits.regains_coverage_after = 2
    joined.call(MULTIMEDIA_FIRST, from_msc=False).world.run(6)
    down, up = joined.sent(HERE)
    assert down.codec.kind == "amr-type" and up.codec.network
    assert joined.core.mode is joined.other.mode is MULTIMEDIA


@pytest.mark.parametrize("kind", ["sip", "iu"])
def test_hold_and_digits_reach_the_msc(kind):
    joined = Joined(kind, media=True).call()
    joined.other.press("7")
    joined.world.run(0.5)
    joined.other.put_on_hold()
    joined.world.run(0.2)
    assert joined.core.digits == "7" and joined.core.held
