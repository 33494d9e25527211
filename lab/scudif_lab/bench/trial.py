"""One scenario under way: its call, its checks, and the waits that all steps share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NoReturn

from scudif_gateway.call import Call, Phase
from scudif_gateway.service_change import State
from scudif_lab.bench.endpoints import Endpoint, in_words
from scudif_lab.bench.results import Check, Photo, Stop, Verdict
from scudif_lab.bench.scenario import Scenario
from scudif_lab.bench.stage import Stage
from scudif_lab.bench.transcript import Transaction, Transcript
from scudif_lab.user import UserLeg

RESPONSE_TIME = 8.0
"""For what needs no person: five tries of a request over UDP (RFC 3261 17.1)."""

_CLAUSES = {"BYE": "RFC 3261 15.1.2", "CANCEL": "RFC 3261 9.2", "INVITE": "RFC 3261 14.2"}


class Unreachable(Stop):
    """No later scenario would fare better."""

    def __init__(self, trial: "Trial", expected: str, came: str, clause: str) -> None:
        super().__init__(Verdict.FAIL, came)
        trial.note(False, expected, came, clause)


@dataclass(frozen=True, kw_only=True)
class Circumstances:
    address: str
    """The URI at which the endpoint can call the 3G party."""
    waits: bool = False
    """The bench places no call."""
    patience: float = 30.0


@dataclass
class Trial:
    stage: Stage
    endpoint: Endpoint
    scenario: Scenario
    circumstances: Circumstances
    checks: list[Check] = field(default_factory=list)
    photos: list[Photo] = field(default_factory=list)
    doubt: str = ""
    """What the scenario is about, and could not be observed."""
    video_setting: str | None = None
    """What the endpoint was last told to do with offers of video."""
    sound_since: float | None = None
    """From when the endpoint's sound is to have no gap."""
    first_picture_due: bool = True
    judged: int = 0
    """How many transactions have been seen to end."""

    @property
    def now(self) -> float:
        return self.stage.now()

    @property
    def transcript(self) -> Transcript:
        return self.stage.sip.transcript

    @property
    def mark(self) -> int:
        return len(self.transcript.transactions)

    @property
    def user(self) -> UserLeg:
        """The call as the 3G party sees it."""
        assert self.stage.party.last_call
        return self.stage.party.last_call

    @property
    def call(self) -> Call | None:
        """The call as the gateway sees it."""
        return next(iter(self.stage.gateway.calls.values()), None)

    @property
    def ending(self) -> str | None:
        """How the call ended, if it has."""
        event = next((e for e in reversed(self.stage.events) if e["event"] == "ended"), None)
        if event is None:
            return None
        theirs = [entry for entry in self.transcript.entries if not entry.sent]
        last = f", after the endpoint's {theirs[-1]}" if theirs else ""
        return f"the call ended with {event['reason']}{last}"

    # Checks.

    def note(self, ok: bool | None, expected: str, came: str, clause: str = "") -> None:
        clause = clause or self.scenario.clause or f"scenario {self.scenario.name}"
        self.checks.append(Check(self.now, ok, expected, came, clause))

    def passes(self, expected: str, came: str, clause: str = "") -> None:
        self.note(True, expected, came, clause)

    def fails(self, expected: str, came: str, clause: str = "") -> NoReturn:
        self.note(False, expected, came, clause)
        raise Stop(Verdict.FAIL)

    def check(self, ok: object, expected: str, came: str, clause: str = "") -> None:
        (self.passes if ok else self.fails)(expected, came, clause)

    def unobserved(self, expected: str, why: str, *, vital: bool = False) -> None:
        if not any(check.ok is None and check.expected == expected for check in self.checks):
            self.note(None, expected, why)
        if vital:
            self.doubt = self.doubt or f"{expected} was not observed: {why}"

    # Waits.

    async def wait(
        self, condition: Callable[[], object], within: float, step: float = 0.02
    ) -> bool:
        """For something in a call, which is to go on meanwhile."""
        met = await self.stage.wait(lambda: condition() or self.ending, within, step)
        if ending := self.ending:
            self.fails("the call to go on", ending)
        return met

    async def steer(
        self, action: str, argument: str, seen: Callable[[], object], expected: str
    ) -> None:
        """Makes the endpoint act, and waits until that shows."""
        await self.endpoint.do(action, argument, seen)
        patience = self.circumstances.patience
        await self.stage.wait(lambda: seen() or self.ending, patience)
        if not seen():
            told = f"none came within {patience:g} s of telling it to {in_words(action, argument)}"
            self.fails(expected, self.ending or told)

    async def steer_offer(self, action: str, argument: str = "") -> Transaction:
        """Makes the endpoint do what takes a new offer, and returns that."""
        offers = partial(self.transcript.offers, self.mark, sent=False)
        await self.steer(action, argument, offers, "a new offer")
        return offers()[0]

    async def settle(self, within: float | None = None) -> None:
        """Awaits the answer to every request, and the end of any change."""
        within = within or self.stage.sip.wire.settings.change_timeout + RESPONSE_TIME
        await self.wait(self._is_steady, within)
        self.judge_transactions()
        if not self._is_steady():
            self.fails("the change to end", f"it had not after {within:g} s")

    def open_transactions(self) -> list[Transaction]:
        """INFO is left out: some phones neither know it nor refuse it."""
        later = self.transcript.transactions[self.judged :]
        return [t for t in later if not t.complete and t.method != "INFO"]

    def judge_transactions(self) -> None:
        for transaction in self.transcript.transactions[self.judged :]:
            if transaction.request.sent and transaction.method != "INFO":
                self._judge_response(transaction)
            elif transaction.final and not transaction.complete:
                expected = f"an ACK for the {transaction.final}"
                self.fails(expected, "none came", "RFC 3261 13.2.2.4, 17.1.1.3")
        self.judged = self.mark

    def _is_steady(self) -> bool:
        call = self.call
        if call is None or call.phase is not Phase.ACTIVE:
            return False
        if call.machine.state is not State.STEADY or call.machine.waiting:
            return False
        if any(self._was_given_up(t) for t in self.open_transactions()):
            return True
        return not (self.user.asking or self.open_transactions())

    def _was_given_up(self, transaction: Transaction) -> bool:
        """The gateway has cancelled a re-INVITE that the endpoint should have answered."""
        in_call = bool(transaction.request.message.to_tag)
        return transaction.cancelled and in_call and self.video_setting != "ignore-video"

    def _judge_response(self, transaction: Transaction) -> None:
        request, given_up = transaction.request, self._was_given_up(transaction)
        if transaction.final and not given_up:
            return
        early = [str(entry) for entry in transaction.responses if entry.message.status < 200]
        came = f"only {' and '.join(early)} came" if early else "none came"
        clause = "RFC 3261 9.2" if transaction.cancelled and not given_up else ""
        self.fails(
            f"a final response to the {request}",
            f"{came} in {self.now - request.time:.0f} s",
            clause or _CLAUSES.get(transaction.method, "RFC 3261 8.2.6"),
        )
