"""Circuit supervision, signals in a call, and messages that are unknown or broken."""

from random import Random

import pytest
from pydantic import ValidationError

from scudif_gateway.bicc import messages
from scudif_gateway.bicc.bat import Action, Bat
from scudif_gateway.bicc.messages import Kind, Message, Name
from scudif_gateway.bicc.settings import BiccSettings
from scudif_gateway.events import Mode
from scudif_media.control import PlayDigit
from tests.gateway.bicc.network import Network
from tests.gateway.bicc.scripted import (
    ALAW,
    AMR2,
    MUME,
    Script,
    actions,
    iam,
    kinds,
    offering,
    released_with,
    transport,
    tunnel,
)


def test_a_dual_seizure_of_a_circuit_that_we_control_is_ignored():
    script = Script()
    assert script.dial().cic == 1
    assert not script.say(offering(AMR2))
    assert kinds(script.say(Bat(action=Action.FORWARD_SELECTED, codec=AMR2))) == ["APM"]


def test_in_a_dual_seizure_of_the_peers_circuit_our_call_tries_another():
    script = Script(circuits=(2, 4))
    assert [script.dial().cic, script.dial().cic] == [3, 4]
    said = [(seen.message.kind, seen.cic) for seen in script.say(offering(AMR2))]
    assert said == [(Kind.IAM, 2), (Kind.ACM, 4), (Kind.APM, 4)]


def test_our_own_circuits_are_taken_first_until_none_is_left():
    script = Script(circuits=(1, 4))
    assert [script.dial().cic for _ in range(4)] == [1, 3, 4, 2]
    last = script.station.dial("100")
    assert not script.wait() and last.cause == 34


def test_a_reset_clears_its_call_and_no_other():
    script = Script().call_in()
    first, script.cic = script.user, 2
    script.call_in()
    assert kinds(script.say(Message(Kind.RSC), cic=1)) == ["RLC"]
    assert first.cause == 41 and script.user.active


def test_a_group_reset_clears_its_range():
    script, users = Script(), []
    for script.cic in 1, 9, 10:
        users.append(script.call_in().user)
    (reply,) = script.say(Message(Kind.GRS, variable=b"\x08"), cic=1)
    assert reply.message == Message(Kind.GRA, variable=b"\x08\x00\x00")
    assert [user.cause for user in users] == [41, 41, None]


@pytest.mark.parametrize("kind", [Kind.RSC, Kind.UCIC])
def test_a_call_that_meets_a_reset_as_it_sets_out_tries_another_circuit(kind):
    script = Script()
    first = script.dial()
    again = script.say(Message(kind))[-1]
    assert again.message == first.message and again.cic != first.cic


def test_circuits_can_be_reset_at_start_and_carry_no_call_until_that_is_answered():
    script = Script(reset_at_start=True, circuits=(1, 33))
    assert [(seen.cic, seen.message.kind) for seen in script.greeting] == [
        (1, Kind.GRS),
        (33, Kind.RSC),
    ]
    assert not script.say(offering(AMR2), cic=5)
    script.say(Message(Kind.RLC), cic=33)
    assert kinds(script.wait(15)) == ["GRS"]
    script.say(Message(Kind.GRA, variable=b"\x1f\x01\x00\x00\x00"), cic=1)
    assert script.dial().cic == 3
    assert "GRS" not in kinds(script.wait(20))


def test_blocked_circuits_are_passed_over():
    script = Script()
    assert kinds(script.say(Message(Kind.CGB, b"\x00", b"\x03\x0f"), cic=1)) == ["CGBA"]
    assert script.dial().cic == 5
    assert kinds(script.say(Message(Kind.CGU, b"\x00", b"\x03\x0f"), cic=1)) == ["CGUA"]


def test_messages_for_an_idle_circuit_get_their_answers():
    script = Script()
    assert kinds(script.say(Message(Kind.REL, variable=b"\x82\x90"))) == ["RLC"]
    assert not script.say(Message(Kind.RLC))
    assert kinds(script.say(Message(Kind.ANM))) == ["RSC"]
    assert kinds(script.wait(120)) == ["RSC"] * 3


def test_an_unknown_message_gets_confusion_and_the_call_goes_on():
    script = Script().call_in()
    (reply,) = script.say(bytes.fromhex("01000000 7f 00"))
    assert reply.message == Message(Kind.CFN, variable=bytes.fromhex("82e17f"))
    assert script.user.active


def test_a_call_outlives_its_link_but_not_a_lost_peer():
    network = Network().call()
    network.world.cut(network.a)
    network.world.run(0.01)
    network.callee.switch(Mode.MULTIMEDIA)
    network.world.run(2)
    assert network.caller.mode is Mode.MULTIMEDIA
    network.world.tamper = lambda flight: False
    network.world.run(200)
    assert network.caller.cause == network.callee.cause == 38
    network.assert_idle()


def test_digits_and_hold_cross_a_transit_node():
    network = Network(transit={}).call()
    for key in "0189*#AD":
        network.caller.press(key)
    network.callee.put_on_hold()
    network.world.run(1)
    assert network.callee.digits == "0189*#AD" and network.caller.held
    network.callee.put_on_hold(False)
    network.world.run(1)
    assert not network.caller.held


def test_a_digit_may_be_started_and_stopped_and_other_signals_are_rejected():
    script = Script().call_in()
    start = Bat(action=Action.START_SIGNAL_NOTIFY, signal=5)
    assert actions(script.say(start)) == [Action.START_SIGNAL_ACKNOWLEDGE]
    assert actions(script.say(Bat(action=Action.STOP_SIGNAL_NOTIFY))) == [
        Action.STOP_SIGNAL_ACKNOWLEDGE
    ]
    script.say(Bat(action=Action.START_SIGNAL, signal=6))
    script.wait(3)
    assert script.user.digits == "56"
    start.signal = 68
    assert actions(script.say(start)) == [Action.START_SIGNAL_REJECT]


def test_with_no_negotiation_a_digit_is_a_tone():
    script = Script()
    script.say(offering())
    script.say(Bat(tunnelled=tunnel("Request")))
    script.user.press("5", 80)
    assert not script.wait()
    assert script.world.sites[script.station].commands[-1].order == PlayDigit("5", 80)


@pytest.mark.parametrize(
    ("compatibility", "said", "report"),
    [
        (0x81, [Action.SUCCESSFUL_MODIFICATION], None),
        (0x90, [Action.SUCCESSFUL_MODIFICATION], None),
        (0x85, [Action.NONE, Action.SUCCESSFUL_MODIFICATION], "01700000"),
        (0x82, [], None),
        (0xE0, [Action.NONE], "02700000"),
    ],
)
def test_an_unknown_element_is_treated_as_its_sender_says(compatibility, said, report):
    script = Script().call_in()
    unknown = bytes([0x70, 0x82, compatibility, 0])
    option = transport(Bat(action=Action.MODIFY_CODEC, codec=MUME), unknown)
    replies = script.say(Message(Kind.APM, options=(option,)))
    assert actions(replies) == said
    assert [seen.bat.report.hex() for seen in replies if seen.bat.report] == [report] * bool(report)


@pytest.mark.parametrize("compatibility", [0x83, 0x80])
def test_an_unknown_element_may_release_the_call(compatibility):
    assert released_with(Script().say(offering(AMR2, raw=bytes([0x70, 0x81, compatibility])))) == 31


def test_unknown_codecs_and_parameters_are_passed_over():
    script = Script()
    wideband_then_alaw = bytes.fromhex("04 8c 83  058483020a00 0583830101")
    bat = transport(Bat(action=Action.CONNECT_FORWARD), wideband_then_alaw)
    said = script.say(iam((0xF0, b"x"), (Name.APPLICATION_TRANSPORT, b"\x87\x80\xc0\0\0"), bat))
    assert said[-1].bat.codecs == (ALAW,)


def test_a_list_too_long_to_be_sent_back_loses_its_last_amr_types():
    script = Script()
    amr_types = b"".join(bytes([5, 0x84, 0x83, 2, 6, modes]) for modes in range(1, 36))
    listed = b"\x83" + amr_types + bytes.fromhex("0583830101 05838302ff")
    element = bytes([4, len(listed) & 0x7F, 0x80 | len(listed) >> 7]) + listed
    said = script.say(iam(transport(Bat(action=Action.CONNECT_FORWARD), element)))
    *kept, alaw, mume = said[-1].bat.codecs
    assert (len(kept), kept[0].active, alaw, mume) == (16, (0,), ALAW, MUME)


def test_bat_data_in_segments_is_put_together():
    script = Script()
    data = offering(AMR2, ALAW).options[0][1][5:]
    first, last = b"\x85\x81\x41\x85\0\0" + data[:9], b"\x85\x81\x00\x85\0\0" + data[9:]
    assert not script.say(iam((Name.APPLICATION_TRANSPORT, first)))
    said = script.say(Message(Kind.APM, options=((Name.APPLICATION_TRANSPORT, last),)))
    assert said[-1].bat.codecs == (AMR2, ALAW)
    script.say(iam((Name.APPLICATION_TRANSPORT, first)), cic=2)
    assert released_with(seen for seen in script.wait(11) if seen.cic == 2) == 111


def test_a_tunnel_of_another_protocol_gets_its_error():
    assert Script().call_in().say(Bat(tunnelled=b"\x20\x21x"))[0].bat.tunnelled == b"\x20\x61"


def test_damaged_messages_harm_no_other_call():
    script, rng = Script().call_in(), Random(1)
    bystander = script.user
    samples = [
        offering(AMR2, MUME, tunnelled=tunnel("Request")),
        Message(Kind.REL, variable=b"\x82\x90"),
        Message(Kind.CPG, b"\x02", options=((Name.GENERIC_NOTIFICATION, b"\xf9"),)),
        *(
            Message(Kind.APM, options=(transport(Bat(action=a, codec=MUME, codecs=(AMR2, MUME))),))
            for a in Action
        ),
        Message(Kind.APM, options=(transport(Bat(tunnelled=tunnel("Accepted"))),)),
    ]
    for _ in range(1500):
        data = bytearray(messages.encode(100, rng.choice(samples + samples[:1] * 4)))
        for _ in range(rng.choice([0, 1, 1, 3])):
            data[rng.randrange(4, len(data))] = rng.getrandbits(8)
        for seen in script.say(
            bytes(data[: rng.choice([len(data), len(data), rng.randrange(60)])])
        ):
            if seen.message.kind in (Kind.REL, Kind.RSC):
                script.say(Message(Kind.RLC), cic=100)
    assert bystander.active and script.station.stack.counters["dropped"] > 100


def test_the_unconfirmed_encodings_are_settings():
    script = Script(mume2_codec_id=0xF0, mume_bandwidth_unit=0, bat_compatibility=0x81)
    sent = script.dial().message.option(Name.APPLICATION_TRANSPORT)
    assert bytes.fromhex("05838102ff 05838102f0") in sent


@pytest.mark.parametrize("wrong", [{"circuits": (5, 4)}, {"codecs": ["gsm"]}, {"codecs": []}])
def test_wrong_settings_are_refused(wrong):
    with pytest.raises(ValidationError):
        BiccSettings(**wrong)
