"""What the phases of a leg's life have in common: calling or called, then active, then clearing."""

from typing import TYPE_CHECKING

from scudif_gateway.sip.message import Message, Rejected
from scudif_gateway.sip.sdp import Description
from scudif_gateway.sip.transactions import Client

if TYPE_CHECKING:
    from scudif_gateway.sip.leg import DialogLeg


class Phase:
    """The leg deals with transactions and the dialog, and hands its phase what is new.

    A handler of a request answers it, keeps it to answer later, or raises Rejected.
    """

    @property
    def awaits_answer(self) -> bool:
        """We made an offer in a response, so only its own ACK or PRACK will do."""
        return False

    @property
    def deadline(self) -> float | None:
        return None

    def tick(self, leg: "DialogLeg", now: float) -> None:
        """The deadline has come."""

    def advance(self, leg: "DialogLeg", now: float) -> None:
        """Sends whatever has become possible. The leg calls it after every input."""

    def on_offer(
        self, leg: "DialogLeg", request: Message, offer: Description | None, now: float
    ) -> None:
        """Takes a re-INVITE or an UPDATE."""
        raise Rejected(481)

    def on_prack(self, leg: "DialogLeg", prack: Message, now: float) -> None:
        raise Rejected(481)

    def on_cancel(self, leg: "DialogLeg", cancel: Message, now: float) -> None:
        """The peer withdraws an INVITE that we have not answered."""

    def on_ack(self, leg: "DialogLeg", ack: Message, now: float) -> None:
        """Our 2xx has arrived. `ack` is the ACK, or a later request that proves as much."""

    def on_response(self, leg: "DialogLeg", client: Client, response: Message, now: float) -> None:
        """A time-out comes as 408, and a lost connection as 503 (RFC 3261 8.1.3.1)."""
