"""Calls from IAM to RLC, and the codec lists of 23.172 4.3.2 and 4.3.3.2."""

import pytest

from scudif_gateway.bicc import ipbcp, messages
from scudif_gateway.bicc.bat import Action, Bat
from scudif_gateway.bicc.codecs import Dummy
from scudif_gateway.bicc.messages import Kind, Message, Name
from scudif_gateway.events import AmrType, Mode, Service
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST, Habits
from scudif_media.bearers import Amr, Multimedia
from scudif_media.control import PlayRingback, Ports
from tests.gateway.bicc.network import HERE, MSC_A, MSC_B, Network
from tests.gateway.bicc.scripted import (
    ALAW,
    AMR,
    AMR2,
    MUME,
    MUME2,
    REMOTE,
    ULAW,
    Script,
    actions,
    iam,
    kinds,
    offering,
    released_with,
    transport,
    tunnel,
)

SPEECH, MULTIMEDIA = Mode.SPEECH, Mode.MULTIMEDIA
ALL_SPEECH = (AMR2, AMR, ALAW, ULAW)
ACM = Message(Kind.ACM, messages.backward_indicators(alerting=True))


@pytest.mark.parametrize("transit", [None, {}])
@pytest.mark.parametrize("who", ["caller", "callee"])
def test_a_call_is_answered_and_cleared_from_either_end(transit, who):
    network = Network(transit=transit).call()
    assert (network.callee.offer.called, network.callee.offer.calling) == ("200", "+100")
    getattr(network, who).hang_up(17)
    network.world.run(1)
    assert network.caller.cause == network.callee.cause == 17
    network.assert_idle()


@pytest.mark.parametrize("after", [0.0005, 0.0015, 0.05, 0.1015, 0.1025, 0.1035])
def test_a_call_can_be_cleared_at_any_point_of_its_set_up(after):
    network = Network(transit={})
    caller = network.a.dial("200")
    network.world.run(after)
    caller.hang_up()
    network.world.run(1)
    network.assert_idle()


def test_releases_that_cross_both_complete():
    network = Network().call()
    network.caller.hang_up()
    network.callee.hang_up()
    network.world.run(1)
    assert sorted(kinds(network.seen())) == ["REL", "REL", "RLC", "RLC"]
    network.assert_idle()


@pytest.mark.parametrize(
    ("service", "listed"),
    [
        (Service(modes=SPEECH_FIRST), (*ALL_SPEECH, MUME, MUME2)),
        (Service(modes=MULTIMEDIA_FIRST), (MUME, MUME2, *ALL_SPEECH)),
        (Service(modes=SPEECH_FIRST, network_upgrade=False), (*ALL_SPEECH, MUME)),
        (Service(modes=MULTIMEDIA_FIRST, network_upgrade=False), (MUME, *ALL_SPEECH)),
        (Service(modes=(SPEECH,), codecs=(ULAW,)), (ULAW, AMR2, AMR, ALAW)),
        (Service(modes=(MULTIMEDIA,)), (MUME,)),
        (Service(modes=(MULTIMEDIA,), multimedia=Multimedia(32000)), (Dummy(rate=32000),)),
    ],
)
def test_the_dummy_codecs_stand_first_or_last(service, listed):
    sent = Script().dial(service)
    assert sent.bat.codecs == listed
    assert sent.message.fixed[4] == messages.TMR_SPEECH


def test_a_full_list_drops_the_least_preferred_optional_codecs():
    assert Script(max_codecs=4).dial().bat.codecs == (AMR2, ALAW, MUME, MUME2)


@pytest.mark.parametrize(
    ("offered", "modes"),
    [
        ((MUME, MUME2, AMR2), MULTIMEDIA_FIRST),
        ((AMR2, MUME, ALAW), SPEECH_FIRST),
        ((AMR2, MUME2), (SPEECH,)),
        ((MUME,), (MULTIMEDIA,)),
    ],
)
def test_multimedia_is_preferred_only_where_its_codec_is_first(offered, modes):
    script = Script()
    script.say(offering(*offered))
    assert script.user.offer.service.modes == modes


@pytest.mark.parametrize(
    ("offered", "accepts", "available"),
    [
        ((MUME, MUME2, AMR2, ALAW), (SPEECH,), (AMR2, ALAW)),
        ((AMR2, ALAW, MUME, MUME2), (MULTIMEDIA,), (MUME,)),
        ((AMR2, ALAW, MUME, MUME2), SPEECH_FIRST, (AMR2, ALAW, MUME, MUME2)),
        ((MUME, MUME2, AMR2, ALAW), SPEECH_FIRST, (MUME, MUME2, AMR2, ALAW)),
        ((AMR2, MUME, ALAW), SPEECH_FIRST, (AMR2, ALAW, MUME)),
    ],
)
def test_the_selected_codec_and_the_available_list_follow_the_callee(offered, accepts, available):
    selection = Script(Habits(modes=accepts, answers_after=0)).say(offering(*offered))[-1].bat
    assert selection.action is Action.FORWARD_SELECTED
    assert (selection.codec, selection.codecs) == (available[0], available)


def test_the_selected_active_set_is_the_callees_where_the_offer_allows():
    habits = Habits(codecs=(Amr((0, 2)), ALAW), answers_after=0)
    assert Script(habits).say(offering(AMR2, ALAW))[-1].bat.codec.active == (0, 2)
    fixed = AmrType(active=(0, 7), supported=(0, 2, 7), optimisable=False)
    assert Script(habits).say(offering(fixed, ALAW))[-1].bat.codec == ALAW


def test_a_transit_node_punctures_the_lists_and_adds_nothing():
    network = Network(
        transit={"codecs": ["amr2", "alaw", "ulaw", "3g-324.m"]},
        a={"codecs": ["amr2", "amr", "alaw", "3g-324.m", "3g-324.m2"]},
        b={"codecs": ["alaw", "3g-324.m", "3g-324.m2"]},
    ).call()
    lists = [(seen.sender, seen.bat.codecs) for seen in network.set_up if seen.bat.codecs]
    assert lists == [
        (MSC_A, (AMR2, AMR, ALAW, MUME, MUME2)),
        (HERE, (AMR2, ALAW, MUME)),
        (MSC_B, (ALAW, MUME)),
        (HERE, (ALAW, MUME)),
    ]


def test_the_call_falls_back_to_speech_when_a_transit_node_removes_the_dummy_codec():
    network = Network(transit={"codecs": ["amr2", "alaw"]}).call(MULTIMEDIA_FIRST)
    assert network.caller.modes == network.callee.modes == (SPEECH,)
    network.caller.switch(MULTIMEDIA)
    network.world.run(1)
    assert network.caller.refusals == [58]
    assert not network.seen()


def test_a_multimedia_only_call_fails_at_such_a_node():
    network = Network(transit={"codecs": ["amr2", "alaw"]})
    caller = network.a.dial("200", (MULTIMEDIA,))
    network.world.run(1)
    assert caller.cause == 65
    network.assert_idle()


def test_early_media_selects_early_and_the_difference_is_settled_after_the_answer():
    network = Network(early_media=True, codecs=(ALAW,)).call()
    said = [seen for seen in network.set_up if seen.sender == HERE]
    assert kinds(said) == ["APM", "APM", "ACM", "ANM", "APM"]
    assert [said[0].bat.codec, said[-1].bat.codec] == [AMR2, ALAW]
    assert network.caller.early_media
    assert [leg.codec for leg in network.legs] == [ALAW, ALAW]


def test_the_caller_is_not_heard_before_the_answer():
    network = Network(early_media=True, answers_after=5)
    network.a.dial("200")
    network.world.run(1)
    assert [order[2] for order in network.orders(network.b)] == ["sendonly"]
    network.world.run(5)
    assert network.orders(network.b)[-1][2] == "sendrecv"


def test_a_callee_that_answers_in_the_other_mode_after_early_media_causes_a_modification():
    network = Network(early_media=True, modes=(MULTIMEDIA,)).call()
    assert [leg.mode for leg in network.legs] == [MULTIMEDIA, MULTIMEDIA]
    assert network.legs[0].choice.available == (MUME,)


def test_a_transit_node_passes_the_selection_back_before_it_rings():
    network = Network(transit={}, early_media=True, answers_after=None, b={"codecs": ["ulaw"]})
    caller = network.a.dial("200")
    network.world.run(1)
    back = [seen for seen in network.seen(HERE) if seen.receiver == MSC_A]
    assert kinds(back) == ["APM", "APM", "ACM"]
    assert back[0].bat.codec == ULAW
    assert caller.ringing and caller.early_media


def test_ringing_tone_is_played_where_the_bearer_is_up_and_the_callee_gives_none():
    script = Script(Habits(answers_after=1))
    script.say(offering())
    script.say(Bat(tunnelled=tunnel("Request")))
    script.wait(2)
    commands = script.world.sites[script.station].commands
    orders = [getattr(command, "order", None) for command in commands]
    assert [order.on for order in orders if isinstance(order, PlayRingback)] == [True, False]


@pytest.mark.parametrize(
    ("medium", "information", "codec"),
    [(0, "", ALAW), (3, "9090a2", ULAW), (2, "8890a6", MUME)],
)
def test_an_iam_with_no_codec_list_is_taken_by_its_medium(medium, information, codec):
    script = Script()
    options = [transport(Bat(action=Action.CONNECT_FORWARD, tunnelling=True))]
    options += [(Name.USER_SERVICE_INFORMATION, bytes.fromhex(information))] * bool(information)
    (reply,) = script.say(iam(*options, fixed=messages.IAM_INDICATORS[:4] + bytes([medium])))
    assert (reply.bat.action, reply.bat.codec) == (Action.FORWARD, None)
    script.say(Bat(tunnelled=tunnel("Request")))
    assert script.user.active and script.leg.choice.selected == codec
    refusal = script.say(Bat(action=Action.MODIFY_CODEC, codec=AMR2))
    assert actions(refusal) == [Action.MODIFICATION_FAILURE]


def test_a_peer_that_does_not_negotiate_gets_g711():
    script = Script()
    script.dial(MULTIMEDIA_FIRST)
    script.say(Bat(action=Action.FORWARD_NOTIFY))
    assert actions(script.say(Bat(tunnelled=tunnel("Accepted")))) == [Action.CONNECTED]
    script.say(Message(Kind.CON, messages.backward_indicators(alerting=False)))
    assert (script.user.modes, script.user.codec) == ((SPEECH,), ALAW)


def test_the_bearer_may_be_requested_in_the_iam():
    script = Script()
    said = script.say(offering(AMR2, tunnelled=tunnel("Request", payload_type=110)))
    assert kinds(said) == ["ACM", "APM", "APM", "ANM"]
    accepted = ipbcp.decode(said[2].bat.tunnelled)
    assert (accepted.type, accepted.payload_type) == ("Accepted", 110)
    assert script.leg.remote == REMOTE


def test_the_bearer_may_be_left_to_us():
    script = Script()
    _, selection, request = script.say(offering(AMR2, action=Action.CONNECT_BACKWARD))
    assert selection.bat.action is Action.SELECTED_CODEC
    assert ipbcp.decode(request.bat.tunnelled).type == "Request"
    assert kinds(script.say(Bat(tunnelled=tunnel("Accepted")))) == ["ANM"]


def test_media_bound_to_every_address_is_given_the_one_towards_the_peer():
    script = Script()
    script.station.stack.source_for = {"127.0.0.1": "127.0.0.7"}.get
    script.say(offering(AMR2))
    script.leg.ports = Ports("0.0.0.0", 20000)
    accepted = script.say(Bat(tunnelled=tunnel("Request")))[0].bat.tunnelled
    assert ipbcp.decode(accepted).address == ("127.0.0.7", 20000)


def test_the_originating_end_initialises_the_user_plane():
    network = Network()
    network.a.dial("200")
    network.world.run(1)
    assert network.orders(network.a) == [("modify", Amr(), "sendrecv", True)]
    assert network.orders(network.b) == [("modify", Amr(), "sendrecv", False)]


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        (tunnel("Request", version=2), "Confused"),
        (tunnel("Request").replace(b"VND.3GPP.IUFP/16000", b"PCMA/8000"), "Rejected"),
        (tunnel("Request", ("0.0.0.0", 4000)), "Rejected"),
    ],
)
def test_a_bearer_that_cannot_be_used_is_turned_down(request_, reply):
    script = Script()
    script.say(offering(AMR2))
    assert ipbcp.decode(script.say(Bat(tunnelled=request_))[0].bat.tunnelled).type == reply
    script.wait(11)
    assert script.user.cause == 47


@pytest.mark.parametrize("selected", [ULAW, MUME])
def test_a_selected_codec_that_was_not_offered_ends_the_call(selected):
    script = Script(codecs=["alaw", "3g-324.m"])
    script.dial((SPEECH,))
    assert released_with(script.say(Bat(action=Action.FORWARD_SELECTED, codec=selected))) == 65


@pytest.mark.parametrize(
    ("said", "seconds", "cause"),
    [
        ([], 30, 102),
        ([ACM], 180, 19),
        ([Bat(action=Action.FORWARD_SELECTED, codec=AMR2)], 10, 47),
        ([Message(Kind.ANM)], 10, 47),
    ],
)
def test_every_wait_of_an_outgoing_call_ends(said, seconds, cause):
    script = Script()
    script.dial()
    for message in said:
        script.say(message)
    assert not script.wait(seconds - 1)
    assert released_with(script.wait(1)) == script.user.cause == cause


def test_an_unanswered_release_is_repeated_and_ends_in_a_reset():
    script = Script().call_in()
    script.user.hang_up()
    said = kinds(script.wait(301))
    assert said == ["REL"] * 20 + ["RSC"]
    assert not script.station.calls


def test_a_slow_callee_is_covered_by_an_early_acm():
    network = Network(transit={})
    network.lose(lambda seen: seen.sender == MSC_B)
    caller = network.a.dial("200")
    network.world.run(5)
    assert kinds(seen for seen in network.seen() if seen.receiver == MSC_A) == ["ACM"]
    assert not caller.ringing


@pytest.mark.parametrize("number", ["1", "+4930123456", "*21#", "9" * 32])
def test_numbers_survive(number):
    assert messages.decode_number(messages.encode_number(number)) == number


def test_a_call_with_no_link_fails_and_one_with_a_bad_number_sends_nothing():
    script = Script()
    bad = script.station.dial("9" * 33)
    assert not script.wait() and bad.cause == 28
    script.peer.link_down = lambda link, now: []
    script.world.cut(script.node)
    script.wait()
    stranded = script.station.dial("100")
    script.wait(3)
    assert stranded.cause == 38
