"""A signalling stack: what the legs of one kind share, and how it meets the network.

A stack does no I/O. An edge, real or simulated, binds its `listeners`, hands it whole messages
and the time, and empties its `outbox`.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random
from typing import Literal, Protocol, Self

from pydantic import model_validator

from scudif_gateway.leg import Leg
from scudif_media.errors import ProtocolError
from scudif_media.settings import Address, FilePath, HostPort, Section
from scudif_media.state import Plain

Transport = Literal["udp", "tcp", "tls", "sctp"]

MAX_UNROUTED = 4096


class TlsSettings(Section):
    """What the edge needs for a stack's `tls` listeners and links. Files are PEM."""

    listen: HostPort | None = None
    certificate: FilePath | None = None
    key: FilePath | None = None
    """If it is not in the certificate's file."""
    ca: FilePath | None = None
    """Who vouches for the peers that we connect to, if not the system's authorities."""
    server_name: str | None = None
    """The name that their certificates must have, if not their address."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.listen and not self.certificate:
            raise ValueError("`listen` needs a `certificate`")
        return self


@dataclass(frozen=True)
class SctpUse:
    """What the edge needs for a stack's `sctp` listeners and links."""

    ppid: int
    stream: Callable[[bytes, int], int]
    """The stream for a message, given how many the association has."""
    source: Address | None = None
    """What a link that we open is bound to."""


@dataclass(frozen=True)
class Listener:
    transport: Transport
    address: Address


@dataclass(frozen=True)
class Link:
    """A peer on a transport. `local` is the listener's address, or None if we connect."""

    transport: Transport
    local: Address | None
    remote: Address


@dataclass(slots=True)
class Packet:
    """One whole message."""

    link: Link
    data: bytes
    call: str = field(default="", compare=False)
    """Whose it is. The node writes this on what is in an outbox, for the call's capture."""


@dataclass(frozen=True)
class Connect:
    """Opens a connection. `link_up` or `link_down` follows; packets for it wait until then."""

    link: Link


@dataclass(frozen=True)
class Disconnect:
    """Closes a connection. `link_down` follows."""

    link: Link


class Wire(Protocol):
    """What is spoken on a link. A stack is its own, unless `wire_of` gives another."""

    @property
    def protocol(self) -> str: ...

    def frame(self, buffer: bytes, /) -> int | None: ...

    def without_secrets(self, data: bytes, /) -> bytes: ...


class SharedTable:
    """What a stack keeps in Redis beside its calls. It is filled before the stack starts."""

    def __init__(self) -> None:
        self.items: dict[str, Plain] = {}
        self.changed: set[str] = set()
        self.on_change: Callable[[], None] = lambda: None

    def put(self, key: str, value: Plain) -> None:
        self.items[key] = value
        self.changed.add(key)
        self.on_change()

    def remove(self, key: str) -> None:
        if self.items.pop(key, None) is not None:
            self.changed.add(key)
            self.on_change()


class Stack(ABC):
    """Methods that take input return the legs which it reached, so that their events are read.

    A leg that nobody has seen before is an incoming call. It may give notes for a while, and then
    gives `Setup`, or finishes without one.
    """

    leg_type: type[Leg]
    protocol: Literal["sip", "m3ua"]
    """What its messages are, for traces."""
    tls: TlsSettings | None = None
    sctp: SctpUse | None = None

    def __init__(self, rng: Random) -> None:
        self.rng = rng
        self.outbox: list[Packet | Connect | Disconnect] = []
        self.shared = SharedTable()
        self.counters: Counter[str] = Counter()
        """Totals for the operator. `dropped` counts messages too broken to answer."""
        self.unrouted: set[str] = set()
        """The calls that came in here and go nowhere: they await their number, or were refused."""
        self.draining = False
        """The node takes no new calls, which the stack may tell peers that ask."""
        self.source_for: Callable[[str], str] = lambda peer: "::1" if ":" in peer else "127.0.0.1"
        """Our address on the route to a peer, where we listen on all. An edge supplies it."""

    @property
    @abstractmethod
    def listeners(self) -> list[Listener]: ...

    @property
    def crowded(self) -> bool:
        """Whether one more call is to be refused with no state kept for it."""
        return len(self.unrouted) >= MAX_UNROUTED

    @property
    def ready(self) -> bool:
        """Whether a call could be placed now."""
        return True

    def peer_states(self) -> dict[str, bool | None]:
        """For the operator: whether each peer is up, or None where nothing tells."""
        return {}

    def start(self, now: float) -> None:  # noqa: B027
        """The listeners are bound."""

    def frame(self, buffer: bytes) -> int | None:
        """The length of the first message of a byte stream, or None until that can be told.

        Raises ProtocolError where the stream cannot be read on, which closes the connection.
        """
        raise ProtocolError("this stack takes no connections")

    def without_secrets(self, data: bytes) -> bytes:
        """A message as traces and captures may keep it."""
        return data

    def wire_of(self, link: Link) -> Wire:
        return self

    def has_subscriber(self, number: str) -> bool:
        """Whether the number is that of somebody whom this stack itself serves."""
        return False

    @abstractmethod
    def receive(self, packet: Packet, now: float) -> list[Leg]: ...

    def link_up(self, link: Link, now: float) -> list[Leg]:
        return []

    def link_down(self, link: Link, now: float) -> list[Leg]:
        return []

    @property
    def deadline(self) -> float | None:
        """When `tick` is next due, for timers that belong to no leg. Cheap to ask."""
        return None

    def tick(self, now: float) -> list[Leg]:
        return []

    @abstractmethod
    def create_leg(self, peer: Address | None) -> Leg:
        """A leg for an outgoing call, to the route's `peer` or else the stack's own."""

    @abstractmethod
    def adopt(self, leg: Leg) -> None:
        """Takes on a leg that was restored from saved state."""

    def adopt_late(self, leg: Leg) -> None:
        """The same, when the stack has started without it. Only a `movable` leg can go on."""
        self.adopt(leg)

    @abstractmethod
    def forget(self, leg: Leg) -> None:
        """Drops every trace of a leg, finished or not."""
