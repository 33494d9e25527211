"""The procedures of 23.153 5.8, and the service change of 23.172 4.3.5."""

from dataclasses import replace
from itertools import product
from random import Random

import pytest

from scudif_gateway.bicc.bat import Action, Bat
from scudif_gateway.bicc.modification import Step
from scudif_gateway.events import Change, Mode, Origin, Service
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST, Habits
from scudif_lab.world import World
from scudif_media import control
from scudif_media.bearers import Amr, Multimedia
from tests.gateway.bicc.network import HERE, MSC_A, MSC_B, Network, restart
from tests.gateway.bicc.scripted import ALAW, AMR2, MUME, MUME2, ULAW, Script, actions

SPEECH, MULTIMEDIA = Mode.SPEECH, Mode.MULTIMEDIA
MODIFY, SUCCESS, FAILURE = (
    Action.MODIFY_CODEC,
    Action.SUCCESSFUL_MODIFICATION,
    Action.MODIFICATION_FAILURE,
)
NEGOTIATE = Action.MID_CALL_NEGOTIATION

TO_VIDEO = Change(mode=MULTIMEDIA)
TO_ALAW = Change(mode=SPEECH, codec=ALAW)
FEWER_MODES = Change(mode=SPEECH, codec=Amr((0, 2)))
SHORTER_LIST = Change(mode=SPEECH, available=Service(modes=(SPEECH,), codecs=(Amr(), ALAW)))
NEW_LIST = Change(
    mode=SPEECH, negotiate=True, available=Service(modes=SPEECH_FIRST, codecs=(ULAW,))
)
CHANGES = [TO_VIDEO, TO_ALAW, SHORTER_LIST, NEW_LIST]


def ask(network, change, who="caller", seconds=1):
    assert getattr(network, who).switch(change)
    network.world.run(seconds)


def choices(network):
    """Of every BICC leg in the world."""
    legs = [leg for node in network.world.sites for c in node.calls.values() for leg in c.legs]
    return [leg.choice for leg in legs if hasattr(leg, "choice")]


def assert_settled(network, choice=None):
    """Both ends agree, and their media gateways are on that codec in both directions."""
    first, second = network.legs
    assert first.choice == second.choice == (choice or first.choice)
    for node, leg in (network.a, first), (network.b, second):
        assert leg.procedure is None and not leg.timers
        codec = Multimedia() if leg.mode is MULTIMEDIA else leg.codec
        for order in network.orders(node)[-1:]:
            assert order[:3] == ("modify", codec, "sendrecv")


@pytest.mark.parametrize("who", ["caller", "callee"])
def test_a_service_change_is_a_codec_modification(who):
    network = Network().call()
    ask(network, TO_VIDEO, who)
    assert network.caller.mode is network.callee.mode is MULTIMEDIA
    ask(network, SPEECH, who)
    said = [(seen.bat.action, seen.bat.codec, seen.bat.codecs) for seen in network.seen()]
    assert said[::2] == [(MODIFY, MUME, None), (MODIFY, AMR2, None)]
    assert said[1::2] == [(SUCCESS, None, None)] * 2
    assert_settled(network)


def test_streams_are_inactive_during_a_service_change_and_its_receiver_initialises():
    network = Network(decides_after=5).call()
    ask(network, TO_VIDEO)
    meanwhile = [("modify", Amr(), "inactive", False), ("reserve", Multimedia(), "inactive", False)]
    assert network.orders(network.a) == network.orders(network.b) == meanwhile
    network.world.run(5)
    assert network.orders(network.a)[2:] == [("modify", Multimedia(), "sendrecv", False)]
    assert network.orders(network.b)[2:] == [("modify", Multimedia(), "sendrecv", True)]


def test_speech_flows_on_during_a_change_of_speech_codec_and_its_proposer_initialises():
    network = Network(decides_after=0.5).call()
    ask(network, TO_ALAW)
    reserve = ("reserve", ALAW, "sendrecv", False)
    assert network.orders(network.a) == [reserve, ("modify", ALAW, "sendrecv", True)]
    assert network.orders(network.b) == [reserve, ("modify", ALAW, "sendrecv", False)]


def test_a_change_from_multimedia_goes_to_the_preferred_speech_codec():
    network = Network(codecs=(ULAW, Amr())).call(MULTIMEDIA_FIRST)
    ask(network, SPEECH)
    assert network.seen()[0].bat.codec == ULAW


def test_a_networks_upgrade_selects_the_second_dummy_codec_from_end_to_end():
    network = Network(transit={}, decides_after=5).call()
    ask(network, replace(TO_VIDEO, origin=Origin.NETWORK))
    assert [seen.bat.codec for seen in network.seen()] == [MUME2, MUME2]
    assert network.callee.asked.origin is Origin.NETWORK
    assert network.orders(network.b)[-1][1] == Multimedia()


def test_without_that_codec_a_network_cannot_upgrade_but_a_user_can():
    network = Network(transit={"codecs": ["amr2", "3g-324.m"]}).call()
    ask(network, replace(TO_VIDEO, origin=Origin.NETWORK))
    assert network.caller.refusals == [58] and not network.seen()
    ask(network, TO_VIDEO)
    assert network.callee.mode is MULTIMEDIA


@pytest.mark.parametrize("change", [TO_VIDEO, TO_ALAW, FEWER_MODES, SHORTER_LIST])
def test_a_transit_node_passes_a_modification_on(change):
    network = Network(transit={}).call()
    before = network.legs[0].choice
    ask(network, change)
    said = [(seen.sender, seen.bat.action) for seen in network.seen()]
    assert said == [(MSC_A, MODIFY), (HERE, MODIFY), (MSC_B, SUCCESS), (HERE, SUCCESS)]
    assert network.seen()[0].bat == network.seen()[1].bat
    assert len(set(choices(network))) == 1 and choices(network)[0] != before
    assert_settled(network)


def test_the_active_set_changes_within_the_supported_set():
    network = Network().call()
    ask(network, FEWER_MODES)
    assert network.seen()[0].bat.codec == replace(AMR2, active=(0, 2))
    assert network.callee.codec == Amr((0, 2))


def test_the_supported_set_can_shrink_with_no_media_step():
    network = Network(transit={}).call()
    ask(network, FEWER_MODES)
    network.world.sites[network.gateway].commands.clear()
    smaller = replace(AMR2, active=(0, 2), supported=(0, 2, 4))
    service = Service(modes=SPEECH_FIRST, codecs=(Amr((0, 2)),), amr_types=(smaller,))
    ask(network, replace(FEWER_MODES, available=service))
    assert {choice.selected for choice in choices(network)} == {smaller}
    assert not network.orders(network.gateway)


def test_the_available_list_can_shrink_with_no_media_step():
    network = Network().call()
    ask(network, SHORTER_LIST)
    proposal = network.seen()[0].bat
    assert proposal.codec == AMR2
    assert ULAW not in proposal.codecs and MUME not in proposal.codecs
    assert network.legs[1].modes == (SPEECH,)
    assert not network.orders(network.a) and not network.orders(network.b)


def test_puncturing_spares_the_selected_codec():
    network = Network().call()
    ask(network, Change(mode=SPEECH, available=Service(modes=(SPEECH,), codecs=(ALAW,))))
    assert network.legs[1].choice.available == (AMR2, ALAW)


def test_a_negotiation_adds_codecs_and_is_punctured_on_its_way():
    network = Network(transit={"codecs": ["amr2", "alaw", "3g-324.m"]}).call((SPEECH,))
    ask(network, NEW_LIST)
    said = [(seen.sender, seen.bat.action, seen.bat.codec) for seen in network.seen()]
    assert said[:3] == [
        (MSC_A, NEGOTIATE, ULAW),
        (HERE, NEGOTIATE, AMR2),
        (MSC_B, Action.MODIFY_TO_SELECTED, AMR2),
    ]
    assert {choice.available for choice in choices(network)} == {(AMR2, ALAW, MUME)}
    assert_settled(network)


def test_a_negotiation_that_selects_another_codec_changes_the_bearer():
    network = Network().call()
    ask(network, NEW_LIST)
    assert network.actions() == [NEGOTIATE, Action.MODIFY_TO_SELECTED, SUCCESS]
    assert network.caller.codec == network.callee.codec == ULAW
    assert network.orders(network.b)[-1] == ("modify", ULAW, "sendrecv", True)
    assert_settled(network)


@pytest.mark.parametrize(("origin", "selected"), [(Origin.USER, MUME), (Origin.NETWORK, MUME2)])
def test_a_negotiation_can_change_the_service(origin, selected):
    network = Network(transit={}).call()
    ask(network, replace(NEW_LIST, mode=MULTIMEDIA, origin=origin))
    assert {choice.selected for choice in choices(network)} == {selected}
    assert_settled(network)


def test_a_codec_from_beyond_the_available_list_is_negotiated():
    network = Network().call()
    ask(network, SHORTER_LIST)
    ask(network, Change(mode=SPEECH, codec=ULAW))
    assert network.actions(MSC_A) == [MODIFY, NEGOTIATE, SUCCESS]
    assert network.callee.codec == ULAW


@pytest.mark.parametrize(
    ("change", "reply"),
    [(TO_VIDEO, FAILURE), (TO_ALAW, FAILURE), (NEW_LIST, Action.NEGOTIATION_FAILURE)],
)
@pytest.mark.parametrize("transit", [None, {}])
def test_a_refusal_ends_on_the_old_codec(change, reply, transit):
    network = Network(transit=transit, refuses=(change.mode,), decides_after=0.2).call()
    before = network.legs[0].choice
    ask(network, change)
    assert network.actions()[-1] is reply
    assert network.caller.refusals == [58]
    assert_settled(network, before)


@pytest.mark.parametrize("change", [TO_VIDEO, TO_ALAW, NEW_LIST])
def test_a_receiver_that_waits_too_long_refuses_and_its_user_is_changed_back(change):
    network = Network(decides_after=28).call()
    before = network.legs[0].choice
    ask(network, change, seconds=23)
    assert network.caller.refusals == [58]
    network.world.run(60)
    assert (network.callee.mode, network.callee.codec) == (SPEECH, Amr())
    assert_settled(network, before)


@pytest.mark.parametrize(("change", "sender"), list(product(CHANGES, [MSC_A, HERE])))
def test_a_time_out_ends_on_the_old_codec(change, sender):
    """The request is lost, or its answer, by which time the peer has changed."""
    network = Network().call()
    before = network.legs[0].choice
    lost = []
    network.lose(lambda seen: seen.sender == sender and not lost and not lost.append(seen))
    ask(network, change, seconds=60)
    assert lost and network.caller.refusals == [58]
    assert [leg.choice.selected for leg in network.legs] == [before.selected] * 2
    if change is not SHORTER_LIST:  # a peer cannot take back a list that it has cut down
        assert_settled(network, before)


def test_a_silent_peer_leaves_the_call_on_the_old_codec():
    script = Script().call_in()
    script.user.switch(MULTIMEDIA)
    assert [seen.bat.codec for seen in script.wait(120)] == [MUME, AMR2]
    assert script.user.active and script.user.refusals == [58] and script.leg.procedure is None


def test_a_peer_that_has_changed_and_will_not_go_back_is_released():
    script = Script().call_in()
    script.user.switch(MULTIMEDIA)
    script.wait(26)
    script.say(Bat(action=FAILURE))
    script.wait(10)
    assert script.user.cause == 58


def test_a_request_waits_while_the_peer_is_told_to_go_back():
    script = Script().call_in()
    script.user.switch(MULTIMEDIA)
    script.wait(26)
    script.user.switch(MULTIMEDIA)
    assert not script.wait()
    assert [seen.bat.codec for seen in script.say(Bat(action=SUCCESS))] == [MUME]


@pytest.mark.parametrize(("ours", "theirs"), list(product(CHANGES, CHANGES)))
def test_a_collision_ends_on_the_old_codec(ours, theirs):
    network = Network().call()
    before = network.legs[0].choice
    network.callee.switch(theirs)
    ask(network, ours)
    assert network.caller.refusals == network.callee.refusals == [58]
    assert_settled(network, before)


def test_a_peer_may_take_its_request_back():
    script = Script(Habits(answers_after=0, decides_after=1)).call_in()
    script.say(Bat(action=MODIFY, codec=MUME))
    assert actions(script.say(Bat(action=MODIFY, codec=AMR2))) == [SUCCESS]
    assert script.leg.procedure.step is Step.WITHDRAWN
    assert not script.wait(5)
    assert script.user.mode is script.leg.mode is SPEECH


@pytest.mark.parametrize("codec", [ULAW, replace(AMR2, amr2=False)])
def test_a_codec_that_is_not_available_is_refused(codec):
    assert actions(Script().call_in().say(Bat(action=MODIFY, codec=codec))) == [FAILURE]


def test_a_modification_cannot_add_to_the_list():
    script = Script().call_in(AMR2, ALAW)
    script.say(Bat(action=MODIFY, codec=ALAW, codecs=(ALAW, ULAW, MUME)))
    assert script.leg.choice.available == (ALAW,)


@pytest.mark.parametrize("side", ["a", "b"])
def test_a_bearer_that_fails_ends_on_the_old_codec(side):
    network = Network().call()
    before = network.legs[0].choice
    media = network.world.sites[getattr(network, side)].media
    agree = media.command

    def command(command, now):
        order = getattr(command, "order", None)
        if isinstance(order, control.Modify) and order.bearer.codec == Multimedia():
            failed = control.BearerFailed("no initialisation")
            media.reports.append(control.FromSide(command.context, command.side, failed))
        else:
            agree(command, now)

    media.command = command
    ask(network, TO_VIDEO)
    assert network.caller.refusals == [58] and network.callee.mode is SPEECH
    assert_settled(network, before)


def test_a_modification_before_the_answer_is_granted_and_shows_in_the_answer():
    network = Network(early_media=True, answers_after=2)
    caller = network.a.dial("200")
    network.world.run(1)
    network.b.wire_leg(network.b.last_call).request_change(TO_ALAW, network.world.now)
    network.world.run(0.5)
    assert network.a.wire_leg(caller).codec == ALAW


@pytest.mark.parametrize("change", CHANGES)
def test_a_transit_node_restored_in_mid_procedure_finishes_it(change):
    network = Network(transit={}).call()
    network.caller.switch(change)
    for _ in range(20):
        network.world.run(0.0005)
        restart(network.gateway)
    network.world.run(1)
    assert not network.caller.refusals and len(set(choices(network))) == 1
    assert_settled(network)


@pytest.mark.parametrize("seed", range(12))
def test_random_requests_and_refusals_leave_every_node_in_step(seed):
    rng = Random(seed)
    network = Network(transit={}, world=World(seed, delay=0.02))
    network.world.run(1)
    network.call()
    for _ in range(30):
        user = rng.choice([network.caller, network.callee])
        user.habits.refuses = rng.choice([(), (), (MULTIMEDIA,)])
        user.habits.decides_after = rng.choice([0, 0, 0.1, 3])
        change = rng.choice([TO_VIDEO, TO_ALAW, FEWER_MODES, NEW_LIST, Change(mode=SPEECH)])
        user.switch(change)
        network.world.run(rng.choice([0, 0.01, 0.05, 0.5, 5]))
    network.world.run(120)
    assert network.caller.mode is network.callee.mode
    assert {choice.mode for choice in choices(network)} == {network.caller.mode}
    assert len({choice.selected for choice in choices(network)}) == 1
    network.caller.hang_up()
    network.world.run(1)
    network.assert_idle()
