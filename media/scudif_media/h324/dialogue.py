"""What H.245's procedures share: a way to send, what the peer has said, and the events."""

from dataclasses import dataclass, field
from functools import cached_property

from scudif_media.control import Noted
from scudif_media.h324 import h245
from scudif_media.h324.events import Event
from scudif_media.h324.link import Link
from scudif_media.h324.options import Options
from scudif_media.h324.receiver import Receiver


@dataclass
class Dialogue:
    options: Options = field(default_factory=Options)
    peer: Receiver = field(default_factory=Receiver)
    link: Link = field(default_factory=Link)
    master: bool | None = None
    """Our role, once it is determined."""

    @cached_property
    def events(self) -> list[Event]:
        return []

    def send(self, name: str, value: h245.Value) -> None:
        self.post(h245.encode(name, value))

    def post(self, message: h245.Message) -> None:
        if self.link.send(message.octets):
            self.peer.overhear(message)
            self.events.append(Noted("H.245", str(message), sent=True))
        else:
            self.peer.counters["unsent_messages"] += 1
