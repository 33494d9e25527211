"""What came of a scenario, with its evidence."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from scudif_lab.bench.scenario import Scenario
from scudif_media.state import Plain


class Verdict(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    DECLINED = "declined"
    INCONCLUSIVE = "inconclusive"
    SKIPPED = "skipped"


@dataclass(frozen=True)
class Check:
    time: float
    ok: bool | None
    """None if it could not be observed."""
    expected: str
    came: str
    clause: str

    def __str__(self) -> str:
        return f"expected {self.expected}, but {self.came} ({self.clause})"


class Stop(Exception):
    """Ends a scenario before its last step. The text says why."""

    def __init__(self, verdict: Verdict, reason: str = "") -> None:
        super().__init__(reason)
        self.verdict = verdict


@dataclass(frozen=True)
class Lane:
    """What was decoded at one place."""

    name: str
    sound: list[tuple[float, bool]]
    """Each frame's time, and whether it held the sender's sound."""
    pictures: list[float]


@dataclass(frozen=True)
class Photo:
    time: float
    place: str
    png: bytes


@dataclass
class Evidence:
    start: float = 0.0
    events: list[Plain] = field(default_factory=list)
    """The gateway's, and a `step` event before each step."""
    messages: list[tuple[float, bool, str]] = field(default_factory=list)
    """Each SIP message's time, whether the gateway sent it, and its text."""
    lanes: list[Lane] = field(default_factory=list)
    photos: list[Photo] = field(default_factory=list)
    capture: bytes = b""


@dataclass
class Result:
    scenario: Scenario
    verdict: Verdict
    message: str = ""
    seconds: float = 0.0
    checks: list[Check] = field(default_factory=list, repr=False)
    evidence: Evidence = field(default_factory=Evidence, repr=False)

    @property
    def name(self) -> str:
        return self.scenario.name

    @property
    def passed(self) -> bool:
        return self.verdict is Verdict.PASS

    def check(self) -> None:
        """For pytest: a failure fails the test, and whatever else is no pass skips it."""
        __tracebackhide__ = True
        if self.verdict is Verdict.FAIL:
            raise AssertionError(f"{self.name}: {self.message}")
        if not self.passed:
            from unittest import SkipTest

            raise SkipTest(f"{self.verdict}: {self.message}")


def tally(results: Sequence[Result]) -> dict[Verdict, int]:
    return {verdict: sum(result.verdict is verdict for result in results) for verdict in Verdict}


def succeeded(results: Sequence[Result]) -> bool:
    counts = tally(results)
    return counts[Verdict.PASS] > 0 and counts[Verdict.FAIL] == 0
