"""What RTP, IAX2 and TCP have in common: one direction of something that may be a bearer."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

from scudif_lab.inspect.order import Chunk
from scudif_lab.inspect.report import Carrier
from scudif_media.settings import Address, format_address


class Key(NamedTuple):
    transport: str
    source: Address
    destination: Address
    call_number: int = 0
    """The sender's, in IAX2."""


class Flow(ABC):
    transport: ClassVar[str]

    def __init__(self, key: Key) -> None:
        self.key = key
        self.partner: Key | None = Key(key.transport, key.destination, key.source)
        """The other direction, as far as the transport tells."""
        self.answers = False
        """The transport shows that the sender is the called end."""
        self.counters: Counter[str] = Counter()
        self.last_heard = 0.0

    def faces(self, other: "Flow") -> bool:
        """The other flow runs the opposite way between the same hosts."""
        ours, theirs = self.key, other.key
        hosts = (ours.source[0], ours.destination[0]) == (theirs.destination[0], theirs.source[0])
        return hosts and ours.transport == theirs.transport and ours != theirs

    def describe(self, carriage: str) -> Carrier:
        source, destination = format_address(self.key.source), format_address(self.key.destination)
        return Carrier(self.transport, source, destination, carriage, dict(self.counters))

    @abstractmethod
    def flush(self) -> Iterator[Chunk]:
        """What was waiting for a missing packet."""
