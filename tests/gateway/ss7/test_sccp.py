"""SCCP unit data and connections, against itself, real traffic and tshark."""

import json

import dpkt
import pytest

from scudif_gateway.ss7 import m3ua, sccp
from scudif_gateway.ss7.connection import Connection, Peer
from scudif_gateway.ss7.sccp import Kind, SccpAddress
from scudif_media.state import restore, save
from tests.gateway.ss7 import tshark
from tests.gateway.ss7.wire import Wire, client, server

LONG = bytes(range(256)) * 3
ADDRESSES = [
    SccpAddress(ssn=142),
    SccpAddress(point_code=185),
    SccpAddress(point_code=185, ssn=142, national=True),
    SccpAddress(ssn=142, title=bytes.fromhex("042143"), title_form=1, route_on_ssn=False),
    SccpAddress(ssn=142, title=bytes.fromhex("0012042143"), title_form=4, route_on_ssn=False),
]


def transfer_in(data):
    kind, parameters = m3ua.decode(data)
    if kind is m3ua.Kind.DATA:
        return m3ua.Transfer.decode(parameters.require(m3ua.Tag.PROTOCOL_DATA))
    return None


class Pair(Wire):
    def __init__(self, **settings):
        self.msc, self.rnc = server(), client(**settings)
        super().__init__(self.msc, self.rnc)
        self.peer = self.rnc.peer_at(self.rnc.reachable[0])

    def connect(self, data=b"first"):
        connection = self.rnc.connect(self.peer, data, self.now)
        self.run()
        return connection

    @property
    def kinds(self):
        transfers = filter(None, (transfer_in(data) for _, data in self.log))
        return [Kind(transfer.data[0]).name for transfer in transfers]


@pytest.fixture
def pair():
    return Pair()


def test_a_connection_carries_messages_both_ways_and_is_released(pair):
    connection = pair.connect()
    pair.msc.accepted[0].send(LONG, pair.now)
    pair.msc.accepted[0].release(pair.now)
    pair.run()
    assert (pair.msc.data, pair.rnc.data) == ([b"first"], [LONG])
    assert pair.kinds == ["CR", "CC", *["DT1"] * 4, "RLSD", "RLC"]
    assert pair.rnc.closed == [connection] and not pair.rnc.connections and not pair.msc.connections


@pytest.mark.parametrize(("size", "after"), [(128, []), (129, ["DT1"])])
def test_a_first_message_too_long_for_the_request_follows_it(pair, size, after):
    pair.connect(bytes(size))
    assert pair.kinds == ["CR", "CC", *after] and pair.msc.data == [bytes(size)]


def test_a_request_that_is_not_accepted_is_refused(pair):
    pair.msc.accepts = False
    assert pair.connect().closed
    assert pair.kinds == ["CR", "CREF"] and not pair.msc.connections


def test_a_release_while_connecting_waits_for_the_confirmation(pair):
    connection = pair.rnc.connect(pair.peer, b"first", pair.now)
    connection.release(pair.now)
    pair.run()
    assert pair.kinds == ["CR", "CC", "RLSD", "RLC"] and connection.closed


def test_releases_that_cross_both_complete(pair):
    for connection in pair.connect(), pair.msc.accepted[0]:
        connection.release(pair.now)
    pair.run()
    assert not pair.rnc.connections and not pair.msc.connections


def test_inactivity_tests_keep_a_quiet_connection(pair):
    connection = pair.connect()
    pair.run(3600)
    assert connection.usable and pair.kinds.count("IT") == 24


def test_a_connection_that_the_peer_has_forgotten_ends_with_err(pair):
    connection = pair.connect()
    pair.msc.accepted[0].close()
    pair.run(300)
    assert connection.closed and pair.kinds[-2:] == ["IT", "ERR"]


@pytest.mark.parametrize(("phase", "seconds"), [("connect", 60), ("open", 900), ("release", 30)])
def test_every_wait_ends(pair, phase, seconds):
    connection = pair.connect()
    pair.passes = lambda sender, data: transfer_in(data) is None
    if phase == "connect":
        connection = pair.connect()
    elif phase == "release":
        connection.release(pair.now)
    pair.run(seconds - 1)
    assert not connection.closed
    pair.run(1)
    assert connection.closed


def test_a_message_with_no_end_closes_its_connection(pair):
    pair.connect().send(bytes(9000), pair.now)
    pair.run()
    assert pair.msc.data == [b"first"] and not pair.msc.connections and not pair.rnc.connections


def test_a_restored_connection_finds_its_peer_again(pair):
    connection = pair.connect()
    restored = restore(Connection, json.loads(json.dumps(save(pair.msc.accepted[0]))))
    pair.cut(pair.rnc)
    pair.server = server()
    pair.server.attach(restored)
    restored.send(b"again", pair.now)
    pair.run(1)
    connection.send(b"and back", pair.now)
    pair.run()
    assert (pair.rnc.data, pair.server.data) == ([b"again"], [b"and back"])


def test_connections_end_when_their_peer_stays_out_of_reach(pair):
    connection = pair.connect()
    pair.listening = False
    pair.cut(pair.rnc)
    pair.run(60)
    assert pair.rnc.closed == [connection] and len(pair.msc.closed) == 1


def test_another_node_cannot_touch_a_connection():
    wire = Wire(msc := server(), rnc := client(), other := client(point_code=190))
    connection = rnc.connect(rnc.peer_at(rnc.reachable[0]), b"first", wire.now)
    wire.run()
    release = sccp.Message(
        kind=Kind.RLSD, destination=connection.peer_reference, source=connection.reference
    )
    other.transfer(other.reachable[0], 0, sccp.encode(release), wire.now)
    wire.run()
    assert msc.accepted[0].usable


@pytest.mark.parametrize("address", ADDRESSES)
@pytest.mark.parametrize("data", [b"short", LONG])
def test_unit_data_keeps_its_addresses(pair, address, data):
    pair.rnc.send_unitdata(Peer(pair.peer.relation, address, address), data, pair.now)
    pair.run()
    ((peer, received),) = pair.msc.unitdata
    assert (peer.local, peer.remote, received) == (address, address, data)


def test_unit_data_that_lacks_a_segment_is_dropped(pair):
    pair.rnc.send_unitdata(pair.peer, LONG, pair.now)
    del pair.rnc.outbox[2]
    pair.run()
    assert not pair.msc.unitdata and pair.msc.counters["dropped"]


def test_a_subsystem_test_is_answered(pair):
    management = SccpAddress(ssn=1)
    peer = Peer(pair.peer.relation, management, management)
    pair.rnc.send_unitdata(peer, bytes.fromhex("03 8e b900 00"), pair.now)
    pair.run()
    assert sccp.decode(transfer_in(pair.log[-1][1]).data).data == bytes.fromhex("01 8e b900 00")
    assert not pair.msc.unitdata


@pytest.mark.parametrize(("name", "count"), [("Originating", 18), ("Terminating", 17)])
def test_real_messages_are_read_and_written_alike(data, name, count):
    with (data / "iucs" / f"Mobile{name}Call_AMR.cap").open("rb") as file:
        packets = [dpkt.ethernet.Ethernet(frame).data.data for _, frame in dpkt.pcap.Reader(file)]
    chunks = [c for p in packets if isinstance(p, dpkt.sctp.SCTP) for c in p.chunks if c.type == 0]
    transfers = [transfer_in(chunk.data[12:]) for chunk in chunks]
    assert len(transfers) == count
    for transfer in transfers:
        message = sccp.decode(transfer.data)
        assert sccp.decode(sccp.encode(message)) == message
        if message.kind is not Kind.CR:  # which ends its options in its own way
            assert transfer.data.startswith(sccp.encode(message))
        if message.called:
            assert SccpAddress.decode(message.called).point_code == 142


@pytest.mark.peer("tshark")
def test_tshark_reads_every_message(tmp_path):
    pair = Pair(registration=True, network_indicator="national")
    connection = pair.connect(LONG)
    for address in (each for each in ADDRESSES if each.ssn):
        pair.rnc.send_unitdata(Peer(pair.peer.relation, address, address), b"x", pair.now)
    pair.rnc.send_unitdata(pair.peer, LONG, pair.now)
    pair.run(300)
    connection.release(pair.now)
    pair.connect()
    pair.msc.accepted[1].close()
    pair.msc.accepts = False
    pair.connect()
    pair.run(300)
    capture = tshark.write(tmp_path / "ss7.pcapng", [data for _, data in pair.log])
    packets = tshark.read(
        capture,
        "m3ua",
        *("m3ua.message_class", "m3ua.message_type", "m3ua.routing_context", "m3ua.dpc_pc"),
        *("m3ua.protocol_data_opc", "m3ua.protocol_data_ni", "sccp.message_type", "sccp.slr"),
        *("sccp.called.pc", "sccp.called.ssn", "sccp.called.digits", "sccp.msg.reassembled.length"),
        options=["--disable-protocol", "ranap"],
    )
    kinds = [int(p["m3ua.message_class"]) << 8 | int(p["m3ua.message_type"]) for p in packets]
    assert kinds == [m3ua.decode(data)[0] for _, data in pair.log]
    assert packets[2]["m3ua.dpc_pc"] == "189"
    seen = [packet for packet in packets if "sccp.message_type" in packet]
    assert [Kind(int(packet["sccp.message_type"], 16)).name for packet in seen] == pair.kinds
    assert set(pair.kinds) == {kind.name for kind in Kind} - {"UDTS", "XUDTS"}
    assert seen[0].items() >= {
        ("m3ua.routing_context", "189"),
        ("m3ua.protocol_data_opc", "189"),
        ("m3ua.protocol_data_ni", "2"),
        ("sccp.slr", f"{connection.reference:#08x}"),
        ("sccp.called.pc", "185"),
        ("sccp.called.ssn", "142"),
    }
    assert [p["sccp.called.digits"] for p in seen if "sccp.called.digits" in p] == ["1234"] * 2
    lengths = [p["sccp.msg.reassembled.length"] for p in seen if "sccp.msg.reassembled.length" in p]
    assert lengths == ["768"] * 2
