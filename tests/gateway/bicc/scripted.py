"""A peer that says exactly what a test tells it to, facing one BICC stack with a user."""

from scudif_gateway.bicc import bat, ipbcp, messages
from scudif_gateway.bicc.bat import IP_RTP, Action, Bat
from scudif_gateway.bicc.codecs import Dummy
from scudif_gateway.bicc.messages import Kind, Message, Name
from scudif_gateway.bicc.settings import BiccSettings
from scudif_gateway.events import AmrType
from scudif_gateway.node import Node
from scudif_gateway.ss7.m3ua import UserPart
from scudif_gateway.ss7.stack import M3uaStack
from scudif_lab.user import Habits, Station
from scudif_lab.world import World
from scudif_media.bearers import ALL_AMR_MODES, G711
from tests.gateway.bicc.network import GATEWAY, HERE, MSC_A, read, stack
from tests.gateway.legless import Legless

AMR2 = AmrType(active=ALL_AMR_MODES, supported=ALL_AMR_MODES)
AMR = AmrType(active=ALL_AMR_MODES, supported=ALL_AMR_MODES, amr2=False)
ALAW, ULAW = G711("alaw"), G711("ulaw")
MUME, MUME2 = Dummy(), Dummy(network=True)
REMOTE = ("127.0.0.1", 4000)


class Mute(Legless, M3uaStack):
    user_part = UserPart.BICC

    def on_transfer(self, transfer, now):
        return []


def transport(data=None, raw=b""):
    return Name.APPLICATION_TRANSPORT, bat.encode(data or Bat(), BiccSettings()) + raw


def tunnel(kind, address=REMOTE, **fields):
    return ipbcp.encode(ipbcp.Ipbcp(ipbcp.Type(kind), address, **fields))


def iam(*options, fixed=messages.IAM_INDICATORS):
    return Message(Kind.IAM, fixed, messages.encode_number("200"), options)


def offering(*codecs, raw=b"", **fields):
    fields = {"action": Action.CONNECT_FORWARD, "bearer": IP_RTP, "tunnelling": True} | fields
    return iam(transport(Bat(codecs=codecs or None, **fields), raw))


class Script:
    """Each step runs the world for a moment, and gives what the stack said in it."""

    def __init__(self, habits=None, **settings):
        self.world = world = World()
        habits = habits or Habits(answers_after=0)
        self.station = world.add(Station("user", stack(world, **settings), world.rng, habits))
        own = BiccSettings(connect=GATEWAY, point_code=MSC_A, peer_point_code=HERE)
        self.peer = Mute(own, world.rng)
        self.node = world.add(Node({"mute": self.peer}, [], world.rng))
        self.cic, self._read = 1, 0
        self.greeting = self.wait()

    @property
    def user(self):
        return self.station.last_call

    @property
    def leg(self):
        return self.station.wire_leg(self.user)

    def wait(self, seconds=0.02):
        self.world.run(seconds)
        flights, self._read = self.world.flights[self._read :], len(self.world.flights)
        return [
            seen
            for flight in flights
            if flight.source[1] == 2906 and (seen := read(flight)) is not None
        ]

    def say(self, message, cic=None):
        if isinstance(message, Bat):
            message = Message(Kind.APM, options=(transport(message),))
        if isinstance(message, Message):
            message = messages.encode(self.cic if cic is None else cic, message)
        self.peer.transfer(self.peer.relation_to(HERE), 0, message, self.world.now)
        return self.wait()

    def call_in(self, *codecs):
        """Sets up a call from the peer."""
        self.say(offering(*codecs or (AMR2, ALAW, MUME, MUME2)))
        assert kinds(self.say(Bat(tunnelled=tunnel("Request")))) == ["APM", "ANM"]
        return self

    def dial(self, *args, **keywords):
        """Has the user call the peer, and gives the IAM."""
        self.station.dial("100", *args, **keywords)
        (sent,) = self.wait()
        self.cic = sent.cic
        return sent


def kinds(said):
    return [seen.message.kind.name for seen in said]


def actions(said):
    return [seen.bat.action for seen in said]


def released_with(said):
    (cause,) = [
        messages.decode_cause(seen.message.variable)
        for seen in said
        if seen.message.kind is Kind.REL
    ]
    return cause
