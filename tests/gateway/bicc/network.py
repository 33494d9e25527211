"""Simulated MSCs around the BICC stack, and a way to read and rewrite what they say."""

import json
from dataclasses import dataclass

from scudif_gateway.bicc import bat, messages
from scudif_gateway.bicc.messages import Name
from scudif_gateway.bicc.settings import BiccSettings
from scudif_gateway.bicc.stack import BiccStack
from scudif_gateway.node import Node
from scudif_gateway.routing import Route
from scudif_gateway.ss7 import m3ua
from scudif_lab.user import SPEECH_FIRST, Habits, Station
from scudif_lab.world import World
from scudif_media.control import Modify, Reserve, ToSide

GATEWAY = "127.0.0.1:2906"
HERE, MSC_A, MSC_B = 185, 186, 187


def stack(world, **settings):
    return BiccStack(BiccSettings(**settings), world.rng)


def msc(world, name="a", point_code=MSC_A, habits=None, **settings):
    wire = stack(world, connect=GATEWAY, point_code=point_code, peer_point_code=HERE, **settings)
    return world.add(Station(name, wire, world.rng, habits))


@dataclass
class Seen:
    """A BICC message on the wire."""

    sender: int
    receiver: int
    cic: int
    message: messages.Message
    bat: bat.Bat


def read(flight):
    """None if it is no BICC message."""
    if flight.protocol != "m3ua" or flight.data[2:4] != m3ua.Kind.DATA.to_bytes(2):
        return None
    transfer = m3ua.Transfer.decode(m3ua.decode(flight.data)[1].require(m3ua.Tag.PROTOCOL_DATA))
    if transfer.user != m3ua.UserPart.BICC:
        return None
    cic, message = messages.decode(transfer.data)
    segment = bat.unwrap(message.option(Name.APPLICATION_TRANSPORT))
    data = bat.decode(segment.data, BiccSettings()) if segment else bat.Bat()
    return Seen(transfer.relation.remote, transfer.relation.local, cic, message, data)


class Network:
    """MSC `a` calls `b`: directly, or with `transit` through a gateway with those settings."""

    def __init__(self, *, transit=None, a=None, b=None, world=None, **habits):
        self.world = world = world or World()
        if transit is None:
            self.b = world.add(Station("b", stack(world, **b or {}), world.rng, Habits(**habits)))
        else:
            settings = {"registration": True}
            wire = stack(world, destinations={"2": MSC_B, "1": MSC_A}, **transit)
            routes = [Route.model_validate({"from": "bicc", "to": "bicc"})]
            self.gateway = world.add(Node({"bicc": wire}, routes, world.rng))
            self.b = msc(world, "b", MSC_B, Habits(**habits), **settings | (b or {}))
        self.a = msc(world, **a or {})
        self.mark = 0
        world.run(0.1)

    def call(self, service=SPEECH_FIRST):
        """Makes a call, lets it settle, and forgets the messages and orders that it took."""
        self.caller = self.a.dial("200", service, calling="+100")
        self.world.run(1)
        self.callee = self.b.last_call
        assert self.caller.active and self.callee.active
        self.set_up = self.seen()
        self.mark = len(self.world.flights)
        for site in self.world.sites.values():
            site.commands.clear()
        return self

    def seen(self, sender=None):
        found = filter(None, map(read, self.world.flights[self.mark :]))
        return [each for each in found if sender in (None, each.sender)]

    def actions(self, sender=None):
        return [each.bat.action for each in self.seen(sender) if each.bat.action]

    def lose(self, test):
        self.world.tamper = lambda flight: not ((seen := read(flight)) and test(seen))

    @property
    def legs(self):
        """The BICC legs of both MSCs."""
        return self.a.wire_leg(self.caller), self.b.wire_leg(self.callee)

    def orders(self, node):
        """What a node told its Nb terminations: the order, codec, stream mode and direction."""
        return [
            (order.kind, order.bearer.codec, order.bearer.stream_mode, order.bearer.initiates)
            for command in self.world.sites[node].commands
            if isinstance(command, ToSide)
            and isinstance(order := command.order, Reserve | Modify)
            and order.bearer.kind == "iuup"
        ]

    def assert_idle(self):
        for node in self.world.sites:
            assert not node.calls
            assert not any(getattr(each, "legs", None) for each in node.stacks.values())


def restart(node):
    """Takes every call of a node through JSON and back."""
    for call in list(node.calls.values()):
        saved = json.dumps(node.save_call(call.id))
        node.drop(call)
        node.restore_call(json.loads(saved))
