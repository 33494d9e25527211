"""Nodes on a simulated network and a simulated clock: whole calls in milliseconds, from a seed.

world = World()
gateway = world.add(Node(stacks, routes, world.rng))
phone = world.add(Station("phone", SipStack(settings, world.rng), world.rng))
call = phone.dial("1234")
world.run_until(lambda: call.active)
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from pathlib import Path
from random import Random
from typing import Protocol, TypeVar

from scudif_gateway.node import Node
from scudif_gateway.stack import Connect, Disconnect, Link, Listener, Packet
from scudif_gateway.trace import Framing, Trace, framing
from scudif_media import control
from scudif_media.clock import earliest
from scudif_media.frames import LocalParty
from scudif_media.settings import Address, MediaSettings
from scudif_media.state import Plain

N = TypeVar("N", bound=Node)

HOST = "127.0.0.1"
START = 1_000_000.0
_MAX_STEPS_AT_ONE_TIME = 100_000


@dataclass
class Flight:
    """A message on its way. `tamper` may change its data or its delay."""

    time: float
    protocol: str
    """`sip`, `m3ua`, `gsup` or `media`."""
    framing: Framing
    source: Address
    destination: Address
    data: bytes
    delay: float


class Media(Protocol):
    @property
    def reports(self) -> list[control.Report]: ...

    def command(self, command: control.Command, now: float) -> None: ...

    def receive(self, port: int, data: bytes, source: Address, now: float) -> None: ...

    def tick(self, now: float) -> None: ...


class SilentMedia:
    """A media gateway that agrees to everything and carries nothing, for tests of signalling."""

    def __init__(self, first_port: int) -> None:
        self.reports: list[control.Report] = []
        self.contexts: set[str] = set()
        self._ports = count(first_port, 4)

    def command(self, command: control.Command, now: float) -> None:
        match command:
            case control.Add(context=context):
                self.contexts.add(context)
                first, second = next(self._ports), next(self._ports)
                ports = (
                    control.Ports(HOST, first, first + 2),
                    control.Ports(HOST, second, second + 2),
                )
                self.reports.append(control.Added(context, ports))
            case control.Subtract(context=context):
                self.contexts.discard(context)
            case control.ToSide(context=context, side=side, order=control.Reserve()):
                self.reports.append(control.FromSide(context, side, control.Reserved()))
            case control.ToSide(context=context, side=side, order=control.Modify()):
                self.reports.append(control.FromSide(context, side, control.BearerUp()))

    def receive(self, port: int, data: bytes, source: Address, now: float) -> None:
        """Nothing is sent to it."""

    def tick(self, now: float) -> None:
        """It keeps no time."""


@dataclass
class Site:
    """A node in the world, with its media gateway and all that it has said."""

    node: Node
    media: Media
    events: list[Plain] = field(default_factory=list)
    commands: list[control.Command] = field(default_factory=list)
    reports: list[control.Report] = field(default_factory=list)
    changed: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class _End:
    """One end of a connection."""

    node: Node
    stack: str
    link: Link
    address: Address


class World:
    """With `parties`, media is real: they give the `LocalParty` for each station's name."""

    def __init__(
        self,
        seed: int = 1,
        *,
        parties: Callable[[str], LocalParty] | None = None,
        delay: float = 0.001,
    ) -> None:
        self.now = START
        self.rng = Random(seed)
        self.delay = delay
        self.tamper: Callable[[Flight], bool] = lambda flight: True
        """Sees each message as it leaves, and returns False to lose it."""
        self.flights: list[Flight] = []
        self.sites: dict[Node, Site] = {}
        self.media_ports: dict[int, Node] = {}
        self._parties = parties
        self._listeners: dict[Listener, tuple[Node, str]] = {}
        self._connections: dict[tuple[Node, str, Link], tuple[_End, _End]] = {}
        self._agenda: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()
        self._first_media_ports = count(20000, 4000)
        self._ephemeral_ports = count(60000)

    def add(self, node: N) -> N:
        for name, stack in node.stacks.items():
            for listener in stack.listeners:
                assert listener not in self._listeners, f"{listener} is taken"
                self._listeners[listener] = node, name
        self.sites[node] = Site(node, self._make_media(node))
        node.start(self.now)
        return node

    def remove(self, node: Node) -> None:
        """The node dies, with its media, and tells nobody."""
        del self.sites[node]
        self._listeners = {key: at for key, at in self._listeners.items() if at[0] is not node}
        self.media_ports = {port: at for port, at in self.media_ports.items() if at is not node}
        self.cut(node)

    def run(self, seconds: float) -> None:
        self._run(lambda: False, self.now + seconds)

    def run_until(self, condition: Callable[[], object], within: float = 60.0) -> None:
        if not self._run(condition, self.now + within):
            raise TimeoutError(f"the condition did not hold within {within} s")

    def cut(self, node: Node) -> None:
        """Breaks every connection of a node."""
        for key in [key for key in self._connections if key[0] is node]:
            self._disconnect(*key)

    def ladder(self, node: Node) -> list[str]:
        """The messages of a node's calls, as in `sip > INVITE (audio)` for one that it sent."""
        return [
            f"{event['leg']} {'>' if event['sent'] else '<'} {event['text']}"
            for event in self.sites[node].events
            if event["event"] == "message"
        ]

    def write_capture(self, path: Path) -> None:
        with path.open("wb") as file:
            trace = Trace(file)
            for sent in self.flights:
                trace.write(sent.time, sent.framing, sent.source, sent.destination, sent.data)

    def _run(self, condition: Callable[[], object], end: float) -> bool:
        for node in self.sites:  # a test may have acted on a leg directly
            for call in list(node.calls.values()):
                node.settle(call.stacks[0], call.legs[:1], self.now)
        steps = 0
        while True:
            self._flush()
            if condition():
                return True
            waiting = self._agenda[0][0] if self._agenda else None
            due = earliest(waiting, *(node.deadline for node in self.sites))
            if due is None or due > end:
                self.now = end
                return False
            steps = 0 if due > self.now else steps + 1
            assert steps < _MAX_STEPS_AT_ONE_TIME, "a deadline stays in the past"
            self.now = max(self.now, due)
            if due == waiting:
                heapq.heappop(self._agenda)[2]()
            else:
                for node in self.sites:
                    node.tick(self.now)

    def _later(self, delay: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._agenda, (self.now + delay, next(self._order), action))

    def _flush(self) -> None:
        for node, site in self.sites.items():
            while node.commands or site.media.reports:
                while node.commands:
                    site.commands.append(node.commands.pop(0))
                    site.media.command(site.commands[-1], self.now)
                while site.media.reports:
                    site.reports.append(site.media.reports.pop(0))
                    node.on_media(site.reports[-1], self.now)
            for name, stack in node.stacks.items():
                while stack.outbox:
                    self._carry_out(node, name, stack.outbox.pop(0))
            site.events += node.events
            node.events.clear()
            site.changed |= node.changed
            node.changed.clear()
            assert not node.counters["faults"], "a node failed: see the log"

    def _carry_out(self, node: Node, name: str, item: Packet | Connect | Disconnect) -> None:
        link = item.link
        if isinstance(item, Disconnect):
            self._disconnect(node, name, link)
        elif isinstance(item, Connect):
            self._connect(node, name, link)
        elif link.transport == "udp":
            assert link.local, "a datagram leaves from a listener"
            source, back = link.local, Link("udp", link.remote, link.local)
            target = self._listeners.get(Listener("udp", link.remote))
            far = _End(*target, back, link.remote) if target else None
            self._signal(_End(node, name, link, source), far, item.data)
        elif ends := self._connections.get((node, name, link)):
            self._signal(*ends, item.data)

    def _signal(self, near: _End, far: _End | None, data: bytes) -> None:
        protocol = near.node.stacks[near.stack].wire_of(near.link).protocol
        frame = framing(protocol, near.link.transport)
        flight = self._launch(protocol, frame, near.address, near.link.remote, data)
        if flight and far:
            packet = Packet(far.link, flight.data)
            self._later(flight.delay, lambda: far.node.receive(far.stack, packet, self.now))

    def _launch(
        self, protocol: str, frame: Framing, source: Address, destination: Address, data: bytes
    ) -> Flight | None:
        flight = Flight(self.now, protocol, frame, source, destination, data, self.delay)
        if not self.tamper(flight):
            return None
        self.flights.append(flight)
        return flight

    def _connect(self, node: Node, name: str, link: Link) -> None:
        if (node, name, link) in self._connections:
            return
        target = self._listeners.get(Listener(link.transport, link.remote))
        if target is None:
            self._later(self.delay, lambda: node.link_down(name, link, self.now))
            return
        address = link.remote[0], next(self._ephemeral_ports)
        near = _End(node, name, link, address)
        far = _End(*target, Link(link.transport, link.remote, address), link.remote)
        for end, other in (far, near), (near, far):
            self._connections[end.node, end.stack, end.link] = end, other
            self._later(0, partial(self._tell, end, Node.link_up))

    def _disconnect(self, node: Node, name: str, link: Link) -> None:
        for end in self._connections.get((node, name, link), ()):
            del self._connections[end.node, end.stack, end.link]
            self._later(self.delay, partial(self._tell, end, Node.link_down))

    def _tell(self, end: _End, news: Callable[[Node, str, Link, float], None]) -> None:
        news(end.node, end.stack, end.link, self.now)

    def _make_media(self, node: Node) -> Media:
        first = next(self._first_media_ports)
        if self._parties is None:
            return SilentMedia(first)
        from scudif_media.gateway import TICK, MediaGateway  # its codecs take a second to load

        def tick() -> None:
            if node in self.sites:
                self.sites[node].media.tick(self.now)
                self._later(TICK, tick)

        self._later(TICK, tick)
        settings = MediaSettings(ports=(first, first + 3999))
        return MediaGateway(settings, _Sockets(self, node), self.rng, self._parties)

    def send_media(self, source: Address, destination: Address, data: bytes) -> None:
        def arrive() -> None:
            if flight and (node := self.media_ports.get(destination[1])):
                self.sites[node].media.receive(destination[1], flight.data, source, self.now)

        if flight := self._launch("media", "udp", source, destination, data):
            self._later(flight.delay, arrive)


@dataclass
class _Sockets:
    world: World
    node: Node

    def open(self, port: int) -> bool:
        self.world.media_ports[port] = self.node
        return True

    def close(self, port: int) -> None:
        del self.world.media_ports[port]

    def send(self, port: int, data: bytes, destination: Address) -> None:
        self.world.send_media((HOST, port), destination, data)
