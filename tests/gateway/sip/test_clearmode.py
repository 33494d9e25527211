import pytest

from scudif_gateway.events import (
    Change,
    ChangeDone,
    ChangeFailed,
    ChangeRequested,
    Progress,
    Released,
)
from scudif_media.bearers import G711, ClearmodeBearer, Multimedia
from scudif_media.control import PlayDigit
from tests.gateway.sip.bench import MULTIMEDIA, PCMA, SPEECH, VIDEO, Bench, m_lines, sdp, service

TO_VIDEO, TO_SPEECH = Change(mode=MULTIMEDIA), Change(mode=SPEECH)


def audio(formats):
    return f"m=audio 4000 RTP/AVP {formats}\na=rtpmap:125 CLEARMODE/8000"


CLEAR = audio("125")


@pytest.mark.parametrize(
    ("formats", "modes"),
    [
        ("125", (MULTIMEDIA,)),
        ("8", (SPEECH,)),
        ("125 8", (MULTIMEDIA, SPEECH)),
        ("8 0 125", (SPEECH, MULTIMEDIA)),
    ],
)
def test_an_offer_names_its_modes_in_order(formats, modes):
    bench = Bench(clearmode=True)
    bench.request("INVITE", sdp(audio(formats), VIDEO))
    offered = bench.events()[0].service
    assert (offered.modes, bool(offered.multimedia)) == (modes, MULTIMEDIA in modes)


def test_clearmode_alone_is_answered_alone_and_not_before_the_phone_answers():
    bench = Bench(clearmode=True, bit_order="LSB")
    bench.request("INVITE", sdp(audio("125 101"), "a=rtpmap:101 telephone-event/8000"))
    bench.proceed()
    bench.do("progress", Progress(True, True))
    assert (bench.last(180).body, bench.bearers) == (b"", [])
    bench.do("answer", service(SPEECH, MULTIMEDIA))
    assert m_lines(bench.last(200)) == ["audio 20000 RTP/AVP 125"]
    codec = Multimedia(bit_order="lsb")
    assert bench.bearer == ClearmodeBearer(
        remote=("127.0.0.1", 4000), payload_type=125, codec=codec
    )


def test_with_both_offered_the_answer_follows_the_other_leg_and_both_are_kept():
    bench = Bench(clearmode=True).connect_in(audio("125 8"), answered=service(SPEECH))
    assert m_lines(bench.last(200)) == ["audio 20000 RTP/AVP 8"]
    assert (bench.leg.mode, set(bench.leg.modes)) == (SPEECH, {SPEECH, MULTIMEDIA})


def test_our_offer_lists_both_modes_and_the_channel_opens_only_with_the_answer():
    bench = Bench(clearmode=True, audio_codecs=["pcma"])
    invite = bench.dial(service(MULTIMEDIA, SPEECH))
    assert m_lines(invite) == ["audio 20000 RTP/AVP 96 8 97 13"]
    bench.respond(invite, 183, sdp(CLEAR))
    assert (bench.events(), bench.bearers) == ([Progress(False, False)], [])
    bench.respond(invite, 200)
    assert bench.events()[0].service.modes == (MULTIMEDIA, SPEECH)
    assert (bench.bearer.payload_type, bench.bearer.receive_payload_type) == (125, 96)


def test_a_reinvite_is_the_service_change_even_after_a_speech_only_offer():
    bench = Bench(clearmode=True).connect_in(PCMA)
    for offer, change in (CLEAR, TO_VIDEO), (PCMA, TO_SPEECH):
        invite = bench.reinvite(offer)
        bench.do("accept_change", change)
        bench.ack(invite)
        assert bench.events() == [ChangeRequested(change), ChangeDone(change)]
    assert [bearer.kind for bearer in bench.bearers] == ["rtp", "clearmode", "rtp"]


def test_a_refusal_is_488_with_the_cause_unless_the_old_mode_is_still_offered():
    bench = Bench(clearmode=True).connect_in(CLEAR)
    for offer in PCMA, audio("8 125"):
        invite = bench.reinvite(offer)
        bench.do("refuse_change", 57)
        bench.ack(invite)
    assert bench.last(488).get("Reason") == "Q.850;cause=57"
    assert m_lines(bench.last(200)) == ["audio 20000 RTP/AVP 125"]
    assert (bench.leg.mode, len(bench.bearers)) == (MULTIMEDIA, 1)


@pytest.mark.parametrize(
    ("status", "event", "codec"),
    [(200, ChangeDone(TO_SPEECH), G711("alaw")), (488, ChangeFailed(58), None)],
)
def test_our_change_offers_the_new_mode_alone_and_may_be_refused(status, event, codec):
    bench = Bench(clearmode=True).connect_in(audio("125 8"))
    bench.do("request_change", TO_SPEECH)
    assert b"CLEARMODE" not in bench.last("INVITE").body
    bench.respond(bench.last("INVITE"), status, sdp(PCMA))
    assert (bench.events(), bench.leg.codec) == ([event], codec)


def test_a_change_accepted_too_late_is_undone_or_the_call_ends():
    bench = Bench(clearmode=True).connect_in(audio("8 125"))
    bench.do("request_change", TO_VIDEO)
    invite = bench.last("INVITE")
    bench.respond(invite, 100)
    bench.wait(20)
    bench.respond(invite, 200, sdp(CLEAR))
    assert b"CLEARMODE" not in bench.last("INVITE").body
    bench.respond(bench.last("INVITE"), 488)
    assert bench.events() == [ChangeFailed(58), Released(58)]


def test_hold_and_digits_leave_the_clear_channel_running():
    bench = Bench(clearmode=True, dtmf_info=True).connect_in(CLEAR)
    bench.do("hold", True)
    bench.do("send_digit", "1", 100)
    assert (bench.said(), bench.events()) == ([], [PlayDigit("1", 100)])
