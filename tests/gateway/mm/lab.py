"""A gateway with the default routes, an HLR, an RNC and a far party, in a simulated world."""

from scudif_gateway.cc.elements import pack_digits
from scudif_gateway.config import Config
from scudif_gateway.mm import gsup
from scudif_gateway.mm.gsup import Ie, Message, Procedure
from scudif_gateway.mm.messages import Updating
from scudif_gateway.node import Node
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_gateway.stack import Listener, Packet
from scudif_lab.handset.milenage import Milenage, xor
from scudif_lab.handset.settings import HandsetSettings
from scudif_lab.handset.stack import HandsetStack
from scudif_lab.handset.usim import Usim
from scudif_lab.user import Station
from scudif_lab.world import World
from tests.gateway.legless import Legless
from tests.gateway.mm.subscribers import NUMBERS, OPC, K

HLR = ("127.0.0.1", 4222)


class Hlr(Legless):
    """It answers as osmo-hlr does, which test_osmo_hlr.py has in its place."""

    protocol = "gsup"
    frame = staticmethod(gsup.frame)

    def __init__(self, rng):
        super().__init__(rng)
        self.sqn, self.link, self.silent = 0, None, False
        self.received, self.vectors, self.refusals = [], [], {}

    @property
    def listeners(self):
        return [Listener("tcp", HLR)]

    def link_up(self, link, now):
        self.link = link
        self.write(gsup.IDENTITY_REQUEST)
        return []

    def write(self, content):
        if not self.silent:
            self.outbox.append(Packet(self.link, gsup.wrap(content)))

    def send(self, procedure, outcome, imsi, *elements):
        self.write(Message(procedure, outcome, imsi, elements).encode())

    def insert_number(self, imsi, number):
        digits = pack_digits(number)
        value = bytes([len(digits)]) + digits
        self.send(Procedure.INSERT_DATA, gsup.REQUEST, imsi, (Ie.MSISDN, value))

    def receive(self, packet, now):
        content = gsup.unwrap(packet.data)
        if content == gsup.PING:
            self.write(gsup.PONG)
        elif content.startswith(gsup.GSUP):
            self.received.append(message := Message.decode(content))
            if message.outcome == gsup.REQUEST:
                self._answer(message)
        return []

    def _answer(self, request):
        procedure, imsi, elements = request.procedure, request.imsi, []
        if cause := self.refusals.get(procedure) or (imsi not in NUMBERS and 2):
            return self.send(procedure, gsup.ERROR, imsi, (Ie.CAUSE, bytes([cause])))
        if auts := request.get(Ie.AUTS):
            key = Milenage(K, OPC, request.get(Ie.RAND)).resynchronisation_ak
            self.sqn = int.from_bytes(xor(auts[:6], key))
        if procedure == Procedure.SEND_AUTH_INFO:
            elements = [self._vector().element() for _ in range(5)]
        elif procedure == Procedure.UPDATE_LOCATION:
            self.insert_number(imsi, NUMBERS[imsi])
        return self.send(procedure, gsup.RESULT, imsi, *elements)

    def _vector(self):
        self.sqn += 1
        f, sqn = Milenage(K, OPC, self.rng.randbytes(16)), self.sqn.to_bytes(6)
        autn = xor(sqn, f.ak) + bytes(2) + f.mac(sqn, bytes(2))
        self.vectors.append(gsup.Vector(f.rand, autn, f.res, f.ck, f.ik))
        return self.vectors[-1]


class Lab:
    """Handsets dial as the last digits of their IMSIs: Alice's as `1`."""

    def __init__(self, shared=(), **iu):
        self.world = world = World()
        self.hlr = Hlr(world.rng)
        self.hlr_node = world.add(Node({"hlr": self.hlr}, [], world.rng))
        config = Config(iu={"hlr": {"connect": HLR}} | iu)
        stacks = config.make_stacks(world.rng)
        self.iu = stacks["iu"]
        self.iu.shared.items.update(shared)
        self.gateway = world.add(Node(stacks, config.routes, world.rng))
        sip = SipStack(SipSettings(listen=config.sip.peer, peer=config.sip.listen), world.rng)
        self.phone = world.add(Station("phone", sip, world.rng))
        self.handsets = self.add_rnc()
        self.rnc = self.handsets.stack

    def add_rnc(self, **settings):
        rnc = HandsetStack(HandsetSettings(**settings), self.world.rng)
        station = self.world.add(Station("handsets", rnc, self.world.rng))
        self.world.run_until(lambda: rnc.ready)
        return station

    def register(self, usim, updating=Updating.ATTACH, station=None):
        usim = Usim(usim, K, OPC) if isinstance(usim, str) else usim
        (station or self.handsets).stack.update_location(usim, self.world.now, updating)
        self.run()
        return usim

    def dial(self, station, number, calling="1"):
        call = station.dial(number, calling=calling)
        self.run()
        return call

    def run(self, seconds=1.0):
        self.world.run(seconds)

    def stop_hlr(self):
        del self.world._listeners[Listener("tcp", HLR)]
        self.world.cut(self.hlr_node)
        self.run()

    def start_hlr(self):
        self.world.add(self.hlr_node)

    def news(self, station=None):
        """What the handsets have been sent since the last look."""
        station = station or self.handsets
        lines = self.world.ladder(station)
        self.world.sites[station].events.clear()
        return [line.removeprefix("wire < ") for line in lines if line.startswith("wire <")]

    def is_clean(self):
        return not (self.gateway.calls or self.iu.accesses or self.iu.connections or self.iu.paged)
