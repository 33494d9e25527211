"""Dialogs (RFC 3261 12): who the two ends are, and how a request gets from one to the other."""

from collections.abc import Iterable
from dataclasses import dataclass

from scudif_gateway.sip import headers
from scudif_gateway.sip.message import Header, Message
from scudif_gateway.sip.transactions import ack_key
from scudif_gateway.sip.wire import Wire
from scudif_gateway.stack import Link

MAX_FORWARDS = 70


@dataclass(kw_only=True)
class Dialog:
    """Before the peer has given its tag, this is what a first request is built from."""

    call_id: str
    local_tag: str
    link: Link
    local: str = ""
    remote: str = ""
    """The two parties, as the From and To of our requests; `remote` includes its tag."""
    remote_tag: str = ""
    target: str = ""
    routes: tuple[str, ...] = ()
    local_sequence: int = 0
    remote_sequence: int = -1
    takes_update: bool = False
    """The peer lists UPDATE in Allow."""
    hops: int = MAX_FORWARDS
    """For a first request."""

    @classmethod
    def towards(cls, wire: Wire, link: Link) -> "Dialog":
        return cls(call_id=wire.token() + wire.token(), local_tag=wire.token(), link=link)

    @classmethod
    def from_request(cls, request: Message, link: Link, tag: str) -> "Dialog":
        dialog = cls(call_id=request.call_id, local_tag=tag, link=link)
        dialog.local, dialog.remote = f"{request.get('To')};tag={tag}", request.get("From")
        dialog.remote_tag, dialog.remote_sequence = request.from_tag, request.sequence
        dialog.routes = tuple(request.values("Record-Route"))
        dialog.target = headers.uri_in(dialog.remote)
        dialog.refresh(request)
        return dialog

    @classmethod
    def from_response(cls, response: Message, link: Link) -> "Dialog":
        dialog = cls(call_id=response.call_id, local_tag=response.from_tag, link=link)
        dialog.local, dialog.local_sequence = response.get("From"), response.sequence
        dialog.target = headers.uri_in(response.get("To"))
        dialog.follow(response)
        return dialog

    def aim(self, wire: Wire, target: str, to: str) -> None:
        """Starts, or starts again, with no remote end."""
        self.target, self.remote, self.remote_tag = target, to, ""
        proxy = wire.settings.outbound_proxy
        self.routes = (f"<{wire.uri_of(proxy)};lr>",) if proxy else ()

    def follow(self, response: Message) -> None:
        """Takes the remote end from a response to our first INVITE (12.1.2)."""
        self.remote, self.remote_tag = response.get("To"), response.to_tag
        self.routes = tuple(reversed(response.values("Record-Route")))
        self.refresh(response)

    def refresh(self, message: Message) -> None:
        if (contacts := message.values("Contact")) and contacts[0] != "*":
            self.target = headers.uri_in(contacts[0])
        if message.lines("Allow"):
            self.takes_update = message.lists("UPDATE", "Allow")

    def request(
        self,
        wire: Wire,
        method: str,
        extra: Iterable[Header] = (),
        body: bytes = b"",
        sequence: int | None = None,
    ) -> tuple[Message, Link]:
        """The next request, and the link to send it on (12.2.1.1). An ACK names its `sequence`."""
        if sequence is None:
            sequence = self.local_sequence = self.local_sequence + 1
        uri, routes = self.target, self.routes
        hop = headers.uri_in(routes[0]) if routes else uri
        if routes and "lr" not in headers.parameters(hop.rpartition("@")[2]):
            uri, routes = hop, (*routes[1:], f"<{self.target}>")  # a strict router
        link = wire.next_hop(hop, self.link) if self.remote_tag else self.link
        fields = (
            wire.via(link),
            ("Max-Forwards", str(MAX_FORWARDS if self.remote_tag else self.hops)),
            *(("Route", route) for route in routes),
            ("From", self.local),
            ("To", self.remote),
            ("Call-ID", self.call_id),
            ("CSeq", f"{sequence} {method}"),
            *extra,
        )
        return Message(method=method, uri=uri.partition("?")[0], headers=fields, body=body), link

    def acknowledge(
        self, wire: Wire, response: Message, now: float, extra: Iterable[Header] = ()
    ) -> None:
        """Sends the ACK of a 2xx, which is repeated whenever that is (13.2.2.4)."""
        ack = wire.send(*self.request(wire, "ACK", extra, sequence=response.sequence))
        wire.remember(ack_key(response), ack, now)

    def again(self, wire: Wire, request: Message, link: Link, extra: Iterable[Header]) -> Message:
        """A request that was turned down, as a new transaction with these headers (8.1.3.5)."""
        self.local_sequence += 1
        cseq = "CSeq", f"{self.local_sequence} {request.method}"
        return request.having([wire.via(link), cseq, *extra])
