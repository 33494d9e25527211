import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scudif_gateway.sip import headers, statuses
from scudif_gateway.sip.message import frame, parse
from scudif_gateway.stack import Link
from scudif_media.errors import ProtocolError
from tests.gateway.sip.bench import AMR, BOTH, VIDEO, Bench, sdp, service


def torture(data, name):
    return (data / "sip-rfc4475" / f"{name}.dat").read_bytes()


def test_every_valid_message_of_rfc_4475_parses_and_survives_writing(data):
    files = sorted((data / "sip-rfc4475").glob("*.dat"))
    assert len(files) == 13
    for file in files:
        message, fault = parse(file.read_bytes())
        assert fault is None, file.name
        assert parse(bytes(message)) == (message, None), file.name


def test_folding_and_odd_white_space_do_not_change_the_meaning(data):
    message, _ = parse(torture(data, "wsinv"))
    assert (message.sequence, message.from_tag) == (9, "98asjd8")
    assert message.to_tag == "1918181833n"
    vias = [headers.Via.parse(value) for value in message.values("Via")]
    assert [via.host for via in vias] == ["192.0.2.2", "spindle.example.com", "192.168.255.111"]
    assert vias[2].parameters["branch"] == "z9hG4bK30239"


def test_what_follows_the_body_in_a_datagram_is_ignored(data):
    message, _ = parse(torture(data, "dblreq"))
    assert (message.method, message.body) == ("REGISTER", b"")


def test_header_values_are_echoed_as_they_came():
    bench = Bench()
    bench.peer = '"A; B, <c>" <sip:555@pbx1>;+sip.instance="<urn:gsma:imei:1-2>";tag=a+b'
    bench.request("OPTIONS")
    assert bench.last(200).get("From") == bench.peer
    assert bench.last(200).from_tag == "a+b"


@pytest.mark.parametrize(
    ("old", "new", "status"),
    [
        ("Call-ID: call-1\r\n", "", 400),
        ("CSeq: 1 INVITE", "CSeq: 1 BYE", 400),
        ("CSeq: 1 INVITE", "CSeq: 99999999999999999999 INVITE", 400),
        ("Content-Length: ", "Content-Length: 9", 400),
        ("Content-Length: ", "Content-Length: -", 400),
        ("Contact: <", "Contact <", 400),
        ("Contact: <", "Contact: <<", 400),
        ("tag=peer", "tag=peer\nInjected: yes", 400),
        ("sip:123@127.0.0.1 SIP", "sip:123@[ SIP", 400),
        ("sip:123@127.0.0.1 SIP", "sip:1 23@127.0.0.1 SIP", 400),
        ("m=audio 4000", "m=audio x000", 400),
        ("c=IN IP4", "x=IN IP4", 400),
        ("v=0", "x=0", 400),
        ("sip:123@127.0.0.1 SIP", "mailto:a@b SIP", 416),
        ("SIP/2.0\r\n", "SIP/3.0\r\n", 505),
        ("application/sdp", "text/plain", 415),
        ("Contact:", "Require: sec-agree\r\nContact:", 420),
        ("AMR/8000", "EVS/8000", 488),
        ("RTP/AVP", "RTP/XYZ", 488),
        ("INVITE", "SUBSCRIBE", 405),
        ("INVITE", "DANCE", 501),
        ("INVITE", "BYE", 481),
        ("Contact:", f"Subject: {'x' * 20000}\r\nContact:", 413),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_request_gets_its_status_and_starts_no_call(old, new, status):
    bench = Bench()
    bench.receive(bench.write("INVITE", sdp(AMR)).replace(old, new))
    assert bench.said() == [str(status)]
    assert not bench.sent[0].get("Injected")
    bench.wait(33)
    assert (bench.events(), bench.leg) == ([], None)


@pytest.mark.parametrize("data", [b"\x16\x03\x01", b"INVITE sip:a@b SIP/2.0\r\n\r\n", b"SIP/2.0 9"])
def test_what_cannot_be_answered_is_counted(data):
    bench = Bench()
    bench.receive(data)
    assert (bench.said(), bench.stack.counters["dropped"]) == ([], 1)


@pytest.mark.parametrize(
    ("via", "port", "stamp"),
    [
        (
            "10.0.0.9:5099;rport",
            6000,
            "10.0.0.9:5099;branch=z9hG4bK1;rport=6000;received=127.0.0.1",
        ),
        ("phone.invalid:5099", 5099, "phone.invalid:5099;branch=z9hG4bK1;received=127.0.0.1"),
        ("127.0.0.1", 5060, "127.0.0.1;branch=z9hG4bK1"),
    ],
)
def test_a_response_goes_to_the_source_address_and_with_rport_to_its_port(via, port, stamp):
    bench = Bench()
    text = bench.write("OPTIONS").replace("127.0.0.1:5070;", f"{via};")
    bench.receive(text, Link("udp", bench.link.local, ("127.0.0.1", 6000)))
    assert bench.outbox[-1].link.remote == ("127.0.0.1", port)
    assert bench.last(200).get("Via") == f"SIP/2.0/UDP {stamp}"


def test_a_stream_is_cut_into_messages_and_keep_alives():
    message = Bench().write("INVITE", sdp(AMR)).encode()
    assert frame(message[:50], 2048) is None
    assert frame(message[:-5], 2048) == frame(message + message, 2048) == len(message)
    assert frame(b"\r\n\r\n" + message, 2048) == 4
    with pytest.raises(ProtocolError):
        frame(b"x" * 2048, 2048)


def test_a_reason_header_is_read_among_others():
    assert statuses.stated_cause(['SIP;cause=200;text="x"', "q.850 ; cause=17"]) == 17
    assert statuses.stated_cause(["Q.850;cause=999", "Q.850"]) is None


_SPLICES = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 6),
        st.sampled_from(['"', "<", ";", ",", ":", " ", "\r\n", "\0", "é", "9" * 30, "-1", "=", ""]),
    ),
    min_size=1,
    max_size=3,
)


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(victim=st.integers(0, 3), splices=_SPLICES)
def test_damage_to_any_message_of_a_call_raises_nothing_and_leaves_nothing(victim, splices):
    bench, sent = Bench(), iter(range(99))
    receive = bench.receive

    def damaging(text):
        for where, length, new in splices if next(sent) == victim else ():
            at = int(where * len(text))
            text = (
                text[:at]
                + (new.ljust(length) if at > text.find("v=0") else new)
                + text[at + length :]
            )
        receive(text)

    bench.receive = damaging
    invite = bench.request("INVITE", sdp(BOTH, VIDEO), "Record-Route: <sip:127.0.0.1:5070;lr>")
    if bench.events():
        bench.proceed()
        bench.do("answer", service())
        bench.ack(invite)
        bench.reinvite(BOTH, "a=sendonly", "a=rtcp:4001 IN IP4 127.0.0.1", "a=ptime:40")
        bench.do("release", 16)
        if "BYE" in bench.said():
            bench.respond(bench.last("BYE"), 200)
    bench.wait(100)
    assert (bench.leg, bench.stack.deadline) == (None, None)
