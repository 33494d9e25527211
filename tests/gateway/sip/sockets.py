"""The SIP stack on real sockets, with a scripted user behind it and media that goes nowhere."""

import asyncio
import contextlib
import socket
from random import SystemRandom

from scudif_gateway.edge import Edge
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_lab.processes import free_addresses
from scudif_lab.user import Station
from scudif_media import control

PATIENCE = 40.0


class Sink:
    """A media service that holds its ports, reads none of them, and notes the wire's bearers."""

    def __init__(self):
        self.bearers = []
        self._sockets = contextlib.ExitStack()

    async def start(self, on_report):
        self._report = on_report
        (host, audio), (_, video) = free_addresses(2)
        for port in audio, audio + 1, video, video + 1:
            self._sockets.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind((host, port))
        self._ports = control.Ports(host, audio, video)

    def send(self, command):
        match command:
            case control.Add(context=context):
                added = control.Added(context, (self._ports, self._ports))
                asyncio.get_running_loop().call_soon(self._report, added)
            case control.ToSide(order=control.Modify(bearer=bearer)) if bearer.kind == "rtp":
                self.bearers.append(bearer)

    async def close(self):
        self._sockets.close()


@contextlib.asynccontextmanager
async def station(peer, habits=None, **settings):
    """Gives an edge. Its node is the `Station`, and `ladder` is what that said and heard."""
    listen = peer[0], free_addresses(1)[0][1]
    rng = SystemRandom()
    stack = SipStack(SipSettings(listen=listen, peer=peer, **settings), rng)
    edge = Edge(Station("user", stack, rng, habits), Sink())
    edge.node.user.on_act, edge.ladder = edge.flush, []

    def on_event(event):
        if event["event"] == "message":
            edge.ladder.append(f"{'>' if event['sent'] else '<'} {event['text']}")

    edge.on_event = on_event
    await edge.start()
    try:
        yield edge
        assert not edge.node.counters["faults"]
    finally:
        await edge.close()


def is_bound(address):
    """Whether a UDP port has an owner. It is looked up, since a probe could take it first."""
    with open("/proc/net/udp") as table:
        return any(line.split()[1].endswith(f":{address[1]:04X}") for line in table)
