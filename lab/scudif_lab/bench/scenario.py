"""Scenario files: a few headings, then one step a line. docs/scenarios.md describes them."""

import difflib
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from fnmatch import fnmatchcase
from pathlib import Path

from scudif_gateway.config_file import read_text
from scudif_media.errors import UsageError

BUILT_IN = Path(__file__).parent / "scenarios"
SUFFIX = ".scenario"
MAX_STEPS = 1000


class Place(Enum):
    """Where a step may stand."""

    ANYWHERE = auto()
    BEFORE_CALL = auto()
    STARTS_CALL = auto()
    WHOLE_CALL = auto()
    IN_CALL = auto()
    ENDS_CALL = auto()


FORMS = {
    "call in speech|video": Place.STARTS_CALL,
    "3g calls with speech-first|video-first|speech-only|video-only": Place.STARTS_CALL,
    "endpoint calls with speech|video": Place.STARTS_CALL,
    "3g calls and gives up": Place.WHOLE_CALL,
    "endpoint calls and is rejected": Place.WHOLE_CALL,
    "3g supports speech-only|video-only": Place.BEFORE_CALL,
    "gateway offers CODECS": Place.BEFORE_CALL,
    "gateway waits SECONDS": Place.ANYWHERE,
    "3g will accept|refuse|ignore changes": Place.ANYWHERE,
    "endpoint will accept|refuse|reject|ignore video": Place.ANYWHERE,
    "radio loses|corrupts PERCENT": Place.ANYWHERE,
    "wait SECONDS": Place.ANYWHERE,
    "3g|endpoint|network|operator adds|removes video": Place.IN_CALL,
    "both add video": Place.IN_CALL,
    "network|endpoint changes codec to amr|pcma|pcmu": Place.IN_CALL,
    "network limits amr to MODES": Place.IN_CALL,
    "3g|endpoint holds|resumes": Place.IN_CALL,
    "3g|endpoint presses KEYS": Place.IN_CALL,
    "expect speech|video|still": Place.IN_CALL,
    "3g|endpoint hangs up": Place.ENDS_CALL,
    "3g|endpoint hangs up while 3g|endpoint adds video": Place.ENDS_CALL,
    "repeat COUNT": Place.ANYWHERE,
    "end": Place.ANYWHERE,
}

AUDIO_CODECS = ("amr", "amr-octet-aligned", "pcma", "pcmu")
VIDEO_CODECS = ("h263", "h263-1998", "h263-2000", "mpeg4", "h264", "vp8")
_CODEC = "|".join(AUDIO_CODECS + VIDEO_CODECS)
_VALUES = {
    "SECONDS": (r"(?=.*[1-9])([0-9]{1,2}|[12][0-9]{2})(\.[0-9]+)?s", "a time under 300s, as 2.5s"),
    "PERCENT": (r"([0-9]{1,2}(\.[0-9]+)?|100)%", "a percentage, as 2% or 0.01%"),
    "COUNT": (r"[1-9][0-9]{0,2}", "a count from 1 to 999"),
    "KEYS": (r"[0-9*#a-d]{1,32}", "up to 32 keys of 0-9, *, # and A-D"),
    "MODES": (r"[0-7](,[0-7])*", "AMR modes from 0 to 7, as 0,2"),
    "CODECS": (rf"({_CODEC})(,({_CODEC}))*", f"a list out of {_CODEC.replace('|', ',')}"),
}
_LIMITS = {"gap": 0.5, "first-picture": 3.0}
_HEADINGS = ("title", "clause", *_LIMITS)
_HEADING = re.compile(r"([\w-]+)\s*:\s*(.*)")
_COMMENT = re.compile(r"^#.*|\s#\s.*")
"""A `#` with no space after it, or with nothing, is a key."""


@dataclass(frozen=True)
class Step:
    line: int
    words: tuple[str, ...]
    place: Place

    def __str__(self) -> str:
        return " ".join(self.words)


@dataclass(frozen=True)
class Scenario:
    name: str
    title: str
    clause: str
    steps: tuple[Step, ...]
    """With every `repeat` written out."""
    gap: float
    """The longest that the endpoint's sound may be missing, in seconds."""
    first_picture: float


class _Mistake(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def scenarios() -> list[str]:
    """The names of the built-in scenarios, the plainest first."""
    names = (path.stem for path in BUILT_IN.glob(f"*{SUFFIX}"))
    groups = ("setup-speech", "setup-video", "setup", "fallback", "change")
    return sorted(names, key=lambda name: ([not name.startswith(g) for g in groups], name))


def select(wanted: Iterable[str | os.PathLike[str]]) -> list[Scenario]:
    """Reads built-in names, patterns of them, files and folders. Raises UsageError."""
    found: dict[str, Path] = {}
    for path in (path for item in wanted for path in _paths(os.fspath(item))):
        if found.setdefault(_name(path), path).resolve() != path.resolve():
            raise UsageError(f"{found[_name(path)]} and {path} have the same name")
    return [load(path) for path in found.values()]


def _paths(item: str) -> list[Path]:
    if names := [name for name in scenarios() if fnmatchcase(name, item.lower())]:
        return [BUILT_IN / f"{name}{SUFFIX}" for name in names]
    path = Path(item)
    if item and os.path.isdir(path):
        if files := sorted(path.glob(f"[!.]*{SUFFIX}")):
            return files
        raise UsageError(f"{path}: the folder has no *{SUFFIX} file")
    if item and (os.path.exists(path) or path.suffix or len(path.parts) > 1):
        return [path]
    near = difflib.get_close_matches(item, scenarios(), n=1)
    hint = f"did you mean {near[0]}?" if near else "`scudif test --list` names them"
    raise UsageError(f"there is no scenario or file {item!r}; {hint}")


def _name(path: Path) -> str:
    return re.sub(r"[^\w.+-]+", "-", path.stem)


def load(path: Path) -> Scenario:
    """Raises UsageError, with the file, the line and the cause."""
    text = read_text(path)
    try:
        return _parse(_name(path), text)
    except _Mistake as mistake:
        raise UsageError(f"{path}: {mistake}") from None


def _parse(name: str, text: str) -> Scenario:
    headings: dict[str, str] = {}
    written = []
    for line, raw in enumerate(text.split("\n"), 1):
        content = _COMMENT.sub("", raw.strip()).strip()
        if heading := _HEADING.fullmatch(content):
            key, value = heading[1].lower(), heading[2]
            _check_heading(line, key, value, headings)
            headings[key] = value
        elif content:
            written.append(_step(line, _words(content)))
    steps = tuple(_unroll(iter(written), None))
    _check_order(steps)
    gap, first_picture = (
        seconds(_words(headings[key])[0]) if key in headings else default
        for key, default in _LIMITS.items()
    )
    title, clause = headings.get("title", name), headings.get("clause", "")
    return Scenario(name, title, clause, steps, gap, first_picture)


def seconds(word: str) -> float:
    return float(word.removesuffix("s"))


def _words(content: str) -> tuple[str, ...]:
    """`2 s`, `5 %` and `0, 2` are each one word."""
    joined = re.sub(r"(?<=[0-9])\s+(?=[s%]$)|\s*(,)\s*", r"\1", " ".join(content.lower().split()))
    return tuple(joined.split())


def _check_heading(line: int, key: str, value: str, earlier: dict[str, str]) -> None:
    if key not in _HEADINGS:
        raise _Mistake(line, f"{key!r} is no heading; they are {', '.join(_HEADINGS)}")
    if key in earlier:
        raise _Mistake(line, f"{key} is given twice")
    if not value:
        raise _Mistake(line, f"{key} has no value")
    if key in _LIMITS and not _fits("SECONDS", " ".join(_words(value))):
        raise _Mistake(line, f"{key} must be {_VALUES['SECONDS'][1]}, not {value!r}")


def _fits(slot: str, word: str) -> bool:
    return (
        bool(re.fullmatch(_VALUES[slot][0], word)) if slot in _VALUES else word in slot.split("|")
    )


def _step(line: int, words: tuple[str, ...]) -> Step:
    """Follows every form word by word, so that a mistake is told at the word where it is."""
    forms = [[*form.split(), ""] for form in FORMS]
    for index, word in enumerate([*words, ""]):
        slots = [form[index] for form in forms]
        forms = [form for form in forms if _fits(form[index], word)]
        if not forms:
            raise _Mistake(line, _misfit(words[:index], word, slots))
    return Step(line, words, FORMS[" ".join(forms[0]).strip()])


def _misfit(before: tuple[str, ...], word: str, slots: list[str]) -> str:
    choices = list(dict.fromkeys(choice for slot in slots for choice in slot.split("|")))
    named = [_VALUES[c][1] if c in _VALUES else c or "the end of the line" for c in choices]
    expected = " or ".join(filter(None, [", ".join(named[:-1]), named[-1]]))
    where = f"after {' '.join(before)!r} comes" if before else "a step starts with"
    return f"{where} {expected}, " + (f"not {word[:40]!r}" if word else "but the line ends")


def _unroll(written: Iterator[Step], opening: Step | None) -> list[Step]:
    steps: list[Step] = []
    for step in written:
        if step.words[0] == "end":
            if opening is None:
                raise _Mistake(step.line, "this `end` has no `repeat`")
            return steps * int(opening.words[1])
        if step.words[0] == "repeat" and opening:
            raise _Mistake(step.line, f"the `repeat` of line {opening.line} has had no `end`")
        steps += _unroll(written, step) if step.words[0] == "repeat" else [step]
        if len(steps) > MAX_STEPS:
            raise _Mistake(step.line, f"this makes more than {MAX_STEPS} steps")
    if opening:
        raise _Mistake(opening.line, "this `repeat` has no `end`")
    return steps


def _check_order(steps: tuple[Step, ...]) -> None:
    started = ended = None
    downgraded = False
    for step in steps:
        place = step.place
        if place in (Place.IN_CALL, Place.ENDS_CALL) and not started:
            raise _Mistake(step.line, "there is no call yet; start one, as with `call in speech`")
        if place in (Place.IN_CALL, Place.ENDS_CALL) and ended:
            raise _Mistake(step.line, f"the call has ended, on line {ended}")
        if place in (Place.BEFORE_CALL, Place.STARTS_CALL, Place.WHOLE_CALL) and started:
            raise _Mistake(step.line, f"the scenario's one call was made on line {started}")
        if step.words[:2] == ("network", "adds") and not downgraded:
            raise _Mistake(step.line, "a network adds only video that it removed (23.172 4.2.5.2)")
        downgraded |= step.words[:2] == ("network", "removes")
        if place in (Place.STARTS_CALL, Place.WHOLE_CALL):
            started = step.line
        if place in (Place.WHOLE_CALL, Place.ENDS_CALL):
            ended = step.line
    if not started:
        line = steps[-1].line if steps else 1
        raise _Mistake(line, "the scenario makes no call; start one, as with `call in speech`")
