"""A scripted person, as a kind of leg.

A simulated phone, MSC or handset is a `Station`: a node that joins one wire stack to a `User`.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from random import Random
from typing import ClassVar

from scudif_gateway.causes import Cause
from scudif_gateway.events import (
    Answered,
    Change,
    ChangeDone,
    ChangeFailed,
    ChangeRequested,
    Connected,
    Digit,
    Event,
    Held,
    Mode,
    Progress,
    Released,
    Service,
    Setup,
)
from scudif_gateway.leg import Leg, OnStack
from scudif_gateway.node import Node
from scudif_gateway.routing import Route
from scudif_gateway.stack import Listener, Packet, Stack
from scudif_media.bearers import LocalBearer, SpeechCodec
from scudif_media.control import Modify, Notice, PortNeed
from scudif_media.settings import Address

SPEECH_FIRST = (Mode.SPEECH, Mode.MULTIMEDIA)
MULTIMEDIA_FIRST = (Mode.MULTIMEDIA, Mode.SPEECH)
REMEMBERED = 256
"""How many calls a user remembers, and how many digits and refusals of each."""


@dataclass(kw_only=True)
class Habits:
    """How the person behaves. They may be altered in mid-call."""

    modes: tuple[Mode, ...] = SPEECH_FIRST
    """The modes that a call is answered with, of those offered and in the offer's order."""
    codecs: tuple[SpeechCodec, ...] = ()
    """The speech codecs to answer with, if not the offer's."""
    rejects: int | None = None
    """The cause with which every call is turned down."""
    answers_after: float | None = 0.1
    """None rings for ever."""
    early_media: bool = False
    refuses: tuple[Mode, ...] = ()
    """The modes that a change to is refused."""
    decides_after: float = 0.0
    """How long a request for a change is thought over."""


@dataclass(kw_only=True)
class UserLeg(Leg, OnStack["User"]):
    """One call, as the person sees it."""

    port_need: ClassVar[PortNeed] = "none"
    elastic: ClassVar[bool] = True

    habits: Habits = field(default_factory=Habits)
    offer: Setup | None = None
    ringing: bool = False
    early_media: bool = False
    active: bool = False
    asking: bool = False
    """Our own request for a change has not been answered yet."""
    held: bool = False
    """By the other party."""
    digits: str = ""
    refusals: list[int] = field(default_factory=list)
    """The cause of each change that we asked for in vain."""
    cause: int | None = None
    """Why the call ended."""
    asked: Change | None = None
    due: float | None = None

    # What the person does.

    def switch(self, change: Mode | Change) -> bool:
        """Asks for a change. False if this is no moment for one."""
        if not self.active or self.asking or self.asked:
            return False
        self.asking = True
        self.act(ChangeRequested(change if isinstance(change, Change) else Change(mode=change)))
        return True

    def press(self, key: str, ms: int = 100) -> None:
        self.act(Digit(key, ms))

    def put_on_hold(self, held: bool = True) -> None:
        self.act(Held(held))

    def hang_up(self, cause: int = Cause.NORMAL_CLEARING) -> None:
        if not self.finished:
            self._end(cause)
            self.act(Released(cause))

    # What the call does.

    def setup(self, setup: Setup, now: float) -> None:
        self.offer, self.habits = setup, self.stack.habits_for(setup)
        self.modes = tuple(mode for mode in setup.service.modes if mode in self.habits.modes)
        if self.habits.rejects or not self.modes:
            self.hang_up(self.habits.rejects or Cause.INCOMPATIBLE_DESTINATION)
            return
        self.mode, self.ringing = self.modes[0], True
        if self.habits.early_media:
            self._attach_media()
        self.emit(Progress(alerting=True, early_media=self.habits.early_media))
        if self.habits.answers_after is not None:
            self.due = now + self.habits.answers_after

    def proceed(self, now: float) -> None:
        self._attach_media()

    def progress(self, progress: Progress, now: float) -> None:
        self.ringing |= progress.alerting
        self.early_media |= progress.early_media

    def answer(self, service: Service, now: float) -> None:
        self.mode, self.modes = service.modes[0], service.modes
        self.codec = next(iter(service.codecs), None)
        self.active, self.ringing = True, False
        self.emit(Connected())

    def needs(self, change: Change) -> bool:
        return change.mode is not self.mode or change.codec not in (None, self.codec)

    def request_change(self, change: Change, now: float) -> None:
        self.asked, self.due = change, now + self.habits.decides_after

    def accept_change(self, outcome: Change, now: float) -> None:
        self.asking = False
        self._adopt(outcome)

    def refuse_change(self, cause: int, now: float) -> None:
        self.asking = False
        self.refusals = [*self.refusals[1 - REMEMBERED :], cause]

    def hold(self, held: bool, now: float) -> None:
        self.held = held

    def send_digit(self, key: str, ms: int, now: float) -> None:
        self.digits = (self.digits + key)[-REMEMBERED:]

    def release(self, cause: int, now: float) -> None:
        if not self.finished:
            self._end(cause)

    def on_media(self, notice: Notice, now: float) -> None:
        """A local bearer is always up."""

    @property
    def deadline(self) -> float | None:
        return self.due

    def tick(self, now: float) -> None:
        self.due = None
        change, self.asked = self.asked, None
        if change is None:
            self._pick_up()
        elif change.mode in self.habits.refuses:
            self.emit(ChangeFailed(Cause.BEARER_NOT_AVAILABLE))
        else:
            self._adopt(change)

    @property
    def finished(self) -> bool:
        return self.cause is not None

    def _pick_up(self) -> None:
        assert self.offer
        codecs = self.habits.codecs or self.offer.service.codecs
        self.codec = next(iter(codecs), None)
        self.active, self.ringing = True, False
        self._attach_media()
        self.emit(Answered(replace(self.offer.service, modes=self.modes, codecs=codecs)))

    def _adopt(self, change: Change) -> None:
        self.mode, self.codec = change.mode, change.codec or self.codec
        self.emit(ChangeDone(change))

    def _attach_media(self) -> None:
        self.emit(Modify(LocalBearer(name=self.stack.name)))

    def _end(self, cause: int) -> None:
        self.cause, self.due = cause, None
        self.active = self.ringing = self.asking = False

    def act(self, event: Event) -> None:
        self.emit(event)
        self.stack.acted.append(self)
        self.stack.on_act()


class User(Stack):
    """The person, who may hold any number of calls."""

    leg_type = UserLeg

    def __init__(self, name: str, rng: Random, habits_for: Callable[[Setup], Habits]) -> None:
        super().__init__(rng)
        self.name = name
        self.habits_for = habits_for
        self.calls: deque[UserLeg] = deque(maxlen=REMEMBERED)
        self.acted: list[Leg] = []
        self.on_act: Callable[[], None] = lambda: None
        """Tells a real edge that the deadline has moved."""

    @property
    def listeners(self) -> list[Listener]:
        return []

    def receive(self, packet: Packet, now: float) -> list[Leg]:
        return []

    @property
    def deadline(self) -> float | None:
        return 0.0 if self.acted else None

    def tick(self, now: float) -> list[Leg]:
        acted, self.acted = self.acted, []
        return acted

    def create_leg(self, peer: Address | None) -> UserLeg:
        leg = UserLeg()
        self.adopt(leg)
        return leg

    def adopt(self, leg: Leg) -> None:
        assert isinstance(leg, UserLeg)
        leg.stack = self
        self.calls.append(leg)

    def forget(self, leg: Leg) -> None:
        """An ended call is remembered, so that it can be asked how it ended."""


class Station(Node):
    """A simulated party. Its calls' sound and picture are those of the `LocalParty` so named."""

    def __init__(self, name: str, stack: Stack, rng: Random, habits: Habits | None = None) -> None:
        self.habits = habits or Habits()
        self.stack = stack
        self.user = User(name, rng, self.habits_for)
        routes = [Route(to="wire"), Route(to="user")]
        super().__init__({"wire": stack, "user": self.user}, routes, rng)

    def habits_for(self, setup: Setup) -> Habits:
        return self.habits

    def dial(
        self,
        number: str,
        service: Service | tuple[Mode, ...] = SPEECH_FIRST,
        calling: str = "",
    ) -> UserLeg:
        if isinstance(service, tuple):
            service = Service(modes=service, codecs=self.habits.codecs)
        leg = self.user.create_leg(None)
        leg.habits, leg.mode, leg.modes = self.habits, service.modes[0], service.modes
        leg.act(Setup(called=number, calling=calling, service=service))
        return leg

    @property
    def last_call(self) -> UserLeg | None:
        """The newest call, made or received."""
        return self.user.calls[-1] if self.user.calls else None

    def wire_leg(self, leg: UserLeg) -> Leg:
        """The other half of a running call: the one that speaks the protocol."""
        call = self.call_of(leg)
        assert call, "the call is not running"
        return call.legs[call.stacks.index("wire")]
