"""An SCCP connection of protocol class 2 (Q.714 clause 3)."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any

from scudif_gateway.leg import OnStack
from scudif_gateway.ss7 import sccp
from scudif_gateway.ss7.m3ua import Relation
from scudif_gateway.ss7.sccp import Kind, Message, SccpAddress
from scudif_media.clock import earliest

if TYPE_CHECKING:
    from scudif_gateway.ss7.sccp_stack import SccpStack  # noqa: F401

T_CONNECT = 60.0
T_INACTIVITY_SEND = 300.0
T_INACTIVITY_RECEIVE = 900.0
T_RELEASE = 10.0
RELEASE_ATTEMPTS = 3

CLASS_2 = 2
MAX_CR_DATA = 128
MAX_DT1_DATA = 255
MAX_MESSAGE = 8192
MAX_QUEUED = 16

END_USER_ORIGINATED = 0x00
REMOTE_PROCEDURE_ERROR = 0x04
INCONSISTENT_CONNECTION_DATA = 0x05
INACTIVITY_TIMER_EXPIRED = 0x0D


@dataclass(frozen=True)
class Peer:
    """An SCCP user at another node, and the address by which it knows us."""

    relation: Relation
    local: SccpAddress
    remote: SccpAddress

    @property
    def point_code(self) -> int:
        return self.relation.remote


class Phase(StrEnum):
    OFFERED = "offered"
    CONNECTING = "connecting"
    ABANDONED = "abandoned"  # released while connecting: RLSD must wait for the peer's reference
    OPEN = "open"
    RELEASING = "releasing"
    CLOSED = "closed"


@dataclass(kw_only=True)
class Connection(OnStack["SccpStack"]):
    """Whoever holds it saves it, calls `tick` by its `deadline`, and may drop it once `closed`."""

    peer: Peer
    reference: int
    peer_reference: int = 0
    phase: Phase
    queued: list[bytes] = field(default_factory=list)
    """Messages that wait for CC."""
    segments: bytes = b""
    test_at: float | None = None
    """When IT is due."""
    expires: float | None = None
    """T(conn est), T(iar) or T(rel), by the phase."""
    releases_sent: int = 0
    cause: int = END_USER_ORIGINATED

    @property
    def closed(self) -> bool:
        return self.phase is Phase.CLOSED

    @property
    def usable(self) -> bool:
        """Neither end has begun to release it."""
        return self.phase in (Phase.OFFERED, Phase.CONNECTING, Phase.OPEN)

    def accept(self, now: float) -> None:
        """Confirms a peer's request. The first `send` does so too."""
        if self.phase is Phase.OFFERED:
            self._open(now)
            self._send(Kind.CC, now, protocol_class=CLASS_2)

    def send(self, data: bytes, now: float) -> None:
        """Does nothing once the connection is being released."""
        self.accept(now)
        if self.phase is Phase.CONNECTING and len(self.queued) < MAX_QUEUED:
            self.queued.append(data)
        elif self.phase is Phase.OPEN:
            for at in range(0, len(data), MAX_DT1_DATA):
                end = at + MAX_DT1_DATA
                self._send(Kind.DT1, now, more=int(end < len(data)), data=data[at:end])

    def release(self, now: float, cause: int = END_USER_ORIGINATED) -> None:
        """Refuses or releases the connection, in any phase. May be repeated."""
        if self.phase is Phase.OFFERED:
            self._send(Kind.CREF, now, cause=cause)
            self.close()
        elif self.phase is Phase.CONNECTING:
            self.phase = Phase.ABANDONED
        elif self.phase is Phase.OPEN:
            self.phase, self.cause, self.test_at = Phase.RELEASING, cause, None
            self._send_release(now)

    def close(self) -> None:
        """Forgets the connection without a word to the peer, as after a RANAP reset."""
        self.phase, self.test_at, self.expires = Phase.CLOSED, None, None
        self.stack.detach(self)

    @property
    def deadline(self) -> float | None:
        return earliest(self.test_at, self.expires)

    def tick(self, now: float) -> None:
        """The connection may be `closed` afterwards."""
        if self.expires is not None and now >= self.expires:
            if self.phase is Phase.OPEN:
                self._abort(INACTIVITY_TIMER_EXPIRED, now)
            elif self.phase is Phase.RELEASING and self.releases_sent < RELEASE_ATTEMPTS:
                self._send_release(now)
            else:
                self.close()
        elif self.test_at is not None and now >= self.test_at:
            self.test(now)

    # For the stack.

    def request(self, data: bytes, now: float) -> None:
        """A first message that is too long for CR follows in DT1 (25.410 4.5.1.1)."""
        if len(data) > MAX_CR_DATA:
            self.queued.append(data)
            data = b""
        self.expires = now + T_CONNECT
        called, calling = self.peer.remote.encode(), self.peer.local.encode()
        self._send(Kind.CR, now, protocol_class=CLASS_2, called=called, calling=calling, data=data)

    def test(self, now: float) -> None:
        if self.phase is Phase.OPEN:
            self._send(Kind.IT, now, protocol_class=CLASS_2)

    def receive(self, message: Message, now: float) -> bytes:
        """Gives the user's message, if this completes one. Follows Q.714 annex B."""
        if self.phase in (Phase.CONNECTING, Phase.ABANDONED):
            return self._receive_answer(message, now)
        if message.kind in (Kind.RLSD, Kind.RLC) and message.source != self.peer_reference:
            self.stack.counters["dropped"] += 1
        elif message.kind is Kind.RLSD:
            self._send(Kind.RLC, now)
            self.close()
            return message.data
        elif message.kind is Kind.ERR or (message.kind is Kind.RLC and not self.usable):
            self.close()
        elif self.phase is Phase.OPEN:
            self.expires = now + T_INACTIVITY_RECEIVE
            if message.kind is Kind.DT1:
                return self._reassemble(message, now)
            if message.kind is Kind.IT and message.source != self.peer_reference:
                self._abort(INCONSISTENT_CONNECTION_DATA, now)
        return b""

    def _receive_answer(self, message: Message, now: float) -> bytes:
        if message.kind is Kind.CC:
            abandoned = self.phase is Phase.ABANDONED
            self.peer_reference = message.source
            self._open(now)
            queued, self.queued = self.queued, []
            for data in queued:
                self.send(data, now)
            if abandoned:
                self.release(now)
                return b""
            return message.data
        if message.kind is Kind.RLSD:
            self.peer_reference = message.source
            self._send(Kind.RLC, now)
        if message.kind in (Kind.CREF, Kind.RLSD, Kind.ERR):
            self.close()
        return b""

    def _reassemble(self, message: Message, now: float) -> bytes:
        data, self.segments = self.segments + message.data, b""
        if len(data) > MAX_MESSAGE:
            self._abort(REMOTE_PROCEDURE_ERROR, now)
        elif message.more & 1:
            self.segments = data
        else:
            return data
        return b""

    def _abort(self, cause: int, now: float) -> None:
        """The peer is not in step with us, so we do not wait for its RLC."""
        self.release(now, cause)
        self.close()

    def _open(self, now: float) -> None:
        self.phase = Phase.OPEN
        self.test_at, self.expires = now + T_INACTIVITY_SEND, now + T_INACTIVITY_RECEIVE

    def _send_release(self, now: float) -> None:
        self.releases_sent += 1
        self.expires = now + T_RELEASE
        self._send(Kind.RLSD, now, cause=self.cause)

    def _send(self, kind: Kind, now: float, **fields: Any) -> None:
        if self.phase is Phase.OPEN:
            self.test_at = now + T_INACTIVITY_SEND
        message = Message(
            kind=kind, destination=self.peer_reference, source=self.reference, **fields
        )
        self.stack.transfer(self.peer.relation, self.reference, sccp.encode(message), now)
