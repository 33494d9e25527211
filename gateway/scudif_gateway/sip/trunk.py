"""What is said to peers outside any call: OPTIONS probes (RFC 3261 11) and registration (10)."""

import logging

from scudif_gateway.sip import digest, headers
from scudif_gateway.sip.dialog import Dialog
from scudif_gateway.sip.message import Message
from scudif_gateway.sip.transactions import Client, Transactions
from scudif_gateway.sip.wire import Wire
from scudif_media.settings import Address, format_address

log = logging.getLogger(__name__)

SILENCE = 4.0
"""How long a peer may say nothing before another is preferred."""
REGISTER_RETRY = 30.0
MAX_RETRIES = 4


class Peers:
    """The default next hop and its backups."""

    def __init__(self, wire: Wire, transactions: Transactions) -> None:
        self._wire = wire
        self._transactions = transactions
        self._all = (wire.settings.peer, *wire.settings.backup_peers)
        self._probes: dict[str, Address] = {}
        self.down: set[Address] = set()
        self.due: float | None = None

    @property
    def in_order(self) -> tuple[Address, ...]:
        return tuple(sorted(self._all, key=lambda peer: peer in self.down))

    def probe(self, now: float) -> None:
        wire = self._wire
        self.due = now + wire.settings.probe_interval
        for peer in self._all:
            if peer in self._probes.values():
                continue
            dialog = Dialog.towards(wire, wire.first_hop(peer))
            dialog.local = f"<sip:scudif@{wire.address(dialog.link)}>;tag={dialog.local_tag}"
            dialog.aim(wire, wire.uri_of(peer), f"<{wire.uri_of(peer)}>")
            request, link = dialog.request(wire, "OPTIONS")
            self._transactions.send(wire, request, link, now).expires = now + SILENCE
            self._probes[request.key] = peer

    def on_final(self, response: Message) -> None:
        """Any answer but 503 shows that a peer is there, even a refusal."""
        peer = self._probes.pop(response.key, None)
        down = response.status in (408, 503)
        if peer and down != (peer in self.down):
            self.down ^= {peer}
            log.warning("SIP peer %s is %s", format_address(peer), "down" if down else "up again")


class Registration:
    def __init__(self, wire: Wire, transactions: Transactions, peers: Peers) -> None:
        self._wire = wire
        self._transactions = transactions
        self._peers = peers
        self._dialog: Dialog | None = None
        self._lifetime = wire.settings.registration
        self._retries = self._failures = 0
        self.registered = False
        self.due: float | None = None

    def register(self, now: float) -> None:
        wire, peers = self._wire, self._peers.in_order
        peer = peers[self._failures % len(peers)]
        dialog = self._dialog = self._dialog or Dialog.towards(wire, wire.first_hop(peer))
        user = (wire.settings.username or "").partition("@")[0]
        record = f"<sip:{user}@{wire.domain(peer)}>"
        dialog.link, dialog.local = wire.first_hop(peer), f"{record};tag={dialog.local_tag}"
        dialog.aim(wire, f"sip:{wire.domain(peer)}", record)
        fields = wire.contact(dialog.link), ("Expires", str(self._lifetime))
        self._transactions.send(wire, *dialog.request(wire, "REGISTER", fields), now)
        self.due, self._retries = None, 0

    def on_final(self, client: Client, response: Message, now: float) -> None:
        assert self._dialog
        better = digest.credentials(client.request, response, self._wire.settings)
        minimum = headers.number(response.get("Min-Expires")) or 0
        if response.status == 423 and minimum > self._lifetime:
            self._lifetime = minimum
            better = [("Expires", str(minimum))]
        if better and self._retries < MAX_RETRIES:
            self._retries += 1
            request = self._dialog.again(self._wire, client.request, client.link, better)
            self._transactions.send(self._wire, request, client.link, now)
            return
        granted = self._granted(client.request, response) if response.successful else 0
        self.registered = granted > 0
        self.due = now + (max(granted / 2, 1) if granted else REGISTER_RETRY)
        if not granted:
            self._failures += 1
            registrar = format_address(client.link.remote)
            log.warning("registration with %s failed: %d", registrar, response.status)

    def _granted(self, request: Message, response: Message) -> int:
        own = headers.uri_in(request.get("Contact"))
        stated = [
            headers.parameters(contact).get("expires")
            for contact in response.values("Contact")
            if own in contact
        ]
        numbers = map(headers.number, [*stated, response.get("Expires")])
        return next((number for number in numbers if number is not None), self._lifetime)
