"""An RNC or an MSC that says only what a test tells it to."""

from scudif_gateway.iu import ranap
from scudif_gateway.iu.settings import IuSettings
from scudif_gateway.iu.stack import IuStack
from scudif_gateway.mm import messages as mm
from scudif_gateway.mm.identities import Area, Identity, Kind
from scudif_gateway.node import Node
from scudif_lab.user import Station
from scudif_lab.world import World
from tests.gateway.ss7 import wire

IMSI = "001010000001000"
BY_IMSI = Identity(Kind.IMSI, IMSI)
RNC = ranap.Rnc(Area("001-01", 1), 1)
ADDRESS = ("127.0.0.1", 4000)

SPEECH_BC, VIDEO_BC = "0401a0", "040aa1b81988201563000880"
CALLED = "5e0281f1"


class Script:
    def __init__(self, world, stack):
        self.world, self.stack = world, stack
        self.node = world.add(Node({"wire": stack}, [], world.rng))
        self.connection = None

    def send(self, message):
        """Takes a RANAP message, its octets, or a 24.008 message in hex. Gives the answers."""
        if isinstance(message, str):
            message = ranap.DirectTransfer(bytes.fromhex(message))
        data = message if isinstance(message, bytes) else ranap.encode(message)
        self.connection.send(data, self.world.now)
        return self.answers()

    def broadcast(self, message):
        data = message if isinstance(message, bytes) else ranap.encode(message)
        self.stack.send_unitdata(self.peer, data, self.world.now)
        return self.answers()

    @property
    def peer(self):
        return self.stack.peer_at(self.stack.reachable[0])

    def answers(self, seconds=0.05):
        """What has come since the last look, with 24.008 messages in hex."""
        self.world.run(seconds)
        received = [data for _, data in self.stack.unitdata] + self.stack.data
        self.stack.unitdata, self.stack.data = [], []
        messages = map(ranap.decode, received)
        return [m.nas.hex() if isinstance(m, ranap.DirectTransfer) else m for m in messages]


class ScriptedRnc(Script):
    """With a gateway of its own, unless it is given another's."""

    def __init__(self, beside=None, *, resets=True, **settings):
        world = beside.world if beside else World()
        self.iu = beside.iu if beside else IuStack(IuSettings(**settings), world.rng)
        self.gateway = beside.gateway if beside else world.add(Station("far", self.iu, world.rng))
        super().__init__(world, wire.client(point_code=190 if beside else 189))
        self.rnc = RNC
        self.greeting = self.answers()
        if resets:
            self.broadcast(ranap.Reset(113, RNC))

    @property
    def theirs(self):
        return self.gateway.last_call

    def open(self, nas=None, identifier=1):
        message = ranap.InitialUe(nas or mm.service_request(BY_IMSI), identifier, self.rnc)
        self.connection = self.stack.connect(self.peer, ranap.encode(message), self.world.now)
        return self.answers()

    def call(self, capabilities="d4" + SPEECH_BC + VIDEO_BC, identifier=1):
        """An active call from the handset."""
        self.open(identifier=identifier)
        self.send("0305" + capabilities + CALLED + "15020500")
        self.send(ranap.RabAssignmentResponse(1, ADDRESS))
        self.answers(0.2)
        self.send("030f")
        assert self.theirs.active
        return self

    def page(self, service):
        """Gives the SETUP of a call to the handset."""
        self.gateway.dial("1000", service, "5")
        assert self.answers() == [ranap.Paging(IMSI)]
        return self.open(mm.paging_response(BY_IMSI))[-1]
