"""The service-change table, as a phone sees it."""

import re

import pytest

from scudif_gateway.events import (
    Change,
    ChangeDone,
    ChangeFailed,
    ChangeRequested,
    Connected,
    Digit,
    Held,
    Released,
)
from scudif_media.bearers import G711, Amr, StreamMode
from scudif_media.control import BearerFailed, IntraWanted, PlayDigit, SendIntra
from tests.gateway.sip.bench import (
    AMR,
    BOTH,
    MULTIMEDIA,
    NO_VIDEO,
    PCMA,
    SPEECH,
    VIDEO,
    Bench,
    body_lines,
    m_lines,
    sdp,
    service,
)

TO_VIDEO, TO_SPEECH = Change(mode=MULTIMEDIA), Change(mode=SPEECH)
REFUSED = ChangeFailed(58)


def ask(bench, change):
    bench.do("request_change", change)
    return bench.last("INVITE")


def version(message):
    return int(re.search(rb"o=\S+ \d+ (\d+)", message.body)[1])


def video_port(message):
    return int(m_lines(message)[1].split()[1])


def test_video_is_added_removed_and_added_in_one_slot_with_a_rising_version():
    bench = Bench().connect_out()
    for change, answer in (TO_VIDEO, VIDEO), (TO_SPEECH, NO_VIDEO), (TO_VIDEO, VIDEO):
        bench.respond(ask(bench, change), 200, sdp(AMR, answer))
        assert (bench.events(), bench.leg.mode) == ([ChangeDone(change)], change.mode)
        assert bool(bench.bearer.video) == (change is TO_VIDEO)
    invites = [message for message in bench.sent if message.method == "INVITE"]
    assert [version(invite) for invite in invites] == [1, 2, 3, 4]
    assert [video_port(invite) for invite in invites[1:]] == [20002, 0, 20002]
    assert {bearer.audio for bearer in bench.bearers} == {bench.bearers[0].audio}
    assert "> re-INVITE (video port 0)" in bench.notes


@pytest.mark.parametrize(
    ("status", "answer"),
    [(200, [NO_VIDEO]), (200, []), (200, [VIDEO, "a=inactive"]), (488, []), (500, []), (603, [])],
)
def test_refused_video_leaves_speech_alone_and_the_next_offer_is_live_again(status, answer):
    bench = Bench().connect_out()
    bench.respond(ask(bench, TO_VIDEO), status, sdp(AMR, *answer))
    assert (bench.events(), len(bench.bearers)) == ([REFUSED], 1)
    again = ask(bench, TO_VIDEO)
    assert (video_port(again), version(again)) == (20002, 3)
    bench.respond(again, 200, sdp(AMR, VIDEO))
    assert bench.events() == [ChangeDone(TO_VIDEO)]


def test_a_stalled_reinvite_is_cancelled_after_20_seconds_and_the_next_one_works():
    bench = Bench().connect_out()
    invite = ask(bench, TO_VIDEO)
    bench.respond(invite, 100)
    bench.wait(19.9)
    assert bench.events() == []
    bench.wait(0.2)
    assert (bench.said(), bench.events()) == (["INVITE", "CANCEL"], [REFUSED])
    bench.do("request_change", TO_VIDEO)
    bench.respond(bench.last("CANCEL"), 200)
    bench.respond(invite, 487)
    bench.respond(bench.last("INVITE"), 200, sdp(AMR, VIDEO))
    assert (bench.said(), bench.events()) == (["ACK", "INVITE", "ACK"], [ChangeDone(TO_VIDEO)])


def test_a_peer_that_ignores_the_cancel_keeps_its_call():
    bench = Bench().connect_out()
    bench.respond(ask(bench, TO_VIDEO), 100)
    bench.wait(60)
    assert bench.events() == [REFUSED]
    assert ask(bench, TO_VIDEO).sequence == 3


def test_video_accepted_across_our_cancel_is_withdrawn():
    bench = Bench(change_timeout=5).connect_out()
    invite = ask(bench, TO_VIDEO)
    bench.respond(invite, 100)
    bench.wait(5)
    bench.respond(invite, 200, sdp(AMR, VIDEO))
    assert video_port(bench.last("INVITE")) == 0
    bench.respond(bench.last("INVITE"), 200, sdp(AMR, NO_VIDEO))
    assert (bench.events(), len(bench.bearers)) == ([REFUSED], 1)


@pytest.mark.parametrize("status", [488, 100])
def test_a_change_to_speech_succeeds_whatever_the_phone_says(status):
    bench = Bench().connect_in(AMR, VIDEO)
    bench.respond(ask(bench, TO_SPEECH), status)
    bench.wait(20)
    assert (bench.events(), bench.bearer.video) == ([ChangeDone(TO_SPEECH)], None)


def test_video_that_is_being_discarded_is_no_new_request():
    bench = Bench().connect_in(AMR, VIDEO)
    bench.respond(ask(bench, TO_SPEECH), 488)
    bench.events()
    bench.reinvite(AMR, "a=sendonly", VIDEO)
    assert (bench.events(), video_port(bench.last(200))) == ([Held(True)], 0)


@pytest.mark.parametrize(("status", "cause", "said"), [(481, 41, []), (408, 102, ["BYE"])])
def test_a_lost_dialog_releases_the_call(status, cause, said):
    bench = Bench().connect_in(AMR, VIDEO)
    bench.respond(ask(bench, TO_SPEECH), status)
    assert (bench.events(), bench.said()) == ([Released(cause)], ["INVITE", "ACK", *said])


def test_the_phone_adds_video_and_is_answered_when_the_other_leg_has_changed():
    bench = Bench().connect_in()
    bench.reinvite(BOTH, VIDEO)
    assert (bench.said(), bench.events()) == (["100"], [ChangeRequested(TO_VIDEO)])
    assert bench.bearer.video is None
    bench.do("accept_change", TO_VIDEO)
    assert (video_port(bench.last(200)), bench.events()) == (20002, [ChangeDone(TO_VIDEO)])
    assert bench.bearer.video.remote == ("127.0.0.1", 4002)


def test_refused_video_is_port_0_never_488_and_may_be_asked_for_again():
    bench, offer = Bench().connect_in(), sdp(BOTH, VIDEO)
    invite = bench.request("INVITE", offer)
    bench.do("refuse_change", 58)
    assert (bench.said(), video_port(bench.last(200))) == (["100", "200"], 0)
    bench.ack(invite)
    bench.request("INVITE", offer)
    assert bench.events() == [ChangeRequested(TO_VIDEO)] * 2


def test_a_refresh_that_repeats_a_refused_offer_asks_nothing():
    bench, offer = Bench().connect_in(), sdp(BOTH, VIDEO)
    invite = bench.request("INVITE", offer)
    bench.do("refuse_change", 58)
    bench.ack(invite)
    before = bench.forget_the_past().last(200).body
    bench.request("INVITE", offer, "Session-Expires: 1800")
    assert (bench.said(), bench.events(), bench.last(200).body) == (["200"], [], before)


@pytest.mark.parametrize("reply", [("accept_change", TO_SPEECH), ("refuse_change", 58)])
@pytest.mark.parametrize("video", [[NO_VIDEO], []], ids=["port 0", "no line"])
def test_the_phone_always_gets_to_remove_video(video, reply):
    bench = Bench().connect_in(AMR, VIDEO)
    bench.reinvite(AMR, *video)
    assert bench.events() == [ChangeRequested(TO_SPEECH)]
    bench.do(*reply)
    assert m_lines(bench.last(200))[1:] == ["video 0 RTP/AVP 0"] * len(video)
    assert (bench.leg.mode, bench.bearer.video) == (SPEECH, None)


@pytest.mark.parametrize(
    ("offered", "answered"),
    [("sendonly", "recvonly"), ("recvonly", "sendonly"), ("inactive", "inactive")],
)
def test_paused_video_keeps_its_port_and_the_mode(offered, answered):
    bench = Bench().connect_in(AMR, VIDEO)
    bench.reinvite(AMR, VIDEO, f"a={offered}")
    assert (bench.events(), video_port(bench.last(200))) == ([], 20002)
    assert body_lines(bench.last(200))[-1] == f"a={answered}"
    assert bench.bearer.video.stream_mode == answered


def test_inactive_video_starts_nothing_until_it_is_woken():
    bench = Bench().connect_in()
    bench.ack(bench.reinvite(BOTH, VIDEO, "a=inactive"))
    assert (bench.events(), bench.bearer.video, video_port(bench.last(200))) == ([], None, 20002)
    bench.reinvite(BOTH, VIDEO)
    assert bench.events() == [ChangeRequested(TO_VIDEO)]


def test_by_setting_inactive_video_is_a_removal_but_hold_is_not():
    bench = Bench(inactive_video="remove").connect_in(AMR, VIDEO)
    bench.ack(bench.reinvite(AMR, "a=inactive", VIDEO, "a=inactive"))
    assert bench.events() == [Held(True)]
    bench.reinvite(AMR, VIDEO, "a=inactive")
    assert bench.events() == [ChangeRequested(TO_SPEECH)]


def test_a_cancelled_request_fails_when_it_is_accepted():
    bench = Bench().connect_in()
    invite = bench.reinvite(BOTH, VIDEO)
    bench.request("CANCEL", like=invite)
    bench.do("accept_change", TO_VIDEO)
    assert bench.said() == ["100", "200", "487"]
    assert (bench.events()[1:], bench.leg.mode) == ([REFUSED], SPEECH)


def test_a_second_reinvite_before_the_first_is_answered_is_told_to_come_back():
    bench = Bench().connect_in()
    bench.reinvite(BOTH, VIDEO)
    bench.reinvite(BOTH)
    assert bench.last(500).get("Retry-After")
    assert len(bench.events()) == 1


@pytest.mark.parametrize(("connect", "window"), [("connect_out", (2.1, 4)), ("connect_in", (0, 2))])
def test_reinvites_that_cross_get_491_and_ours_is_retried(connect, window):
    bench = getattr(Bench(), connect)()
    ours = ask(bench, TO_VIDEO)
    bench.ack(bench.reinvite(AMR, "a=sendonly"))
    bench.respond(ours, 491)
    assert bench.said() == ["INVITE", "491", "ACK"]
    delay = bench.leg.deadline - bench.now
    assert window[0] <= delay <= window[1]
    bench.wait(delay)
    bench.respond(bench.last("INVITE"), 200, sdp(AMR, VIDEO))
    assert bench.events() == [ChangeDone(TO_VIDEO)]


def test_our_retry_is_dropped_if_the_phone_reaches_the_mode_first():
    bench = Bench().connect_out()
    bench.respond(ask(bench, TO_VIDEO), 491)
    bench.ack(bench.reinvite(AMR, VIDEO))
    bench.wait(30)
    assert (bench.said(), bench.events()) == (["INVITE", "ACK", "200"], [ChangeDone(TO_VIDEO)])


def test_a_reinvite_that_overtakes_the_ack_stands_for_it():
    bench = Bench()
    bench.request("INVITE", sdp(AMR))
    bench.proceed()
    bench.do("answer", service())
    bench.reinvite(AMR, VIDEO)
    assert bench.events()[1:] == [Connected(), ChangeRequested(TO_VIDEO)]


def test_release_answers_an_open_reinvite_and_outlasts_our_own():
    bench = Bench().connect_in()
    bench.reinvite(BOTH, VIDEO)
    bench.do("release", 16)
    assert bench.said() == ["100", "487", "BYE"]
    bench = Bench().connect_in()
    invite = ask(bench, TO_VIDEO)
    bench.respond(invite, 100)
    bench.request("BYE")
    assert bench.leg is None
    bench.respond(invite, 487)
    assert bench.said() == ["INVITE", "200", "ACK"]


def test_a_reinvite_with_no_offer_gets_the_present_mode_and_its_ack_may_drop_video():
    bench = Bench().connect_in(AMR, VIDEO)
    invite = bench.request("INVITE")
    assert video_port(bench.last(200)) == 20002
    bench.ack(invite, sdp(AMR, NO_VIDEO))
    bench.do("accept_change", TO_SPEECH)
    assert bench.events() == [ChangeRequested(TO_SPEECH), ChangeDone(TO_SPEECH)]
    assert (bench.said(), bench.bearer.video) == (["200"], None)


def test_update_changes_service_as_a_reinvite_does():
    bench = Bench().connect_in()
    bench.request("UPDATE", sdp(BOTH, VIDEO))
    bench.do("accept_change", TO_VIDEO)
    assert (bench.said(), bench.leg.mode) == (["200"], MULTIMEDIA)


@pytest.mark.parametrize(
    "held", [sdp(AMR, "a=sendonly"), sdp("a=inactive", AMR), sdp(AMR, host="0.0.0.0")]
)
def test_the_phone_holds_and_retrieves(held):
    bench = Bench().connect_in()
    bench.ack(bench.request("INVITE", held))
    assert not bench.bearer.audio.stream_mode.sends
    bench.reinvite(AMR)
    assert bench.events() == [Held(True), Held(False)]
    assert bench.bearer == bench.bearers[0]


def test_we_hold_and_retrieve_and_an_inactive_answer_is_no_hold_of_the_phones():
    bench = Bench().connect_in(AMR, VIDEO)
    bench.do("hold", True)
    invite = bench.last("INVITE")
    assert body_lines(invite).count("a=sendonly") == 2
    bench.do("hold", False)
    bench.respond(invite, 200, sdp(AMR, "a=inactive", VIDEO, "a=inactive"))
    bench.respond(bench.last("INVITE"), 200, sdp(AMR, VIDEO))
    assert (bench.said(), bench.events()) == (["INVITE", "ACK"] * 2, [])
    assert bench.bearer.audio.stream_mode is StreamMode.SENDRECV


def test_only_a_change_that_spares_a_transcoder_or_mends_the_mode_set_is_needed():
    leg = Bench(audio_codecs=["amr", "pcma"]).connect_out().leg
    assert leg.needs(Change(mode=SPEECH, codec=G711("alaw")))
    assert leg.needs(Change(mode=SPEECH, codec=Amr((0, 2))))
    assert leg.needs(Change(mode=SPEECH, available=service(codecs=(G711(), Amr((7,))))))
    assert not leg.needs(Change(mode=SPEECH, codec=Amr()))
    assert not leg.needs(Change(mode=SPEECH, codec=G711("ulaw")))
    assert not leg.needs(Change(mode=SPEECH, available=service(codecs=(G711(), Amr()))))


@pytest.mark.parametrize(("status", "codec"), [(200, G711("alaw")), (488, Amr())])
def test_a_codec_change_is_offered_and_is_done_whatever_the_phone_says(status, codec):
    bench, change = Bench().connect_out(), Change(mode=SPEECH, codec=G711("alaw"))
    invite = ask(bench, change)
    assert m_lines(invite) == ["audio 20000 RTP/AVP 8 96 97 0 98 13"]
    bench.respond(invite, status, sdp(PCMA))
    assert (bench.events(), bench.leg.codec) == ([ChangeDone(change)], codec)


def test_a_smaller_mode_set_is_offered():
    bench = Bench().connect_out()
    invite = ask(bench, Change(mode=SPEECH, codec=Amr((0, 2))))
    assert b"a=fmtp:96 mode-set=0,2;" in invite.body
    bench.respond(invite, 200, sdp(AMR))
    assert bench.bearer.audio.codec == Amr((0, 2))


@pytest.mark.parametrize("accepted", [True, False])
@pytest.mark.parametrize(
    ("offer", "codec"), [([PCMA], G711("alaw")), ([AMR, "a=fmtp:96 mode-set=2,4"], Amr((2, 4)))]
)
def test_the_phones_codec_change_is_passed_on_and_answered_even_if_refused(offer, codec, accepted):
    bench, change = Bench().connect_in(), Change(mode=SPEECH, codec=codec)
    bench.reinvite(*offer)
    assert bench.events() == [ChangeRequested(change)]
    bench.do(*(("accept_change", change) if accepted else ("refuse_change", 58)))
    assert (bench.said(), bench.bearer.audio.codec) == (["100", "200"], codec)


def test_another_codec_first_is_a_change_only_if_the_offer_does_nothing_else():
    reordered = "m=audio 4000 RTP/AVP 8 96\na=rtpmap:96 AMR/8000"
    bench = Bench().connect_out()
    bench.reinvite(reordered, "a=sendonly")
    assert (bench.events(), bench.leg.codec) == ([Held(True)], Amr())
    bench = Bench().connect_out()
    bench.reinvite(reordered)
    assert bench.events() == [ChangeRequested(Change(mode=SPEECH, codec=G711("alaw")))]


def test_an_offer_with_no_codec_of_ours_is_refused_and_the_call_goes_on():
    bench = Bench().connect_in()
    bench.ack(bench.reinvite("m=audio 4000 RTP/AVP 18"))
    bench.wait(60)
    assert (bench.said(), bench.events()) == (["488"], [])


@pytest.mark.parametrize(
    ("kind", "body", "status", "events"),
    [
        ("dtmf-relay", "Signal= 5\r\nDuration=250\r\n", 200, [Digit("5", 250)]),
        ("dtmf-relay", "signal=11\nduration=999999", 200, [Digit("#", 5000)]),
        ("dtmf", "*", 200, [Digit("*", 160)]),
        ("dtmf-relay", "Signal=55", 400, []),
        (
            "media_control+xml",
            "<to_encoder><picture_fast_update/></to_encoder>",
            200,
            [SendIntra()],
        ),
        ("media_control+xml", "<general_error>no</general_error>", 200, []),
        ("pdf", "%PDF", 415, []),
        ("dtmf", "", 200, []),
    ],
)
def test_info_carries_digits_and_fast_update(kind, body, status, events):
    bench = Bench().connect_in()
    info = bench.request("INFO", body, f"Content-Type: application/{kind}")
    bench.receive(bytes(info))
    assert (bench.said(), bench.events()) == ([str(status)] * 2, events)


def test_digits_go_by_info_in_order_only_if_asked_and_rfc_4733_was_not_agreed():
    events = "m=audio 4000 RTP/AVP 8 101\na=rtpmap:101 telephone-event/8000"
    for bench in Bench().connect_in(PCMA), Bench(dtmf_info=True).connect_in(events):
        bench.do("send_digit", "1", 100)
        assert (bench.said(), bench.events()) == ([], [PlayDigit("1", 100)])
    bench = Bench(dtmf_info=True).connect_in(PCMA)
    for key in "1#":
        bench.do("send_digit", key, 100)
    for key in "1#":
        assert bench.said() == ["INFO"]
        assert bench.last("INFO").body == f"Signal={key}\r\nDuration=100\r\n".encode()
        bench.respond(bench.last("INFO"), 200)


def test_wishes_for_a_picture_are_merged_and_an_ignored_info_ends_no_call():
    bench = Bench().connect_in(AMR, VIDEO)
    for _ in range(5):
        bench.do("on_media", IntraWanted())
    bench.wait(100)
    assert b"<picture_fast_update/>" in bench.last("INFO").body
    assert len({message.key for message in bench.sent if message.method == "INFO"}) == 2
    assert bench.events() == []


def test_a_failed_bearer_ends_the_call():
    bench = Bench().connect_in()
    bench.do("on_media", BearerFailed("no reason"))
    assert (bench.said(), bench.events()) == (["BYE"], [Released(47)])
