"""Calls in both directions, from the INVITE to the BYE."""

import pytest

from scudif_gateway.events import Answered, Connected, Progress, Released, Setup
from scudif_media.bearers import G711, Amr, VideoFormat
from tests.gateway.sip.bench import (
    AMR,
    BOTH,
    MULTIMEDIA,
    NO_VIDEO,
    PCMA,
    SPEECH,
    VIDEO,
    Bench,
    m_lines,
    sdp,
    service,
)


def test_speech_first_is_an_audio_only_invite_and_keeps_both_modes():
    bench = Bench()
    invite = bench.dial()
    assert m_lines(invite) == ["audio 20000 RTP/AVP 96 97 8 0 98 13"]
    bench.respond(invite, 100)
    bench.respond(invite, 180)
    bench.respond(invite, 180)
    bench.respond(invite, 200, sdp(AMR))
    bench.respond(invite, 200, sdp(AMR))
    assert bench.events() == [Progress(True, False), Answered(service(SPEECH, MULTIMEDIA))]
    assert bench.said() == ["INVITE", "ACK", "ACK"]
    assert bench.bearer.audio.remote == ("127.0.0.1", 4000)
    assert bench.notes == [
        "> INVITE (audio)",
        "< 100 Trying",
        "< 180 Ringing",
        "< 200 OK (audio)",
        "> ACK",
    ]


@pytest.mark.parametrize(
    ("video", "mode"),
    [([VIDEO], MULTIMEDIA), ([NO_VIDEO], SPEECH), ([], SPEECH), ([VIDEO, "a=inactive"], SPEECH)],
)
def test_the_answer_to_multimedia_first_selects_the_mode(video, mode):
    bench = Bench()
    invite = bench.dial(service(MULTIMEDIA, SPEECH))
    assert m_lines(invite)[1].startswith("video 20002 ")
    bench.respond(invite, 200, sdp(AMR, *video))
    assert bench.events() == [Answered(service(mode, mode.other))]
    assert bool(bench.bearer.video) == (mode is MULTIMEDIA)


def test_a_phone_that_refuses_video_is_tried_once_more_without():
    bench = Bench()
    first = bench.dial(service(MULTIMEDIA))
    bench.respond(first, 488)
    second = bench.last("INVITE")
    assert (len(m_lines(second)), second.sequence, second.to_tag) == (1, 2, "")
    bench.respond(second, 488)
    assert bench.said() == ["INVITE", "ACK", "INVITE", "ACK"]
    assert bench.events() == [Released(65)]


def test_an_unanswered_invite_is_repeated_at_doubling_intervals_until_timer_b():
    bench = Bench()
    bench.dial()
    bench.wait(31.9)
    assert (bench.said(), bench.events()) == (["INVITE"] * 7, [])
    bench.wait(0.2)
    assert (bench.events(), bench.leg) == ([Released(102)], None)


def test_a_phone_that_rings_for_ever_is_cancelled():
    bench = Bench()
    bench.respond(bench.dial(), 180)
    bench.wait(180)
    assert (bench.said(), bench.events()[-1]) == (["INVITE", "CANCEL"], Released(19))


@pytest.mark.parametrize(
    ("status", "headers", "cause"),
    [
        (486, [], 17),
        (404, [], 1),
        (603, [], 21),
        (499, [], 127),
        (503, ["Reason: Q.850;cause=58"], 58),
    ],
)
def test_a_failure_gives_its_cause_and_is_acknowledged_even_after_the_call(status, headers, cause):
    bench = Bench()
    invite = bench.dial()
    bench.respond(invite, status, "", *headers)
    assert (bench.events(), bench.leg) == ([Released(cause)], None)
    bench.respond(invite, status, "", *headers)
    assert bench.said() == ["INVITE", "ACK", "ACK"]
    assert bench.last("ACK").get("Via") == invite.get("Via")


def test_cancel_waits_for_a_provisional_response():
    bench = Bench()
    invite = bench.dial()
    bench.do("release", 16)
    assert bench.said() == ["INVITE"]
    bench.respond(invite, 100)
    cancel = bench.last("CANCEL")
    assert (cancel.get("Via"), cancel.get("Reason")) == (invite.get("Via"), "Q.850;cause=16")
    bench.respond(cancel, 200)
    bench.respond(invite, 487)
    assert (bench.said(), bench.events(), bench.leg) == (["CANCEL", "ACK"], [], None)


def test_an_answer_that_crosses_cancel_is_acknowledged_and_ended():
    bench = Bench()
    invite = bench.dial()
    bench.respond(invite, 100)
    bench.do("release", 16)
    bench.respond(invite, 200, sdp(AMR))
    bench.respond(bench.last("BYE"), 200)
    assert bench.said() == ["INVITE", "CANCEL", "ACK", "BYE"]
    assert (bench.events(), bench.bearers, bench.leg) == ([], [], None)


def test_release_before_setup_says_nothing():
    bench = Bench()
    bench.leg = bench.stack.create_leg(None)
    bench.do("release", 16)
    assert (bench.said(), bench.leg) == ([], None)


@pytest.mark.parametrize("body", ["", "nonsense", sdp("m=audio 4000 RTP/AVP 18")])
def test_an_answer_that_makes_no_call_is_acknowledged_and_ended(body):
    bench = Bench()
    bench.respond(bench.dial(), 200, body)
    assert (bench.said(), bench.events()) == (["INVITE", "ACK", "BYE"], [Released(88)])


def test_early_media_is_connected_and_its_answer_stands_for_a_bare_200():
    bench = Bench()
    invite = bench.dial()
    bench.respond(invite, 183, sdp(PCMA))
    assert bench.bearer.audio.codec == G711("alaw")
    bench.respond(invite, 180)
    bench.respond(invite, 200)
    answered = Answered(service(codecs=(G711("alaw"),)))
    assert bench.events() == [Progress(False, True), Progress(True, True), answered]
    assert len(bench.bearers) == 1


def test_the_fork_that_answers_first_wins_and_a_second_is_ended():
    bench = Bench()
    invite = bench.dial()
    bench.respond(invite, 183, sdp(PCMA), tag="desk")
    bench.respond(invite, 183, sdp(AMR), tag="mobile")
    bench.respond(invite, 200, tag="desk")
    assert bench.bearer.audio.codec == G711("alaw")
    bench.forget_the_past()
    for _ in range(2):
        bench.respond(invite, 200, sdp(AMR), "Contact: <sip:m@127.0.0.1:5072>", tag="mobile")
    assert (bench.said(), bench.events()) == (["ACK", "BYE", "ACK"], [])
    assert (bench.last("BYE").to_tag, bench.last("BYE").uri) == ("mobile", "sip:m@127.0.0.1:5072")
    bench.do("release", 16)
    assert bench.last("BYE").to_tag == "desk"


def test_a_redirection_is_followed_but_not_for_ever():
    bench = Bench()
    contacts = "Contact: <sip:low@127.0.0.1:5071>;q=0.1, <sip:high@127.0.0.1:5072>;q=0.9"
    bench.respond(bench.dial(), 302, "", contacts)
    assert bench.last("INVITE").uri == "sip:high@127.0.0.1:5072"
    assert bench.outbox[-1].link.remote == ("127.0.0.1", 5072)
    while bench.leg:
        bench.respond(bench.last("INVITE"), 302, "", contacts)
    assert (bench.said().count("INVITE"), bench.events()) == (6, [Released(127)])


@pytest.mark.parametrize(
    ("recorded", "uri", "routes", "port"),
    [
        (
            "<sip:127.0.0.1:5082;lr>, <sip:127.0.0.1:5081;lr=on;ftag=x>",
            "sip:peer@127.0.0.1:5070",
            ["<sip:127.0.0.1:5081;lr=on;ftag=x>", "<sip:127.0.0.1:5082;lr>"],
            5081,
        ),
        (
            "<sip:127.0.0.1:5082;lr>, <sip:127.0.0.1:5081>",
            "sip:127.0.0.1:5081",
            ["<sip:127.0.0.1:5082;lr>", "<sip:peer@127.0.0.1:5070>"],
            5081,
        ),
        ("<sip:proxy.invalid;lr>", "sip:peer@127.0.0.1:5070", ["<sip:proxy.invalid;lr>"], 5070),
        ("<sip:192.0.2.1;lr>", "sip:peer@127.0.0.1:5070", ["<sip:192.0.2.1;lr>"], 5070),
    ],
    ids=["loose", "strict", "a name", "a stranger"],
)
def test_requests_follow_the_route_set(recorded, uri, routes, port):
    bench = Bench().connect_out(headers=[f"Record-Route: {recorded}"])
    bench.do("release", 16)
    for request in bench.last("ACK"), bench.last("BYE"):
        assert (request.uri, request.values("Route")) == (uri, routes)
    assert bench.outbox[-1].link.remote == ("127.0.0.1", port)


@pytest.mark.parametrize("modes", [(SPEECH, MULTIMEDIA), (MULTIMEDIA, SPEECH)])
def test_an_invite_offers_both_modes_with_its_own_first(modes):
    bench = Bench()
    bench.request("INVITE", sdp(BOTH, *[VIDEO] * (modes[0] is MULTIMEDIA)))
    offered = service(*modes, codecs=(Amr(), G711("alaw")))
    assert bench.events() == [Setup(called="123", calling="555", service=offered)]
    assert (bench.said(), bench.bearers) == (["100"], [])


@pytest.mark.parametrize(("mode", "port"), [(MULTIMEDIA, 20002), (SPEECH, 0)])
def test_our_answer_follows_the_other_leg_and_is_repeated_until_its_ack(mode, port):
    bench = Bench()
    invite = bench.request("INVITE", sdp(BOTH, VIDEO), "Record-Route: <sip:127.0.0.1:5081;lr>")
    bench.proceed()
    bench.do("progress", Progress(True, False))
    bench.receive(bytes(invite))
    bench.events()
    bench.do("answer", service(mode, codecs=(G711("alaw"),)))
    bench.wait(2)
    assert (bench.said(), bench.events()) == (["100", "180", "180", "200", "200", "200"], [])
    assert m_lines(bench.last(200)) == ["audio 20000 RTP/AVP 8", f"video {port} RTP/AVP 34"]
    assert bench.last(200).get("Record-Route") == "<sip:127.0.0.1:5081;lr>"
    bench.ack(invite)
    bench.receive(bytes(invite))
    bench.wait(40)
    assert (bench.said(), bench.events(), bench.leg.mode) == ([], [Connected()], mode)


def test_an_answer_given_early_is_not_changed():
    bench = Bench()
    bench.request("INVITE", sdp(BOTH, VIDEO))
    bench.proceed()
    bench.do("progress", Progress(False, True))
    bench.do("answer", service(SPEECH, codecs=(G711("alaw"),)))
    assert bench.last(183).body == bench.last(200).body != b""
    assert bench.leg.mode is MULTIMEDIA


def test_an_invite_with_no_offer_gets_ours_and_the_ack_answers():
    bench = Bench()
    invite = bench.request("INVITE")
    bench.proceed()
    bench.do("progress", Progress(True, True))
    bench.do("answer", service(MULTIMEDIA, SPEECH))
    assert (m_lines(bench.last(180)), len(m_lines(bench.last(200)))) == ([], 2)
    bench.ack(invite, sdp(PCMA, VIDEO))
    assert (bench.events()[-1], bench.bearer.video.format) == (Connected(), VideoFormat.H263)


def test_an_answer_that_is_never_acknowledged_ends_in_bye():
    bench = Bench()
    bench.request("INVITE", sdp(AMR))
    bench.proceed()
    bench.do("answer", service())
    bench.wait(32)
    assert (bench.said()[-1], bench.events()[-1]) == ("BYE", Released(102))


def test_bye_waits_for_the_ack_of_our_answer():
    bench = Bench()
    invite = bench.request("INVITE", sdp(AMR))
    bench.proceed()
    bench.do("answer", service())
    bench.do("release", 16)
    assert bench.said() == ["100", "200"]
    bench.ack(invite)
    assert bench.said() == ["BYE"]


@pytest.mark.parametrize(
    ("cause", "status"),
    [(17, 486), (1, 404), (16, 480), (57, 403), (65, 488), (42, 503), (99, 500)],
)
def test_a_refusal_gives_status_and_cause_until_it_is_acknowledged(cause, status):
    bench = Bench()
    invite = bench.request("INVITE", sdp(AMR))
    bench.do("release", cause)
    bench.wait(1)
    assert bench.said() == ["100", str(status), str(status)]
    assert bench.last(status).get("Reason") == f"Q.850;cause={cause}"
    assert bool(bench.last(status).get("Retry-After")) == (cause == 42)
    bench.gateway = bench.last(status).get("To")
    bench.ack(invite)
    bench.receive(bytes(invite))
    assert (bench.said(), bench.leg) == ([], None)


def test_cancel_ends_a_ringing_call():
    bench = Bench()
    invite = bench.request("INVITE", sdp(AMR))
    bench.request("CANCEL", "", "Reason: Q.850;cause=19", like=invite)
    assert (bench.said(), bench.events()[-1]) == (["100", "200", "487"], Released(19))


def test_cancel_that_crosses_our_answer_changes_nothing():
    bench = Bench()
    invite = bench.request("INVITE", sdp(AMR))
    bench.proceed()
    bench.do("answer", service())
    bench.request("CANCEL", like=invite)
    bench.ack(invite)
    assert (bench.said(), bench.events()[1:]) == (["100", "200", "200"], [Connected()])


def test_the_same_invite_by_another_path_is_a_loop():
    bench = Bench()
    invite = bench.request("INVITE", sdp(AMR))
    bench.receive(bytes(invite).replace(b"z9hG4bK1", b"z9hG4bKother"))
    assert (bench.said(), len(bench.events())) == (["100", "482"], 1)


def test_bye_ends_the_call_at_once_and_its_repeat_is_still_answered():
    bench = Bench().connect_in()
    bye = bench.request("BYE", "", "Reason: Q.850;cause=31")
    assert (bench.events(), bench.leg) == ([Released(31)], None)
    bench.receive(bytes(bye))
    bench.wait(34)
    assert bench.stack.deadline is None
    bench.receive(bytes(bye))
    assert bench.said() == ["200", "200", "481"]


def test_a_bye_stands_for_a_lost_ack():
    bench = Bench()
    bench.request("INVITE", sdp(AMR))
    bench.proceed()
    bench.do("answer", service())
    bench.request("BYE")
    bench.wait(10)
    assert (bench.said(), bench.events()[1:]) == (
        ["100", "200", "200"],
        [Connected(), Released(16)],
    )


def test_byes_that_cross_are_both_answered():
    bench = Bench().connect_in()
    bench.do("release", 16)
    bench.request("BYE")
    bench.wait(40)
    assert (bench.said(), bench.events(), bench.leg) == (["BYE", "200"], [], None)


def test_an_unanswered_bye_is_repeated_until_timer_f():
    bench = Bench().connect_in()
    bench.do("release", 16)
    bench.wait(32)
    assert (bench.said(), bench.leg) == (["BYE"] * 11, None)


def test_a_request_with_the_wrong_tag_or_an_old_number_leaves_the_call_alone():
    bench = Bench().connect_in()
    bench.receive(bench.write("BYE").replace("tag=peer", "tag=other"))
    bench.receive(bench.write("BYE").replace("CSeq: 3", "CSeq: 1"))
    bench.request("OPTIONS")
    assert (bench.said(), bench.events()) == (["481", "500", "200"], [])
