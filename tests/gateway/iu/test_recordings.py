"""The RNC's side of two recorded calls, played to a gateway with a SIP phone behind it."""

import socket
from dataclasses import dataclass

import dpkt
import pytest

from scudif_gateway.cc import messages
from scudif_gateway.cc.messages import Type
from scudif_gateway.iu import rab, ranap
from scudif_gateway.iu.settings import IuSettings
from scudif_gateway.iu.stack import IuStack
from scudif_gateway.node import Node
from scudif_gateway.routing import Route
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_gateway.ss7 import sccp
from scudif_gateway.ss7.m3ua import Relation
from scudif_gateway.ss7.sccp import Kind
from scudif_lab.player import PHONE, Player
from scudif_lab.user import Station
from scudif_lab.world import World
from scudif_media.audio import amr
from scudif_media.bearers import Amr
from tests.gateway.iu.network import SPEECH
from tests.gateway.ss7 import wire
from tests.media.per import judge

RNC_POINT_CODE, MSC_POINT_CODE = 4096, 8192
RNC_NETWORK = bytes([50, 3])
"""Where the recorded RNC's user plane is. No packet goes to such an address: see `Replay`."""
RNC_MEDIA = ("127.0.0.1", 40000)
RECORDINGS = {"Originating": "123456780000000", "Terminating": "123456780020000"}


@dataclass
class Recorded:
    time: float
    by_rnc: bool
    signalling: bool
    data: bytes


def read(data, name):
    packets = []
    with (data / f"iucs/Mobile{name}Call_AMR.cap").open("rb") as file:
        for time, frame in dpkt.pcap.Reader(file):
            ip = dpkt.ethernet.Ethernet(frame).data
            if not isinstance(ip, dpkt.ip.IP):
                continue
            if isinstance(ip.data, dpkt.udp.UDP):
                packets.append(Recorded(time, ip.src[:2] == RNC_NETWORK, False, ip.data.data))
            elif (chunk := ip.data.chunks[0]).type == dpkt.sctp.DATA:
                label = chunk.data[12 + 8 :]
                while label[:2] != b"\x02\x10":  # M3UA's protocol data
                    label = label[int.from_bytes(label[2:4]) :]
                by_rnc = int.from_bytes(label[4:8]) == RNC_POINT_CODE
                packets.append(Recorded(time, by_rnc, True, label[16 : int.from_bytes(label[2:4])]))
    return packets


def ranap_of(packets):
    carriers = [sccp.decode(each.data) for each in packets if each.signalling]
    return [ranap.decode(each.data) for each in carriers if each.data]


def time_of(packets, kind):
    """When a call control message was first seen."""
    for packet in packets:
        for message in ranap_of([packet]):
            nas = getattr(message, "nas", b"\0")
            if nas[0] & 0x0F == messages.PROTOCOL and messages.decode(nas).type == kind:
                return packet.time
    raise LookupError(kind)


def as_nsap(host, port):
    """An address and the binding identifier after it, as they are encoded."""
    return b"\x35\x00\x01" + socket.inet_aton(host) + bytes(13) + b"\x40" + port.to_bytes(2)


class Ear(Player):
    def __init__(self):
        super().__init__("phone", PHONE)
        self.frames = []

    def hear(self, frame, now):
        self.frames.append(frame)


class Replay:
    """Sends each recorded packet at its time, with our references and loopback addresses."""

    def __init__(self, imsi):
        self.ear = Ear()
        self.world = world = World(parties=lambda name: self.ear)
        ours, theirs = ("127.0.0.1", 5060), ("127.0.0.1", 5070)
        subscriber = {"imsi": imsi, "number": "1000", "single_numbering": True}
        settings = IuSettings(
            point_code=MSC_POINT_CODE, peer_point_code=RNC_POINT_CODE, subscribers=[subscriber]
        )
        stacks = {
            "iu": IuStack(settings, world.rng),
            "sip": SipStack(SipSettings(listen=ours, peer=theirs), world.rng),
        }
        self.gateway = world.add(Node(stacks, [Route(to="sip"), Route(to="iu")], world.rng))
        phone = SipStack(SipSettings(listen=theirs, peer=ours), world.rng)
        self.phone = world.add(Station("phone", phone, world.rng))
        self.phone.habits.answers_after = 0.9  # as the recorded party did
        self.rnc = wire.client(point_code=RNC_POINT_CODE, peer_point_code=MSC_POINT_CODE)
        self.rnc.on_transfer = self.on_transfer
        world.add(Node({"wire": self.rnc}, [], world.rng))
        self.reference, self.media, self.received = None, None, []
        world.run(0.1)
        self.received.clear()  # our RESET

    def on_transfer(self, transfer, now):
        message = sccp.decode(transfer.data)
        self.reference = message.source or self.reference
        if message.data:
            self.received.append(ranap.decode(message.data))
            self.media = getattr(self.received[-1], "address", self.media)
        return []

    def play(self, packets):
        offset = self.world.now + 0.05 - packets[0].time
        hang_up = time_of(packets, Type.DISCONNECT)
        for packet in packets:
            self.world.run(max(packet.time + offset - self.world.now, 0))
            if packet.by_rnc and packet.signalling:
                self._signal(sccp.decode(packet.data))
            elif packet.by_rnc:
                self.world.send_media(RNC_MEDIA, self.media, packet.data)
            elif packet.time == hang_up:
                self.phone.last_call.hang_up()
        self.world.run(1)

    def _signal(self, message):
        if message.kind is not Kind.CR:
            message.destination = self.reference
        if message.data and (address := getattr(ranap.decode(message.data), "address", None)):
            assert as_nsap(*address) in message.data
            message.data = message.data.replace(as_nsap(*address), as_nsap(*RNC_MEDIA))
        relation = Relation(RNC_POINT_CODE, MSC_POINT_CODE, 0)
        self.rnc.transfer(relation, 0, sccp.encode(message), self.world.now)


def kinds(sent):
    """COMMON ID, which the recorded MSC sends only in one call, is left out."""
    return [
        each.nas[:2] if isinstance(each, ranap.DirectTransfer) else each.title
        for each in sent
        if not isinstance(each, ranap.CommonId)
    ]


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_recorded_rnc_makes_a_call_that_reaches_sip_with_its_speech(data, name):
    packets, replay = read(data, name), Replay(RECORDINGS[name])
    if name == "Terminating":
        replay.phone.dial("1000", (SPEECH,))
    replay.play(packets)

    assert kinds(replay.received) == kinds(ranap_of(each for each in packets if not each.by_rnc))
    assert replay.phone.last_call.cause == 16
    assert not (replay.gateway.calls or replay.gateway.stacks["iu"].counters["dropped"])
    assert {flight.destination[0] for flight in replay.world.flights} == {"127.0.0.1"}

    # The speech between CONNECT and DISCONNECT, without RTP's 12 octets and IuUP's 4.
    start, end = (time_of(packets, kind) for kind in (Type.CONNECT, Type.DISCONNECT))
    media = [each for each in packets if each.by_rnc and not each.signalling]
    frames = [each.data[16:] for each in media if start < each.time < end]
    spoken = [frame for frame in frames if len(frame) == amr.OCTETS[7]]
    assert len(spoken) > 50
    assert [frame.data for frame in replay.ear.frames if frame.type == 7] == spoken


@pytest.mark.parametrize("name", ["Originating", "Terminating"])
def test_recorded_ranap_is_read_as_pycrate_reads_it_and_is_written_again(data, name):
    carried = [sccp.decode(each.data).data for each in read(data, name) if each.signalling]
    messages = list(filter(None, carried))
    assert len(messages) > 10
    for message in messages:
        value, size = ranap.codec._PDU.decode(message)
        assert (value, size) == (judge.decode("ranap", message), len(message))
        assert ranap.codec._PDU.encode(value) == message


def test_our_speech_rab_is_the_recorded_one_but_for_its_guaranteed_rate(data):
    for packet in read(data, "Originating"):
        if packet.signalling and len(message := sccp.decode(packet.data).data) > 150:
            _, request = judge.decode("ranap", message)
    item = request["value"][1]["protocolIEs"][0]["value"][1][0][0]["firstValue"][1]
    assert rab.parameters(Amr()) == item["rAB-Parameters"] | {"guaranteedBitRate": [4750]}
    assert rab.user_plane(Amr()) == item["userPlaneInformation"]
    assert rab.transport(("50.2.1.0", 50000), "nsap") == item["transportLayerInformation"]
