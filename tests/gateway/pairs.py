"""A gateway between two simulated parties, of any two kinds."""

import json

from scudif_gateway.bicc.settings import BiccSettings
from scudif_gateway.bicc.stack import BiccStack
from scudif_gateway.iu.settings import IuSettings
from scudif_gateway.iu.stack import IuStack
from scudif_gateway.node import Node
from scudif_gateway.routing import Route
from scudif_gateway.sip.clearmode import ClearmodeSettings, ClearmodeStack
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_gateway.store import records
from scudif_lab.handset.settings import HandsetSettings
from scudif_lab.handset.stack import HandsetStack
from scudif_lab.user import SPEECH_FIRST, Station
from scudif_lab.world import World

KINDS = ("iu", "bicc", "clearmode", "sip")


def link(kind, port, rng, listen=None):
    """The gateway's stack of a kind, and its peer's."""
    ours, theirs = ("127.0.0.1", listen or port), ("127.0.0.1", port + 1)
    if kind == "iu":
        peer = HandsetStack(HandsetSettings(connect=ours), rng)
        return IuStack(IuSettings(listen=ours), rng), peer
    if kind == "bicc":
        peer = BiccSettings(connect=ours, point_code="0.23.2", peer_point_code="0.23.1")
        return BiccStack(BiccSettings(listen=ours), rng), BiccStack(peer, rng)
    stack, settings = (
        (SipStack, SipSettings) if kind == "sip" else (ClearmodeStack, ClearmodeSettings)
    )
    return (
        stack(settings(listen=ours, peer=theirs), rng),
        stack(settings(listen=theirs, peer=ours), rng),
    )


class Pair:
    """Side 0 calls side 1. The stations, and the gateway's stacks, are named `a` and `b`."""

    def __init__(self, caller, callee, world=None):
        self.kinds = caller, callee
        self.world = world = world or World()
        links = {"a": link(caller, 3000, world.rng), "b": link(callee, 4000, world.rng)}
        stacks = {name: ours for name, (ours, _) in links.items()}
        self.gateway = world.add(Node(stacks, [Route(to="a"), Route(to="b")], world.rng))
        self.stations = [world.add(Station(n, peer, world.rng)) for n, (_, peer) in links.items()]
        world.run(2)

    def dial(self, service=SPEECH_FIRST):
        self.stations[0].dial("5550199", service, "5550100")
        return self

    def connect(self, service=SPEECH_FIRST):
        self.dial(service).world.run(2)
        assert all(user.active for user in self.users)
        return self

    @property
    def users(self):
        return [station.last_call for station in self.stations]

    @property
    def call(self):
        return next(iter(self.gateway.calls.values()), None)

    @property
    def modes(self):
        return [leg.mode for leg in self.call.legs]

    @property
    def peer_modes(self):
        return [station.wire_leg(station.last_call).mode for station in self.stations]

    def events(self, kind):
        return [e for e in self.world.sites[self.gateway].events if e["event"] == kind]

    def reload(self):
        """Replaces the gateway's call by what its record holds."""
        if self.call and self.call.setup:
            record = json.loads(json.dumps(records.record(self.gateway, "node", self.call.id)))
            self.gateway.drop(self.call)
            records.open_record(self.gateway, record)

    def story(self):
        return "\n".join(self.world.ladder(self.gateway)[-60:])
