"""The control procedures of one user plane connection, from either end."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

from scudif_media.control import Noted
from scudif_media.errors import ProtocolError
from scudif_media.iuup import pdu
from scudif_media.iuup.formats import Codec, Format, Meaning, meaning
from scudif_media.iuup.pdu import Cause, Control, Initialisation, Kind, Procedure, Table

VERSIONS = (1, 2)

RETRY_WAITS = (0.2, 0.3, 0.5, 1.0, 1.0, 1.0)
"""Seconds to wait after each copy of a request. The first are short, since speech waits too."""

REPEAT_WINDOW = 5.0
"""For so long, the same initialisation again means that our acknowledgement was lost."""


@dataclass(frozen=True)
class Initialised:
    by_peer: bool


@dataclass(frozen=True)
class InitialisationFailed:
    reason: str


@dataclass(frozen=True)
class RatesBarred:
    """The peer will not take these RFCIs."""

    rfcis: frozenset[int]


Event = Initialised | InitialisationFailed | RatesBarred | Noted

Chooser = Callable[[Table], Codec | None]
"""Gives the codec that a peer's table is meant for; None refuses it."""


@dataclass
class Request:
    """Our procedure that awaits its acknowledgement."""

    frame: Control
    proposal: Format | None = None
    """What an initialisation would bring into force."""
    copies: int = 0
    deadline: float = 0.0


@dataclass
class Link:
    format: Format | None = None
    request: Request | None = None
    request_number: int = 0
    data_number: int = 0
    barred: frozenset[int] = frozenset()
    """The RFCIs that we have told the peer not to send."""
    chain: Table = field(default_factory=dict)
    """The parts of a chained initialisation so far."""
    accepted: Control | None = None
    """The peer's last initialisation, until its data shows that it has our acknowledgement."""
    accepted_at: float = 0.0

    @cached_property
    def outbox(self) -> list[bytes]:
        return []

    @cached_property
    def events(self) -> list[Event]:
        return []

    @cached_property
    def meaning(self) -> Meaning:
        return meaning(self.format.table if self.format else {})

    @property
    def initialising(self) -> bool:
        """We cannot tell whether the peer is on the old table or the new, so no data may flow."""
        return self.request is not None and self.request.proposal is not None

    def use(self, new: Format | None) -> None:
        self.format = new
        self.request = None
        self.barred = frozenset()
        vars(self).pop("meaning", None)

    def encode(self, rfci: int, payload: bytes, good: bool = True) -> bytes:
        assert self.format is not None
        number = self.data_number
        self.data_number = number + 1 & 0x0F
        return pdu.encode_data(self.format.data_type, number, rfci, payload, good)

    # Our procedures.

    def initialise(self, codec: Codec, table: Table, version: int, now: float) -> None:
        """`version` is the one that the frame is coded in. The peer chooses the one to use."""
        self.events.append(Noted("IuUP", "INIT", sent=True))
        self.accepted = None
        payload = bytes(Initialisation(table, VERSIONS))
        self._start(Procedure.INITIALISATION, version, payload, Format(codec, table), now)

    def bar(self, rfcis: frozenset[int], now: float) -> None:
        """Rate control: tells the peer which RFCIs not to send."""
        if self.format is not None and not self.initialising and rfcis != self.barred:
            self.barred = rfcis
            payload = pdu.encode_barred(rfcis, self.format.table)
            self._start(Procedure.RATE_CONTROL, self.format.version, payload, None, now)

    def _start(
        self, procedure: int, version: int, payload: bytes, proposal: Format | None, now: float
    ) -> None:
        frame = Control(Kind.REQUEST, self.request_number, version, procedure, payload)
        self.request_number = (self.request_number + 1) % 4
        self.request = Request(frame, proposal)
        self._repeat(self.request, "", now)

    def tick(self, now: float) -> None:
        if self.request is not None and now >= self.request.deadline:
            self._repeat(self.request, "was not answered", now)

    def _repeat(self, request: Request, trouble: str, now: float) -> None:
        if request.copies < len(RETRY_WAITS):
            request.deadline = now + RETRY_WAITS[request.copies]
            request.copies += 1
            self.outbox.append(bytes(request.frame))
            return
        self.request = None
        if request.proposal is not None:
            self.events.append(InitialisationFailed(f"IuUP initialisation {trouble}"))

    def _answered(self, answer: Control, now: float) -> None:
        request = self.request
        if request is None:
            return
        if (answer.procedure, answer.number) != (request.frame.procedure, request.frame.number):
            return
        if answer.kind is Kind.NACK:
            self._refused(request, int.from_bytes(answer.payload[:1]) >> 2, now)
        elif request.proposal is None:
            self.request = None
        elif answer.version in VERSIONS:
            self.use(replace(request.proposal, version=answer.version))
            self.events.extend([Noted("IuUP", "INIT ACK", sent=False), Initialised(by_peer=False)])

    def _refused(self, request: Request, cause: int, now: float) -> None:
        if cause == Cause.VERSION_NOT_SUPPORTED:
            other = next(version for version in VERSIONS if version != request.frame.version)
            request.frame = replace(request.frame, version=other)
        # The timer sends the next copy: the peer may only be waiting for its own signalling.
        if request.copies == len(RETRY_WAITS):
            self._repeat(request, f"was refused with cause {cause}", now)

    # The peer's procedures.

    def receive(self, frame: Control, choose: Chooser, now: float) -> None:
        if frame.kind is not Kind.REQUEST:
            self._answered(frame, now)
        elif frame.procedure == Procedure.ERROR_EVENT:
            pass  # It is never acknowledged, and asks for nothing.
        elif (cause := self._serve(frame, choose, now)) is not None:
            version = frame.version if frame.version in VERSIONS else VERSIONS[-1]
            self._answer(frame, Kind.NACK, version, bytes([cause << 2]))

    def _serve(self, frame: Control, choose: Chooser, now: float) -> Cause | None:
        if not frame.intact:
            return Cause.PAYLOAD_CRC
        try:
            match frame.procedure:
                case Procedure.INITIALISATION:
                    return self._initialisation(frame, choose, now)
                case Procedure.RATE_CONTROL:
                    return self._rate_control(frame)
                case Procedure.TIME_ALIGNMENT:
                    return Cause.TIME_ALIGNMENT_NOT_SUPPORTED
        except ProtocolError:
            return Cause.FRAME_TOO_SHORT
        return Cause.UNKNOWN_PROCEDURE

    def _initialisation(self, frame: Control, choose: Chooser, now: float) -> Cause | None:
        offer = Initialisation.parse(frame.payload)
        version = max(set(offer.versions) & set(VERSIONS), default=None)
        if version is None:
            return Cause.VERSION_NOT_SUPPORTED
        if offer.chained:
            self.chain |= offer.table
        elif frame != self.accepted or now > self.accepted_at + REPEAT_WINDOW:
            table, self.chain = self.chain | offer.table, {}
            codec = choose(table)
            if codec is None or offer.data_type not in (pdu.WITH_CRC, pdu.WITHOUT_CRC):
                return Cause.UNEXPECTED_VALUE
            if self._outranks(frame, codec):
                return None
            self.use(Format(codec, table, version, offer.data_type))
            self.accepted, self.accepted_at = frame, now
            self.events.append(Noted("IuUP", "INIT", sent=False))
            self.events.extend([Noted("IuUP", "INIT ACK", sent=True), Initialised(by_peer=True)])
        self._answer(frame, Kind.ACK, version)
        return None

    def _outranks(self, frame: Control, codec: Codec) -> bool:
        """If two ends that initialise at once both gave way, each would take the other's table."""
        request = self.request
        return (
            request is not None
            and request.proposal is not None
            and request.proposal.codec == codec
            and request.copies <= 2  # A peer that insists has its way.
            and request.frame.payload > frame.payload
        )

    def _rate_control(self, frame: Control) -> Cause | None:
        if self.format is None:
            return Cause.UNEXPECTED_PROCEDURE
        barred = pdu.decode_barred(frame.payload)
        if all(self.meaning.rfcis[mode] in barred for mode in self.meaning.modes):
            return Cause.RATE_CONTROL_FAILURE
        self.events.append(RatesBarred(barred))
        if self.format.version > 1:  # Version 1 does not acknowledge rate control.
            ours = pdu.encode_barred(self.barred, self.format.table)
            self._answer(frame, Kind.ACK, self.format.version, ours)
        return None

    def _answer(self, frame: Control, kind: Kind, version: int, payload: bytes = b"") -> None:
        self.outbox.append(bytes(Control(kind, frame.number, version, frame.procedure, payload)))
