"""What a call has asked of its media gateway, and would have to ask again of a new one."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from scudif_gateway.leg import Leg
from scudif_media import control
from scudif_media.state import Plain

TIMEOUT = 10.0
"""How long the media gateway may take to give a call its ports."""

_ANSWERS: dict[type, type] = {
    control.Reserved: control.Reserve,
    control.BearerUp: control.Modify,
    control.BearerFailed: control.Modify,
}


@dataclass
class CallMedia:
    context: str
    tap: bool = False
    deadline: float | None = None
    unanswered: list[control.ToSide] = field(default_factory=list)
    """Orders for a bearer that may not have been carried out yet."""
    moved: bool = False
    """The peers have yet to learn that the call is on another node."""

    def add(self, legs: Sequence[Leg], now: float) -> control.Add:
        self.deadline = now + TIMEOUT
        return control.Add(self.context, (legs[0].port_need, legs[1].port_need), self.tap)

    def restore(
        self, snapshot: Plain, legs: Sequence[Leg], now: float, *, moved: bool
    ) -> list[control.Command]:
        self.deadline = now + TIMEOUT
        self.moved |= moved
        port = 0 if self.moved else max(leg.ports.audio for leg in legs)
        return [control.Restore(self.context, snapshot, port, self.moved), *self.unanswered]

    def on_added(self, added: control.Added, legs: Sequence[Leg], now: float) -> None:
        for leg, ports in zip(legs, added.ports, strict=True):
            leg.ports = ports
            if self.moved:
                leg.move(now)
        self.deadline, self.moved = None, False

    def order(self, side: int, order: control.Order) -> control.ToSide:
        command = control.ToSide(self.context, side, order)
        if isinstance(order, control.Reserve | control.Modify):
            self._strike_off(side, type(order))
            self.unanswered.append(command)
        return command

    def on_notice(self, side: int, notice: control.Notice) -> None:
        self._strike_off(side, _ANSWERS.get(type(notice)))

    def _strike_off(self, side: int, order: type | None) -> None:
        self.unanswered = [c for c in self.unanswered if (c.side, type(c.order)) != (side, order)]
