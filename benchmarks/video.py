"""The delay of video from a 720p, 2 Mbit/s phone to a QCIF handset, over ten minutes.

Run it as `python benchmarks/video.py [SECONDS [FORMAT]]`. The phone, the gateway and the handset
are contexts of a real media gateway, on a simulated clock and a network with no delay. The phone
ignores TMMBR, and the handset asks for an intra picture every five seconds. A picture's delay is
read from its pixels: from being drawn at the phone to being decoded at the handset.
"""

import statistics
import sys
from collections import deque
from concurrent.futures import Executor, Future
from random import Random

from scudif_lab.player import HANDSET, PHONE, Player
from scudif_media import control
from scudif_media.bearers import (
    Amr,
    AudioStream,
    ClearmodeBearer,
    LocalBearer,
    Multimedia,
    RtpBearer,
    VideoFormat,
    VideoStream,
)
from scudif_media.gateway import TICK, MediaGateway
from scudif_media.settings import MediaSettings

LIMIT = 0.4
START = 1000.0
SETTLED = START + 2
"""By then H.245 is up."""


class Network:
    """The gateway's sockets, joined to one another."""

    def __init__(self):
        self.packets = deque()
        self.octets = {}

    def open(self, port):
        return True

    def close(self, port):
        pass

    def send(self, port, data, destination):
        self.packets.append((destination[1], data, (destination[0], port)))
        self.octets[port] = self.octets.get(port, 0) + len(data)


class NextTick(Executor):
    """Stands for the worker's thread: a job's result is there at the next tick."""

    def __init__(self):
        self.jobs = deque()

    def submit(self, function, /, *args):
        self.jobs.append((Future(), function, args))
        return self.jobs[-1][0]

    def run(self):
        while self.jobs:
            future, function, args = self.jobs.popleft()
            future.set_result(function(*args))


def connect(gateway, format):
    """Returns the phone's video port."""
    needs = {
        "phone": ("none", "audio+video"),
        "gateway": ("audio+video", "audio"),
        "handset": ("audio", "none"),
    }
    for name, need in needs.items():
        gateway.command(control.Add(name, need), START)
    ports = {r.context: r.ports for r in gateway.reports if isinstance(r, control.Added)}

    def rtp(peer):
        audio = AudioStream(remote=(peer.host, peer.audio), codec=Amr())
        video = VideoStream(
            remote=(peer.host, peer.video),
            format=format,
            fmtp="packetization-mode=1",
            feedback=("pli",),
        )
        return RtpBearer(audio=audio, video=video)

    def clearmode(peer):
        return ClearmodeBearer(remote=(peer.host, peer.audio), codec=Multimedia())

    bearers = {
        "phone": (LocalBearer(name="phone"), rtp(ports["gateway"][0])),
        "gateway": (rtp(ports["phone"][1]), clearmode(ports["handset"][0])),
        "handset": (clearmode(ports["gateway"][1]), LocalBearer(name="handset")),
    }
    for name, pair in bearers.items():
        for side, bearer in enumerate(pair):
            gateway.command(control.ToSide(name, side, control.Modify(bearer)), START)
    return ports["phone"][1].video


def call(seconds, format):
    """The handset after the call, and the bit rate that the phone really sent."""
    players = {
        "phone": Player("phone", PHONE, size=(1280, 720), bit_rate=2_000_000, fps=30),
        "handset": Player("handset", HANDSET),
    }
    network, thread = Network(), NextTick()
    gateway = MediaGateway(MediaSettings(), network, Random(1), players.get, thread)
    phone_port = connect(gateway, format)
    for tick in range(round(seconds / TICK)):
        now = START + tick * TICK
        if tick % 250 == 150:
            gateway.command(control.ToSide("gateway", 1, control.SendIntra()), now)
        gateway.tick(now)
        while network.packets:
            gateway.receive(*network.packets.popleft(), now)
        thread.run()
        assert not [report for report in gateway.reports if isinstance(report, control.Failed)]
        gateway.reports.clear()
    return players["handset"], 8 * network.octets[phone_port] / seconds


def main(seconds="600", format="H264"):
    handset, rate = call(float(seconds), VideoFormat(format))
    print(f"the phone sent {format} at {rate / 1e6:.2f} Mbit/s")
    print("minute  pictures  median ms  longest ms")
    for minute in range(-(-int(seconds) // 60)):
        delays = handset.seen(PHONE, START + 60 * minute, START + 60 * (minute + 1)).delays
        median, longest = 1000 * statistics.median(delays), 1000 * max(delays)
        print(f"{minute + 1:6}{len(delays):10}{median:11.0f}{longest:12.0f}")
    seen, heard = handset.seen(PHONE), handset.heard(PHONE, SETTLED)
    print(f"{seen.matching} of {seen.pictures} pictures were the phone's")
    print(f"the longest gap in its sound was {1000 * heard.longest_gap:.0f} ms")
    return 0 if max(seen.delays) < LIMIT else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
