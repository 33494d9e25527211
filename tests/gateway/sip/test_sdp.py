"""SDP, against sdp-transform."""

import re

import pytest
import sdp_transform

from scudif_gateway.sip import sdes, sdp
from scudif_gateway.sip.message import Rejected

HEAD = "v=0\r\no=- 1 7 IN IP4 192.0.2.1\r\nc=IN IP4 192.0.2.1\r\n"
AUDIO = HEAD + "m=audio 4000 RTP/AVP 96\r\n"
CRYPTO = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:"


def assert_read_alike(body):
    ours, theirs = sdp.parse(body), sdp_transform.parse(body.decode())
    assert int(ours.version) == theirs["origin"]["sessionVersion"]
    for media, other in zip(ours.lines, theirs["media"], strict=True):
        assert (media.kind, media.port) == (other["type"], other["port"])
        if not media.port:
            continue
        assert media.host == (other.get("connection") or theirs["connection"])["ip"]
        assert media.direction == other.get("direction", theirs.get("direction", "sendrecv"))
        assert (media.ptime, media.maxptime) == (other.get("ptime"), other.get("maxptime"))
        names = {each.number: each.name for each in media.formats}
        assert names.items() >= {(r["payload"], r["codec"].upper()) for r in other["rtp"]}
        fmtps = {each.number: each.fmtp for each in media.formats if each.fmtp}
        assert fmtps == {each["payload"]: str(each["config"]).strip() for each in other["fmtp"]}
        assert len(media.feedback) == len(other.get("rtcpFb", ()))
        assert (media.rtcp and media.rtcp[1]) == other.get("rtcp", {}).get("port")
    return ours


def test_recorded_descriptions_and_our_writing_of_them_are_read_as_sdp_transform_reads_them(data):
    paths = [*data.glob("freeswitch/*/*.sip"), *data.glob("sdp/*.sdp")]
    bodies = {b for p in paths for b in re.findall(r"(?m)^v=0\n(?:[a-z]=.*\n)+", p.read_text())}
    assert len(bodies) > 100
    for body in bodies:
        read = assert_read_alike(body.encode())
        written = assert_read_alike(sdp.write(read.lines, "192.0.2.1", 1, 2))
        assert [(m.formats, m.attributes, m.feedback) for m in written.lines] == [
            (m.formats, m.attributes, m.feedback) for m in read.lines
        ]


@pytest.mark.parametrize("line", ["a=rtpmap:x AMR/8000", "a=rtcp:", "a=crypto:", "a=", "junk"])
def test_a_line_that_cannot_be_read_is_passed_over(line):
    assert sdp.parse(f"{AUDIO}{line}\r\n".encode()) == sdp.parse(AUDIO.encode())


@pytest.mark.parametrize(
    "body",
    [
        HEAD + "m=audio x RTP/AVP 8",
        HEAD + "m=audio 65536 RTP/AVP 8",
        HEAD + "m=audio 4000 RTP/AVP eight",
        "v=0\r\nm=audio 4000 RTP/AVP 8",
        AUDIO + "a=rtcp:65536",
        AUDIO + f"a=rtpmap:{'9' * 5000} AMR/8000",
    ],
    ids=["port", "high port", "format", "no address", "RTCP's port", "endless number"],
)
def test_a_stream_that_cannot_be_read_is_refused(body):
    with pytest.raises(Rejected, match="malformed"):
        sdp.parse(body.encode())


@pytest.mark.parametrize("key", ["A" * 37, "A" * 39 + "=", "A" * 39 + "!", ""])
def test_a_key_that_cannot_be_read_agrees_with_nothing(key):
    (good,), (bad,) = (sdp.parse(f"{AUDIO}{CRYPTO}{k}".encode()).lines for k in ("A" * 40, key))
    assert sdes.agreed(good, good)
    assert not (sdes.agreed(good, bad) or sdes.agreed(bad, good))
