"""The asyncio edge: gives a node its sockets, its clock and its media service."""

import asyncio
import logging
import os
import socket
import ssl
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TypeVarTuple

from scudif_gateway import network, sctp
from scudif_gateway.connection import Connection
from scudif_gateway.node import Node
from scudif_gateway.stack import Connect, Disconnect, Link, Listener, Packet
from scudif_gateway.tls import make_context
from scudif_gateway.trace import Frame, Trace, framing
from scudif_media import clock, control
from scudif_media.errors import UsageError
from scudif_media.settings import Address, format_address
from scudif_media.state import Plain

log = logging.getLogger(__name__)

News = TypeVarTuple("News")

MAX_CONNECTIONS = 1000
"""For each stack, so that SIP's callers cannot lock an RNC out."""
CONNECT_TIMEOUT = 5.0
MAX_HELD = 10_000
_UDP_BUFFER = 1 << 20


class Edge:
    """After acting on the node from outside, call `flush`."""

    def __init__(self, node: Node, media: control.MediaService, trace: Trace | None = None) -> None:
        self.node = node
        self.media = media
        self.trace = trace
        self.on_event: Callable[[Plain], None] = lambda event: None
        self.on_change: Callable[[str], None] = lambda call_id: None
        self.on_report: Callable[[control.Report], None] = lambda report: None
        self.on_frame: Callable[[str, Frame], None] = lambda call_id, frame: None
        """Every signalling message, with the id of its call where that is known."""
        sources = network.Sources()
        for stack in node.stacks.values():
            stack.source_for = sources
        self.may_speak: Callable[[], bool] = lambda: True
        """While it says no, nothing is sent, datagrams are lost, and other input waits."""
        self._held: deque[Callable[[float], object]] = deque(maxlen=MAX_HELD)
        self._media_started = False
        self._sockets: list[tuple[str, Listener, socket.socket]] = []
        self._servers: list[asyncio.Server | sctp.Server] = []
        self._datagrams: dict[Address | None, asyncio.DatagramTransport] = {}
        self._connections: dict[tuple[str, Link], Connection] = {}
        self._connecting: set[asyncio.Task[None]] = set()
        self._tls: dict[tuple[str, bool], ssl.SSLContext] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._due: float | None = None
        self._flush_due = False
        self._running = False

    def bind(self) -> None:
        """Takes the listeners' ports, before anything slow is started. Raises UsageError."""
        if self._sockets:
            return
        for name, stack in self.node.stacks.items():
            if stack.tls:
                self._context(name, server=False)  # its files are read now, to fail early
            if stack.sctp:
                sctp.require(name)
            for listener in stack.listeners:
                try:
                    self._sockets.append((name, listener, bind(listener)))
                except OSError as error:
                    self._unbind()
                    where = f"{listener.transport} {format_address(listener.address)}"
                    reason = os.strerror(error.errno or 0)
                    raise UsageError(f"{name}: cannot listen on {where}: {reason}") from None

    async def start_media(self) -> None:
        if not self._media_started:
            self._media_started = True
            await self.media.start(self._on_report)

    async def start(self) -> None:
        self.bind()
        await self.start_media()
        loop = asyncio.get_running_loop()
        for name, listener, sock in self._sockets:
            if listener.transport == "udp":
                receiver = partial(_Datagrams, self, name, listener.address)
                transport, _ = await loop.create_datagram_endpoint(receiver, sock=sock)
                self._datagrams[listener.address] = transport
            elif use := self.node.stacks[name].sctp:
                self._servers.append(
                    sctp.Server(sock, use, partial(Connection, self, name, listener))
                )
            else:
                acceptor = partial(Connection, self, name, listener)
                tls = self._context(name, server=True) if listener.transport == "tls" else None
                patience = CONNECT_TIMEOUT if tls else None
                self._servers.append(
                    await loop.create_server(
                        acceptor, sock=sock, ssl=tls, ssl_handshake_timeout=patience
                    )
                )
        self._running = True
        self.node.start(clock.now())
        self.flush()

    async def close(self) -> None:
        await asyncio.sleep(0)  # what was flushed in this turn has yet to leave
        self._running = False
        for handle in self._timer, *self._connecting:
            if handle:
                handle.cancel()
        for server in self._servers:
            server.close()
        for transport in self._datagrams.values():
            transport.close()
        for connection in list(self._connections.values()):
            connection.close()
        await self.media.close()
        self._unbind()

    def flush(self) -> None:
        """Sends all that the node has to say, and sets the timer for its next deadline."""
        self._flush_due = False
        if not self._send():
            return
        node = self.node
        while node.events:
            self.tell(self.on_event, node.events.pop(0))
        while node.changed:
            self.tell(self.on_change, node.changed.pop())
        if (due := node.deadline) != self._due:
            if self._timer:
                self._timer.cancel()
            self._due = due
            if due is not None:
                delay = max(due - clock.now(), 0.0) + 0.001  # uvloop's timers may round down
                self._timer = asyncio.get_running_loop().call_later(delay, self._tick)

    def tell(self, observer: Callable[[*News], None], *news: *News) -> None:
        """An observer's fault is its own: calls, and the other observers, go on."""
        try:
            observer(*news)
        except Exception:
            self.node.counters["faults"] += 1
            log.exception("the observer %r failed", observer)

    @property
    def accepted(self) -> list[tuple[Address, Address]]:
        """Both ends of each TCP connection that a peer has made."""
        links = (link for _, link in self._connections if link.transport in ("tcp", "tls"))
        return [(link.local, link.remote) for link in links if link.local]

    # From sockets.

    def received(self, name: str, packet: Packet, local: Address) -> None:
        frame = self._record(name, packet, packet.link.remote, local)
        if packet.link.transport != "udp" or self.may_speak():
            self._feed(
                lambda now: self.tell(self.on_frame, self.node.receive(name, packet, now), frame)
            )

    def opened(self, connection: Connection) -> None:
        key = connection.name, connection.link
        others = sum(name == connection.name for name, _ in self._connections)
        if key not in self._connections and others >= MAX_CONNECTIONS:
            self.node.stacks[connection.name].counters["connections_refused"] += 1
            connection.close()
            return
        self._connections[key] = connection
        self._feed(partial(self.node.link_up, *key))

    def closed(self, connection: Connection) -> None:
        key = connection.name, connection.link
        if self._connections.get(key) is connection:
            del self._connections[key]
            self._feed(partial(self.node.link_down, *key))

    def sent(self, name: str, packet: Packet, local: Address) -> None:
        self.tell(self.on_frame, packet.call, self._record(name, packet, local, packet.link.remote))

    def _tick(self) -> None:
        self._due = None
        self._feed(self.node.tick)

    def _feed(self, step: Callable[[float], object]) -> None:
        """Observers and the timer are seen to once, for all that comes in one turn of the loop."""
        self._held.append(step)
        if self._send() and not self._flush_due:
            self._flush_due = True
            asyncio.get_running_loop().call_soon(self.flush)

    def _send(self) -> bool:
        """Gives the node its input, and sends its commands and packets. False if it may not."""
        if not (self._running and self.may_speak()):
            return False
        node = self.node
        while self._held:
            self._held.popleft()(clock.now())
        while node.commands:  # first, so that a port is ready before a peer learns of it
            self.media.send(node.commands.pop(0))
        for name, stack in node.stacks.items():
            while stack.outbox:
                self._carry_out(name, stack.outbox.pop(0))
        return True

    def _on_report(self, report: control.Report) -> None:
        self.tell(self.on_report, report)
        match report:
            case control.FromSide() | control.Added() | control.Failed():
                self._feed(partial(self.node.on_media, report))
            case control.Snapshot():
                self.node.on_media(report, clock.now())
            case control.Tapped(datagrams=datagrams) if self.trace:
                for sent in datagrams:
                    self.trace.write(sent.time, "udp", sent.source, sent.destination, sent.data)

    def _carry_out(self, name: str, item: Packet | Connect | Disconnect) -> None:
        link = item.link
        connection = self._connections.get((name, link))
        match item:
            case Packet() if link.transport == "udp" and link.local:
                # At the end of the turn, as on a connection, and so after the media's commands.
                asyncio.get_running_loop().call_soon(self._send_datagram, name, item, link.local)
            case Packet() if connection:
                connection.send(item)
            case Connect() if not connection:
                connection = self._connections[name, link] = Connection(self, name, link)
                tls = self._context(name, server=False) if link.transport == "tls" else None
                task = asyncio.create_task(connection.connect(CONNECT_TIMEOUT, tls))
                self._connecting.add(task)
                task.add_done_callback(self._connecting.discard)
            case Disconnect() if connection:
                connection.close()

    def _send_datagram(self, name: str, packet: Packet, local: Address) -> None:
        try:
            if self._running:
                self._datagrams[local].sendto(packet.data, packet.link.remote)
                self.sent(name, packet, local)
        except (OSError, ValueError) as error:
            log.warning("%s: cannot send to %r: %s", name, packet.link.remote, error)

    def _context(self, name: str, *, server: bool) -> ssl.SSLContext:
        if (name, server) not in self._tls:
            self._tls[name, server] = make_context(name, self.node.stacks[name].tls, server=server)
        return self._tls[name, server]

    def _record(self, name: str, packet: Packet, source: Address, destination: Address) -> Frame:
        wire = self.node.stacks[name].wire_of(packet.link)
        kind = framing(wire.protocol, packet.link.transport)
        frame = Frame(clock.now(), kind, source, destination, wire.without_secrets(packet.data))
        if self.trace:
            self.trace.write(*frame)
        return frame

    def _unbind(self) -> None:
        while self._sockets:
            self._sockets.pop()[2].close()


class _Datagrams(asyncio.DatagramProtocol):
    def __init__(self, edge: Edge, name: str, address: Address) -> None:
        self._edge, self._name, self._address = edge, name, address

    def datagram_received(self, data: bytes, source: Address) -> None:
        link = Link("udp", self._address, (source[0], source[1]))
        self._edge.received(self._name, Packet(link, data), self._address)


def bind(listener: Listener) -> socket.socket:
    if listener.transport == "sctp":
        return sctp.listen(listener.address)
    family = socket.AF_INET6 if ":" in listener.address[0] else socket.AF_INET
    if listener.transport != "udp":
        return socket.create_server(listener.address, family=family)
    sock = socket.socket(family, socket.SOCK_DGRAM)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER)
        sock.bind(listener.address)
    except OSError:
        sock.close()
        raise
    return sock
