"""A gateway without its I/O: signalling stacks, and the calls between them.

An edge feeds a node and, after each input, empties the stacks' outboxes, `commands`, `events` and
`changed`. A fault in one call ends that call, and no other.
"""

import json
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from random import Random

from scudif_gateway.call import Call, Phase, Refused
from scudif_gateway.call_media import CallMedia
from scudif_gateway.causes import Cause
from scudif_gateway.events import Mode, Setup
from scudif_gateway.leg import Leg
from scudif_gateway.routing import Route, find_route
from scudif_gateway.stack import Link, Packet, Stack
from scudif_gateway.timers import Timers
from scudif_media import control
from scudif_media.clock import earliest
from scudif_media.state import Plain, dump, restore

log = logging.getLogger(__name__)


class Node:
    def __init__(
        self,
        stacks: Mapping[str, Stack],
        routes: Sequence[Route],
        rng: Random,
        *,
        max_calls: int = 1000,
        tap: bool = False,
    ) -> None:
        self.stacks = stacks
        self.routes = routes
        self.max_calls = max_calls
        self.tap = tap
        self.draining = False
        self.calls: dict[str, Call] = {}
        self.commands: list[control.Command] = []
        """For the media gateway."""
        self.events: list[Plain] = []
        """For the operator."""
        self.changed: set[str] = set()
        """Calls whose state is to be stored anew, or removed."""
        self.snapshots: dict[str, str] = {}
        """Each call's media state, as JSON."""
        self.counters: Counter[str] = Counter()
        self._rng = rng
        self._owners: dict[int, Call] = {}
        self._timers = Timers()
        self._unbooked: dict[str, Call] = {}
        """Calls whose deadlines may have moved. A burst of input has them asked for only once."""

    # From the network and the clock.

    def start(self, now: float) -> None:
        for stack in self.stacks.values():
            stack.start(now)

    def receive(self, name: str, packet: Packet, now: float) -> str:
        """Returns the id of the call that the packet reached, if it reached just one."""
        marks = self._marks()
        reached = self._run(name, lambda stack: stack.receive(packet, now), now)
        if len(reached) != 1:
            return ""
        self._label(marks, reached[0])
        return reached[0]

    def link_up(self, name: str, link: Link, now: float) -> None:
        self._run(name, lambda stack: stack.link_up(link, now), now)

    def link_down(self, name: str, link: Link, now: float) -> None:
        self._run(name, lambda stack: stack.link_down(link, now), now)

    def on_media(self, report: control.Report, now: float) -> None:
        call = self.calls.get(report.context)
        match report:
            case _ if call is None:
                pass
            case control.FromSide(notice=control.Noted() as note):  # it changes nothing saved
                call.note(report.side, note, now)
            case control.Snapshot():
                self.snapshots[call.id] = report.text
            case control.Failed(lost=True):
                with self._working_on(call, now):
                    call.revive(self._snapshot(call), now)
            case control.Added() | control.Failed() | control.FromSide():
                with self._working_on(call, now):
                    call.on_media(report, now)

    @property
    def deadline(self) -> float | None:
        return earliest(self._booked().deadline, *[s.deadline for s in self.stacks.values()])

    def tick(self, now: float) -> None:
        for name, stack in self.stacks.items():
            if stack.deadline is not None and stack.deadline <= now:
                self._run(name, lambda stack: stack.tick(now), now)
        for call_id in self._booked().pop_due(now):
            call = self.calls[call_id]
            with self._working_on(call, now):
                call.tick(now)

    def settle(self, name: str, legs: Iterable[Leg], now: float) -> list[str]:
        """Acts on what these legs tell, and names their calls. An unknown leg is a new call."""
        reached = []
        for leg in list(legs):
            call = self.call_of(leg)
            if call is None and leg.finished and not leg.events:
                self.stacks[name].forget(leg)
                continue
            call = call or self._open_call(name, leg, now)
            with self._working_on(call, now):
                reached.append(call.id)
        return reached

    def call_of(self, leg: Leg) -> Call | None:
        return self._owners.get(id(leg))

    # From the operator.

    @property
    def held(self) -> dict[str, int]:
        """What calls take and must give back."""
        return {
            "legs": len(self._owners),
            "timers": len(self._booked()),
            "snapshots": len(self.snapshots),
        }

    def drain(self, on: bool = True) -> None:
        self.draining = on
        for stack in self.stacks.values():
            stack.draining = on

    def switch(self, call_id: str, mode: Mode, now: float) -> None:
        call = self._find(call_id)
        with self._working_on(call, now):
            call.switch(mode, now)

    def hang_up(
        self, call_id: str, now: float, cause: int = Cause.NORMAL_CLEARING, by: str = "operator"
    ) -> None:
        call = self._find(call_id)
        with self._working_on(call, now):
            call.clear(cause, now, by=by)

    # From calls.

    def extend(self, call: Call, setup: Setup, now: float) -> Route:
        if self.draining:
            raise Refused("the gateway takes no new calls", Cause.CONGESTION)
        unrouted = sum(len(stack.unrouted) for stack in self.stacks.values())
        if len(self.calls) - unrouted >= self.max_calls:
            raise Refused(f"the limit of {self.max_calls} calls is reached", Cause.CONGESTION)
        routes = [
            each
            for each in self.routes
            if not each.subscribers_only
            or self.stacks[each.to].has_subscriber(each.rewrite(setup.called))
        ]
        route = find_route(routes, call.stacks[0], setup.called)
        if route is None:
            raise Refused("no route has a prefix of this number", Cause.NO_ROUTE_TO_DESTINATION)
        self._attach(call, route.to, self.stacks[route.to].create_leg(route.peer))
        return route

    def command(self, command: control.Command) -> None:
        self.commands.append(command)

    def announce(self, event: Plain) -> None:
        self.events.append(event)

    # Saved state.

    def dump_call(self, call_id: str) -> str:
        """A call's state, as JSON."""
        call = self.calls[call_id]
        return f'{{"call":{dump(call)},"legs":[{",".join(map(dump, call.legs))}]}}'

    def save_call(self, call_id: str) -> Plain:
        return dict(json.loads(self.dump_call(call_id)))

    def restore_call(self, data: Plain, *, late: bool = False) -> Call:
        """Raises ValueError if the data is damaged, or names a stack that this node lacks.

        `late`: the stacks have started without it.
        """
        call = restore(Call, data["call"])
        names, call.stacks = call.stacks, []
        if missing := set(names) - set(self.stacks):
            raise ValueError(f"call {call.id} needs [{missing.pop()}], which is not configured")
        saved = zip(names, data["legs"], strict=True)
        legs = [restore(self.stacks[name].leg_type, leg) for name, leg in saved]
        call.exchange = self
        for name, leg in zip(names, legs, strict=True):
            if late:
                self.stacks[name].adopt_late(leg)
            else:
                self.stacks[name].adopt(leg)
            self._attach(call, name, leg)
        self.calls[call.id] = self._unbooked[call.id] = call
        return call

    def resume(self, call: Call, now: float, *, moved: bool) -> None:
        """Goes on with a call that another process had. `moved`: that one had other addresses."""
        with self._working_on(call, now):
            for leg in call.legs:
                leg.resume(now)
            call.revive(self._snapshot(call), now, moved=moved)

    def _snapshot(self, call: Call) -> Plain | None:
        try:
            return dict(json.loads(self.snapshots[call.id]))
        except (KeyError, TypeError, ValueError):
            return None

    def drop(self, call: Call) -> None:
        """Forgets a call, and tells no peer."""
        del self.calls[call.id]
        self.snapshots.pop(call.id, None)
        self._unbooked.pop(call.id, None)
        self._timers.set(call.id, None)
        for name, leg in zip(call.stacks, call.legs, strict=True):
            del self._owners[id(leg)]
            self.stacks[name].unrouted.discard(call.id)
            self.stacks[name].forget(leg)

    def _run(self, name: str, step: Callable[[Stack], list[Leg]], now: float) -> list[str]:
        try:
            legs = step(self.stacks[name])
        except Exception:
            self.counters["faults"] += 1
            log.exception("the %s stack failed on an input, which is dropped", name)
            # There is no telling which legs it had reached.
            legs = [
                leg
                for call in self.calls.values()
                for stack, leg in zip(call.stacks, call.legs, strict=True)
                if stack == name and leg.events
            ]
        return self.settle(name, legs, now)

    def _booked(self) -> Timers:
        while self._unbooked:
            call_id, call = self._unbooked.popitem()
            self._timers.set(call_id, call.deadline)
        return self._timers

    def _marks(self) -> list[tuple[Stack, int]]:
        return [(stack, len(stack.outbox)) for stack in self.stacks.values()]

    def _label(self, marks: list[tuple[Stack, int]], call_id: str) -> None:
        """Writes a call's id on the packets that were sent since `_marks`."""
        for stack, mark in marks:
            for item in stack.outbox[mark:]:
                if isinstance(item, Packet) and not item.call:
                    item.call = call_id

    def _find(self, call_id: str) -> Call:
        if call_id not in self.calls:
            raise Refused(f"there is no call {call_id}")
        return self.calls[call_id]

    def _open_call(self, name: str, leg: Leg, now: float) -> Call:
        while (call_id := f"{self._rng.getrandbits(40):010x}") in self.calls:
            pass
        call = self.calls[call_id] = Call(
            id=call_id, started=now, media=CallMedia(call_id, self.tap)
        )
        call.exchange = self
        self._attach(call, name, leg)
        return call

    def _attach(self, call: Call, name: str, leg: Leg) -> None:
        call.stacks.append(name)
        call.legs.append(leg)
        self._owners[id(leg)] = call
        if len(call.legs) == 1:
            self.stacks[name].unrouted.add(call.id)
        else:
            self.stacks[call.stacks[0]].unrouted.discard(call.id)

    @contextmanager
    def _working_on(self, call: Call, now: float) -> Iterator[None]:
        """Settles the call after the block, and notes that its deadline and state are new."""
        marks = self._marks()
        try:
            yield
            call.settle(now)
            over = call.finished
        except Refused:
            raise
        except Exception:
            over = self._abandon(call, now)
        self._label(marks, call.id)
        if call.setup:
            self.changed.add(call.id)
        if not over:
            self._unbooked[call.id] = call
            return
        if call.phase not in (Phase.ARRIVING, Phase.CLEARING):
            self.command(control.Subtract(call.id))
        self.drop(call)

    def _abandon(self, call: Call, now: float) -> bool:
        """Clears a call that our own code failed in. True if not even that can be done."""
        self.counters["faults"] += 1
        log.exception("call %s failed", call.id)
        if call.phase is Phase.CLEARING:
            return True
        try:
            call.clear(Cause.TEMPORARY_FAILURE, now, reason="a fault in the gateway")
            call.settle(now)
        except Exception:
            log.exception("call %s could not be cleared", call.id)
            return True
        return call.finished
