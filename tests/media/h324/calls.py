"""Two terminals on a simulated line."""

import random
from collections import Counter, deque

from scudif_media.bearers import Multimedia
from scudif_media.control import Noted
from scudif_media.h324.codes import REVERSED
from scudif_media.h324.events import AudioReceived, VideoReceived
from scudif_media.h324.framing import Deframer, Level
from scudif_media.h324.h245 import Message
from scudif_media.h324.options import Options
from scudif_media.h324.receiver import Receiver
from scudif_media.h324.terminal import Terminal

STEP = 0.02


class End:
    """A terminal that sends a frame every 20 ms, and pictures at the rate that it may."""

    def __init__(self, terminal):
        self.terminal = terminal
        terminal.prefer_video(None, 0, b"\0\0\1\xb0\x01")
        self.random = random.Random(terminal.seed)
        self.events = []
        self.audio = []
        self.pictures = []
        self.wire = bytearray()
        self.talks = True
        self.next_picture = 0.0
        self.impair = lambda octets: octets

    def speak(self, now):
        terminal = self.terminal
        if terminal.sends_audio:  # with no E1, which at level 1 could cost the frame
            self.audio.append(b"\x07" + self.random.randbytes(30).replace(b"\xe1", b"\0"))
            terminal.send_audio(self.audio[-1])
        if terminal.video_want and now >= self.next_picture:
            self.next_picture = now + 0.099
            size = terminal.video_want.bit_rate // 80
            picture = b"\0\0\x80\x02" + self.random.randbytes(max(size - 4, 0))
            if terminal.send_video(picture):
                self.pictures.append(picture)

    def of(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    def heard(self):
        return [event.data for event in self.of(AudioReceived) if not event.damaged]

    def seen(self):
        return b"".join(event.data for event in self.of(VideoReceived) if not event.damaged)

    def ladder(self, sent):
        return [note.text for note in self.of(Noted) if note.sent == sent]


class Call:
    def __init__(self, a=None, b=None, bearer=None, b_bearer=None, round_trip=0.04, seed=0):
        bearer = bearer or Multimedia()
        self.a = End(Terminal(bearer, 2 * seed, a or Options()))
        self.b = End(Terminal(b_bearer or bearer, 2 * seed + 1, b or Options()))
        self.steps = 0
        self.line = deque([(b"", b"")] * round(round_trip / 2 / STEP))

    @property
    def now(self):
        return self.steps * STEP

    def step(self):
        ends = (self.a, self.b)
        for end, octets in zip((self.b, self.a), self.line.popleft(), strict=True):
            if octets is None:
                end.terminal.gap(self.now)
            else:
                end.terminal.receive(octets, self.now)
        sent = []
        for end in ends:
            if end.talks:
                end.speak(self.now)
            count = round(end.terminal.octets_per_second * STEP)
            octets = end.terminal.transmit(count, self.now)
            assert len(octets) == count
            end.wire += octets
            sent.append(end.impair(octets))
            end.events += end.terminal.events
            end.terminal.events.clear()
        self.line.append(sent)
        self.steps += 1

    def run(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.step()
        return self

    def until(self, condition, seconds=20):
        deadline = self.now + seconds
        while not condition():
            assert self.now < deadline
            self.step()
        return self

    def up(self):
        return self.until(lambda: self.a.terminal.video_want and self.b.terminal.video_want)

    def drain(self):
        self.a.talks = self.b.talks = False
        self.run(0.6 + len(self.line) * STEP)
        self.a.talks = self.b.talks = True
        return self

    def carries_media(self, seconds=1):
        """From now on, everything that each end sends reaches the other."""
        self.drain()
        for end in (self.a, self.b):
            end.audio, end.pictures = [], []
            end.events = [e for e in end.events if not isinstance(e, AudioReceived | VideoReceived)]
        self.run(seconds).drain()
        for sender, receiver in ((self.a, self.b), (self.b, self.a)):
            assert sender.audio and receiver.heard() == sender.audio
            assert sender.pictures and receiver.seen() == b"".join(sender.pictures)


def bit_errors(rate, seed):
    generator = random.Random(seed)
    at = int(generator.expovariate(rate))

    def impair(octets):
        nonlocal at
        damaged = bytearray(octets)
        while at < 8 * len(octets):
            damaged[at // 8] ^= 1 << at % 8
            at += 1 + int(generator.expovariate(rate))
        at -= 8 * len(octets)
        return bytes(damaged)

    return impair


def pdus(wire):
    """Those of a level 2 stream in ISDN's bit order."""
    return Deframer(Level.TWO).feed(bytes(wire).translate(REVERSED), Counter())


def messages(wire):
    return [item.octets for item in Receiver().receive(bytes(wire), 0) if isinstance(item, Message)]
