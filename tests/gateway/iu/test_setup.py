"""Calls in both directions, and the negotiation of their capabilities."""

import pytest

from scudif_gateway.cc import capability
from scudif_gateway.cc.messages import Ie, decode
from scudif_gateway.events import Service
from scudif_gateway.iu import ranap
from scudif_gateway.iu.rab import Transparent
from scudif_lab.handset.settings import Traits
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST
from scudif_media.bearers import Multimedia
from scudif_media.control import Modify, Reserve
from tests.gateway.iu.network import MULTIMEDIA, SPEECH, Network
from tests.gateway.iu.script import ADDRESS, CALLED, IMSI, SPEECH_BC, VIDEO_BC, ScriptedRnc

EVERY_OFFER = [SPEECH_FIRST, MULTIMEDIA_FIRST, (SPEECH,), (MULTIMEDIA,)]
FAX_BC = "0407a3b88120156380"


def subscriber(**more):
    return {"subscribers": [{"imsi": IMSI, "number": "1000"} | more]}


def at(rate, modes=MULTIMEDIA_FIRST):
    return Service(modes=modes, multimedia=Multimedia(rate))


def test_an_originating_call_from_its_first_message_to_its_last():
    network = Network().originate(calling="4711")
    assert (network.theirs.offer.calling, network.theirs.offer.called) == ("4711", "5550100")
    network.mine.hang_up()
    network.run()
    assert network.news() == [
        "< CM SERVICE REQUEST",
        "> COMMON ID",
        "> CM SERVICE ACCEPT",
        "< SETUP (speech, multimedia)",
        "> CALL PROCEEDING (speech, multimedia)",
        "> RAB ASSIGNMENT REQUEST (speech)",
        "< RAB ASSIGNMENT RESPONSE",
        "> ALERTING",
        "> CONNECT",
        "< CONNECT ACKNOWLEDGE",
        "< DISCONNECT (#16)",
        "> RELEASE",
        "< RELEASE COMPLETE",
        "> IU RELEASE COMMAND",
        "< IU RELEASE COMPLETE",
    ]
    assert network.is_clean()


def test_a_terminating_call_from_its_first_message_to_its_last():
    network = Network().terminate(MULTIMEDIA_FIRST, "+4915112345678", "+33123")
    assert (network.mine.offer.calling, network.mine.offer.called) == ("+33123", "+4915112345678")
    network.theirs.hang_up()
    network.run()
    assert network.news() == [
        "> PAGING",
        "< PAGING RESPONSE",
        "> COMMON ID",
        "> SETUP (multimedia, speech)",
        "< CALL CONFIRMED (multimedia, speech)",
        "> RAB ASSIGNMENT REQUEST (multimedia)",
        "< RAB ASSIGNMENT RESPONSE",
        "< ALERTING",
        "< CONNECT",
        "> CONNECT ACKNOWLEDGE",
        "> DISCONNECT (#16)",
        "< RELEASE",
        "> RELEASE COMPLETE",
        "> IU RELEASE COMMAND",
        "< IU RELEASE COMPLETE",
    ]
    assert network.is_clean()


@pytest.mark.parametrize("direction", [Network.originate, Network.terminate])
@pytest.mark.parametrize("modes", EVERY_OFFER, ids=str)
def test_one_capability_or_two_in_either_order(direction, modes):
    network = direction(Network(), modes)
    assert network.mine.active
    assert network.leg.modes == network.mobile.modes == modes
    assert network.modes is modes[0]


@pytest.mark.parametrize("offer", [SPEECH_FIRST, MULTIMEDIA_FIRST], ids=str)
@pytest.mark.parametrize("confirms", ["swapped", "speech", "multimedia"])
def test_the_called_handset_may_swap_the_capabilities_or_keep_one(offer, confirms):
    network = Network(Traits(confirms=confirms)).terminate(offer)
    expected = offer[::-1] if confirms == "swapped" else (confirms,)
    assert network.theirs.modes == network.leg.modes == expected
    assert network.modes == expected[0]


@pytest.mark.parametrize("offer", EVERY_OFFER, ids=str)
def test_confirming_no_capability_is_enough_only_for_speech_alone(offer):
    network = Network(Traits(confirms="none")).terminate(offer)
    assert network.theirs.cause == (None if offer == (SPEECH,) else 88)


def test_a_capability_whose_user_rate_is_not_echoed_releases_the_call():
    rnc = ScriptedRnc()
    rnc.page(MULTIMEDIA_FIRST)
    assert rnc.send("8308 d4 0408a1b8198820156380" + SPEECH_BC) == ["032502e2d8"]


def test_a_mode_that_was_not_offered_cannot_be_confirmed():
    rnc = ScriptedRnc()
    rnc.page((SPEECH,))
    assert rnc.send("8308" + VIDEO_BC) == ["032502e2d8"]


def test_another_user_rate_is_accepted_only_where_the_bearer_ends_at_the_gateway():
    ends_here = Network(Traits(rate=56000)).terminate(MULTIMEDIA_FIRST)
    goes_on = Network(Traits(rate=56000)).terminate(at(64000))
    assert ends_here.leg.assigned == Multimedia(56000)
    assert goes_on.theirs.cause == 88


@pytest.mark.parametrize("direction", [Network.originate, Network.terminate])
@pytest.mark.parametrize(
    ("rate", "rab"),
    [(64000, 64000), (56000, 64000), (32000, 64000), (33600, 33600), (28800, 28800)],
)
def test_every_user_rate_reaches_the_rab_and_both_terminations(direction, rate, rab):
    network = direction(Network(), at(rate, (MULTIMEDIA,)))
    assert network.mobile.rab.configuration == Transparent(rab)
    assert network.leg.ordered.codec == network.mobile.ordered.codec == Multimedia(rate)


@pytest.mark.parametrize("modes", [SPEECH_FIRST, MULTIMEDIA_FIRST], ids=str)
def test_at_32_kbit_there_is_no_service_change(modes):
    assert (
        "> CALL PROCEEDING (multimedia 32 kbit/s)" in Network().originate(at(32000, modes)).news()
    )
    assert Network().terminate(at(32000, modes)).leg.modes == modes[:1]


@pytest.mark.parametrize("direction", [Network.originate, Network.terminate])
@pytest.mark.parametrize("offer", [SPEECH_FIRST, MULTIMEDIA_FIRST], ids=str)
@pytest.mark.parametrize("service", [SPEECH, MULTIMEDIA])
def test_a_subscriber_gets_only_the_provisioned_service(direction, offer, service):
    network = direction(Network(**subscriber(services=[service])), offer)
    assert network.leg.modes == network.mobile.modes == (service,)


@pytest.mark.parametrize(
    ("settings", "capabilities", "cause"),
    [
        (subscriber(services=["speech"]), VIDEO_BC, 57),
        (subscriber(services=["Multimedia"]), SPEECH_BC, 57),
        ({"multimedia_rates": []}, VIDEO_BC, 58),
        ({}, FAX_BC, 65),
        ({}, "d1" + SPEECH_BC + FAX_BC, 65),
        ({}, "040aa2b81988201563064b80", 65),  # 31.2 kbit/s is not for set-up
        ({"multimedia_rates": [56000]}, VIDEO_BC, 70),
        ({}, SPEECH_BC + VIDEO_BC, 100),
        ({}, "d7" + SPEECH_BC + VIDEO_BC, 100),
    ],
)
def test_a_setup_that_cannot_be_served_is_refused_with_its_cause(settings, capabilities, cause):
    rnc = ScriptedRnc(**settings)
    rnc.open()
    refusal = f"832a0802e2{0x80 | cause:x}"
    assert rnc.send("0305" + capabilities + CALLED) == [refusal, ranap.IuReleaseCommand(83)]
    assert rnc.theirs is None


def test_multimedia_that_the_network_cannot_carry_falls_back_to_speech_at_once():
    network = Network(multimedia_rates=[]).originate(MULTIMEDIA_FIRST)
    assert "> CALL PROCEEDING (speech)" in network.news()


def test_a_call_for_a_service_that_the_subscriber_lacks_is_refused_without_paging():
    network = Network(**subscriber(services=["speech"])).terminate((MULTIMEDIA,))
    assert (network.theirs.cause, network.news()) == (57, [])


def test_each_number_of_a_subscriber_stands_for_its_service():
    numbers = {"1001": ["multimedia"], "+1002": ["speech"], "1003": ["multimedia", "speech"]}
    for number, modes in numbers.items():
        network = Network(**subscriber(service_numbers=numbers)).terminate(number=number.strip("+"))
        assert list(network.mobile.modes) == modes
    assert network.terminate(number="1004").theirs.cause == 1


def test_single_numbering_sends_only_the_backup_capability_and_lets_the_handset_choose():
    rnc = ScriptedRnc(**subscriber(single_numbering=True))
    setup = decode(bytes.fromhex(rnc.page(MULTIMEDIA_FIRST)))
    assert Ie.BEARER_CAPABILITY not in setup
    assert setup[Ie.BACKUP_CAPABILITY] == capability.multimedia(64000).octets
    (request,) = rnc.send("8308" + VIDEO_BC)
    assert request.configuration == Transparent()


@pytest.mark.parametrize(("confirmed", "cause"), [("", 88), (VIDEO_BC, 57), (FAX_BC, 65)])
def test_under_single_numbering_the_handsets_choice_is_checked(confirmed, cause):
    rnc = ScriptedRnc(**subscriber(single_numbering=True, services=["speech"]))
    rnc.page(SPEECH_FIRST)
    assert rnc.send("8308" + confirmed) == [f"032502e2{0x80 | cause:x}"]


@pytest.mark.parametrize(("setting", "mode"), [("preferred", MULTIMEDIA), ("speech", SPEECH)])
def test_a_handset_that_cannot_read_two_capabilities_is_offered_one(setting, mode):
    network = Network(Traits(knows_repeat_indicator=False), single_capability=setting)
    news = network.terminate(MULTIMEDIA_FIRST).news()
    assert news[3:6] == ["> SETUP (multimedia, speech)", "< STATUS (#100)", f"> SETUP ({mode})"]
    assert network.mine.active


@pytest.mark.parametrize("offer", [SPEECH_FIRST, MULTIMEDIA_FIRST], ids=str)
@pytest.mark.parametrize("modify", ["ask", "reject"])
def test_fallback_follows_connect_and_clears_the_call_if_it_fails(offer, modify):
    network = Network(Traits(modify=modify))
    network.gateway.habits.modes = offer[1:]
    news = network.originate(offer).news()
    assert news[9:11] == ["< CONNECT ACKNOWLEDGE", f"> MODIFY ({offer[1]})"]
    if modify == "ask":
        assert network.modes is offer[1]
    else:
        assert network.mine.cause == 58


def test_connect_waits_for_the_rab_in_both_directions():
    calling, called = ScriptedRnc(), ScriptedRnc()
    calling.open()
    calling.send("0305" + SPEECH_BC + CALLED)
    called.page((SPEECH,))
    called.send("8308")
    assert calling.answers(1) == called.send("8307") == []
    assert calling.send(ranap.RabAssignmentResponse(1, ADDRESS)) == ["8307"]
    assert called.send(ranap.RabAssignmentResponse(1, ADDRESS)) == ["030f"]


def test_multimedia_is_reserved_but_not_started_while_the_phone_rings():
    network = Network()
    network.handset.habits.answers_after = 20
    network.terminate(MULTIMEDIA_FIRST)
    assert network.theirs.ringing
    assert [type(order) for order in network.orders(Reserve, Modify)] == [Reserve]
    network.run(20)
    assert [type(order) for order in network.orders(Reserve, Modify)] == [Reserve, Modify]


def test_the_stream_identifier_names_the_rab_and_the_codec_list_its_codec():
    rnc = ScriptedRnc()
    rnc.open()
    _, request = rnc.send("0305" + SPEECH_BC + CALLED + "2d0105 4008 00021f00 04022000")
    assert (request.rab_id, request.codec_type) == (5, 5)


def test_a_caller_can_stay_private():
    rnc = ScriptedRnc()
    rnc.open()
    rnc.send("0305" + SPEECH_BC + CALLED + "a2")
    assert rnc.theirs.offer.private


@pytest.mark.parametrize(
    ("traits", "habits", "cause"),
    [
        ({"answers_paging": False}, {}, 20),
        ({"rab_fails": (SPEECH,)}, {}, 47),
        ({}, {"rejects": 17}, 17),
        ({}, {"answers_after": None}, 19),
    ],
)
def test_the_caller_learns_why_a_handset_was_not_reached(traits, habits, cause):
    network = Network(Traits(**traits))
    vars(network.handset.habits).update(habits)
    network.terminate().run(181)
    assert network.theirs.cause == cause
    assert network.is_clean()


def test_a_subscriber_in_a_call_is_busy_but_an_open_lab_takes_any_number_of_calls():
    assert Network(**subscriber()).terminate().terminate().theirs.cause == 17
    network = Network()
    calls = [network.gateway.dial("1000") for _ in range(5)]
    network.run()
    assert all(call.active for call in calls)


@pytest.mark.parametrize("party", ["mine", "theirs"])
@pytest.mark.parametrize("direction", ["handset", "gateway"])
def test_hanging_up_at_any_moment_of_set_up_leaves_nothing(direction, party):
    for milliseconds in range(14):
        network = Network()
        network.handset.habits.answers_after = network.gateway.habits.answers_after = 0.004
        getattr(network, direction).dial("1000")
        network.run(milliseconds / 1000 + 0.0005)
        if call := getattr(network, party):
            call.hang_up()
            network.run()
            assert network.is_clean(), milliseconds
