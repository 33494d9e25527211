"""Who may call, authentication, registration, probing and fail-over."""

import json

import pytest
from pydantic import ValidationError

from scudif_gateway.events import Released
from scudif_gateway.sip import digest, headers
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.stack import Connect, Disconnect, Link, Packet
from scudif_media.state import save
from tests.gateway.sip.bench import AMR, PEER, Bench, body_lines, sdp

ACCOUNT = {"username": "gw", "password": "s3cret"}
CHALLENGE = 'Digest realm="pbx", nonce="n1", qop="auth-int,auth", opaque="o"'
BACKUP = ("127.0.0.1", 5080)


def fields(value):
    return headers.pairs(headers.split(value.removeprefix("Digest "), ","))


def destination(bench):
    return bench.outbox[-1].link.remote


def authorization(challenge, username="gw", password="s3cret"):
    given = fields(challenge) | {"username": username, "uri": "sip:x", "nc": "1", "cnonce": "c"}
    given["response"] = digest.response_for(given, "INVITE", password)
    return "Authorization: Digest " + ", ".join(f'{key}="{value}"' for key, value in given.items())


@pytest.mark.parametrize(
    ("algorithm", "response"),
    [
        ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
        ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
    ],
)
def test_the_digest_is_that_of_rfc_7616s_example(algorithm, response):
    example = {
        "algorithm": algorithm,
        "username": "Mufasa",
        "realm": "http-auth@example.org",
        "uri": "/dir/index.html",
        "nonce": "7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v",
        "cnonce": "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ",
        "nc": "00000001",
        "qop": "auth",
    }
    assert digest.response_for(example, "GET", "Circle of Life") == response


def test_a_proxys_and_a_servers_challenges_are_both_met_and_no_secret_is_saved():
    bench = Bench(**ACCOUNT)
    bench.respond(bench.dial(), 407, "", f"Proxy-Authenticate: {CHALLENGE}")
    unknown = f"WWW-Authenticate: {CHALLENGE}, algorithm=AKAv1-MD5"
    known = f"WWW-Authenticate: {CHALLENGE}, algorithm=SHA-256"
    bench.respond(bench.last("INVITE"), 401, "", unknown, known)
    invite = bench.last("INVITE")
    assert fields(invite.get("Proxy-Authorization"))["algorithm"] == "MD5"
    given = fields(invite.get("Authorization"))
    assert (given["algorithm"], given["qop"], given["opaque"]) == ("SHA-256", "auth", "o")
    assert "s3cret" not in json.dumps(save(bench.leg)) + repr(bench.stack.settings)
    bench.respond(invite, 200, sdp(AMR))
    assert (invite.sequence, bench.last("ACK").get("Authorization")) == (
        3,
        invite.get("Authorization"),
    )
    bench.do("release", 16)
    bench.respond(bench.last("BYE"), 407, "", f"Proxy-Authenticate: {CHALLENGE}")
    assert bench.last("BYE").get("Proxy-Authorization")


@pytest.mark.parametrize(
    ("account", "stale", "tries"), [({}, "", 1), (ACCOUNT, "", 2), (ACCOUNT, ", stale=TRUE", 5)]
)
def test_challenges_come_to_an_end(account, stale, tries):
    bench = Bench(**account)
    bench.dial()
    while bench.leg:
        bench.respond(bench.last("INVITE"), 401, "", f"WWW-Authenticate: {CHALLENGE}{stale}")
    assert (bench.said().count("INVITE"), bench.events()) == (tries, [Released(21)])


@pytest.mark.parametrize("choice", [0, 1], ids=["md5", "sha-256"])
def test_a_caller_is_challenged_and_its_credentials_work_once(choice):
    bench = Bench(users={"gw": "s3cret"}, digest_algorithms=["MD5", "SHA-256"])
    bench.request("INVITE", sdp(AMR))
    assert bench.leg is None
    proof = authorization(bench.last(401).lines("WWW-Authenticate")[choice])
    bench.request("INVITE", sdp(AMR), proof)
    bench.call_id = "replayed"
    bench.request("INVITE", sdp(AMR), proof)
    assert (bench.said(), len(bench.events())) == (["401", "100", "401"], 1)


@pytest.mark.parametrize(
    ("user", "delay", "status"),
    [(("gw", "guess"), 0, "403"), (("nobody", ""), 0, "403"), (("gw", "s3cret"), 31, "401")],
)
def test_wrong_or_old_credentials_make_no_call(user, delay, status):
    bench = Bench(users={"gw": "s3cret"})
    bench.request("INVITE", sdp(AMR))
    bench.wait(delay)
    bench.request("INVITE", sdp(AMR), authorization(bench.last(401).get("WWW-Authenticate"), *user))
    assert (bench.said(), bench.leg) == (["401", status], None)


@pytest.mark.parametrize(
    ("settings", "host", "status"),
    [
        ({}, "192.0.2.7", "403"),
        ({"allow": ["192.0.2.0/24"]}, "192.0.2.7", "100"),
        ({"allow": ["192.0.2.0/24"]}, "127.0.0.9", "403"),
        ({"allow": ["192.0.2.0/24"], "peer": "198.51.100.1:5060"}, "198.51.100.1", "100"),
        ({"users": {"a": "b"}}, "192.0.2.7", "401"),
        ({"users": {"a": "b"}, "allow": ["10.0.0.1"]}, "192.0.2.7", "403"),
    ],
)
def test_only_configured_peers_may_call(settings, host, status):
    bench = Bench(**settings)
    bench.link = Link("udp", bench.link.local, (host, 5070))
    bench.request("INVITE", sdp(AMR))
    assert bench.said() == [status]


def test_a_strangers_connection_is_closed():
    bench = Bench()
    link = Link("tcp", bench.link.local, ("192.0.2.7", 40000))
    bench.stack.link_up(link, bench.now)
    assert bench.stack.outbox == [Disconnect(link)]


def test_calls_beyond_the_rate_get_503_and_so_do_their_repeats():
    bench = Bench(max_call_rate=2)
    for number in range(3):
        bench.call_id = f"call-{number}"
        invite = bench.request("INVITE", sdp(AMR))
    bench.wait(0.5)
    bench.receive(bytes(invite))
    bench.call_id = "later"
    bench.request("INVITE", sdp(AMR))
    assert bench.said() == ["100", "100", "503", "503", "100"]
    assert bench.last(503).get("Retry-After") == "2"


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"listen": "0.0.0.0:5060"}, "needs `allow` or `users`"),
        ({"tls": {"listen": "192.0.2.1:5061", "certificate": "x"}}, "needs `allow` or `users`"),
        ({"username": "gw"}, "go together"),
        ({"registration": 60}, "needs `username`"),
        ({"session_expires": 30}, "at least 90"),
        ({"peer": "[::1]:5060"}, "IP version"),
        ({"domain": "a\r\nEvil: yes"}, "pattern"),
        ({"username": "gw", "password": {"env": "SCUDIF_UNSET"}}, "SCUDIF_UNSET is not set"),
        ({"username": "gw", "password": {"file": "/nonexistent"}}, "No such file"),
    ],
)
def test_unsafe_or_senseless_settings_are_refused(settings, complaint):
    with pytest.raises(ValidationError, match=complaint):
        SipSettings(**settings)


def test_secrets_come_from_the_environment_or_a_file_beside_the_configuration(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("SIP_SECRET", "one")
    (tmp_path / "secret").write_text("two\n")
    values = {
        "username": "gw",
        "password": {"env": "SIP_SECRET"},
        "users": {"a": {"file": "secret"}},
    }
    settings = SipSettings.model_validate(values, context={"folder": tmp_path})
    assert settings.password.get_secret_value() == "one"
    assert settings.users["a"].get_secret_value() == "two"


def test_the_advertised_address_replaces_ours_everywhere():
    bench = Bench(advertise="192.0.2.1", symmetric_rtp=True).connect_out()
    invite = bench.last("INVITE")
    assert bench.bearer.audio.symmetric
    assert "192.0.2.1:5060" in invite.get("Via")
    assert "192.0.2.1:5060" in invite.get("Contact")
    assert "c=IN IP4 192.0.2.1" in body_lines(invite)


def test_a_listener_on_every_address_names_the_one_on_the_route_to_the_peer():
    bench = Bench(listen="0.0.0.0:5060", allow=["192.0.2.0/24"], peer="192.0.2.9:5060")
    bench.stack.source_for = {"192.0.2.9": "192.0.2.1"}.get
    assert bench.dial().via.host == "192.0.2.1"


def test_an_outbound_proxy_takes_every_request():
    bench = Bench(outbound_proxy=BACKUP).connect_out()
    invite = bench.last("INVITE")
    assert (invite.uri, invite.get("Route")) == (
        "sip:555@127.0.0.1:5070",
        "<sip:127.0.0.1:5080;lr>",
    )
    assert {packet.link.remote for packet in bench.outbox} == {BACKUP}


def test_registration_meets_challenge_and_minimum_and_is_renewed_at_half_time():
    bench = Bench(registration=60, domain="pbx", **ACCOUNT)
    first = bench.last("REGISTER")
    assert (first.uri, first.get("To"), bench.stack.ready) == ("sip:pbx", "<sip:gw@pbx>", False)
    bench.respond(first, 423, "", "Min-Expires: 120")
    bench.respond(bench.last("REGISTER"), 401, "", f"WWW-Authenticate: {CHALLENGE}")
    third = bench.last("REGISTER")
    assert (third.get("Expires"), fields(third.get("Authorization"))["uri"]) == ("120", "sip:pbx")
    bound = f"Contact: <sip:other@h>;expires=5, {third.get('Contact')};expires=100"
    bench.respond(third, 200, "", bound)
    bench.forget_the_past().wait(49.9)
    assert (bench.said(), bench.stack.ready) == ([], True)
    bench.wait(0.2)
    assert (bench.last("REGISTER").call_id, bench.last("REGISTER").sequence) == (first.call_id, 4)
    assert bench.dial().get("From").startswith("<sip:gw@pbx>")


def test_a_failed_registration_is_tried_again_with_the_backup():
    bench = Bench(registration=60, backup_peers=[BACKUP], **ACCOUNT)
    bench.respond(bench.last("REGISTER"), 403)
    bench.wait(30)
    assert (bench.said(), destination(bench)) == (["REGISTER"] * 2, BACKUP)


def test_probes_steer_calls_away_from_a_silent_peer_and_back():
    bench = Bench(backup_peers=[BACKUP], probe_interval=10)
    bench.respond(bench.sent[1], 404)
    bench.wait(4)
    bench.respond(bench.dial(), 100)
    assert destination(bench) == BACKUP
    bench.wait(6)
    bench.respond(bench.sent[-2], 200)
    bench.dial()
    assert destination(bench) == PEER
    bench.wait(10.1 + 4)
    assert not bench.stack.ready


def test_a_call_fails_over_on_503_while_there_is_another_peer():
    bench = Bench(backup_peers=[BACKUP])
    bench.respond(bench.dial(), 503)
    assert (bench.last("INVITE").uri, destination(bench)) == ("sip:555@127.0.0.1:5080", BACKUP)
    bench.respond(bench.last("INVITE"), 503)
    assert bench.events() == [Released(41)]


@pytest.mark.parametrize(("status", "said"), [(180, ["CANCEL"]), (200, ["ACK", "BYE"])])
def test_a_call_fails_over_on_silence_and_a_peer_that_wakes_is_sent_away(status, said):
    bench = Bench(backup_peers=[BACKUP])
    first = bench.dial()
    bench.wait(4)
    assert destination(bench) == BACKUP
    bench.respond(bench.last("INVITE"), 200, sdp(AMR), tag="backup")
    bench.forget_the_past().respond(first, status, sdp(AMR))
    assert (bench.said(), bench.events()) == (said, [])


def test_over_tcp_one_connection_serves_nothing_is_repeated_and_a_lost_one_is_opened_again():
    bench = Bench(transport="tcp")
    bench.link = link = Link("tcp", None, PEER)
    invite = bench.dial()
    bench.wait(10)
    bench.respond(invite, 200, sdp(AMR))
    assert [type(item) for item in bench.outbox] == [Connect, Packet, Packet]
    assert invite.get("Contact").endswith(";transport=tcp>")
    assert bench.stack.link_down(link, bench.now) == []
    bench.do("release", 16)
    assert bench.outbox[-2] == Connect(link)


def test_a_refused_connection_fails_the_call_at_once():
    bench = Bench(transport="tcp")
    bench.dial()
    (leg,) = bench.stack.link_down(Link("tcp", None, PEER), bench.now)
    assert (leg.events, leg.finished) == ([Released(41)], True)


def test_a_refresh_that_cannot_connect_ends_the_call():
    bench = Bench(transport="tcp").connect_out()
    bench.wait(900)
    (leg,) = bench.stack.link_down(Link("tcp", None, PEER), bench.now)
    assert leg.events[0] == Released(102)


def test_on_a_connection_a_ping_is_answered_and_an_oversized_message_ends_it():
    bench = Bench()
    link = Link("tcp", bench.link.local, ("127.0.0.1", 40000))
    bench.stack.link_up(link, bench.now)
    bench.receive("\r\n\r\n", link)
    data = bench.write("INVITE", "x" * 70000).encode()
    bench.receive(data[: bench.stack.frame(data)], link)
    assert (bench.outbox[0], bench.said()) == (Packet(link, b"\r\n"), ["413"])
    assert bench.outbox[-1] == Disconnect(link)


def test_a_stranger_keeps_its_connection_only_for_a_call():
    bench = Bench(users={"gw": "s3cret"})
    idle, caller, peer = (
        Link("tcp", bench.stack.settings.listen, (host, 40000))
        for host in ("192.0.2.7", "192.0.2.8", "127.0.0.1")
    )
    for link in idle, caller, peer:
        bench.stack.link_up(link, bench.now)
    bench.link = caller
    bench.request("INVITE", sdp(AMR))
    bench.connect_in(headers=[authorization(bench.last(401).get("WWW-Authenticate"))])

    def closed():
        return [item.link for item in bench.outbox if isinstance(item, Disconnect)]

    bench.wait(59)
    bench.receive(bench.write("OPTIONS"), idle)
    assert closed() == []
    bench.wait(100)
    assert closed() == [idle]
    bench.request("BYE")
    bench.wait(60)
    assert closed() == [idle, caller]


@pytest.mark.parametrize(("given", "sent"), [("5", "4"), ("1", "0"), ("255", "70"), ("x", "70")])
def test_max_forwards_goes_on_less_one_in_the_first_invite_only(given, sent):
    incoming, outgoing = Bench(), Bench()
    incoming.request("INVITE", sdp(AMR), f"Max-Forwards: {given}")
    (setup,) = incoming.events()
    outgoing.respond(outgoing.dial(hops=setup.hops), 200, sdp(AMR))
    assert [each.get("Max-Forwards") for each in outgoing.sent] == [sent, "70"]


def test_a_call_that_has_no_hop_left_is_refused():
    bench = Bench()
    bench.request("INVITE", sdp(AMR), "Max-Forwards: 0")
    assert (bench.said(), bench.events()) == (["483"], [])
