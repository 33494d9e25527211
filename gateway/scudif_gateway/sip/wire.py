"""The transport layer (RFC 3261 18): links, our address, and the echoes of ended transactions."""

import ipaddress
from collections import OrderedDict
from functools import lru_cache
from math import ceil

from scudif_gateway.network import is_wildcard
from scudif_gateway.sip import headers
from scudif_gateway.sip.message import Header, Message
from scudif_gateway.sip.settings import AgentSettings
from scudif_gateway.stack import Connect, Link, Listener, Packet, Stack, Transport
from scudif_media.errors import ProtocolError
from scudif_media.settings import Address, format_address

T1, T2 = 0.5, 4.0
TIMEOUT = 64 * T1
MAX_ECHOES = 20_000
MAX_ECHO_OCTETS = 32 << 20
"""A response repeats its request's headers, so the peer chooses how long an echo is."""

_ip = lru_cache(maxsize=256)(ipaddress.ip_address)


def default_port(transport: str) -> int:
    return 5061 if transport == "tls" else 5060


def _transport_parameter(transport: str) -> str:
    return "" if transport == "udp" else f";transport={transport}"


def _size(key: str, echo: Packet | None) -> int:
    return len(key) + (len(echo.data) if echo else 0)


class Wire:
    def __init__(self, settings: AgentSettings, stack: Stack) -> None:
        self.settings = settings
        self.stack = stack
        self.connections: set[Link] = set()
        """Those that are up, or that we have asked for."""
        self._echoes: OrderedDict[str, tuple[float, Packet | None]] = OrderedDict()
        self._echo_octets = 0
        peers = (settings.peer, *settings.backup_peers, settings.outbound_proxy)
        self._peer_hosts = {peer[0] for peer in peers if peer}

    @property
    def listeners(self) -> list[Listener]:
        plain = [Listener("udp", self.settings.listen), Listener("tcp", self.settings.listen)]
        tls = self.settings.tls
        return [*plain, Listener("tls", tls.listen)] if tls and tls.listen else plain

    def token(self) -> str:
        return f"{self.stack.rng.getrandbits(64):016x}"

    # Who and where.

    def is_known(self, host: str) -> bool:
        """Whether a host is a configured peer or in `allow`; with no `allow`, or on loopback."""
        if host in self._peer_hosts:
            return True
        allow = self.settings.allow
        return any(_ip(host) in network for network in allow) if allow else _ip(host).is_loopback

    def link_to(self, peer: Address, transport: Transport | None = None) -> Link:
        transport = transport or self.settings.transport
        return Link(transport, self.settings.listen if transport == "udp" else None, peer)

    def rehome(self, link: Link) -> Link:
        """A link of another process's, as one of ours. Its connections have gone with it."""
        return self.link_to(link.remote, "udp") if link.transport == "udp" else link

    def first_hop(self, peer: Address) -> Link:
        return self.link_to(self.settings.outbound_proxy or peer)

    def next_hop(self, uri: str, link: Link) -> Link:
        """The way to a URI of a dialog that runs over `link`.

        Names are not resolved, and a peer cannot have us signal to a stranger: in both cases the
        request goes back the way that the dialog came.
        """
        return link if link in self.connections else self.locate(uri, link)

    def locate(self, uri: str, link: Link) -> Link:
        if self.settings.outbound_proxy:
            return self.link_to(self.settings.outbound_proxy)
        try:
            address = headers.address_of(headers.parse_uri(uri), default_port(link.transport))
        except ProtocolError:
            return link
        if address and self.is_known(address[0]):
            return self.link_to(address, link.transport)
        return link

    def way_back(self, request: Message, link: Link) -> Link:
        """Where responses go (RFC 3261 18.2.2, RFC 3581 4)."""
        if link in self.connections or (
            link.transport == "udp" and "rport" in request.via.parameters
        ):
            return link
        port = request.via.port or default_port(link.transport)
        return self.link_to((link.remote[0], port), link.transport)

    def host(self, bound: str, link: Link) -> str:
        """What to tell a peer, for a socket that is bound to this address."""
        if self.settings.advertise:
            return self.settings.advertise
        return self.stack.source_for(link.remote[0]) if is_wildcard(bound) else bound

    def address(self, link: Link) -> str:
        tls = self.settings.tls if link.transport == "tls" else None
        bound, port = (tls and tls.listen) or self.settings.listen
        return format_address((self.host(bound, link), port))

    def uri_of(self, peer: Address) -> str:
        return f"sip:{format_address(peer)}{_transport_parameter(self.settings.transport)}"

    def domain(self, peer: Address) -> str:
        """The host part of the URIs that we ask this peer for."""
        return self.settings.domain or format_address(peer)

    def via(self, link: Link) -> Header:
        sent_by = f"SIP/2.0/{link.transport.upper()} {self.address(link)}"
        alias = ";alias" if link.transport == "tls" else ""  # the peer may reuse it (RFC 5923)
        return "Via", f"{sent_by};branch=z9hG4bK{self.token()};rport{alias}"

    def contact(self, link: Link) -> Header:
        user = (self.settings.username or "scudif").partition("@")[0]
        return "Contact", f"<sip:{user}@{self.address(link)}{_transport_parameter(link.transport)}>"

    # Sending.

    def send(self, message: Message, link: Link) -> Packet:
        if message.status:
            link = self.way_back(message, link)
        packet = Packet(link, bytes(message))
        if link.transport != "udp" and link not in self.connections:
            if link.local:  # the peer's connection is gone, and it has named no other way
                return packet
            self.connections.add(link)
            self.stack.outbox.append(Connect(link))
        self.stack.outbox.append(packet)
        return packet

    # What is left of a transaction in the Completed state: one packet, to repeat when asked.

    def remember(self, key: str, echo: Packet | None, now: float) -> None:
        if key in self._echoes:
            self._forget(key)
        self._echoes[key] = ceil(now + TIMEOUT), echo
        self._echo_octets += _size(key, echo)
        while len(self._echoes) > MAX_ECHOES or self._echo_octets > MAX_ECHO_OCTETS:
            self._forget(next(iter(self._echoes)))

    def _forget(self, key: str) -> None:
        self._echo_octets -= _size(key, self._echoes.pop(key)[1])

    def absorb(self, key: str) -> bool:
        """True if the key is remembered. Its echo, if it has one, is sent again."""
        if key not in self._echoes:
            return False
        if echo := self._echoes[key][1]:
            self.stack.outbox.append(echo)
        return True

    @property
    def deadline(self) -> float | None:
        return next(iter(self._echoes.values()))[0] if self._echoes else None

    def tick(self, now: float) -> None:
        while self.deadline is not None and self.deadline <= now:
            self._forget(next(iter(self._echoes)))
