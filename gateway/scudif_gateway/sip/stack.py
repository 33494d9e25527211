"""The SIP stack: finds the leg or transaction that a message belongs to, and answers the rest."""

from math import ceil
from random import Random
from zlib import crc32

from scudif_gateway.causes import Cause
from scudif_gateway.leg import Leg
from scudif_gateway.sip import admission, info, message, sdp, statuses
from scudif_gateway.sip.called import Called
from scudif_gateway.sip.calling import Calling
from scudif_gateway.sip.clearing import Clearing
from scudif_gateway.sip.dialog import Dialog
from scudif_gateway.sip.leg import MAX_TRANSACTIONS, DialogLeg, SipLeg
from scudif_gateway.sip.message import Header, Message, Rejected
from scudif_gateway.sip.settings import AgentSettings, SipSettings
from scudif_gateway.sip.transactions import Client, Transactions, ack_key, is_due, sent_key
from scudif_gateway.sip.trunk import Peers, Registration
from scudif_gateway.sip.wire import Wire
from scudif_gateway.stack import Disconnect, Link, Listener, Packet, Stack
from scudif_media.clock import earliest
from scudif_media.errors import ProtocolError
from scudif_media.settings import Address, format_address

MAX_ORPHANS = 256
"""How many transactions may run on after their calls have ended."""
GUEST_TIME = 60.0
"""How long a stranger's connection may carry no call, whatever else is sent on it."""

_CAPABILITIES = (
    admission.ALLOW,
    ("Accept", ", ".join((sdp.CONTENT_TYPE, *info.TYPES))),
    ("Supported", ", ".join(admission.EXTENSIONS)),
)


class DialogStack(Stack):
    leg_type: type[DialogLeg]
    protocol = "sip"

    def __init__(self, settings: AgentSettings, rng: Random) -> None:
        super().__init__(rng)
        self.settings = settings
        self.tls = settings.tls
        self.wire = Wire(settings, self)
        self.transactions = Transactions()
        """Those of no leg."""
        self.peers = Peers(self.wire, self.transactions)
        self.registration = Registration(self.wire, self.transactions, self.peers)
        self._admission = admission.Admission(self.wire)
        self._legs: dict[tuple[str, str], DialogLeg] = {}
        """By Call-ID and our tag."""
        self._callers: dict[tuple[str, str], DialogLeg] = {}
        """The incoming ones, by Call-ID and the caller's tag."""
        self._guests: dict[Link, float] = {}
        """The connections of those who are only let in to be challenged, by their deadlines."""

    @property
    def listeners(self) -> list[Listener]:
        return self.wire.listeners

    @property
    def ready(self) -> bool:
        registered = self.registration.registered or not self.settings.registration
        return registered and self.peers.in_order[0] not in self.peers.down

    def peer_states(self) -> dict[str, bool | None]:
        up = True if self.settings.probe_interval else None
        return {format_address(p): p not in self.peers.down and up for p in self.peers.in_order}

    def start(self, now: float) -> None:
        if self.settings.probe_interval:
            self.peers.probe(now)
        if self.settings.registration:
            self.registration.register(now)

    # Legs.

    def create_leg(self, peer: Address | None) -> DialogLeg:
        peers = (peer,) if peer else self.peers.in_order
        return self._new_leg(
            Dialog.towards(self.wire, self.wire.first_hop(peers[0])), Calling(peers=peers)
        )

    def adopt(self, leg: Leg) -> None:
        assert isinstance(leg, DialogLeg)
        leg.stack, dialog = self, leg.dialog
        self._legs[dialog.call_id, dialog.local_tag] = leg
        if not leg.outgoing:
            self._callers[dialog.call_id, dialog.remote_tag] = leg

    def forget(self, leg: Leg) -> None:
        assert isinstance(leg, DialogLeg)
        dialog = leg.dialog
        self._legs.pop((dialog.call_id, dialog.local_tag), None)
        if self._callers.get((dialog.call_id, dialog.remote_tag)) is leg:
            del self._callers[dialog.call_id, dialog.remote_tag]
        if leg.finished and len(self.transactions) < MAX_ORPHANS:
            self.transactions.take_over(leg.transactions)

    def abandon(self, invite: Client) -> None:
        """Takes an INVITE that its leg has given up, to cancel it if the peer wakes after all."""
        if len(self.transactions) < MAX_ORPHANS:
            invite.resend_at = None
            invite.give_up(statuses.reason(Cause.RECOVERY_ON_TIMER_EXPIRY))
            self.transactions.clients[invite.request.key] = invite

    def _new_leg(self, dialog: Dialog, phase: Calling | Called) -> DialogLeg:
        leg = self.leg_type(dialog=dialog, phase=phase, outgoing=isinstance(phase, Calling))
        leg.session.id = self.rng.getrandbits(31)
        leg.timer.interval = self.settings.session_expires
        self.adopt(leg)
        return leg

    # Connections.

    def frame(self, buffer: bytes) -> int | None:
        return message.frame(buffer, self.settings.max_message_size)

    def link_up(self, link: Link, now: float) -> list[Leg]:
        if link.local and not self._admission.hears(link.remote[0]):
            self.counters["strangers"] += 1
            self.outbox.append(Disconnect(link))
        else:
            self.wire.connections.add(link)
            if link.local and not self.wire.is_known(link.remote[0]):
                self._guests[link] = ceil(now + GUEST_TIME)
        return []

    def _dismiss_guests(self, now: float) -> None:
        in_use = {leg.dialog.link for leg in self._legs.values()}
        for link in [link for link, due in self._guests.items() if due <= now]:
            del self._guests[link]
            if link in in_use:
                self._guests[link] = ceil(now + GUEST_TIME)
            else:
                self.outbox.append(Disconnect(link))

    @property
    def _guests_due(self) -> float | None:
        return next(iter(self._guests.values()), None)

    def link_down(self, link: Link, now: float) -> list[Leg]:
        """Calls outlive their connection: the next request opens another."""
        if link not in self.wire.connections:
            return []
        self.wire.connections.remove(link)
        self._guests.pop(link, None)
        for client in self.transactions.fail(self.wire, link, now):
            self._on_own_final(client, client.request.response(503), now)
        reached: list[Leg] = []
        for leg in self._legs.values():
            for client in leg.transactions.fail(self.wire, link, now):
                leg.on_lost(client, 503, now)
                reached += [] if reached and reached[-1] is leg else [leg]
        return reached

    # Time.

    @property
    def deadline(self) -> float | None:
        own = self.peers.due, self.registration.due, self._guests_due
        return earliest(self.wire.deadline, self.transactions.deadline, *own)

    def tick(self, now: float) -> list[Leg]:
        self.wire.tick(now)
        for expired in self.transactions.tick(self.wire, now):
            if isinstance(expired, Client):
                self._on_own_final(expired, expired.request.response(408), now)
        if is_due(self.peers.due, now):
            self.peers.probe(now)
        if is_due(self.registration.due, now):
            self.registration.register(now)
        if is_due(self._guests_due, now):
            self._dismiss_guests(now)
        return []

    # Messages.

    def receive(self, packet: Packet, now: float) -> list[Leg]:
        link, data, limit = packet.link, packet.data, self.settings.max_message_size
        if not data.strip(b"\r\n\0 "):
            if link.transport != "udp" and data == b"\r\n\r\n":  # RFC 5626 3.5.1
                self.outbox.append(Packet(link, b"\r\n"))
            return []
        oversized = max(len(data), message.declared_size(data)) > limit
        leg = None
        try:
            received, fault = message.parse(data[:limit])
            leg = self._take(received, Rejected(413) if oversized else fault, link, now)
        except ProtocolError:
            self.counters["dropped"] += 1
        if oversized and link.transport != "udp":
            self.outbox.append(Disconnect(link))
        return [leg] if leg else []

    def _take(
        self, received: Message, fault: Rejected | None, link: Link, now: float
    ) -> DialogLeg | None:
        answerable = not received.status and received.method != "ACK"
        if not (self._admission.hears(link.remote[0]) or self._is_in_call(received)):
            self.counters["strangers"] += 1
            fault = Rejected(403)
        if not answerable:
            if fault:
                raise fault
            return (
                self._on_response(received, link, now)
                if received.status
                else self._on_ack(received, now)
            )
        request = received.received_from(link.remote)
        if fault:
            self.counters["rejected"] += 1
            self._reply(request, link, fault.status, fault.headers)
            return None
        try:
            return self._on_request(request, link, now)
        except Rejected as refusal:
            self.counters["rejected"] += refusal.status != 401
            echo = self._reply(request, link, refusal.status, refusal.headers)
            if request.method == "INVITE":  # lest its retransmission be admitted
                self.wire.remember(request.key, echo, now)
            return None

    def _is_in_call(self, received: Message) -> bool:
        """A route may name a peer of its own, which speaks in our calls though it may make none."""
        our_tag = received.from_tag if received.status else received.to_tag
        return (received.call_id, our_tag) in self._legs

    def _leg_of(self, request: Message) -> DialogLeg | None:
        if not request.to_tag:
            return self._callers.get((request.call_id, request.from_tag))
        leg = self._legs.get((request.call_id, request.to_tag))
        forking = leg and leg.outgoing and not leg.confirmed
        return leg if leg and (forking or leg.dialog.remote_tag == request.from_tag) else None

    def _on_request(self, request: Message, link: Link, now: float) -> DialogLeg | None:
        leg = self._leg_of(request)
        owners = [leg.transactions, self.transactions] if leg else [self.transactions]
        if any(owner.absorb(self.wire, request) for owner in owners) or self.wire.absorb(
            request.key
        ):
            return None
        admission.check(request)
        if request.to_tag or request.method == "CANCEL":
            if leg is None:
                raise Rejected(481)
            if len(leg.transactions) >= MAX_TRANSACTIONS and request.method != "BYE":
                raise Rejected(503, "too many transactions are open", admission.RETRY_AFTER)
        elif request.method == "OPTIONS":
            self._reply(request, link, 503 if self.draining else 200, _CAPABILITIES)
            return None
        elif request.method != "INVITE":
            raise Rejected(481)
        elif leg and not isinstance(leg.phase, Clearing):
            raise Rejected(482)  # the same call, come by another path (RFC 3261 8.2.2.2)
        elif self.crowded:
            raise Rejected(503, "too many refused calls await their ACK", admission.RETRY_AFTER)
        else:
            self._admission.check_call(request, link.remote[0], now)
            dialog = Dialog.from_request(request, link, self.wire.token())
            leg = self._new_leg(dialog, Called(invite=request))
        leg.on_request(request, link, now)
        return leg

    def _reply(
        self, request: Message, link: Link, status: int, extra: tuple[Header, ...]
    ) -> Packet:
        """With no transaction, so the tag must be the same each time (RFC 3261 8.2.7)."""
        tag = f"{crc32(request.key.encode()):08x}"
        return self.wire.send(request.response(status, tag, extra), link)

    def _on_ack(self, ack: Message, now: float) -> DialogLeg | None:
        if server := self.transactions.servers.get(ack.key_as("INVITE")):
            self.transactions.close(self.wire, server, now)
        if leg := self._leg_of(ack):
            leg.on_ack(ack, now)
        return leg

    def _on_response(self, response: Message, link: Link, now: float) -> DialogLeg | None:
        leg = self._legs.get((response.call_id, response.from_tag))
        if leg and (client := leg.transactions.clients.get(response.key)):
            leg.on_response(client, response, now)
            return leg
        client = self.transactions.clients.get(response.key)
        if client and response.status < 200:
            self.transactions.on_provisional(self.wire, client, now)
        elif client:
            self.transactions.on_final(self.wire, client, response, now)
            self._on_own_final(client, response, now)
        repeated_failure = response.status >= 300 and client is None
        if response.method == "INVITE" and (response.successful or repeated_failure):
            self._on_late_final(response, leg, client, link, now)
        return None

    def _on_own_final(self, client: Client, response: Message, now: float) -> None:
        if response.method == "OPTIONS":
            self.peers.on_final(response)
        elif response.method == "REGISTER":
            self.registration.on_final(client, response, now)

    def _on_late_final(
        self,
        response: Message,
        leg: DialogLeg | None,
        orphan: Client | None,
        link: Link,
        now: float,
    ) -> None:
        """Every 2xx gets its ACK, and one that starts a second dialog a BYE (RFC 3261 13.2.2.4)."""
        if self.wire.absorb(ack_key(response)) or not response.successful:
            return
        if leg and leg.confirmed and leg.dialog.remote_tag == response.to_tag:
            leg.dialog.acknowledge(self.wire, response, now)  # its echo was lost in a restart
            return
        first = self.wire.absorb(sent_key(response))
        if first or orphan:
            dialog = Dialog.from_response(response, link)
            dialog.acknowledge(self.wire, response, now)
            if first and len(self.transactions) < MAX_ORPHANS:
                reason = statuses.reason(Cause.NORMAL_CLEARING)
                self.transactions.send(self.wire, *dialog.request(self.wire, "BYE", [reason]), now)


class SipStack(DialogStack):
    leg_type = SipLeg

    def __init__(self, settings: SipSettings, rng: Random) -> None:
        super().__init__(settings, rng)
