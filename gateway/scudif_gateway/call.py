"""A call: two legs, the media context between them, and the machine that changes their mode."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Protocol

from scudif_gateway import modem
from scudif_gateway.call_media import CallMedia
from scudif_gateway.causes import Cause, describe
from scudif_gateway.events import (
    Answered,
    ChangeDone,
    ChangeFailed,
    ChangeRequested,
    Connected,
    Digit,
    Event,
    Held,
    Mode,
    Origin,
    Progress,
    Ready,
    Released,
    Setup,
)
from scudif_gateway.leg import Leg
from scudif_gateway.modem import ModemCheck
from scudif_gateway.routing import Route
from scudif_gateway.service_change import Attempt, ServiceChange, State, modes_can_meet
from scudif_gateway.timeline import Timeline
from scudif_media import control
from scudif_media.clock import earliest
from scudif_media.state import Plain

CALLER, CALLEE = 0, 1


class Phase(StrEnum):
    ARRIVING = "arriving"
    RESERVING = "reserving"
    PROCEEDING = "proceeding"
    CALLING = "calling"
    CONNECTING = "connecting"
    ACTIVE = "active"
    CLEARING = "clearing"


class Refused(Exception):
    """A call or an operator's command cannot be served. The text says why."""

    def __init__(self, reason: str, cause: int = Cause.CALL_REJECTED) -> None:
        super().__init__(reason)
        self.cause = cause


class Exchange(Protocol):
    """What a call needs from the node that it runs on."""

    def extend(self, call: "Call", setup: Setup, now: float) -> Route:
        """Routes the call and gives it its second leg, or raises Refused."""

    def command(self, command: control.Command) -> None: ...

    def announce(self, event: Plain) -> None: ...


class OnExchange:
    exchange: Exchange


@dataclass(kw_only=True)
class Call(OnExchange):
    id: str
    started: float
    stacks: list[str] = field(default_factory=list)
    """The name of each leg's stack."""
    phase: Phase = Phase.ARRIVING
    setup: Setup | None = None
    """As it goes to the called party."""
    media: CallMedia
    answered: float | None = None
    fallback_due: bool = False
    modem_check: ModemCheck | None = None
    machine: ServiceChange = field(default_factory=ServiceChange)
    timeline: Timeline = field(default_factory=Timeline)

    @cached_property
    def legs(self) -> list[Leg]:
        """The caller's, then the callee's. Each is saved by itself, as its stack's own type."""
        return []

    @property
    def mode(self) -> Mode:
        """The CS side's."""
        return min(self.legs, key=lambda leg: leg.elastic).mode

    @property
    def deadline(self) -> float | None:
        v8 = self.modem_check.deadline if self.modem_check else None
        return earliest(self.media.deadline, v8, *[leg.deadline for leg in self.legs])

    @property
    def finished(self) -> bool:
        return self.legs[CALLER].finished and self.legs[-1].finished

    def tick(self, now: float) -> None:
        if self.media.deadline is not None and now >= self.media.deadline:
            self.clear(Cause.RESOURCES_UNAVAILABLE, now, reason="the media worker did not answer")
        if self.modem_check:
            self.modem_check.tick(now)
        for leg in self.legs:
            if leg.deadline is not None and now >= leg.deadline:
                leg.tick(now)

    def settle(self, now: float) -> None:
        """Reads the legs' events, and those that they cause, until there are none."""
        while self._read_event(now) or self._start_change(now):
            pass

    def switch(self, mode: Mode, now: float) -> None:
        """The operator's service change. A `change` event tells how it ends."""
        if self.phase is not Phase.ACTIVE:
            raise Refused(f"call {self.id} is {self.phase}, not active")
        if self.machine.state is not State.STEADY:
            raise Refused(f"call {self.id} is in the middle of a change")
        for name, leg in zip(self.stacks, self.legs, strict=True):
            if mode not in leg.modes:
                raise Refused(f"{mode} was not agreed on the {name} leg of call {self.id}")
        self._conclude(self.machine.order(mode, self.legs, now), now)

    def clear(self, cause: int, now: float, *, by: str = "gateway", reason: str = "") -> None:
        if self.phase is Phase.CLEARING:
            return
        has_media = self.phase is not Phase.ARRIVING
        self.phase, self.media.deadline = Phase.CLEARING, None
        self.timeline.enter(None, now)
        if has_media:
            self.exchange.command(control.Subtract(self.id))
        if self.setup:
            end = {"cause": int(cause), "by": by, "reason": reason or describe(cause)}
            parties = {"calling": self.setup.calling, "called": self.setup.called}
            past = {"started": self.started, **self.timeline.summary()}
            self.announce("ended", now, **end, **parties, **past, legs=list(self.stacks))
        for leg in self.legs:
            leg.release(cause, now)

    def on_media(self, report: control.Report, now: float) -> None:
        match report:
            case control.Added() if self.phase is not Phase.CLEARING:
                self.media.on_added(report, self.legs, now)
                if self.phase is Phase.RESERVING:
                    self._proceed(now)
            case control.Failed(reason=reason):
                self.clear(Cause.RESOURCES_UNAVAILABLE, now, reason=reason)
            case control.FromSide(side=side, notice=control.DigitHeard(key=key, ms=ms)):
                self._on_event(side, Digit(key, ms), now)
            case control.FromSide(notice=control.ModemFound() as found):
                if self.modem_check:
                    self.modem_check.end(found)
            case control.FromSide(side=side, notice=notice) if self.phase is not Phase.CLEARING:
                self.media.on_notice(side, notice)
                self.legs[side].on_media(notice, now)

    def revive(self, snapshot: Plain | None, now: float, *, moved: bool = False) -> None:
        """Gets the call its media again, in a new worker or, if `moved`, on another node."""
        if self.phase in (Phase.ARRIVING, Phase.CLEARING):
            return
        self.announce("restored", now, moved=moved)
        if moved and not (self.phase is Phase.ACTIVE and all(leg.movable for leg in self.legs)):
            self.clear(Cause.TEMPORARY_FAILURE, now, reason="its node is lost, and it cannot move")
        elif self.phase is Phase.RESERVING:
            self.exchange.command(self.media.add(self.legs, now))
        elif snapshot is None:
            self.clear(Cause.RESOURCES_UNAVAILABLE, now, reason="its media was lost")
        else:
            for command in self.media.restore(snapshot, self.legs, now, moved=moved):
                self.exchange.command(command)

    def announce(self, event: str, now: float, **fields: object) -> None:
        if event in ("answered", "change"):
            self.timeline.add({"event": event, "time": now, **fields})
        fields["references"] = [leg.reference for leg in self.legs]
        self.exchange.announce({"event": event, "call": self.id, "time": now, **fields})

    def note(self, side: int, note: control.Noted, now: float) -> None:
        """Announces an arrow of the ladder."""
        self.exchange.announce(
            {
                "event": "message",
                "call": self.id,
                "time": now,
                "side": side,
                "leg": self.stacks[side],
                "protocol": note.protocol,
                "text": note.text,
                "sent": note.sent,
            }
        )

    def _read_event(self, now: float) -> bool:
        for side, leg in enumerate(self.legs):
            if leg.events:
                self._on_event(side, leg.events.pop(0), now)
                return True
        return False

    def _on_event(self, side: int, event: Event, now: float) -> None:
        name = self.stacks[side]
        match event:
            case control.Noted():
                self.note(side, event, now)
            case _ if self.phase is Phase.CLEARING:
                pass
            case Setup():
                self._route(event, now)
            case Released(cause=cause):
                self.clear(cause, now, by=name)
            case _ if self.phase is Phase.ARRIVING:
                pass
            case Ready():
                assert self.setup
                self.setup = replace(self.setup, ready=True)
                self._ring(now)
            case Progress(service=early):
                if early and self.modem_check and self.setup:
                    early = self.modem_check.answer(early, self.setup.service)
                    event = replace(event, service=early)
                self.legs[CALLER].progress(event, now)
            case Answered(service=service):
                self.phase, self.answered = Phase.CONNECTING, now
                if self.modem_check and self.setup:
                    service = self.modem_check.answer(service, self.setup.service)
                self.legs[CALLER].answer(service, now)
            case Connected():
                self.phase, self.fallback_due = Phase.ACTIVE, True
                self.timeline.enter(self.mode, now)
                self.announce("answered", now, mode=str(self.mode))
            case ChangeRequested(change=change):
                self.machine.waiting[side] = change
            case ChangeDone() | ChangeFailed():
                self._conclude(self.machine.on_result(side, event, self.legs, now), now)
            case Held(held=held):
                self.announce("hold", now, by=name, held=held)
                self.legs[1 - side].hold(held, now)
            case Digit(key=key, ms=ms):
                self.legs[1 - side].send_digit(key, ms, now)
            case _:
                self.exchange.command(self.media.order(side, event))

    def _route(self, setup: Setup, now: float) -> None:
        self.setup = setup
        self.announce("started", now, calling=setup.calling, called=setup.called, by=self.stacks[0])
        try:
            route = self.exchange.extend(self, setup, now)
        except Refused as refusal:
            self.clear(refusal.cause, now, reason=str(refusal))
            return
        offer = modem.offer(setup.service, route, self.legs[CALLEE])
        self.modem_check = ModemCheck.for_call(setup.service, route, offer, self.legs[CALLEE])
        self.setup = replace(setup, called=route.rewrite(setup.called), service=offer)
        self.phase = Phase.RESERVING
        for leg in self.legs:
            leg.rate_limit = route.rate_limit
        self.exchange.command(self.media.add(self.legs, now))

    def _proceed(self, now: float) -> None:
        self.phase = Phase.PROCEEDING
        self.legs[CALLER].proceed(now)
        self.settle(now)  # the caller's leg may refuse to go on
        self._ring(now)

    def _ring(self, now: float) -> None:
        if self.phase is Phase.PROCEEDING and self.setup and self.setup.ready:
            self.phase = Phase.CALLING
            self.legs[CALLEE].setup(self.setup, now)

    def _start_change(self, now: float) -> bool:
        if self.phase is not Phase.ACTIVE or self.machine.state is not State.STEADY:
            return False
        if self.machine.waiting:
            self._conclude(self.machine.serve(self.legs, now), now)
        elif self.fallback_due:
            self.fallback_due = False
            self._fall_back(now)
        elif self.modem_check and (
            self.modem_check.found or not self.modem_check.applies(self.legs)
        ):
            self._end_modem_check(self.modem_check, now)
        else:
            return False
        return True

    def _fall_back(self, now: float) -> None:
        caller, callee = self.legs
        worth_it = (
            not caller.elastic or callee.mode is Mode.SPEECH
        )  # no phone has video forced on it
        if (check := self.modem_check) and check.applies(self.legs):
            self.exchange.command(self.media.order(check.line, check.start(now)))
        elif caller.mode is not callee.mode and callee.mode in caller.modes and worth_it:
            self._conclude(self.machine.fall_back(callee.mode, self.legs, now), now)
        elif not modes_can_meet(self.legs):
            self.clear(Cause.INCOMPATIBLE_DESTINATION, now, reason="the parties share no mode")

    def _end_modem_check(self, check: ModemCheck, now: float) -> None:
        self.modem_check = None
        if check.found or check.deadline:
            self.exchange.command(self.media.order(check.line, control.RunModem(None)))
        if not (check.found and check.applies(self.legs)):
            return  # another change has settled the matter
        cause, reason = check.verdict(self.legs)
        self.announce("modem", now, found=check.found.modem, reason=reason)
        if cause:
            self.clear(cause, now, reason=reason)
        else:
            self._conclude(self.machine.fall_back(Mode.SPEECH, self.legs, now, check.line), now)

    def _conclude(self, attempt: Attempt | None, now: float) -> None:
        if attempt is None:
            return
        self.timeline.enter(self.mode, now)
        origin = attempt.change.origin
        codec_only = attempt.near_mode is attempt.change.mode is attempt.way_back.mode
        self.announce(
            "codec-change" if codec_only and origin is not Origin.OPERATOR else "change",
            now,
            mode=str(attempt.change.mode),
            by=self.stacks[attempt.near] if origin is Origin.USER else str(origin),
            done=attempt.cause is None,
            cause=attempt.cause and int(attempt.cause),
            seconds=round(now - attempt.started, 4),
        )
        if attempt.fatal:
            cause = attempt.cause or Cause.BEARER_NOT_AVAILABLE
            self.clear(cause, now, reason="the legs could not be brought to one mode")
