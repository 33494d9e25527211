"""Reliable provisional responses, preconditions, session timers, identity and early media."""

import pytest

from scudif_gateway.events import Answered, Connected, Progress, Ready, Released
from scudif_media.bearers import G711
from tests.gateway.sip.bench import (
    AMR,
    MULTIMEDIA,
    PCMA,
    VIDEO,
    Bench,
    body_lines,
    m_lines,
    sdp,
    service,
)

IMS = "Supported: 100rel, precondition"


def qos(current):
    return (
        f"a=curr:qos local {current}\na=curr:qos remote none\n"
        "a=des:qos mandatory local sendrecv\na=des:qos optional remote sendrecv"
    )


def reliable(number):
    return "Require: 100rel", f"RSeq: {number}"


def prack(bench, status, body=""):
    bench.request("PRACK", body, f"RAck: {bench.last(status).get('RSeq')} 1 INVITE")


def test_each_reliable_response_gets_one_prack_and_only_in_order():
    bench = Bench()
    invite = bench.dial()
    for status, number in (183, 7), (183, 7), (180, 9), (181, 8):
        bench.respond(invite, status, "", *reliable(number))
    racks = [message.get("RAck") for message in bench.sent if message.method == "PRACK"]
    assert racks == ["7 1 INVITE", "8 1 INVITE"]
    assert bench.events() == [Progress(False, False)]


def test_our_reliable_answer_is_repeated_and_holds_back_the_200_until_its_prack():
    bench = Bench()
    bench.request("INVITE", sdp(AMR), "Supported: 100rel")
    bench.proceed()
    bench.do("progress", Progress(False, True))
    bench.do("answer", service())
    bench.wait(2)
    bench.request("PRACK", "", "RAck: 1 1 INVITE")
    assert bench.said() == ["100", "183", "183", "183", "481"]
    prack(bench, 183)
    assert [(m.status, m.method) for m in bench.sent[-2:]] == [(200, "PRACK"), (200, "INVITE")]


def test_a_missing_prack_fails_the_call():
    bench = Bench()
    bench.request("INVITE", sdp(AMR), "Require: 100rel")
    bench.proceed()
    bench.do("progress", Progress(True, False))
    bench.wait(32)
    assert (bench.said()[-1], bench.events()[-1]) == ("504", Released(102))


def test_with_no_offer_ours_goes_in_the_first_reliable_response_and_prack_answers():
    bench = Bench()
    invite = bench.request("INVITE", "", "Require: 100rel")
    bench.proceed()
    bench.do("progress", Progress(True, False))
    assert m_lines(bench.last(180))
    prack(bench, 180, sdp(PCMA))
    bench.do("answer", service())
    bench.ack(invite)
    assert (bench.events()[-1], bench.leg.codec) == (Connected(), G711("alaw"))


@pytest.mark.parametrize("waiting", ["a=sendrecv", "a=inactive"])
def test_nobody_is_rung_until_the_callers_preconditions_are_met(waiting):
    bench = Bench()
    unmet = qos("none"), waiting
    invite = bench.request("INVITE", sdp(AMR, *unmet, VIDEO, *unmet), IMS)
    (setup,) = bench.events()
    assert (setup.ready, setup.service.modes[0]) == (False, MULTIMEDIA)
    bench.proceed()
    assert bench.last(183).values("Require") == ["100rel", "precondition"]
    assert body_lines(bench.last(183)).count("a=conf:qos remote sendrecv") == 2
    prack(bench, 183)
    bench.request("UPDATE", sdp(AMR, qos("sendrecv"), VIDEO, *unmet))
    assert bench.events() == []
    bench.request("UPDATE", sdp(AMR, qos("sendrecv"), VIDEO, qos("sendrecv")))
    assert bench.events() == [Ready()]
    assert body_lines(bench.last(200)).count("a=curr:qos remote sendrecv") == 2
    bench.do("progress", Progress(True, False))
    bench.do("answer", service(MULTIMEDIA))
    bench.ack(invite)
    assert (bench.events(), bench.bearer.video.stream_mode) == ([Connected()], "sendrecv")


def test_preconditions_that_are_never_met_fail_with_580():
    bench = Bench()
    bench.request("INVITE", sdp(AMR, qos("send")), IMS)
    bench.proceed()
    prack(bench, 183)
    bench.wait(30)
    assert (bench.said()[-1], bench.events()[-1]) == ("580", Released(47))


def test_preconditions_need_100rel():
    bench = Bench()
    bench.request("INVITE", sdp(AMR, qos("none")), "Require: precondition")
    assert (bench.said(), bench.last(421).get("Require")) == (["421"], "100rel")


def test_our_own_preconditions_are_offered_as_met_and_the_callees_update_is_answered():
    bench = Bench(preconditions=True)
    invite = bench.dial()
    assert invite.supports("precondition")
    assert "a=curr:qos local sendrecv" in body_lines(invite)
    bench.respond(invite, 183, sdp(AMR, qos("none")), *reliable(1))
    bench.respond(bench.last("PRACK"), 200)
    bench.request("UPDATE", sdp(PCMA, qos("sendrecv")))
    assert "a=curr:qos remote sendrecv" in body_lines(bench.last(200))
    bench.respond(invite, 180)
    bench.respond(invite, 200)
    answered = Answered(service(codecs=(G711("alaw"),)))
    assert bench.events() == [Progress(False, False), Progress(True, False), answered]


@pytest.mark.parametrize(("gate", "early"), [("sendonly", True), ("inactive", False)])
def test_p_early_media_decides_whether_the_callee_is_heard(gate, early):
    bench = Bench()
    bench.respond(bench.dial(), 183, sdp(AMR), f"P-Early-Media: {gate}")
    assert bench.events() == [Progress(False, early)]


def test_our_early_media_is_authorised_for_a_caller_that_knows_the_header():
    bench = Bench()
    bench.request("INVITE", sdp(AMR), "P-Early-Media: supported")
    bench.proceed()
    bench.do("progress", Progress(True, True))
    assert bench.last(180).get("P-Early-Media") == "sendrecv"


@pytest.mark.parametrize(
    ("uri", "called"),
    [
        ("tel:+44-20-7946.0000", "+442079460000"),
        ("tel:*21%23;phone-context=ims.example", "*21#"),
        ("sip:+4420;npdi@pbx1;user=phone", "+4420"),
        ("SIP:*21#@[::1]:5060", "*21#"),
        ("sip:scudif@127.0.0.1", "123"),
    ],
)
def test_the_called_number_is_read_from_the_uri_or_else_from_to(uri, called):
    bench = Bench()
    bench.request("INVITE", sdp(AMR), uri=uri)
    assert bench.events()[0].called == called


def test_the_asserted_identity_wins_and_privacy_is_kept():
    bench = Bench()
    asserted = 'P-Asserted-Identity: "A" <sip:alice@ims.example>, <tel:+15551234>'
    bench.request("INVITE", sdp(AMR), asserted, "Privacy: id;critical")
    (setup,) = bench.events()
    assert (setup.calling, setup.private) == ("+15551234", True)


def test_a_withheld_number_is_only_in_the_asserted_identity():
    invite = Bench(domain="ims.example").dial(calling="+15551234", called="*1#", private=True)
    assert invite.uri == "sip:*1%23@ims.example"
    assert invite.get("P-Asserted-Identity") == "<sip:+15551234@ims.example;user=phone>"
    assert (invite.get("Privacy"), bytes(invite).count(b"5551234")) == ("id", 1)


def test_a_number_cannot_add_a_header():
    invite = Bench().dial(called="1\r\nEvil: yes", calling='">\r\nEvil: yes')
    assert not invite.get("Evil")


@pytest.mark.parametrize(("allow", "method"), [("INVITE, UPDATE", "UPDATE"), ("INVITE", "INVITE")])
def test_we_refresh_at_half_time_and_a_vanished_peer_ends_the_call(allow, method):
    headers = [f"Allow: {allow}", "Session-Expires: 100;refresher=uac"]
    bench = Bench().connect_out(headers=headers)
    bench.wait(49.9)
    assert bench.said() == []
    bench.wait(0.1)
    bench.respond(bench.last(method), 200, sdp(AMR) * (method == "INVITE"), *headers)
    assert bench.last(method).get("Session-Expires") == "100;refresher=uac"
    bench.wait(50 + 31.9)
    assert bench.events() == []
    bench.wait(0.2)
    assert (bench.events(), bench.said()[-1]) == ([Released(102)], "BYE")


def test_a_caller_that_stops_refreshing_is_released_before_expiry():
    headers = ["Supported: timer", "x: 90"]
    bench = Bench().connect_in(headers=headers)
    answer = bench.last(200)
    assert (answer.get("Session-Expires"), answer.get("Require")) == ("90;refresher=uac", "timer")
    bench.wait(45)
    bench.request("UPDATE", "", *headers)
    bench.wait(59.9)
    assert (bench.said(), bench.events()) == (["200"], [])
    bench.wait(0.2)
    assert bench.events() == [Released(102)]


def test_too_short_an_interval_is_refused_and_ours_is_raised_when_asked():
    bench = Bench()
    bench.request("INVITE", sdp(AMR), "Supported: timer", "Session-Expires: 30")
    assert bench.last(422).get("Min-SE") == "90"
    bench.respond(bench.dial(), 422, "", "Min-SE: 3600")
    again = bench.last("INVITE")
    assert (again.sequence, again.get("Session-Expires"), again.get("Min-SE")) == (
        2,
        "3600",
        "3600",
    )


def test_with_timers_off_an_idle_call_has_no_deadline():
    bench = Bench(session_expires=0).connect_out()
    assert (bench.last("INVITE").get("Session-Expires"), bench.leg.deadline) == ("", None)


@pytest.mark.parametrize("connect", [Bench.connect_in, Bench.connect_out])
def test_no_peer_puts_off_the_session_s_end_beyond_a_day(connect):
    endless = ["Supported: timer", "Session-Expires: 9999999999", "Min-SE: 9999999999"]
    bench = connect(Bench(), headers=endless)
    bench.wait(86400)
    assert bench.events() == [Released(102)]
