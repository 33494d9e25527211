"""What is offered and answered, down to the format parameters."""

import re

import pytest

from scudif_gateway.events import Change, ChangeRequested
from scudif_gateway.sip.message import parse
from scudif_media.bearers import G711, Amr, VideoFormat
from tests.gateway.sip.bench import (
    AMR,
    MULTIMEDIA,
    PCMA,
    SPEECH,
    VIDEO,
    Bench,
    body_lines,
    m_lines,
    sdp,
    service,
)

KEY = "inline:" + "QUJD" * 10


def test_the_other_legs_codec_comes_first_and_g711_is_offered_too():
    invite = Bench().dial(service(codecs=(G711("ulaw"), Amr((7,)))))
    assert m_lines(invite) == ["audio 20000 RTP/AVP 0 96 97 8 98 13"]
    assert "a=fmtp:96 mode-set=7;mode-change-capability=2;max-red=0" in body_lines(invite)


def test_the_settings_choose_the_codecs_and_their_order():
    bench = Bench(audio_codecs=["AMR-Octet-Aligned"], video_codecs=["vp8", "h263"])
    invite = bench.dial(service(MULTIMEDIA))
    assert m_lines(invite) == ["audio 20000 RTP/AVP 96 97", "video 20002 RTP/AVP 98 34"]


@pytest.mark.parametrize("fmtp", ["", "packetization-mode=0", "packetization-mode=1"])
def test_h264_is_offered_and_taken_in_both_packetization_modes(fmtp):
    answer = "m=video 4002 RTP/AVP 120", "a=rtpmap:120 H264/90000", f"a=fmtp:120 {fmtp}"
    bench = Bench(video_codecs=["h264"]).connect_out(AMR, *answer, offered=service(MULTIMEDIA))
    assert m_lines(bench.last("INVITE"))[1] == "video 20002 RTP/AVP 99 100"
    assert bench.bearer.video.receive_payload_type == (99 if fmtp.endswith("1") else 100)


def test_with_no_video_codecs_a_phone_has_speech_alone():
    bench = Bench(video_codecs=[]).connect_in(AMR, VIDEO)
    assert (bench.leg.modes, m_lines(bench.last(200))[1]) == ((SPEECH,), "video 0 RTP/AVP 34")


@pytest.mark.parametrize("fmtp", [[], ["a=fmtp:96 octet-align=1"]])
def test_amr_is_answered_in_the_offers_packing_and_always_with_an_fmtp_line(fmtp):
    bench = Bench().connect_in(AMR, *fmtp)
    (line,) = [line for line in body_lines(bench.last(200)) if line.startswith("a=fmtp:96")]
    assert "mode-change-capability=2" in line
    assert ("octet-align=1" in line) == bench.bearer.audio.octet_aligned == bool(fmtp)


def test_an_answer_that_omits_octet_align_and_every_other_parameter_is_taken_at_its_word():
    bench = Bench().connect_out("m=audio 4000 RTP/AVP 97\na=rtpmap:97 AMR/8000")
    audio = bench.bearer.audio
    assert (audio.octet_aligned, audio.payload_type, audio.receive_payload_type) == (
        False,
        97,
        None,
    )


def test_an_answer_may_renumber():
    bench = Bench().connect_out("m=audio 4000 RTP/AVP 110\na=rtpmap:110 amr/8000/1")
    assert (bench.bearer.audio.payload_type, bench.bearer.audio.receive_payload_type) == (110, 96)


@pytest.mark.parametrize(
    ("offered", "ours", "agreed"),
    [("mode-set=0, 2,7", (7,), (0, 2, 7)), ("max-red=0", (4, 7), (4, 7))],
)
def test_an_offered_mode_set_is_kept_and_a_missing_one_supplied(offered, ours, agreed):
    answered = service(codecs=(Amr(ours),))
    bench = Bench().connect_in(AMR, f"a=fmtp:96 {offered}", answered=answered)
    assert f"mode-set={','.join(map(str, agreed))};".encode() in bench.last(200).body
    assert bench.bearer.audio.codec == Amr(agreed)


@pytest.mark.parametrize("fmtp", ["crc=1", "robust-sorting=1", "interleaving=4", "mode-set=9"])
def test_amr_that_we_cannot_carry_is_passed_over(fmtp):
    offer = "m=audio 4000 RTP/AVP 96 8\na=rtpmap:96 AMR/8000"
    assert Bench().connect_in(offer, f"a=fmtp:96 {fmtp}").leg.codec == G711("alaw")


@pytest.mark.parametrize(
    ("lines", "ptime"),
    [
        ([AMR, "a=ptime:30"], 20),
        ([AMR, "a=ptime:100", "a=maxptime:60"], 60),
        ([PCMA, "a=ptime:30"], 30),
        ([PCMA, "a=ptime:0.5"], 20),
        ([PCMA, "a=ptime:99999"], 240),
    ],
)
def test_ptime_is_followed_in_whole_frames(lines, ptime):
    assert Bench().connect_in(*lines).bearer.audio.ptime == ptime


def test_events_comfort_noise_rtcp_and_feedback_reach_the_bearer():
    bench = Bench().connect_in(
        "m=audio 4000 RTP/AVP 0 13 101\na=rtpmap:101 telephone-event/8000\na=rtcp:4100",
        "m=video 4002 RTP/AVPF 99\nc=IN IP4 127.0.0.2\na=rtpmap:99 VP8/90000",
        "a=rtcp-fb:99 nack pli\na=rtcp-fb:98 ccm fir\na=rtcp-fb:* ccm tmmbr\na=rtcp-fb:* nack",
    )
    audio, video = bench.bearer.audio, bench.bearer.video
    assert (audio.dtmf_payload_type, audio.comfort_noise) == (101, True)
    assert (audio.remote_rtcp, video.remote) == (("127.0.0.1", 4100), ("127.0.0.2", 4002))
    assert video.feedback == ("pli", "tmmbr")
    assert m_lines(bench.last(200)) == ["audio 20000 RTP/AVP 0 101 13", "video 20002 RTP/AVPF 99"]


def test_lines_that_we_do_not_take_are_refused_in_place_and_keep_their_places():
    bench = Bench().connect_in(
        "m=application 5000 UDP/BFCP *",
        "m=video 4002 RTP/AVP 120\na=rtpmap:120 H265/90000",
        "m=audio 4004/2 RTP/SAVP 8",
        PCMA,
        "m=audio 4006 RTP/AVP 0",
    )
    refused = ["application 0 UDP/BFCP *", "video 0 RTP/AVP 120", "audio 0 RTP/SAVP 8"]
    assert m_lines(bench.last(200)) == [*refused, "audio 20000 RTP/AVP 8", "audio 0 RTP/AVP 0"]
    bench.do("request_change", Change(mode=MULTIMEDIA))
    assert [line.split()[1] for line in m_lines(bench.last("INVITE"))] == [
        *("0", "20002", "0", "20000", "0")
    ]


def test_our_later_offer_keeps_the_meaning_of_the_phones_payload_types():
    offer = "m=audio 4000 RTP/AVP 96 104 97\na=rtpmap:96 opus/48000/2\na=rtpmap:104 AMR/8000"
    bench = Bench().connect_in(offer, "a=rtpmap:97 telephone-event/8000")
    bench.do("hold", True)
    assert m_lines(bench.last("INVITE")) == ["audio 20000 RTP/AVP 104 98 8 0 97 13"]


def test_sdp_is_found_in_a_multipart_body():
    bench = Bench()
    parts = ["application/isup\r\n\r\n\x01", f"application/sdp\r\n\r\n{sdp(AMR, VIDEO)}"]
    body = "".join(f"--b\r\nContent-Type: {part}\r\n" for part in parts) + "--b--\r\n"
    bench.request("INVITE", body, 'Content-Type: multipart/mixed; boundary="b"')
    assert bench.events()[0].service.modes[0] is MULTIMEDIA


def test_a_real_vilte_offer_gets_amr_h264_avpf_and_preconditions(data):
    offer = (data / "sdp/vilte_offer.sdp").read_text().partition("t=0 0\n")[2]
    bench = Bench().connect_in(offer.strip())
    answer = bench.last(200)
    assert m_lines(answer) == ["audio 20000 RTP/AVP 105 102", "video 20002 RTP/AVPF 123"]
    assert {
        "a=acfg:1 t=1",
        "a=fmtp:123 profile-level-id=42c00c;packetization-mode=1",
        "a=curr:qos local sendrecv",
        "a=des:qos mandatory remote sendrecv",
    } <= set(body_lines(answer))
    audio, video = bench.bearer.audio, bench.bearer.video
    assert (audio.codec, audio.octet_aligned, audio.dtmf_payload_type) == (Amr(), False, 102)
    assert (video.format, video.feedback) == (VideoFormat.H264, ("pli", "fir", "tmmbr"))


def test_a_real_volte_offer_gets_narrowband_amr_and_events(data):
    bench = Bench().connect_in((data / "sdp/volte_samsung_media_only.sdp").read_text().strip())
    assert m_lines(bench.last(200)) == ["audio 20000 RTP/AVP 118 110"]


def recorded(path):
    """Who sent each message of a recording to whom, and the message."""
    parts = re.split(r"(?m)^=== \S+ (.*)\n", path.read_text())[1:]
    for direction, text in zip(parts[::2], parts[1::2], strict=True):
        message, fault = parse((text.rstrip("\n") + "\n\n").replace("\n", "\r\n").encode())
        assert fault is None, (path.name, fault)
        yield direction, message


def test_every_offer_that_freeswitch_was_recorded_making_is_accepted(data):
    offers = {
        message.body
        for path in (data / "freeswitch").glob("*/*.sip")
        for direction, message in recorded(path)
        if direction.startswith("FS") and message.method == "INVITE" and not message.status
    }
    assert len(offers) > 40
    for offer in filter(None, offers):
        bench = Bench(clearmode=b"CLEARMODE" in offer)
        bench.request("INVITE", offer.decode())
        assert (bench.said(), len(bench.events())) == (["100"], 1), offer


def test_freeswitch_adds_video_and_removes_it_by_leaving_the_line_out(data):
    first, *later = [
        message.body.decode()
        for direction, message in recorded(data / "freeswitch/sip/pass_addA.sip")
        if direction == "FS -> B" and message.method == "INVITE" and not message.status
    ]
    bench, modes = Bench().connect_in(first.partition("t=0 0\r\n")[2].replace("\r", "")), []
    for offer in later:
        invite = bench.request("INVITE", offer)
        for event in bench.events():
            if isinstance(event, ChangeRequested):
                modes.append(event.change.mode)
                bench.do("accept_change", event.change)
        bench.ack(invite)
    assert modes == [MULTIMEDIA, SPEECH, MULTIMEDIA]


def test_sdes_gives_each_direction_and_stream_its_own_key():
    unknown = f"a=crypto:1 AEAD_AES_256_GCM {KEY}"
    crypto = f"{unknown}\na=crypto:2 AES_CM_128_HMAC_SHA1_32 {KEY}|2^31"
    offer = ["m=audio 4000 RTP/SAVP 8", crypto, "m=video 4002 RTP/SAVP 34", crypto]
    bench = Bench(srtp="required").connect_in(*offer)
    audio, video = bench.bearer.audio.srtp, bench.bearer.video.srtp
    assert (audio.suite, audio.receive_key) == ("AES_CM_128_HMAC_SHA1_32", b"ABC" * 10)
    assert len({audio.send_key, video.send_key, audio.receive_key}) == 3
    assert bench.last(200).body.count(b"a=crypto:2 AES_CM_128_HMAC_SHA1_32 inline:") == 2
    bench.reinvite(*offer)
    assert len(bench.bearers) == 1


@pytest.mark.parametrize(("srtp", "protocol"), [("required", "RTP/AVP"), ("off", "RTP/SAVP")])
def test_an_offer_against_the_srtp_setting_is_refused(srtp, protocol):
    bench = Bench(srtp=srtp)
    offer = sdp(f"m=audio 4000 {protocol} 8", f"a=crypto:1 AES_CM_128_HMAC_SHA1_80 {KEY}")
    bench.request("INVITE", offer)
    assert bench.said() == ["488"]


@pytest.mark.parametrize("crypto", [[], [f"a=crypto:1 AES_CM_128_HMAC_SHA1_80 {KEY}"]])
def test_optional_srtp_follows_the_answer_and_so_does_video_added_later(crypto):
    bench = Bench(srtp="optional").connect_out(PCMA, *crypto)
    assert b"a=crypto" in bench.last("INVITE").body
    assert bool(bench.bearer.audio.srtp) == bool(crypto)
    bench.do("request_change", Change(mode=MULTIMEDIA))
    assert bench.last("INVITE").body.count(b"a=crypto:1") == 2 * len(crypto)


def test_required_srtp_does_not_fall_back():
    bench = Bench(srtp="required").connect_out(PCMA)
    assert (bench.bearers, bench.sent[-1].method) == ([], "BYE")
