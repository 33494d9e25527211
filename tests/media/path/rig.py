"""Media gateways and bare peers on a simulated network and clock."""

import heapq
import itertools
import json
from dataclasses import dataclass, field
from functools import cache
from random import Random

import av
import numpy as np
from aiortc.rtp import RtpPacket

from scudif_media import control
from scudif_media.audio import amr
from scudif_media.audio.codecs import Decoder, Encoder
from scudif_media.bearers import (
    Amr,
    AudioStream,
    ClearmodeBearer,
    IuupBearer,
    LocalBearer,
    Multimedia,
    RtpBearer,
    VideoFormat,
    VideoStream,
)
from scudif_media.frames import AMR_NO_DATA, AMR_SID, AmrFrame, Picture
from scudif_media.gateway import TICK, MediaGateway
from scudif_media.settings import MediaSettings

START = 1_800_000_000.0
AMR = Amr()
MULTIMEDIA = Multimedia()


class Network:
    """`impair(datagram)` gives the delays with which copies of a packet arrive."""

    def __init__(self, seed=1):
        self.now = START
        self.rng = Random(seed)
        self.hosts = {}
        self.sent = []
        self.impair = lambda datagram: [0.001]
        self._flying = []
        self._order = itertools.count()
        self._ticks = 0

    def gateway(self, *needs, **more):
        return Gateway(self, f"127.0.0.{len(self.hosts) + 1}", needs, **more)

    def peer(self):
        return Peer(self, f"127.0.0.{len(self.hosts) + 1}")

    def send(self, source, destination, data):
        datagram = control.Datagram(self.now, source, destination, data)
        self.sent.append(datagram)
        for delay in self.impair(datagram):
            heapq.heappush(self._flying, (self.now + delay, next(self._order), datagram))

    def run(self, seconds):
        for _ in range(round(seconds / TICK)):
            self._ticks += 1
            end = START + self._ticks * TICK
            while self._flying and self._flying[0][0] <= end:
                self.now, _, datagram = heapq.heappop(self._flying)
                if host := self.hosts.get(datagram.destination[0]):
                    host.deliver(datagram)
            self.now = end
            for host in list(self.hosts.values()):
                host.tick()

    def between(self, source, destination):
        """The RTP from one address to another."""
        return [
            RtpPacket.parse(datagram.data)
            for datagram in self.sent
            if (datagram.source, datagram.destination) == (source, destination)
        ]


class Gateway:
    """A media gateway with one context, called `call`."""

    def __init__(self, network, host, needs, party=None, tap=False, ports=(20000, 20099)):
        self.network, self.host, self.party = network, host, party
        self.bound, self.busy = set(), set()
        self.settings = MediaSettings(address=host, ports=ports)
        self.media = MediaGateway(self.settings, self, network.rng, lambda name: self.party)
        network.hosts[host] = self
        if needs:
            self.command(control.Add("call", needs, tap))
            self.ports = self.reports(control.Added)[0].ports

    def open(self, port):
        if port in self.bound | self.busy:
            return False
        self.bound.add(port)
        return True

    def close(self, port):
        self.bound.remove(port)

    def send(self, port, data, destination):
        assert port in self.bound
        self.network.send((self.host, port), destination, data)

    def deliver(self, datagram):
        port = datagram.destination[1]
        self.media.receive(port, datagram.data, datagram.source, self.network.now)

    def tick(self):
        self.media.tick(self.network.now)

    def command(self, command):
        self.media.command(command, self.network.now)

    def order(self, side, order):
        self.command(control.ToSide("call", side, order))
        assert not self.reports(control.Failed)

    def modify(self, side, bearer):
        self.order(side, control.Modify(bearer))

    def audio(self, side):
        return self.host, self.ports[side].audio

    def video(self, side):
        return self.host, self.ports[side].video

    def reports(self, kind):
        return [report for report in self.media.reports if isinstance(report, kind)]

    def notices(self, side, kind):
        told = self.reports(control.FromSide)
        return [r.notice for r in told if r.side == side and isinstance(r.notice, kind)]

    def counters(self, side):
        self.media.wake("call", self.network.now)
        return self.media.contexts["call"].sides[side].statistics().counters

    def crash(self, down=0.2):
        """Loses the process, and carries on in another from the last snapshot."""
        snapshot = json.loads(json.dumps(self.reports(control.Snapshot)[-1].snapshot))
        self.bound.clear()
        self.media = MediaGateway(self.settings, self, self.network.rng, lambda name: self.party)
        self.network.run(down)
        self.command(control.Restore("call", snapshot))
        assert self.reports(control.Added)[0].ports == self.ports


class Peer:
    """Sends what a test gives it, in RTP that aiortc writes, and keeps what comes."""

    def __init__(self, network, host):
        self.network, self.host = network, host
        self.audio, self.video = (host, 4000), (host, 4002)
        self.received = []
        self.ssrc, self.sequence, self.timestamp = 0x1234, 65500, 0xFFFF_F000
        network.hosts[host] = self

    def deliver(self, datagram):
        self.received.append(datagram)

    def tick(self):
        pass

    def rtp(self, payload, duration=160, payload_type=96, marker=False):
        packet = RtpPacket(payload_type, marker, self.sequence, self.timestamp, self.ssrc, payload)
        self.sequence = (self.sequence + 1) % 2**16
        self.skip(duration)
        return packet.serialize()

    def skip(self, duration):
        self.timestamp = (self.timestamp + duration) % 2**32

    def send(self, destination, data, port=4000):
        self.network.send((self.host, port), destination, data)

    def play(self, destination, payloads, duration=160, payload_type=96, rate=8000):
        """Sends each payload in its turn, in real time."""
        owed = 0.0
        for payload in payloads:
            self.send(destination, self.rtp(payload, duration, payload_type))
            owed += duration / rate
            ticks = int(owed / TICK + 1e-6)
            self.network.run(ticks * TICK)
            owed -= ticks * TICK
        self.network.run(TICK)

    def datagrams(self, port=4000):
        return [d.data for d in self.received if d.destination[1] == port]

    def packets(self, port=4000):
        return [RtpPacket.parse(data) for data in self.datagrams(port)]

    def payloads(self, port=4000):
        return [packet.payload for packet in self.packets(port)]


@cache
def tone(hz, codec=AMR, count=50):
    """Frames of a sine. One second of it repeats without a seam."""
    pcm = (8000 * np.sin(np.arange(count * 160) * 2 * np.pi * hz / 8000)).astype(np.int16)
    encoder = Encoder()
    return [encoder.encode(frame, codec) for frame in pcm.reshape(count, 160)]


SID = AmrFrame(AMR_SID, bytes.fromhex("2a8d14e31e"))


def every_type():
    speech = [tone(440, Amr((mode,)), 5)[-1] for mode in range(8)]
    return [*speech, SID, AmrFrame(AMR_NO_DATA)]


def sound_of(frames):
    decoder = Decoder()
    return np.concatenate([decoder.decode(frame) for frame in frames])


def pitch(frames):
    """The strongest frequency, to the nearest 10 Hz."""
    pcm = sound_of(frames)
    assert pcm.std() > 1000
    return round(np.abs(np.fft.rfft(pcm)).argmax() * 8000 / len(pcm), -1)


def decoded(pictures):
    """What FFmpeg makes of them."""
    decoder = av.CodecContext.create(pictures[0].codec.value, "r")
    decoder.thread_count = 1
    return [frame for picture in pictures for frame in decoder.decode(av.Packet(picture.data))]


@cache
def film(codec, size=(176, 144)):
    """Ten pictures of a moving bar, the first an intra, small enough for any bearer."""
    encoder = av.CodecContext.create({"h264": "libx264", "vp8": "libvpx"}.get(codec, codec), "w")
    encoder.width, encoder.height = size
    encoder.pix_fmt, encoder.framerate, encoder.thread_count = "yuv420p", 10, 1
    if codec == "h264":
        encoder.options = {"preset": "ultrafast", "tune": "zerolatency"}
    pictures = []
    for number in range(10):
        planes = np.full((size[1] * 3 // 2, size[0]), 128, np.uint8)
        planes[: size[1], number * 16 : number * 16 + 16] = 220
        frame = av.VideoFrame.from_ndarray(planes, format="yuv420p")
        frame.pts = number
        pictures += map(bytes, encoder.encode(frame))
    return pictures


@dataclass
class Person:
    """A local party who sings one note and shows the film."""

    hz: int = 440
    codec: object = AMR
    camera: bool = True
    heard: list = field(default_factory=list)
    seen: list = field(default_factory=list)
    shown: list = field(default_factory=list)
    intras_asked: int = 0
    content: bool = True
    _spoken: int = 0
    _next: int = 0

    def speak(self, now):
        self._spoken += 1
        return tone(self.hz, self.codec)[self._spoken % 50]

    def hear(self, frame, now):
        self.heard.append(frame)

    def show(self, want, intra, now):
        if not self.camera or (self.shown and now < self.shown[-1].time + 0.099):
            return None
        self.intras_asked += intra
        number = 0 if intra else self._next % 10
        self._next = number + 1
        self.shown.append(Picture(want.codec, film(want.codec.value)[number], now, number == 0))
        return self.shown[-1]

    def see(self, picture, now):
        self.seen.append(picture)
        return self.content

    def forget(self):
        self.heard.clear()
        self.seen.clear()


def terminal(network, need="audio", **person):
    """A far end: a gateway whose side 0 is on the wire, and whose side 1 is a person."""
    far = network.gateway(need, "none", party=Person(**person))
    far.modify(1, LocalBearer(name="person"))
    return far


def rtp(remote, codec=AMR, video=None, format=VideoFormat.H263_1998, feedback=("pli",), **more):
    more.setdefault("payload_type", 96 if isinstance(codec, Amr) else 8)
    pictures = video and VideoStream(remote=video, format=format, feedback=feedback)
    return RtpBearer(audio=AudioStream(remote=remote, codec=codec, **more), video=pictures)


def iu(remote, codec=AMR, **more):
    return IuupBearer(remote=remote, codec=codec, **more)


def nb(remote, codec=AMR, **more):
    return IuupBearer(remote=remote, codec=codec, interface="nb", **more)


def clearmode(remote, codec=MULTIMEDIA, initiates=False, **more):
    return ClearmodeBearer(remote=remote, codec=codec, payload_type=97, **more)


def joined(first, second, needs=("audio", "audio"), **more):
    """A gateway between two bare peers. `first` and `second` make a bearer from an address."""
    network = Network()
    gateway, one, other = network.gateway(*needs, **more), network.peer(), network.peer()
    gateway.modify(0, first(one.audio))
    gateway.modify(1, second(other.audio))
    return gateway, one, other


def packed(frames, request=15):
    """A payload for each frame."""
    return [amr.pack([frame], request, octet_aligned=False) for frame in frames]


def unpacked(payloads):
    return [f for payload in payloads for f in amr.unpack(payload, octet_aligned=False)[1]]


def steps(packets):
    """From each timestamp to the next."""
    return [(b.timestamp - a.timestamp) % 2**32 for a, b in itertools.pairwise(packets)]


class Call:
    """A handset on a circuit, the gateway, and a SIP phone."""

    def __init__(self, circuit=iu, seed=1, **phone):
        self.network = network = Network(seed)
        self.circuit = circuit
        self.gateway = network.gateway("audio", "audio+video")
        self.handset = terminal(network, hz=440)
        self.phone = terminal(network, "audio+video", hz=1000, **phone)

    def circuit_to(self, codec, **more):
        self.gateway.modify(0, self.circuit(self.handset.audio(0), codec, **more))
        self.handset.modify(0, self.circuit(self.gateway.audio(0), codec, initiates=True))

    def sip_to(self, codec=AMR, video=False, **more):
        gateway, phone = self.gateway, self.phone
        gateway.modify(1, rtp(phone.audio(0), codec, phone.video(0) if video else None, **more))
        phone.modify(0, rtp(gateway.audio(1), codec, gateway.video(1) if video else None, **more))

    def speech(self):
        self.circuit_to(AMR)
        self.sip_to()
        return self

    def multimedia(self, **more):
        self.sip_to(video=True, **more)
        self.circuit_to(MULTIMEDIA)
        return self

    def listen(self, seconds=1.0):
        """Runs on, and checks that each hears the other all the while."""
        self.handset.party.forget()
        self.phone.party.forget()
        self.network.run(seconds)
        for person, hz in ((self.handset.party, 1000), (self.phone.party, 440)):
            assert len(person.heard) >= seconds * 50 - 3
            assert pitch(person.heard) == hz
