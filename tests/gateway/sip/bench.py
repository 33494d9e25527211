"""A stack with one leg, between a test that plays the call and a peer that is written as text.

After every step the leg is saved as JSON, forgotten and restored, so each test is also a test of
taking a call over at each of its moments.
"""

import json
import re
from itertools import count
from random import Random

from scudif_gateway.events import Mode, Service, Setup
from scudif_gateway.sip.clearmode import ClearmodeSettings, ClearmodeStack
from scudif_gateway.sip.message import parse
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_gateway.stack import Link, Packet
from scudif_media.bearers import Amr
from scudif_media.clock import earliest
from scudif_media.control import Modify, Noted, Ports
from scudif_media.state import restore, save

SPEECH, MULTIMEDIA = Mode.SPEECH, Mode.MULTIMEDIA
PEER = ("127.0.0.1", 5070)

AMR = "m=audio 4000 RTP/AVP 96\na=rtpmap:96 AMR/8000"
PCMA = "m=audio 4000 RTP/AVP 8"
BOTH = "m=audio 4000 RTP/AVP 96 8\na=rtpmap:96 AMR/8000"
VIDEO = "m=video 4002 RTP/AVP 34"
NO_VIDEO = "m=video 0 RTP/AVP 0"

_versions = count(1)


def sdp(*lines, host="127.0.0.1"):
    head = ["v=0", f"o=- 1 {next(_versions)} IN IP4 127.0.0.1", "s=-", f"c=IN IP4 {host}", "t=0 0"]
    return "\n".join([*head, *lines, ""]).replace("\n", "\r\n")


def m_lines(message):
    return re.findall(r"(?m)^m=([^\r]*)", message.body.decode())


def body_lines(message):
    return message.body.decode().splitlines()


def service(*modes, codecs=None):
    return Service(modes=modes or (SPEECH, MULTIMEDIA), codecs=codecs or (Amr(),))


class Bench:
    def __init__(self, clearmode=False, **settings):
        if clearmode:
            self.stack = ClearmodeStack(ClearmodeSettings(peer=PEER, **settings), Random(1))
        else:
            self.stack = SipStack(SipSettings(**settings), Random(1))
        self.link = Link("udp", self.stack.settings.listen, PEER)
        self.now = 1000.0
        self.leg = None
        self.sent, self.outbox, self.notes, self.bearers = [], [], [], []
        self._events, self._told = [], 0
        self._sequence = count(1)
        self.call_id, self.peer = "call-1", "<sip:555@127.0.0.1>;tag=peer"
        self.gateway = "<sip:123@127.0.0.1>"
        self.stack.start(self.now)
        self._settle()

    # What was seen.

    def said(self):
        """The messages sent since the last look, as in `["ACK", "200"]`."""
        fresh, self._told = self.sent[self._told :], len(self.sent)
        return [str(message.status or message.method) for message in fresh]

    def events(self):
        """The leg's events since the last look, without notes and bearers."""
        fresh, self._events = self._events, []
        return fresh

    def last(self, what):
        return next(m for m in reversed(self.sent) if (m.status or m.method) == what)

    @property
    def bearer(self):
        return self.bearers[-1]

    # The call.

    def do(self, method, *arguments):
        getattr(self.leg, method)(*arguments, self.now)
        self._settle()

    def dial(self, offered=None, peer=None, **fields):
        self.leg = self.stack.create_leg(peer)
        self.leg.ports = Ports("127.0.0.1", 20000, 20002)
        fields = {"called": "555", "calling": "123", **fields}
        self.do("setup", Setup(service=offered or service(), **fields))
        invite = self.last("INVITE")
        self.call_id, self.gateway = invite.call_id, invite.get("From")
        return invite

    def proceed(self):
        self.leg.ports = Ports("127.0.0.1", 20000, 20002)
        self.do("proceed")

    def wait(self, seconds):
        end = self.now + seconds
        while True:
            due = earliest(self.stack.deadline, self.leg and self.leg.deadline)
            if due is None or due > end:
                break
            assert due > self.now, "a deadline stays in the past"
            self.now = due
            self.stack.tick(due)
            if self.leg:
                self.leg.tick(due)
            self._settle()
        self.now = end

    # The peer.

    def receive(self, text, link=None):
        data = text if isinstance(text, bytes) else text.encode()
        for leg in self.stack.receive(Packet(link or self.link, data), self.now):
            self.leg = leg
        self._settle()

    def write(self, method, body="", *headers, like=None, uri="sip:123@127.0.0.1"):
        """A request of the peer's. `like` is the INVITE that an ACK or CANCEL belongs to."""
        number = like.sequence if like else next(self._sequence)
        to = like.get("To") if method == "CANCEL" else self.gateway
        lines = [
            f"{method} {uri} SIP/2.0",
            f"Via: SIP/2.0/UDP 127.0.0.1:5070;branch=z9hG4bK{number}",
            f"From: {self.peer}",
            f"To: {to}",
            f"Call-ID: {self.call_id}",
            f"CSeq: {number} {method}",
        ]
        return _text(lines, headers, body)

    def request(self, *arguments, **options):
        text = self.write(*arguments, **options)
        self.receive(text)
        return parse(text.encode())[0]

    def respond(self, request, status, body="", *headers, tag="peer"):
        to = request.get("To") + ("" if request.to_tag or status == 100 else f";tag={tag}")
        echoed = (f"{name}: {request.get(name)}" for name in ("Via", "From", "Call-ID", "CSeq"))
        self.receive(_text([f"SIP/2.0 {status} Whatever", *echoed, f"To: {to}"], headers, body))

    def reinvite(self, *lines):
        return self.request("INVITE", sdp(*lines))

    def ack(self, invite, body=""):
        self.request("ACK", body, like=invite)

    # Whole set-ups, after which nothing is left to look at.

    def connect_out(self, *answer, offered=None, headers=()):
        self.respond(self.dial(offered), 200, sdp(*answer or [AMR]), *headers)
        return self.forget_the_past()

    def connect_in(self, *offer, answered=None, headers=()):
        invite = self.request("INVITE", sdp(*offer or [BOTH]), *headers)
        self.proceed()
        self.do("answer", answered or service(*self.leg.modes))
        self.ack(invite)
        return self.forget_the_past()

    def forget_the_past(self):
        self.said()
        self.events()
        return self

    def _settle(self):
        while self.stack.outbox:
            item = self.stack.outbox.pop(0)
            self.outbox.append(item)
            if isinstance(item, Packet) and item.data.strip():
                message, fault = parse(item.data)
                assert fault is None or message.status >= 400
                self.sent.append(message)
                if 100 < message.status < 300 and message.method == "INVITE":
                    self.gateway = message.get("To")
        if self.leg is None:
            return
        for event in self.leg.events:
            match event:
                case Noted():
                    self.notes.append(f"{'>' if event.sent else '<'} {event.text}")
                case Modify():
                    self.bearers.append(event.bearer)
                case _:
                    self._events.append(event)
        self.stack.forget(self.leg)
        if self.leg.finished:
            self.leg = None
            return
        saved = save(self.leg)
        self.leg = restore(self.stack.leg_type, json.loads(json.dumps(saved, allow_nan=False)))
        self.stack.adopt(self.leg)


def _text(lines, headers, body):
    given = {header.partition(":")[0] for header in headers}
    usual = ["Contact: <sip:peer@127.0.0.1:5070>", *["Content-Type: application/sdp"] * bool(body)]
    lines += [*(line for line in usual if line.partition(":")[0] not in given), *headers]
    return "\r\n".join([*lines, f"Content-Length: {len(body.encode())}", "", body])
