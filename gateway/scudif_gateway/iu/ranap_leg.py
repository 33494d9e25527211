"""What the MSC's leg and a simulated handset's have in common: call control on an Iu connection."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from scudif_gateway.causes import Cause
from scudif_gateway.cc import capability, elements, messages
from scudif_gateway.cc.entity import CallControl, Timers
from scudif_gateway.cc.messages import Ie, Message, Type
from scudif_gateway.cc.states import Side
from scudif_gateway.events import Event, Mode, Released, Service
from scudif_gateway.iu import ranap
from scudif_gateway.leg import Leg
from scudif_gateway.mm import messages as mm
from scudif_gateway.ss7.connection import Connection
from scudif_media.bearers import Amr, Multimedia
from scudif_media.clock import earliest
from scudif_media.errors import ProtocolError

if TYPE_CHECKING:
    from scudif_gateway.iu.ranap_stack import RanapStack


@dataclass(kw_only=True)
class RanapLeg(Leg):
    """Every input ends in `settle`, which takes whatever steps have become possible."""

    cc: CallControl
    imsi: str = ""
    connection: Connection | None = None
    connection_id: int | None = None
    """The Iu signalling connection identifier, by which RESET RESOURCE names it."""
    waits: dict[str, float] = field(default_factory=dict)
    """The deadline of each wait that is not call control's."""
    released: bool = False
    """The call knows that the leg is clearing."""
    sequence: int = 0
    """A handset's next send sequence number (24.007 11.2.3.2.3)."""

    # For each side to supply.

    @property
    @abstractmethod
    def ranap_stack(self) -> "RanapStack": ...

    @property
    @abstractmethod
    def timers(self) -> Timers: ...

    @abstractmethod
    def on_ranap(self, message: ranap.Message, now: float) -> None: ...

    @abstractmethod
    def on_mm(self, data: bytes, now: float) -> None: ...

    @abstractmethod
    def on_cc(self, message: Message, now: float) -> None:
        """Takes a message that call control has accepted."""

    @abstractmethod
    def on_timeout(self, wait: str) -> Callable[[float], None]:
        """What to do when a wait runs out."""

    @abstractmethod
    def advance(self, now: float) -> None:
        """Takes the next steps of a call that is not being cleared."""

    @abstractmethod
    def wind_up(self, now: float) -> None:
        """Takes the next steps of a call that is."""

    # What was agreed.

    @property
    def multimedia(self) -> Multimedia | None:
        agreed = self.cc.capability_for(Mode.MULTIMEDIA)
        if agreed is None or agreed.rate is None:
            return None
        return capability.on_channel(self.cc.actual.rate or agreed.rate, agreed.rate)

    @property
    def speech(self) -> Amr:
        return self.codec if isinstance(self.codec, Amr) else Amr()

    def agree(self, capabilities: list[capability.Capability]) -> None:
        self.cc.agree(capabilities)
        self.modes = capability.modes_of(capabilities)
        self.mode = self.modes[0]

    def service(self, *, network_upgrade: bool) -> Service:
        return Service(
            modes=self.modes,
            codecs=(self.speech,),
            multimedia=self.multimedia,
            analogue=self.cc.analogue,
            network_upgrade=network_upgrade,
        )

    # Input.

    def receive(self, message: ranap.Message, now: float) -> None:
        if isinstance(message, ranap.DirectTransfer | ranap.InitialUe):
            try:
                self._receive_nas(message.nas, now)
            except ProtocolError:
                self.ranap_stack.counters["dropped"] += 1  # 24.008 8.2
        else:
            self.note("RANAP", str(message), sent=False)
            if isinstance(message, ranap.ErrorIndication):
                self.cc.enquire(now)  # a message of ours may not have reached the peer
            self.on_ranap(message, now)
        self.settle(now)

    def _receive_nas(self, data: bytes, now: float) -> None:
        if data and data[0] & 0x0F == messages.PROTOCOL:
            message = messages.decode(data)
            self.note("24.008", _describe(message), sent=False)
            if self.cc.receive(message, now):
                self.on_cc(message, now)
        else:
            self.note("24.008", mm.name_of(data), sent=False)
            self.on_mm(data, now)

    def connection_lost(self, now: float) -> None:
        self.cc.abort(Cause.TEMPORARY_FAILURE, now)
        self.settle(now)

    def release(self, cause: int, now: float) -> None:
        self.released = True
        self.cc.clear(cause, now)
        self.settle(now)

    @property
    def deadline(self) -> float | None:
        connection = self.connection.deadline if self.connection else None
        return earliest(self.cc.deadline(self.timers), connection, *self.waits.values())

    def tick(self, now: float) -> None:
        if self.connection:
            self.connection.tick(now)
            if self.connection.closed:
                self.cc.abort(Cause.TEMPORARY_FAILURE, now)
        self.cc.tick(now, self.timers)
        self.settle(now)
        while due := [wait for wait, deadline in self.waits.items() if deadline <= now]:
            del self.waits[due[0]]
            self.on_timeout(due[0])(now)
            self.settle(now)

    def stop_waiting(self, wait: str) -> bool:
        """False if we were not waiting for that."""
        return self.waits.pop(wait, None) is not None

    @property
    def finished(self) -> bool:
        return self.cc.cause is not None and (self.connection is None or self.connection.closed)

    # Output.

    def settle(self, now: float) -> None:
        if self.cc.cause is None:
            self.advance(now)
        self.flush(now)
        if self.cc.cause is not None:
            self.emit(Released(self.cc.cause))
            self.released = True
            self.wind_up(now)

    def emit(self, event: Event) -> None:
        if not self.released:
            super().emit(event)

    def flush(self, now: float) -> None:
        """Sends what call control has to say."""
        while self.cc.outbox:
            message = self.cc.outbox.pop(0)
            self.note("24.008", _describe(message), sent=True)
            self._send_nas(messages.encode(message), now, type_at=1 + len(message.extension))

    def send_mm(self, data: bytes, now: float) -> None:
        self.note("24.008", mm.name_of(data), sent=True)
        self._send_nas(data, now, type_at=1)

    def send_ranap(self, message: ranap.Message, now: float) -> None:
        self.flush(now)
        self.note("RANAP", str(message), sent=True)
        self._send(message, now)

    def _send_nas(self, data: bytes, now: float, *, type_at: int) -> None:
        octets = bytearray(data)
        if self.cc.side is Side.HANDSET:
            octets[type_at] |= self.sequence << 6
            self.sequence = (self.sequence + 1) % 4
        self._send(ranap.DirectTransfer(bytes(octets), self.cc.side is Side.NETWORK), now)

    def _send(self, message: ranap.Message, now: float) -> None:
        if self.connection:
            self.connection.send(ranap.encode(message), now)


def _describe(message: Message) -> str:
    """As in `SETUP (speech, multimedia)` or `MODIFY REJECT (speech, #58)`."""
    details = [str(each) for each in capability.read_capabilities(message)]
    if Ie.NETWORK_UPGRADE in message and message.type == Type.MODIFY:
        details.append("network upgrade")
    if Ie.CAUSE in message:
        details.append(f"#{elements.read_cause(message)}")
    return f"{message.name} ({', '.join(details)})" if details else message.name
