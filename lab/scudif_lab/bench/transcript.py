"""One call's SIP messages as they crossed the wire, sorted into transactions and offers."""

from dataclasses import dataclass, field

from scudif_gateway.sip import ladder, message, sdp
from scudif_gateway.sip.message import Message
from scudif_gateway.sip.sdp import Description, Media
from scudif_media.bearers import StreamMode
from scudif_media.errors import ProtocolError

MAX_MESSAGES = 10_000


@dataclass(frozen=True)
class Entry:
    time: float
    sent: bool
    """By the gateway."""
    message: Message
    description: Description | None
    fault: str
    """What is malformed in it."""
    text: str

    def __str__(self) -> str:
        return ladder.describe(self.message)

    def line(self, kind: str) -> Media | None:
        """The first m-line of a kind that has a port."""
        lines = self.description.lines if self.description else ()
        return next((media for media in lines if media.kind == kind and media.port), None)

    @property
    def has_video(self) -> bool:
        video = self.line("video")
        return video is not None and video.direction is not StreamMode.INACTIVE


@dataclass
class Transaction:
    request: Entry
    responses: list[Entry] = field(default_factory=list)
    ack: Entry | None = None
    cancelled: bool = False

    @property
    def method(self) -> str:
        return self.request.message.method

    @property
    def final(self) -> Entry | None:
        return next((entry for entry in self.responses if entry.message.status >= 200), None)

    @property
    def status(self) -> int:
        return self.final.message.status if self.final else 0

    @property
    def successful(self) -> bool:
        return 200 <= self.status < 300

    @property
    def complete(self) -> bool:
        return bool(self.final and (self.ack or self.method != "INVITE"))

    @property
    def offer(self) -> Entry | None:
        return next(iter(self._described), None)

    @property
    def answer(self) -> Entry | None:
        """Only once the offer has been accepted."""
        offer = self.offer
        if not (offer and self.successful):
            return None
        return next((e for e in reversed(self._described) if e.sent != offer.sent), None)

    @property
    def _described(self) -> list[Entry]:
        if self.method not in ("INVITE", "UPDATE"):
            return []
        entries = [self.request, *(e for e in self.responses if e.message.status < 300), self.ack]
        return [entry for entry in entries if entry and entry.description]


class Transcript:
    """The call is that of the first INVITE. Retransmissions are left out."""

    def __init__(self) -> None:
        self.call_id: str | None = None
        self.entries: list[Entry] = []
        self.transactions: list[Transaction] = []
        self._seen: set[tuple[bool, str, int, str]] = set()

    def add(self, data: bytes, time: float, *, sent: bool) -> None:
        try:
            parsed, fault = message.parse(data)
        except ProtocolError:
            return
        self.call_id = self.call_id or opened_by(data)
        key = sent, parsed.key, parsed.status, parsed.get("RSeq")
        if parsed.call_id != self.call_id or key in self._seen or len(self.entries) >= MAX_MESSAGES:
            return
        self._seen.add(key)
        description = None
        try:
            description = sdp.carried_by(parsed)
        except message.Rejected as refusal:  # 415 is for a body that is no SDP, as INFO has
            fault = fault or (None if refusal.status == 415 else refusal)
        text = data.decode(errors="replace")
        entry = Entry(time, sent, parsed, description, str(fault or ""), text)
        self.entries.append(entry)
        self._file(entry)

    def offers(self, since: int = 0, *, sent: bool) -> list[Transaction]:
        """One side's INVITEs and UPDATEs that hold an offer, from the transaction `since` on."""
        return [t for t in self.transactions[since:] if t.request.sent == sent and t.offer]

    def requests(self, method: str, since: int = 0, *, sent: bool) -> list[Transaction]:
        later = self.transactions[since:]
        return [t for t in later if t.method == method and t.request.sent == sent]

    @property
    def agreed(self) -> tuple[Entry, Entry] | None:
        """The gateway's description and the endpoint's, of the last offer that was accepted."""
        pairs = [(t.offer, t.answer) for t in self.transactions if t.offer and t.answer]
        if not pairs:
            return None
        offer, answer = max(pairs, key=lambda pair: pair[1].time)
        return (offer, answer) if offer.sent else (answer, offer)

    @property
    def has_video(self) -> bool:
        return (agreed := self.agreed) is not None and all(entry.has_video for entry in agreed)

    def _file(self, entry: Entry) -> None:
        parsed = entry.message
        if parsed.status:
            if found := self._find(parsed.method, parsed.sequence, sent=not entry.sent):
                found.responses.append(entry)
            return
        invite = self._find("INVITE", parsed.sequence, sent=entry.sent)
        if parsed.method != "ACK":
            self.transactions.append(Transaction(entry))
        if invite and parsed.method == "ACK":
            invite.ack = invite.ack or entry
        elif invite and parsed.method == "CANCEL":
            invite.cancelled = True

    def _find(self, method: str, sequence: int, *, sent: bool) -> Transaction | None:
        requests = reversed(self.requests(method, sent=sent))
        return next((t for t in requests if t.request.message.sequence == sequence), None)


def opened_by(data: bytes) -> str | None:
    """The Call-ID, if a message is the INVITE of a new call."""
    try:
        invite = message.parse(data)[0] if data.lstrip().startswith(b"INVITE ") else None
    except ProtocolError:
        return None
    return invite.call_id if invite and not invite.to_tag else None
