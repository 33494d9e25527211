"""Transactions (RFC 3261 17, RFC 6026), for as long as they wait for something.

Once one only has retransmissions left to absorb, it becomes an echo in the `Wire`. So a call's
saved state stays small, and a call need not outlive its BYE.
"""

from dataclasses import dataclass, field
from math import inf
from zlib import crc32

from scudif_gateway.sip.message import Header, Message
from scudif_gateway.sip.wire import T1, T2, TIMEOUT, Wire
from scudif_gateway.stack import Link
from scudif_media.clock import earliest

MAX_FORKS = 16


def is_due(deadline: float | None, now: float) -> bool:
    return deadline is not None and now >= deadline


def ack_key(response: Message) -> str:
    """Names the echo for an INVITE's final response. Each fork has its own."""
    return f"ACK {response.to_tag} {response.key}"


def sent_key(message: Message) -> str:
    """Names the echo which says that we sent a call's first INVITE."""
    return f"sent {message.key}"


@dataclass(kw_only=True)
class Transaction:
    request: Message
    link: Link
    resend_at: float | None = None
    interval: float = T1
    expires: float | None = None

    def start_timers(self, now: float, *, resend: bool) -> None:
        self.interval, self.expires = T1, now + TIMEOUT
        self.resend_at = now + T1 if resend else None

    def stop_timers(self) -> None:
        self.resend_at = self.expires = None

    def back_off(self, now: float, ceiling: float) -> None:
        self.interval = min(2 * self.interval, ceiling)
        self.resend_at = now + self.interval


@dataclass(kw_only=True)
class Client(Transaction):
    proceeding: bool = False
    cancel: Message | None = None
    """Held back until a provisional response has come (RFC 3261 9.1)."""
    abandoned: bool = False
    """Its outcome no longer matters, so it is not worth another try."""
    heard: list[int] = field(default_factory=list)
    """Checksums of the last provisional responses, by which a repeated one is known."""
    rseqs: dict[str, int] = field(default_factory=dict)
    """The number of the last reliable one, by the sender's tag."""

    def give_up(self, reason: Header) -> None:
        self.abandoned = True
        self.cancel = self.request.companion("CANCEL", self.request.get("To"), [reason])

    def is_news(self, provisional: Message) -> bool:
        """False if it came before, or has overtaken a reliable one (RFC 3262 4)."""
        tag, rseq = provisional.to_tag, provisional.rseq
        if rseq is None:
            checksum = crc32(bytes(provisional))
            news = checksum not in self.heard
            self.heard = [*self.heard[1 - MAX_FORKS :], checksum] if news else self.heard
            return news
        news = rseq == self.rseqs[tag] + 1 if tag in self.rseqs else len(self.rseqs) < MAX_FORKS
        if news:
            self.rseqs[tag] = rseq
        return news


@dataclass(kw_only=True)
class Server(Transaction):
    response: Message | None = None

    @property
    def answered(self) -> bool:
        return self.response is not None and self.response.status >= 200


@dataclass
class Transactions:
    clients: dict[str, Client] = field(default_factory=dict)
    servers: dict[str, Server] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.clients) + len(self.servers)

    def take_over(self, ended: "Transactions") -> None:
        """Sees the INVITEs of an ended call through to their ACKs."""
        self.servers |= ended.servers
        for key, client in ended.clients.items():
            if client.request.method == "INVITE":
                self.clients[key] = client

    # As a client.

    def send(self, wire: Wire, request: Message, link: Link, now: float) -> Client:
        client = self.clients[request.key] = Client(request=request, link=link)
        client.start_timers(now, resend=link.transport == "udp")
        wire.send(request, link)
        return client

    def pending(self, method: str) -> Client | None:
        return next((c for c in self.clients.values() if c.request.method == method), None)

    def cancel(self, wire: Wire, reason: Header, now: float) -> bool:
        """Gives up our INVITE. True if the CANCEL could be sent at once."""
        invite = self.pending("INVITE")
        if invite is None or invite.cancel:
            return False
        invite.give_up(reason)
        return invite.proceeding and self._send_cancel(wire, invite, now)

    def on_provisional(self, wire: Wire, client: Client, now: float) -> bool:
        """True if a CANCEL that had waited for it was sent."""
        first, client.proceeding = not client.proceeding, True
        if client.request.method != "INVITE":
            client.interval = T2
        elif first:
            client.resend_at = None
            client.expires = now + TIMEOUT if client.abandoned else None
            return self._send_cancel(wire, client, now)
        return False

    def on_final(self, wire: Wire, client: Client, response: Message, now: float) -> None:
        """Acknowledges an INVITE's failure. The ACK of its success is the dialog's to send."""
        self._end(wire, client, now)
        if client.request.method == "INVITE" and not response.successful:
            ack = client.request.companion("ACK", response.get("To"))
            wire.remember(ack_key(response), wire.send(ack, client.link), now)

    def fail(self, wire: Wire, link: Link, now: float) -> list[Client]:
        """Ends the requests that went over a lost connection and were not yet heard of."""
        failed = [c for c in self.clients.values() if c.link == link and not c.proceeding]
        for client in failed:
            self._end(wire, client, now)
        return failed

    def _send_cancel(self, wire: Wire, invite: Client, now: float) -> bool:
        if invite.cancel:
            invite.expires = now + TIMEOUT
            self.send(wire, invite.cancel, invite.link, now)
        return invite.cancel is not None

    def _end(self, wire: Wire, client: Client, now: float) -> None:
        request = client.request
        del self.clients[request.key]
        if request.method == "INVITE" and not request.to_tag:
            wire.remember(sent_key(request), None, now)

    # As a server.

    def absorb(self, wire: Wire, request: Message) -> bool:
        """True if the request is one that is being served."""
        server = self.servers.get(request.key)
        if server and server.response and not server.response.successful:
            wire.send(server.response, server.link)
        return server is not None

    def serve(self, request: Message, link: Link) -> None:
        self.servers[request.key] = Server(request=request, link=link)

    def respond(self, wire: Wire, response: Message, now: float) -> None:
        server = self.servers[response.key]
        server.response = response
        packet = wire.send(response, server.link)
        if response.status >= 200 and response.method != "INVITE":
            del self.servers[response.key]
            wire.remember(response.key, packet, now)
        elif response.status >= 300:
            server.start_timers(now, resend=server.link.transport == "udp")
        elif response.successful or response.get("RSeq"):
            # On any transport, since a later hop may be UDP (RFC 3261 13.3.1.4, RFC 3262 3).
            server.start_timers(now, resend=True)

    def unacknowledged(self) -> list[Server]:
        return [server for server in self.servers.values() if server.answered]

    def close(self, wire: Wire, server: Server, now: float) -> None:
        del self.servers[server.request.key]
        wire.remember(server.request.key, None, now)

    # Time.

    @property
    def deadline(self) -> float | None:
        soonest = None
        for each in *self.clients.values(), *self.servers.values():
            soonest = earliest(soonest, each.resend_at, each.expires)
        return soonest

    def tick(self, wire: Wire, now: float) -> list[Client | Server]:
        """Retransmits, and returns the transactions that waited in vain."""
        expired: list[Client | Server] = []
        for client in list(self.clients.values()):
            if is_due(client.expires, now):
                self._end(wire, client, now)
                expired.append(client)
            elif is_due(client.resend_at, now):
                client.back_off(now, inf if client.request.method == "INVITE" else T2)
                wire.send(client.request, client.link)
        for server in list(self.servers.values()):
            if is_due(server.expires, now):
                server.stop_timers()
                if server.answered:
                    self.close(wire, server, now)
                expired.append(server)
            elif server.response and is_due(server.resend_at, now):
                server.back_off(now, T2 if server.answered else inf)
                wire.send(server.response, server.link)
        return expired
