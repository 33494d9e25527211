"""The end of a leg, from whatever state: a final response, CANCEL or BYE (RFC 3261 9, 15)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from scudif_gateway.causes import Cause
from scudif_gateway.sip import admission, statuses
from scudif_gateway.sip.message import Message
from scudif_gateway.sip.phase import Phase
from scudif_gateway.sip.transactions import Client
from scudif_gateway.sip.wire import TIMEOUT

if TYPE_CHECKING:
    from scudif_gateway.sip.leg import DialogLeg


@dataclass(kw_only=True)
class Clearing(Phase):
    cause: int
    bye_sent: bool = False
    over: bool = False
    """A BYE has been answered, by either end."""
    kind: Literal["clearing"] = "clearing"

    def start(self, leg: "DialogLeg", now: float) -> None:
        for server in list(leg.transactions.servers.values()):
            if server.answered:
                continue
            if self.over or server.request.to_tag:
                leg.reply(server.request, 487, now)
            else:
                retry = [admission.RETRY_AFTER] if self.cause == Cause.CONGESTION else []
                status = statuses.status_for(self.cause)
                leg.reply(server.request, status, now, [statuses.reason(self.cause), *retry])
        if not leg.confirmed:
            leg.cancel(self.cause, now)
        elif reinvite := leg.transactions.pending("INVITE"):  # the BYE ends it (15.1.2)
            reinvite.expires, reinvite.abandoned = reinvite.expires or now + TIMEOUT, True

    def advance(self, leg: "DialogLeg", now: float) -> None:
        """Also ends a call whose 200 crossed our CANCEL. A callee first waits for its ACK (15)."""
        unacknowledged = any(not s.request.to_tag for s in leg.transactions.unacknowledged())
        if leg.confirmed and not (self.bye_sent or self.over or unacknowledged):
            self.bye_sent = True
            leg.send("BYE", now, [statuses.reason(self.cause)])

    def on_response(self, leg: "DialogLeg", client: Client, response: Message, now: float) -> None:
        self.over |= response.method == "BYE" and response.status >= 200
