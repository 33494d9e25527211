"""Connections, settings, and what a faulty RNC can do."""

import pytest
from pydantic import ValidationError

from scudif_gateway.iu import rab, ranap
from scudif_gateway.iu.settings import IuSettings
from scudif_gateway.iu.stack import IuStack
from scudif_gateway.mm import messages as mm
from scudif_lab.user import SPEECH_FIRST, Station
from scudif_lab.world import World
from scudif_media.errors import ProtocolError
from tests.gateway.iu.network import MULTIMEDIA, Network
from tests.gateway.iu.script import BY_IMSI, CALLED, IMSI, RNC, SPEECH_BC, ScriptedRnc

RELEASE = ranap.IuReleaseCommand(83)
SUBSCRIBER = {"imsi": IMSI, "number": "1000"}


def test_a_reset_clears_the_calls_of_that_rnc_alone():
    first = ScriptedRnc().call()
    first_call = first.theirs
    second = ScriptedRnc(beside=first).call()
    assert first.broadcast(ranap.Reset(113, RNC)) == [ranap.ResetAcknowledge()]
    assert (first_call.cause, second.theirs.cause) == (41, None)
    assert len(first.iu.legs) == len(first.gateway.calls) == 1


def test_every_rnc_pages_and_the_one_that_answers_has_the_call():
    first = ScriptedRnc()
    second = ScriptedRnc(beside=first)
    assert second.page(SPEECH_FIRST).startswith("0305")
    assert first.answers() == [ranap.Paging(IMSI)]
    assert first.open(mm.paging_response(BY_IMSI)) == [RELEASE]


def test_a_paging_response_may_follow_an_empty_connection_request():
    rnc = ScriptedRnc()
    rnc.gateway.dial("1000")
    rnc.answers()
    rnc.connection = rnc.stack.connect(rnc.peer, b"", rnc.world.now)
    assert rnc.send(ranap.InitialUe(mm.paging_response(BY_IMSI), 1, RNC))[-1].startswith("0305")
    assert len(rnc.gateway.calls) == 1


def test_a_first_rab_without_an_address_has_failed():
    rnc = ScriptedRnc()
    rnc.open()
    rnc.send("0305" + SPEECH_BC + CALLED)
    assert rnc.send(ranap.RabAssignmentResponse(1)) == ["832502e2af"]


def test_with_no_rnc_a_call_fails_at_once():
    world = World()
    gateway = world.add(Station("far", IuStack(IuSettings(), world.rng), world.rng))
    call = gateway.dial("1000")
    world.run(0.01)
    assert (call.cause, gateway.calls) == (38, {})


def test_a_call_outlives_its_link():
    network = Network(peer_point_code=189).in_speech()
    network.world.cut(network.handset)
    network.run(0.01)
    network.mine.switch(MULTIMEDIA)
    network.run(5)
    assert network.modes is MULTIMEDIA


def test_the_rncs_release_request_ends_the_call():
    network = Network().in_speech()
    network.mobile.lose_radio(network.now)
    network.run()
    assert network.news()[:2] == ["< IU RELEASE REQUEST", "> IU RELEASE COMMAND"]
    assert network.theirs.cause == 41
    assert network.is_clean()


def test_an_rnc_that_drops_the_connection_or_falls_silent_leaves_nothing():
    dropped, silent, idle = ScriptedRnc().call(), ScriptedRnc().call(), ScriptedRnc()
    dropped.connection.release(dropped.world.now)
    silent.theirs.hang_up()
    idle.open()
    for rnc in dropped, silent, idle:
        rnc.answers(60)
        assert not (rnc.gateway.calls or rnc.iu.legs or rnc.iu.connections)
    assert dropped.theirs.cause == 41


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        pytest.param("052471 034f1000 080910109999999999", "052204", id="unknown imsi"),
        pytest.param("052471 034f1000 05f401020304", "052204", id="tmsi"),
        pytest.param("052474 034f1000 080910100000000100", "052220", id="sms"),
        pytest.param("052472 034f1000 080910100000000100", "052220", id="emergency"),
        pytest.param("052471 034f10", "052260", id="cut short"),
        pytest.param("052478 034f1000 080910100000000100", "052220", id="supplementary service"),
        pytest.param("052471 034f1000 080a10000000000001", "052205", id="imei"),
        pytest.param("052807 034f1000 080910100000000100", "052220", id="re-establishment"),
        pytest.param("050870 00f1100001 4f 080910109999999999", "050402", id="unknown, updating"),
        pytest.param("050870 00f110", "050460", id="updating, cut short"),
        pytest.param("053f", "053161", id="unknown type"),
        pytest.param("051b", "053162", id="out of place"),
    ],
)
def test_a_connection_for_anything_but_a_subscribers_call_is_refused(request_, answer):
    rnc = ScriptedRnc(subscribers=[SUBSCRIBER])
    assert rnc.open(bytes.fromhex(request_)) == [answer, RELEASE]
    rnc.send(ranap.IuReleaseComplete())
    assert not (rnc.gateway.calls or rnc.iu.connections or rnc.theirs)


def test_the_callers_number_is_the_subscriptions():
    network = Network(subscribers=[SUBSCRIBER | {"number": "+4930555"}]).originate()
    assert network.theirs.offer.calling == "+4930555"


def test_a_second_service_on_a_connection_is_refused_and_the_call_goes_on():
    rnc = ScriptedRnc().call()
    assert rnc.send(mm.service_request(BY_IMSI).hex()) == ["052220"]
    assert rnc.theirs.active


def test_a_handset_may_give_up_before_its_setup():
    rnc = ScriptedRnc()
    rnc.open()
    assert rnc.send("0523") == [RELEASE]


@pytest.mark.parametrize(
    ("data", "answers"),
    [
        pytest.param("001440", [ranap.ErrorIndication(97)], id="cut short"),
        pytest.param("00140003000000", [ranap.ErrorIndication(100)], id="no mandatory element"),
        pytest.param("00030003000000", [ranap.ErrorIndication(100)], id="only for an rnc"),
        pytest.param("00c80003000000", [ranap.ErrorIndication(100)], id="unknown, reject"),
        pytest.param("00c88003000000", [ranap.ErrorIndication(101)], id="unknown, notify"),
        pytest.param("00c84003000000", [], id="unknown, ignore"),
        pytest.param("001640", [], id="broken error indication"),
    ],
)
def test_bad_ranap_is_answered_as_its_criticality_says(data, answers, capsys):
    rnc = ScriptedRnc().call()
    assert rnc.send(bytes.fromhex(data)) == rnc.broadcast(bytes.fromhex(data)) == answers
    assert rnc.theirs.active and rnc.iu.counters["ranap_errors"]
    assert capsys.readouterr().out == ""


def test_an_error_indication_makes_us_ask_for_the_handsets_state():
    assert ScriptedRnc().call().send(ranap.ErrorIndication(97)) == ["8334"]


@pytest.mark.parametrize("form", ["nsap", "ip"])
@pytest.mark.parametrize("host", ["192.0.2.1", "2001:db8::1"])
def test_both_forms_of_transport_address_are_read(form, host):
    assert rab.read_transport(rab.transport((host, 4002), form)) == (host, 4002)


def test_an_address_that_is_not_ip_is_refused():
    atm = rab.transport(("192.0.2.1", 4002), "nsap") | {"transportLayerAddress": (0x45 << 152, 160)}
    with pytest.raises(ProtocolError):
        rab.read_transport(atm)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"subscribers": [SUBSCRIBER, SUBSCRIBER | {"number": "2"}]}, f"IMSI {IMSI} twice"),
        ({"subscribers": [SUBSCRIBER | {"service_numbers": {"+1000": ["speech"]}}]}, "1000 twice"),
        ({"subscribers": [SUBSCRIBER | {"services": []}]}, "at least 1"),
        ({"multimedia_rate": 31200}, "one of 64000"),
        ({"rncs": [{"point_code": 189}, {"point_code": "0.23.5"}]}, "point code of its own"),
        ({"network": "1-1"}, "pattern"),
        ({"amr_modes": [8]}, "less than or equal to 7"),
        ({"octets_6ab": "9563"}, "pattern"),
    ],
)
def test_wrong_settings_are_named(settings, complaint):
    with pytest.raises(ValidationError, match=complaint):
        IuSettings(**settings)


def test_octets_6a_and_6b_are_a_setting():
    assert "0409a1b819882014430088" in ScriptedRnc(octets_6ab="1443").page((MULTIMEDIA,))
