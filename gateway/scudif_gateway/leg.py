"""One side of a call. Iu, BICC, CLEARMODE and SIP are kinds of leg, and any two can be joined."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Generic, TypeVar

from scudif_gateway.events import Change, Event, Mode, Progress, Service, Setup
from scudif_media.bearers import SpeechCodec
from scudif_media.control import Noted, Notice, PortNeed, Ports

S = TypeVar("S")


class OnStack(Generic[S]):
    """Gives a leg its stack, which is no part of the leg's saved state."""

    stack: S


@dataclass(kw_only=True)
class Leg(ABC):
    """A leg holds all the protocol state of its side, so that it can be saved (see `state`).

    It answers through `emit`, both to its call and, with an `Order`, to its media termination.
    Every wait on the peer has a deadline of the leg's own.

    One change runs at a time. There are only two modes, so a peer's request that crosses our
    `request_change` wants the same thing: the leg settles that by itself, and ends with one
    `ChangeDone` or `ChangeFailed`. A `ChangeRequested` that the call cannot serve yet waits, and
    no `request_change` comes in the meantime. If the peer withdraws it, the leg still awaits the
    call's reply, and then fails an `accept_change`.
    """

    port_need: ClassVar[PortNeed] = "audio"
    elastic: ClassVar[bool] = False
    """The leg may be in speech while the other is in multimedia, and always gets to speech: SIP."""
    movable: ClassVar[bool] = False
    """A node with other addresses can take the leg over."""

    mode: Mode = Mode.SPEECH
    """The mode in force on this leg. It changes as `ChangeDone` is emitted."""
    modes: tuple[Mode, ...] = ()
    """The modes agreed with the peer at set-up."""
    codec: SpeechCodec | None = None
    """The speech codec in force, or last in force."""
    ports: Ports = field(default_factory=Ports)
    """Set by the call, before `setup` or `proceed`. No order is emitted until then."""
    rate_limit: int | None = None
    """The route's highest user rate for multimedia over 3.1 kHz audio. Set with `ports`."""

    @cached_property
    def events(self) -> list[Event]:
        return []

    @property
    def reference(self) -> str | None:
        """What equipment outside knows this leg by: SIP's Call-ID."""
        return None

    @property
    def return_address(self) -> tuple[str, str] | None:
        """For a proxy: our tag in the dialog, and the URI at which this node takes its requests."""
        return None

    def emit(self, event: Event) -> None:
        self.events.append(event)

    def note(self, protocol: str, text: str, *, sent: bool) -> None:
        """Adds a message to the call's ladder, as in `note("SIP", "INVITE (audio)", sent=True)`."""
        self.events.append(Noted(protocol, text, sent))

    # Towards the called party.

    @abstractmethod
    def setup(self, setup: Setup, now: float) -> None:
        """Calls the peer. `Progress` may follow, then `Answered` or `Released`."""

    # Towards the calling party, after `Setup`.

    @abstractmethod
    def proceed(self, now: float) -> None:
        """The call has a route and ports."""

    @abstractmethod
    def progress(self, progress: Progress, now: float) -> None: ...

    @abstractmethod
    def answer(self, service: Service, now: float) -> None:
        """The other leg was answered with `service`. `Connected` follows.

        A leg that can still choose its mode and codec follows `service`. One that cannot stays as
        it is, and the call then asks it to change (23.172 4.2.3).
        """

    # In an active call.

    def needs(self, change: Change) -> bool:
        """Whether the other leg's change is one to put to this peer."""
        return change.mode is not self.mode

    @abstractmethod
    def request_change(self, change: Change, now: float) -> None:
        """Asks the peer. `ChangeDone` or `ChangeFailed` follows."""

    @abstractmethod
    def accept_change(self, outcome: Change, now: float) -> None:
        """Grants the peer's request. `ChangeDone` or `ChangeFailed` follows.

        `outcome` is what the other leg's `ChangeDone` gave, or else the request itself.
        """

    @abstractmethod
    def refuse_change(self, cause: int, now: float) -> None:
        """Refuses the peer's request. No event follows; an elastic leg may be in speech after."""

    @abstractmethod
    def hold(self, held: bool, now: float) -> None:
        """The other party holds the call, or retrieves it."""

    @abstractmethod
    def send_digit(self, key: str, ms: int, now: float) -> None: ...

    # After a take-over.

    def resume(self, now: float) -> None:  # noqa: B027
        """The leg was restored in another process, which may have other addresses."""

    def move(self, now: float) -> None:  # noqa: B027
        """A `movable` leg has been given other `ports`, and the peer must be told."""

    # At any time.

    @abstractmethod
    def release(self, cause: int, now: float) -> None:
        """Clears the leg from whatever state it is in, even before `setup`. May be repeated."""

    @abstractmethod
    def on_media(self, notice: Notice, now: float) -> None:
        """Takes `Reserved`, `BearerUp`, `BearerFailed` and `IntraWanted`."""

    @property
    @abstractmethod
    def deadline(self) -> float | None:
        """When `tick` is next due."""

    @abstractmethod
    def tick(self, now: float) -> None: ...

    @property
    @abstractmethod
    def finished(self) -> bool:
        """Clearing is complete, and the leg can be forgotten."""
