"""Real gateway processes under load, beside rtpengine. docs/performance.md has the method.

Run it as `make bench`, or as `python -m benchmarks.speed [--runs N] [PART ...]`.
"""

import argparse
import asyncio
import gc
import json
import math
import resource
import shutil
import statistics
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

import uvloop
from rich.console import Console
from rich.table import Table

from benchmarks.load import codecs, material, usage
from benchmarks.load.generator import Arrival, Generator
from benchmarks.load.systems import AT_ONCE, Gateway, Rtpengine, generating
from scudif_gateway.events import Mode
from scudif_lab.player import HANDSET, PHONE, Player
from scudif_lab.processes import Failure, until
from scudif_lab.rig import STATION_PORTS
from scudif_media import clock
from scudif_media.bearers import G711, Amr, VideoCodec
from scudif_media.service import InProcess
from scudif_media.settings import MediaSettings

TARGETS = {
    "speech_ratio": (1.5, 1.0),
    "multimedia_ratio": (3.0, 2.0),
    "transcode_ratio": (1.3, 1.1),
    "signalling_ms": (30, 10),
    "speech_calls": (300, 800),
    "multimedia_calls": (120, 400),
    "call_kib": (500, 200),
    "gap_ms": (300, 100),
    "growth": (1.2, 1.0),
}
"""What each figure must reach, and the goal."""

FEW_CALLS, SPEECH_CALLS, MULTIMEDIA_CALLS, TRANSCODED_CALLS = 20, 200, 100, 25
WINDOW = 5.0
"""As long as the film, and as the mean interval of reports."""
TRIES = 3
"""A shared machine can stop for long enough to lose a window's media."""
HOLD = 30.0
KEPT = (1.0, 0.95, 0.95, 0.95, 0.95, 0.9, 0.9, 0.9, 0.9)
"""The share of the calls that is kept before each try at holding them."""
WARMING_CALLS, SIGNALLED_CALLS, GAPS = 20, 100, 20
RESULT = Path("build/bench.json")

Figures = dict[str, float]
Check = Callable[[Arrival], bool]


def speech_arrived(arrival: Arrival) -> bool:
    return arrival.frames > 0.999


def multimedia_arrived(arrival: Arrival) -> bool:
    """Pictures are counted as they come, so the window's ends blur their share."""
    return speech_arrived(arrival) and arrival.reframed > 0.95


def transcoded_arrived(arrival: Arrival) -> bool:
    return arrival.transcoded > 0.98 and arrival.pictures > 0.9 and arrival.reframed < 0.5


ARRIVED = {Mode.SPEECH: speech_arrived, Mode.MULTIMEDIA: multimedia_arrived}


async def cost(generator: Generator, calls: int, arrived: Check) -> float:
    """Milliseconds of CPU for a call-second. Not a number unless the media arrived."""
    await asyncio.sleep(1)
    readings: list[float] = []
    for _ in range(TRIES):
        readings[:] = [usage.cpu().total()]
        arrival = await generator.observe(WINDOW, lambda: readings.append(usage.cpu().total()))
        up = len(generator.lines) // 2
        if up == calls and arrived(arrival):
            return 1000 * (readings[1] - readings[0]) / calls / WINDOW
        print(f"not valid: {up} of {calls} calls, {arrival}", file=sys.stderr)
    return math.nan


async def cost_of(gateway: Gateway, generator: Generator, calls: int, mode: Mode) -> float:
    await gateway.hold(calls, mode)
    return await cost(generator, calls, ARRIVED[mode])


async def capacity(gateway: Gateway, generator: Generator, mode: Mode, step: int) -> int:
    """Adds calls until they suffer or are refused, and then takes some away until they last."""

    async def lasts(seconds: float) -> bool:
        calls = len(gateway.calls)
        await asyncio.sleep(0.5)
        arrival = await generator.observe(seconds)
        print(f"{len(generator.lines) // 2} of {calls} calls: {arrival}", file=sys.stderr)
        whole = ARRIVED[mode](arrival) if seconds == HOLD else speech_arrived(arrival)
        return whole and arrival.in_time >= 0.99 and len(generator.lines) == 2 * calls

    async def well() -> bool:
        """A short look. One that fails may have met a pause of the machine."""
        return await lasts(1) or await lasts(1)

    while await gateway.hold(len(gateway.calls) + step, mode) and await well():
        pass
    for share in KEPT:
        await gateway.hold(int(share * len(gateway.calls)), mode)
        if await well() and await lasts(HOLD):
            return len(gateway.calls)
    return 0


async def most_calls(cs: str, mode: Mode, first: int, step: int) -> Figures:
    gateway = Gateway(cs)
    async with gateway.loaded() as generator:
        await gateway.hold(first, mode)
        return {f"{mode}_calls": await capacity(gateway, generator, mode, step)}


async def rtpengine() -> Figures:
    figures = {}
    async with generating() as generator, Rtpengine.running(generator) as relay:
        for calls in (MULTIMEDIA_CALLS, SPEECH_CALLS):
            await relay.hold(calls)
            figures[f"rtpengine_{calls}_ms"] = await cost(generator, calls, speech_arrived)
    return figures


async def iu() -> Figures:
    gateway = Gateway("iu")
    async with gateway.loaded() as generator:
        figures = await signalling(gateway, generator)
        calls, mode = MULTIMEDIA_CALLS, Mode.MULTIMEDIA
        figures["multimedia_iu_ms"] = await cost_of(gateway, generator, calls, mode)
        await gateway.hold(0, mode)
        for calls in (FEW_CALLS, SPEECH_CALLS):
            figures[f"speech_{calls}_ms"] = await cost_of(gateway, generator, calls, Mode.SPEECH)
    return figures


async def signalling(gateway: Gateway, generator: Generator) -> Figures:
    """Calls that last only until each end has heard the other in each of three modes."""

    async def heard_in(mode: Mode) -> None:
        calls = gateway.calls
        await until(lambda: all(c.mode is mode and not c.asking for c in calls), f"{mode}")
        for line in generator.lines:
            line.heard = False
        await until(lambda: sum(line.heard for line in generator.lines) == 2 * AT_ONCE, "sound")

    before: Counter[str] = Counter()
    for made in range(0, WARMING_CALLS + SIGNALLED_CALLS, AT_ONCE):
        if made == WARMING_CALLS:
            before = usage.cpu()
        await gateway.hold(AT_ONCE, Mode.SPEECH)
        await heard_in(Mode.SPEECH)
        for mode in (Mode.MULTIMEDIA, Mode.SPEECH):
            for call in gateway.calls:
                call.switch(mode)
            await heard_in(mode)
        await gateway.hold(0, Mode.SPEECH)
    spent = usage.cpu() - before
    figures = {f"signalling_{name}_ms": 1000 * s / SIGNALLED_CALLS for name, s in spent.items()}
    return figures | {"signalling_ms": sum(figures.values())}


async def clearmode() -> Figures:
    gateway, mode, figures = Gateway("clearmode"), Mode.MULTIMEDIA, {}
    async with gateway.loaded() as generator:
        figures["reframed_ms"] = await cost_of(gateway, generator, TRANSCODED_CALLS, mode)
        before = usage.memory()
        figures["multimedia_ms"] = await cost_of(gateway, generator, MULTIMEDIA_CALLS, mode)
        figures["call_kib"] = (usage.memory() - before) / (MULTIMEDIA_CALLS - TRANSCODED_CALLS)
        if math.isnan(figures["multimedia_ms"]):
            figures["call_kib"] = math.nan
    return figures


async def transcoding() -> Figures:
    gateway = Gateway("clearmode", "pcma", "h264")
    async with gateway.loaded() as generator:
        await gateway.hold(TRANSCODED_CALLS, Mode.MULTIMEDIA)
        transcoded = await cost(generator, TRANSCODED_CALLS, transcoded_arrived)
    return {"transcoded_ms": transcoded, "codecs_ms": codecs.cost(TRANSCODED_CALLS, WINDOW)}


async def gaps() -> Figures:
    """One call between the demo's players, which decode what they get."""
    gateway = Gateway("iu")
    handset, phone = Player("HANDSET", HANDSET), Player("PHONE", PHONE, bit_rate=36000)
    settings, found = MediaSettings(ports=STATION_PORTS), []
    media = InProcess(settings, lambda name: handset), InProcess(settings, lambda name: phone)
    async with gateway.running(*media):
        await gateway.hold(1, Mode.SPEECH)
        await asyncio.sleep(0.5)
        ends = gateway.calls[0], gateway.phone.last_call
        windows = []
        for number in range(GAPS):
            start, mode = clock.now(), (Mode.MULTIMEDIA, Mode.SPEECH)[number % 2]
            ends[number // 2 % 2].switch(mode)
            await asyncio.sleep(0.6)
            if any(end.mode is not mode for end in ends):
                raise Failure(f"a change to {mode} was not made in time")
            windows.append((start, clock.now()))
    for window in windows:
        heard = handset.heard(PHONE, *window), phone.heard(HANDSET, *window)
        found.append(1000 * max(way.longest_gap for way in heard))
    return {"gap_ms": sorted(found)[math.ceil(0.95 * GAPS) - 1]}


PARTS = {
    "iu": iu,
    "rtpengine": rtpengine,
    "clearmode": clearmode,
    "transcoding": transcoding,
    "gaps": gaps,
    "speech-calls": lambda: most_calls("iu", Mode.SPEECH, 200, 50),
    "multimedia-calls": lambda: most_calls("clearmode", Mode.MULTIMEDIA, 80, 20),
}
"""What is to be compared stands together, since a shared machine's speed drifts."""


def with_ratios(measured: Figures) -> Figures:
    ms = defaultdict(lambda: math.nan, {key.removesuffix("_ms"): v for key, v in measured.items()})
    speech, relay = ms[f"speech_{SPEECH_CALLS}"], ms[f"rtpengine_{MULTIMEDIA_CALLS}"]
    return measured | {
        "speech_ratio": speech / ms[f"rtpengine_{SPEECH_CALLS}"],
        "multimedia_ratio": ms["multimedia"] / relay,
        "multimedia_iu_ratio": ms["multimedia_iu"] / relay,
        "transcode_ratio": (ms["transcoded"] - ms["reframed"]) / ms["codecs"],
        "growth": speech / ms[f"speech_{FEW_CALLS}"],
    }


def median(key: str, runs: list[Figures]) -> float | None:
    """A run that is not valid counts as the worst. None if the median falls on one."""
    worst = -math.inf if key.endswith("_calls") else math.inf
    values = [run.get(key, math.nan) for run in runs]
    middle = statistics.median(worst if math.isnan(value) else value for value in values)
    return round(middle, 2) if math.isfinite(middle) else None


def reached(key: str, value: float | None) -> bool:
    limit = TARGETS[key][0]
    return value is not None and (value >= limit if key.endswith("_calls") else value <= limit)


def report(runs: list[Figures]) -> bool:
    keys = dict.fromkeys([*TARGETS, *sorted(key for run in runs for key in run)])
    medians = {key: median(key, runs) for key in keys}
    table = Table("figure", "median", "runs", "must reach", "goal", "", box=None)
    for key, value in medians.items():
        each = " ".join(f"{run.get(key, math.nan):.4g}" for run in runs)
        verdict = (
            [*map(str, TARGETS[key]), "" if reached(key, value) else "MISSED"]
            if key in TARGETS
            else []
        )
        table.add_row(key, "not valid" if value is None else f"{value:g}", each, *verdict)
    Console().print(table)
    RESULT.parent.mkdir(exist_ok=True)
    RESULT.write_text(json.dumps(medians, indent=2) + "\n")
    return all(medians[key] is not None for key in TARGETS)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    parts = options.parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    if "rtpengine" in parts and not shutil.which("rtpengine"):
        parser.error("rtpengine is missing: apt-get install rtpengine-daemon")
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))  # for rtpengine too
    for codec in (Amr(), G711()):
        material.frames(codec)
    for video in (VideoCodec.H263, VideoCodec.H264):
        material.film(video)

    runs, start = [], time.monotonic()
    gc.disable()  # The generator's own pauses would count as the gateway's.
    for number in range(1, options.runs + 1):
        figures: Figures = {}
        for part in parts:
            print(f"{time.monotonic() - start:4.0f} s: run {number}, {part}", file=sys.stderr)
            gc.collect()
            try:
                figures |= uvloop.run(PARTS[part]())
            except Failure as failure:
                print(f"not valid: {failure}", file=sys.stderr)
        runs.append(with_ratios(figures))
    complete = report(runs)
    return 0 if complete or options.parts else 1


if __name__ == "__main__":
    sys.exit(main())
