"""What a call remembers of its modes, for its record and the console."""

from dataclasses import dataclass, field

from scudif_gateway.events import Mode
from scudif_media.state import Plain

MAX_EVENTS = 101


@dataclass
class Timeline:
    events: list[Plain] = field(default_factory=list)
    """The `answered` event and the latest `change` events."""
    left_out: int = 0
    """How many changes have fallen out."""
    mode: Mode | None = None
    """None before the answer and after the end."""
    since: float = 0.0
    seconds: dict[Mode, float] = field(default_factory=dict)
    """The time spent in each mode, up to `since`."""

    def add(self, event: Plain) -> None:
        self.events.append(event)
        if len(self.events) > MAX_EVENTS:
            del self.events[1]
            self.left_out += 1

    def enter(self, mode: Mode | None, now: float) -> None:
        if self.mode:
            self.seconds[self.mode] = self.seconds.get(self.mode, 0.0) + now - self.since
        self.mode, self.since = mode, now

    def summary(self) -> Plain:
        seconds = {str(mode): round(self.seconds.get(mode, 0.0), 3) for mode in Mode}
        return {"seconds": seconds, "timeline": self.events, "left_out": self.left_out}
