"""Where scenarios are played: a gateway, with the simulated 3G party on one side of it.

A stage has a clock and a network, real or simulated. Nothing else in the bench knows which.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from random import Random

from scudif_gateway.config import Config
from scudif_gateway.events import Mode
from scudif_gateway.leg import Leg
from scudif_gateway.node import Node
from scudif_gateway.routing import Route
from scudif_gateway.sip.message import Message
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_gateway.sip.transactions import Client
from scudif_gateway.stack import Connect, Disconnect, Packet
from scudif_lab.bench.tracks import Track, Wiretap
from scudif_lab.bench.transcript import Transcript, opened_by
from scudif_lab.handset.settings import Traits
from scudif_lab.handset.stack import HandsetStack
from scudif_lab.player import HANDSET, Identity
from scudif_lab.rig import cs_section, cs_stack
from scudif_lab.user import SPEECH_FIRST, Habits, Station
from scudif_media import control
from scudif_media.rtp.packet import HEADER
from scudif_media.settings import Address
from scudif_media.state import Plain

NUMBER = "5550100"
"""The 3G party's."""
MAX_HELD = 64
MAX_EVENTS = 50_000
FRESH = 5.0
"""How long an INVITE that came early is kept for the scenario that wants it."""


class Radio:
    """The 3G party's way to the gateway, which may lose packets and corrupt bits."""

    def __init__(self) -> None:
        self.loss = self.errors = 0.0
        self._rng = Random(0)

    def carry(self, data: bytes) -> bytes | None:
        if self.loss and self._rng.random() < self.loss:
            return None
        if not self.errors:
            return data
        bits = range(8 * (len(data) - HEADER.size))
        mask = sum(1 << bit for bit in bits if self._rng.random() < self.errors)
        return (int.from_bytes(data) ^ mask).to_bytes(len(data))


class _Outbox(list[Packet | Connect | Disconnect]):
    def __init__(self, on_packet: Callable[[bytes], None]) -> None:
        self._on_packet = on_packet

    def append(self, item: Packet | Connect | Disconnect) -> None:
        if isinstance(item, Packet):
            self._on_packet(item.data)
        super().append(item)


class WatchedStack(SipStack):
    """The gateway's own SIP stack, which keeps a transcript and can be made to read late."""

    def __init__(self, settings: SipSettings, rng: Random, now: Callable[[], float]) -> None:
        super().__init__(settings, rng)
        self.transcript = Transcript()
        self.outbox = _Outbox(lambda data: self.transcript.add(data, now(), sent=True))
        self.registrar_said = 0
        self.takes_call = False
        self.callers: deque[tuple[float, Packet]] = deque(maxlen=MAX_HELD)
        """New calls wait here until a scenario asks for one."""
        self.held: deque[Packet] | None = None
        """While this is set, all that comes is kept in it, as if it were still on its way."""

    def receive(self, packet: Packet, now: float) -> list[Leg]:
        if call_id := opened_by(packet.data):
            if not self.wire.is_known(packet.link.remote[0]):
                return super().receive(packet, now)  # which refuses it
            if not (self.takes_call or call_id == self.transcript.call_id):
                self.callers.append((now, packet))
                return []
            self.takes_call = False
        self.transcript.add(packet.data, now, sent=False)
        if self.held is not None:
            self.held.append(packet)
            return []
        return super().receive(packet, now)

    def _on_own_final(self, client: Client, response: Message, now: float) -> None:
        self.registrar_said = response.status
        super()._on_own_final(client, response, now)


class _ToUser(Route):
    """Calls one user, whose name need not be a number."""

    user: str

    def rewrite(self, number: str) -> str:
        return self.user


class Stage(ABC):
    def __init__(
        self, cs: str, sip: SipSettings, user: str, link: tuple[Address, Address], rng: Random
    ) -> None:
        """`user` is whom the 3G party calls, and `link` the CS link's two addresses."""
        self.cs, self.settings = cs, sip
        self.sip = WatchedStack(sip, rng, self.now)
        config = Config.model_validate({cs: cs_section(cs, *link)})
        routes = [_ToUser(to="sip", user=user), _ToUser(to=cs, user=NUMBER)]
        stacks = {"sip": self.sip, cs: config.make_stacks(rng)[cs]}
        self.gateway = Node(stacks, routes, rng, tap=True)
        self.party = Station("3g", cs_stack(cs, *link), rng)
        Stage.reset(self, None)

    @abstractmethod
    def now(self) -> float: ...

    @abstractmethod
    async def pause(self, seconds: float) -> None:
        """Lets time pass, after sending what the nodes have to say."""

    @abstractmethod
    def capture(self) -> bytes:
        """The gateway's traffic since `reset`, as pcapng."""

    def reset(self, endpoint: Identity | None) -> None:
        """Starts afresh, for an endpoint with this tune and picture if they are known."""
        self.events: deque[Plain] = deque(maxlen=MAX_EVENTS)
        self.stalls: deque[tuple[float, float]] = deque(maxlen=MAX_EVENTS)
        """When the bench itself was kept from running, and for how long."""
        self.radio = Radio()
        self.track = Track("3G PARTY", HANDSET, endpoint)
        self.sip.transcript, self.sip.takes_call, self.sip.held = Transcript(), False, None
        self.wiretap = Wiretap(self.sip.transcript, endpoint)
        self.sip.wire.settings = self.settings
        self.party.habits = Habits()
        self.support(SPEECH_FIRST)
        self.party.user.calls.clear()

    async def wait(
        self, condition: Callable[[], object], within: float, step: float = 0.02
    ) -> bool:
        deadline = self.now() + within
        while not condition():
            if self.now() >= deadline:
                return False
            await self.pause(step)
        return True

    def configure(self, **settings: object) -> None:
        """Alters the gateway's SIP settings until the next `reset`."""
        self.sip.wire.settings = self.sip.wire.settings.model_copy(update=settings)

    def support(self, modes: tuple[Mode, ...]) -> None:
        """What the 3G party takes calls with. A handset says so before its user is asked."""
        self.party.habits.modes = modes
        if isinstance(stack := self.party.stack, HandsetStack):
            stack.traits = Traits(confirms="offered" if len(modes) > 1 else modes[0].value)

    def take_call(self) -> None:
        self.sip.takes_call = True
        early = [packet for time, packet in self.sip.callers if time > self.now() - FRESH]
        self.sip.callers.clear()
        self._deliver(early)

    def hold_back(self) -> None:
        """Delays what the endpoint sends, so that messages can be made to cross."""
        self.sip.held = deque(maxlen=MAX_HELD)

    def let_through(self) -> None:
        held, self.sip.held = self.sip.held, None
        self._deliver(list(held or ()))

    def on_report(self, report: control.Report) -> None:
        if isinstance(report, control.Tapped):
            for datagram in report.datagrams:
                self.wiretap.take(datagram, self.settings.listen[0])

    def _deliver(self, packets: list[Packet]) -> None:
        for packet in packets:
            self.gateway.receive("sip", packet, self.now())
