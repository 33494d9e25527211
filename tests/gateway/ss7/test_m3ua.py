"""M3UA links: coming into service, staying there, and coming back."""

from itertools import pairwise
from random import Random

import pytest
from pydantic import ValidationError

from scudif_gateway.ss7 import m3ua
from scudif_gateway.ss7.m3ua import ErrorCode, Kind, Relation, Tag, Transfer
from scudif_gateway.ss7.settings import M3uaSettings, format_point_code, parse_point_code
from scudif_gateway.stack import Disconnect, Link, Packet
from scudif_media.errors import ProtocolError
from tests.gateway.ss7.wire import SERVER, Wire, client, server

LINK = Link("tcp", SERVER, ("127.0.0.1", 40000))
UDT = bytes.fromhex("0900 030507 02428e 02428e 01aa")


def data(*parameters, relation=Relation(189, 185), user=3):  # noqa: B008
    transfer = Transfer(relation, user, 0, UDT)
    return m3ua.encode(Kind.DATA, *parameters, (Tag.PROTOCOL_DATA, transfer.encode()))


def tell(stack, message, link=LINK):
    stack.outbox.clear()
    stack.receive(Packet(link, message), 0)
    return [m3ua.decode(packet.data) for packet in stack.outbox]


def active_server(**settings):
    stack = server(**settings)
    stack.link_up(LINK, 0)
    tell(stack, m3ua.encode(Kind.ASPUP))
    tell(stack, m3ua.encode(Kind.ASPAC))
    return stack


def said(wire, stack):
    return [m3ua.decode(data)[0] for sender, data in wire.log if sender is stack]


def greet(wire, stack, text=b"hello"):
    stack.send_unitdata(stack.peer_at(stack.relation_to(185)), text, wire.now)
    wire.run()


def announce(wire, kind, *parameters):
    """Has the server say something to its only client."""
    (link,) = (link for owner, link in wire.ends if owner is wire.server)
    wire.server.outbox.append(Packet(link, m3ua.encode(kind, *parameters)))
    wire.run()


@pytest.mark.parametrize("text", ["0.23.1", "0-23-1", "185", " 0xB9", 185])
def test_point_codes_are_read_in_the_usual_notations(text):
    assert format_point_code(parse_point_code(text)) == "0.23.1"


@pytest.mark.parametrize("text", ["8.0.0", "0.256.0", "16384", "1.2", "-1", "", True, 1.5])
def test_anything_else_is_no_point_code(text):
    with pytest.raises(ValueError, match="not a point code"):
        parse_point_code(text)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"listen": "0.0.0.0:2905"}, "peers must list"),
        ({"listen": "192.0.2.1:2905"}, "peers must list"),
        ({"listen": SERVER, "connect": SERVER}, "not both"),
        ({"listen": SERVER, "registration": True}, "for a client"),
    ],
)
def test_unsafe_or_senseless_settings_are_refused(settings, complaint):
    with pytest.raises(ValidationError, match=complaint):
        M3uaSettings(point_code=1, **settings)


@pytest.mark.parametrize(
    ("peers", "host", "admitted"),
    [
        ([], "127.0.0.9", True),
        ([], "192.0.2.7", False),
        (["192.0.2.0/28"], "192.0.2.7", True),
        (["192.0.2.7"], "::ffff:192.0.2.7", True),
        (["192.0.2.7"], "127.0.0.1", False),
    ],
)
def test_only_configured_peers_may_signal(peers, host, admitted):
    stack, link = server(peers=peers), Link("tcp", SERVER, (host, 1))
    stack.link_up(link, 0)
    assert stack.outbox == ([] if admitted else [Disconnect(link)])
    assert bool(tell(stack, m3ua.encode(Kind.ASPUP), link)) is admitted


def test_a_client_comes_up_and_goes_active():
    wire = Wire(server(), rnc := client())
    assert said(wire, rnc) == [Kind.ASPUP, Kind.ASPAC]
    assert said(wire, wire.server) == [Kind.ASPUP_ACK, Kind.ASPAC_ACK, Kind.NTFY]
    assert rnc.ready and wire.server.ready


def test_registration_names_the_client_and_gives_it_a_routing_context():
    wire = Wire(server(), rnc := client(registration=True))
    assert wire.server.reachable == [Relation(185, 189)]
    greet(wire, rnc)
    assert m3ua.decode(wire.log[-1][1])[1].number(Tag.ROUTING_CONTEXT) == 189


def test_a_lost_request_is_repeated():
    wire = Wire(server(), rnc := client())
    wire.passes = lambda sender, data: False
    wire.cut(rnc)
    wire.run(1)
    wire.passes = lambda sender, data: True
    wire.run(2)
    assert rnc.ready


def test_whoever_speaks_is_answered_as_it_spoke():
    stack = active_server()
    tell(stack, data((Tag.ROUTING_CONTEXT, 7), relation=Relation(4096, 8192, 2)))
    stack.send_unitdata(stack.unitdata[0][0], b"reply", 0)
    parameters = m3ua.decode(stack.outbox[0].data)[1]
    assert parameters.number(Tag.ROUTING_CONTEXT) == 7
    assert Transfer.decode(parameters.require(Tag.PROTOCOL_DATA)).relation == Relation(
        4096, 8192, 2
    )


def test_a_server_keeps_several_peers_apart_across_a_reconnection():
    wire = Wire(msc := server(), first := client(), second := client(point_code=190))
    greet(wire, first)
    greet(wire, second)
    wire.cut(first)
    for peer, _ in msc.unitdata:
        msc.send_unitdata(peer, str(peer.point_code).encode(), wire.now)
    wire.run(1)
    assert [[text for _, text in each.unitdata] for each in (first, second)] == [[b"189"], [b"190"]]


def test_reconnection_backs_off_and_what_waited_too_long_is_not_sent():
    wire = Wire(server(), rnc := client())
    wire.listening = False
    wire.cut(rnc)
    greet(wire, rnc, b"stale")
    wire.run(40)
    waits = [later - earlier for earlier, later in pairwise(wire.attempts)]
    assert waits[:6] == sorted(waits[:6]) and waits[0] <= 0.25 and 6 <= waits[-1] <= 8
    wire.listening = True
    greet(wire, rnc, b"fresh")
    wire.run(8)
    assert [text for _, text in wire.server.unitdata] == [b"fresh"]


def test_heartbeats_keep_a_quiet_link_and_end_a_dead_one():
    wire = Wire(server(), rnc := client())
    wire.run(300)
    assert len(wire.attempts) == 1 and Kind.BEAT_ACK in said(wire, rnc)
    wire.passes = lambda sender, data: False
    wire.run(61)
    assert len(wire.attempts) == 2 and not rnc.ready


def test_a_link_that_never_goes_active_is_closed():
    stack = server()
    stack.link_up(LINK, 0)
    stack.receive(Packet(LINK, m3ua.encode(Kind.BEAT)), 59)
    stack.tick(60)
    assert stack.outbox[-1] == Disconnect(LINK)


@pytest.mark.parametrize("affected", [185, 3 << 24 | 184])
def test_duna_holds_traffic_back_until_dava(affected):
    wire = Wire(server(), rnc := client())
    announce(wire, Kind.DUNA, (Tag.AFFECTED_POINT_CODE, affected))
    greet(wire, rnc)
    assert not rnc.reachable and not wire.server.unitdata
    announce(wire, Kind.DAVA, (Tag.AFFECTED_POINT_CODE, affected))
    assert rnc.reachable and wire.server.unitdata


def test_a_missed_dava_is_made_up_for_by_an_audit():
    wire = Wire(server(), rnc := client())
    announce(wire, Kind.DUNA, (Tag.AFFECTED_POINT_CODE, 185))
    wire.run(10)
    assert Kind.DAUD in said(wire, rnc) and rnc.reachable


@pytest.mark.parametrize(
    "news", [(Kind.NTFY, (Tag.STATUS, 0x20002)), (Kind.ASPIA_ACK,), (Kind.ASPDN_ACK,)]
)
def test_a_client_that_is_taken_out_of_service_returns(news):
    wire = Wire(server(), rnc := client())
    announce(wire, *news)
    assert not rnc.ready
    wire.run(2)
    assert rnc.ready


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (bytes.fromhex("02000301 00000008"), ErrorCode.INVALID_VERSION),
        (bytes.fromhex("01007001 00000008"), ErrorCode.UNSUPPORTED_MESSAGE_CLASS),
        (bytes.fromhex("01000370 00000008"), ErrorCode.UNSUPPORTED_MESSAGE_TYPE),
        (bytes.fromhex("01000101 0000000c 02100040"), ErrorCode.PARAMETER_FIELD_ERROR),
        (m3ua.encode(Kind.DATA), ErrorCode.MISSING_PARAMETER),
        (m3ua.encode(Kind.ASPAC_ACK), ErrorCode.UNEXPECTED_MESSAGE),
        (data((Tag.ROUTING_CONTEXT, 8)), ErrorCode.INVALID_ROUTING_CONTEXT),
    ],
)
def test_a_broken_message_gets_err_and_the_link_stays(message, code):
    stack = active_server(routing_context=7)
    ((kind, parameters),) = tell(stack, message)
    assert (kind, parameters.number(Tag.ERROR_CODE)) == (Kind.ERR, code)
    assert stack.ready


def test_a_broken_err_gets_no_answer():
    assert not tell(active_server(), m3ua.encode(Kind.ERR))


def test_data_is_refused_unless_the_link_is_active():
    stack = active_server()
    tell(stack, m3ua.encode(Kind.ASPIA))
    assert tell(stack, data())[0][0] is Kind.ERR and not stack.unitdata


def test_another_user_parts_data_is_dropped():
    stack = active_server()
    assert not tell(stack, data(user=5)) and stack.counters["dropped"] == 1


@pytest.mark.parametrize("length", [0, 7, 8193])
def test_a_stream_with_an_impossible_length_cannot_be_read_on(length):
    with pytest.raises(ProtocolError):
        server().frame(b"\x01\x00\x01\x01" + length.to_bytes(4))


def test_damaged_messages_raise_nothing():
    wire = Wire(server(), rnc := client(registration=True))
    connection = rnc.connect(rnc.peer_at(rnc.reachable[0]), b"x" * 300, wire.now)
    rnc.send_unitdata(connection.peer, b"y" * 300, wire.now)
    wire.run(301)
    rng, samples = Random(1), [data for _, data in wire.log]
    for stack, link in list(wire.ends):
        for _ in range(3000):
            damaged = bytearray(rng.choice(samples))
            for _ in range(rng.randint(0, 3)):
                damaged[rng.randrange(min(len(damaged), 60))] = rng.getrandbits(rng.choice([3, 8]))
            stack.receive(Packet(link, bytes(damaged)), wire.now)
        assert stack.counters["m3ua_errors"] and stack.counters["dropped"]
