"""Registration, authentication and paging, between the gateway and simulated handsets."""

import json
import logging
from dataclasses import astuple, replace

import pytest

from scudif_gateway.events import Mode
from scudif_gateway.mm import gsup, vlr
from scudif_gateway.mm.gsup import Ie, Procedure
from scudif_gateway.mm.identities import Area
from scudif_gateway.mm.messages import Updating
from scudif_gateway.stack import Link
from scudif_lab.handset.usim import Usim
from tests.gateway.mm.lab import HLR, Lab
from tests.gateway.mm.subscribers import ALICE, BOB, OPC, STRANGER, K

SECURED = ["AUTHENTICATION REQUEST", "SECURITY MODE COMMAND", "COMMON ID"]
ACCEPTED = [*SECURED, "LOCATION UPDATING ACCEPT", "IU RELEASE COMMAND"]
STORED = {
    "version": 1,
    "imsi": ALICE,
    "number": "7001",
    "area": {"network": "001-01", "code": 1},
    "rnc": 189,
    "seen": 1000000.0,
    "attached": True,
    "tmsis": ["01020304"],
    "tmsi_confirmed": True,
}


def test_every_kind_of_location_update_is_authenticated_and_gives_a_new_tmsi():
    lab, usim, tmsis = Lab(), Usim(ALICE, K, OPC), set()
    for updating in Updating.ATTACH, Updating.PERIODIC, Updating.NORMAL:
        lab.register(usim, updating)
        assert lab.news() == ACCEPTED
        assert lab.iu.vlr.with_imsi(ALICE).tmsis == (usim.tmsi,)
        tmsis.add(usim.tmsi)
    assert len(tmsis) == 3 and usim.area == Area("001-01", 1) and lab.is_clean()


def test_an_unknown_tmsi_is_followed_by_an_identity_request():
    lab = Lab()
    lab.register(Usim(ALICE, K, OPC, tmsi="01020304"))
    assert lab.news() == ["IDENTITY REQUEST", *ACCEPTED]


def test_a_tmsi_from_another_network_is_not_taken_for_ours():
    lab = Lab()
    lab.register(Usim(BOB, K, OPC, tmsi=lab.register(ALICE).tmsi, area=Area("262-02", 1)))
    assert lab.news() == [*ACCEPTED, "IDENTITY REQUEST", *ACCEPTED]


def test_a_wrong_key_under_a_tmsi_is_rejected_once_the_imsi_is_known_and_harms_nobody():
    lab = Lab()
    before = lab.iu.vlr.with_imsi((alice := lab.register(ALICE)).imsi)
    lab.news()
    lab.register(replace(alice, k=bytes(16)))
    assert lab.news()[:3] == ["AUTHENTICATION REQUEST", "IDENTITY REQUEST", "AUTHENTICATION REJECT"]
    assert lab.iu.vlr.with_imsi(ALICE) == before and lab.is_clean()


@pytest.mark.parametrize(
    ("usim", "settings", "refusal"),
    [
        (Usim(ALICE, bytes(16), OPC), {}, "AUTHENTICATION REJECT"),
        (Usim(STRANGER, K, OPC), {}, "LOCATION UPDATING REJECT (#2)"),
        (Usim(ALICE, K, OPC), {"network": "901-70"}, "LOCATION UPDATING REJECT (#12)"),
    ],
)
def test_a_wrong_key_subscriber_or_network_is_refused(usim, settings, refusal):
    lab = Lab(**settings)
    assert lab.register(usim).refusal == refusal
    assert not lab.iu.shared.items and lab.is_clean()


@pytest.mark.parametrize(("cause", "told"), [(11, 11), (17, 17), (111, 17)])
def test_the_hlrs_refusal_of_a_location_reaches_the_handset(cause, told):
    lab = Lab()
    lab.hlr.refusals[Procedure.UPDATE_LOCATION] = cause
    assert lab.register(ALICE).refusal == f"LOCATION UPDATING REJECT (#{told})"


def test_a_usim_that_is_ahead_of_the_hlr_is_resynchronised():
    lab = Lab()
    assert lab.register(Usim(ALICE, K, OPC, sqn=5000)).sqn == 5001
    assert lab.news() == ["AUTHENTICATION REQUEST", *ACCEPTED]


def test_a_call_is_authenticated_and_shows_the_hlrs_number():
    lab = Lab()
    lab.register(ALICE)
    lab.news()
    assert lab.dial(lab.handsets, "555").active
    assert lab.news()[:4] == [*SECURED, "CALL PROCEEDING (speech, multimedia)"]
    assert lab.phone.last_call.offer.calling == "7001"


def test_an_unregistered_or_detached_handset_is_told_to_register_and_is_not_paged():
    lab = Lab()
    assert lab.dial(lab.phone, "7001").cause == 1
    lab.dial(lab.handsets, "555")
    assert lab.news()[0] == "CM SERVICE REJECT (#4)"
    lab.rnc.switch_off(alice := lab.register(ALICE), lab.world.now)
    lab.run()
    lab.dial(lab.handsets, "555")
    assert alice.refusal == "CM SERVICE REJECT (#4)"
    assert lab.dial(lab.phone, "7001").cause == 20
    assert "PAGING" not in lab.news()
    lab.register(alice)
    assert lab.dial(lab.phone, "7001").active


def test_a_paging_response_with_a_wrong_key_gets_no_setup():
    lab = Lab()
    lab.register(ALICE).k = bytes(16)
    call = lab.dial(lab.phone, "7001")
    lab.run(10)
    assert call.cause == 20 and lab.handsets.last_call is None and lab.is_clean()


def test_a_slow_authentication_outlasts_the_paging_timer_and_is_not_paged_over():
    lab = Lab(timers={"paging": 3})
    lab.register(ALICE)
    lab.world.tamper = lambda flight: flight.protocol != "gsup" or not setattr(flight, "delay", 2)
    call = lab.dial(lab.phone, "7001")
    lab.run(5)
    assert call.active and lab.news().count("PAGING") == 1


def test_two_handsets_on_two_rncs_call_each_other_and_change_service():
    lab = Lab()
    second = lab.add_rnc(point_code=190, location_area=2)
    lab.register(ALICE)
    lab.register(BOB, station=second)
    caller = lab.dial(lab.handsets, "7002")
    called = second.last_call
    assert called.offer.calling == "7001" and lab.phone.last_call is None
    for party, mode in (caller, Mode.MULTIMEDIA), (called, Mode.SPEECH):
        party.switch(mode)
        lab.run()
        assert lab.handsets.wire_leg(caller).rab_mode is second.wire_leg(called).rab_mode is mode
    assert lab.dial(lab.phone, "7002").cause == 17
    caller.hang_up()
    lab.run()
    assert lab.is_clean()


def test_with_the_hlr_down_new_handsets_are_refused_and_calls_go_on():
    lab = Lab()
    lab.register(ALICE)
    call = lab.dial(lab.handsets, "555")
    lab.stop_hlr()
    assert lab.register(BOB).refusal == "LOCATION UPDATING REJECT (#17)"
    call.switch(Mode.MULTIMEDIA)
    lab.run(60)
    assert lab.phone.last_call.mode is Mode.MULTIMEDIA and call.active
    assert lab.iu.peer_states()["hlr"] is False
    lab.start_hlr()
    assert lab.register(BOB).area and lab.iu.peer_states()["hlr"]


def test_with_the_hlr_down_a_registered_handset_has_four_more_calls():
    lab = Lab()
    alice = lab.register(ALICE)
    lab.stop_hlr()
    assert [lab.dial(lab.handsets, "555").active for _ in range(5)] == [True] * 4 + [False]
    assert alice.refusal == "CM SERVICE REJECT (#17)"


def test_an_hlr_that_falls_silent_is_given_up_and_connected_anew():
    lab = Lab()
    lab.run(100)
    first, lab.hlr.silent = lab.hlr.link, True
    alice = lab.register(ALICE)
    lab.run(10)
    assert alice.refusal == "LOCATION UPDATING REJECT (#17)" and lab.hlr.link == first
    lab.run(30)
    lab.hlr.silent = False
    lab.run(30)
    assert lab.hlr.link != first and lab.register(alice).area


def test_the_hlr_may_renumber_and_cancel_a_subscriber_whose_call_goes_on():
    lab = Lab()
    lab.register(ALICE)
    lab.hlr.insert_number(ALICE, "7777")
    assert lab.dial(lab.phone, "7001").cause == 1
    call = lab.dial(lab.phone, "7777")
    lab.hlr.send(Procedure.CANCEL_LOCATION, gsup.REQUEST, ALICE)
    lab.run()
    assert lab.hlr.received[-1] == gsup.Message(Procedure.CANCEL_LOCATION, gsup.RESULT, ALICE)
    assert call.active and not lab.iu.shared.items


def test_a_short_message_from_the_hlr_is_refused_and_rubbish_is_dropped():
    lab = Lab()
    for rubbish in "ee", "ee05", "ee050a0109", "ee050a0101ff", "0001":
        lab.hlr.write(bytes.fromhex(rubbish))
    lab.hlr.send(0x28, gsup.REQUEST, ALICE, (Ie.MESSAGE_REFERENCE, b"\x07"))
    lab.run()
    answer = (Ie.CAUSE, b"\x61"), (Ie.MESSAGE_REFERENCE, b"\x07")
    assert lab.hlr.received == [gsup.Message(0x28, gsup.ERROR, ALICE, answer)]
    assert lab.iu.counters["dropped"] == 5


def test_the_configuration_limits_the_services_of_an_hlrs_subscriber():
    lab = Lab(subscribers=[{"imsi": ALICE, "number": "1", "services": ["speech"]}])
    lab.register(ALICE)
    assert lab.dial(lab.handsets, "555").modes == (Mode.SPEECH,)
    assert lab.phone.last_call.offer.calling == "7001" and lab.register(BOB).area


def test_a_stored_registration_serves_after_a_restart_and_others_are_passed_over():
    others = {"a": STORED | {"version": 2, "number": "2"}, "b": {"version": 1}, "c": 5}
    lab = Lab(shared={ALICE: STORED} | others)
    lab.rnc.usims[ALICE] = Usim(ALICE, K, OPC, tmsi="01020304")
    assert lab.dial(lab.phone, "7001").active and "IDENTITY REQUEST" not in lab.news()
    assert lab.iu.shared.items[ALICE] | {"seen": STORED["seen"]} == STORED
    assert not lab.iu.has_subscriber("2")


def test_a_number_that_the_configuration_has_moved_does_not_follow_a_stored_registration():
    subscribers = [{"imsi": ALICE, "number": "7002"}, {"imsi": BOB, "number": STORED["number"]}]
    lab = Lab(shared={ALICE: STORED}, hlr=None, subscribers=subscribers)
    assert [lab.iu.subscriber_to_page(number).imsi for number in ("7002", "7001")] == [ALICE, BOB]


def test_a_handset_that_stays_silent_is_forgotten_and_purged():
    lab = Lab(shared={ALICE: STORED | {"seen": STORED["seen"] - vlr.LIFETIME}})
    lab.register(BOB)
    lab.run(3600)
    assert list(lab.iu.shared.items) == [BOB]
    assert (lab.hlr.received[-1].procedure, lab.hlr.received[-1].imsi) == (Procedure.PURGE, ALICE)


def test_a_full_register_refuses_only_newcomers(monkeypatch):
    monkeypatch.setattr(vlr, "MAX_REGISTRATIONS", 1)
    lab = Lab()
    alice = lab.register(ALICE)
    assert lab.register(BOB).refusal == "LOCATION UPDATING REJECT (#22)"
    assert lab.register(alice).refusal is None


def test_an_open_lab_registers_anybody_without_a_challenge():
    lab = Lab(hlr=None)
    lab.register("262020000000042")
    assert lab.news() == ACCEPTED[2:]
    assert lab.dial(lab.handsets, "42").active and lab.phone.last_call is None


def test_no_key_or_vector_is_logged_announced_saved_or_traced(caplog):
    caplog.set_level(logging.DEBUG)
    lab = Lab()
    lab.register(Usim(ALICE, K, OPC, sqn=5000))
    lab.dial(lab.handsets, "555")
    secrets = [part for vector in lab.hlr.vectors for part in astuple(vector)]
    secrets += [half for vector in lab.hlr.vectors for half in (vector.res[:4], vector.res[4:])]
    secrets += [auts for each in lab.hlr.received if (auts := each.get(Ie.AUTS))]
    saved = [lab.gateway.save_call(call) for call in lab.gateway.calls]
    events = lab.world.sites[lab.gateway].events
    text = caplog.text + json.dumps([saved, events, lab.iu.shared.items])
    wires = {"gsup": lab.iu.wire_of(Link("tcp", None, HLR)), "m3ua": lab.iu}
    flights = [each for each in lab.world.flights if each.protocol in wires]
    sent = b"".join(each.data for each in flights)
    traced = b"".join(wires[each.protocol].without_secrets(each.data) for each in flights)
    assert len(traced) == len(sent) and all(secret in sent for secret in secrets)
    assert not any(secret in traced or secret.hex() in text for secret in secrets)
