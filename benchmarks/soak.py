"""Many short calls with changes through a real gateway, and then a count of what is left.

    python benchmarks/soak.py [--calls 10000] [--at-once 6]

It reads /proc, so it runs only on Linux. The exit status is 1 if anything is wrong.
"""

import argparse
import asyncio
import os
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import AsyncExitStack
from pathlib import Path
from random import SystemRandom

import uvloop

from scudif_gateway.causes import Cause
from scudif_gateway.events import Mode, Setup
from scudif_gateway.journal import describe_event
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_gateway.store import keys
from scudif_lab.processes import Failure, free_addresses, until
from scudif_lab.rig import CS_KINDS, GatewayProcess, cs_section, cs_stack, running_station
from scudif_lab.user import Habits, Station, UserLeg
from scudif_media.bearers import VideoCodec
from scudif_media.frames import AmrFrame, AudioFrame, Picture, VideoWant
from scudif_media.settings import format_address

ROUTES = (("iu", "sip"), ("bicc", "sip"), ("sip", "iu"), ("clearmode", "sip"))
LONG_EVERY = 25
"""One call in so many stays in multimedia until H.245 is through and pictures have been sent."""
LONG_TIME = 2.0
PATIENCE = 30.0
SETTLING = 4.0
SAMPLES = 10
WARM = 3
"""The sample from which memory must be flat. By then every bounded cache and stream is full."""
MAX_GROWTH = 0.05
_SPEECH = AmrFrame(7, bytes(31))


class Listener:
    """Everybody's sound: one frame over and over. With no camera, the gateway shows its card."""

    frames = pictures = 0

    def speak(self, now: float) -> AudioFrame:
        return _SPEECH

    def hear(self, frame: AudioFrame, now: float) -> None:
        self.frames += 1

    def show(self, want: VideoWant, intra: bool, now: float) -> None:
        return None

    def see(self, picture: Picture, now: float) -> bool:
        self.pictures += picture.codec is VideoCodec.H263
        return True


class Soak:
    def __init__(self) -> None:
        self.listener = Listener()
        self.outcomes: Counter[str] = Counter()
        sip, phone, *spare = free_addresses(2 + 2 * len(CS_KINDS))
        sections = {
            "log": {"level": "warning"},
            "media": {"workers": 2},
            "sip": {"listen": format_address(sip), "peer": format_address(phone)},
        }
        stacks = {"sip": SipStack(SipSettings(listen=phone, peer=sip), SystemRandom())}
        for kind in CS_KINDS:
            addresses = spare.pop(), spare.pop()
            sections[kind], stacks[kind] = cs_section(kind, *addresses), cs_stack(kind, *addresses)
        self.stations = {
            kind: Station(kind, stack, SystemRandom(), Habits(answers_after=0))
            for kind, stack in stacks.items()
        }
        self.gateway = GatewayProcess(sections, self._on_event)

    def _on_event(self, event: dict) -> None:
        if event["event"] == "change":
            self.outcomes["changes done" if event["done"] else "changes refused"] += 1
        _tell_of_failure(event)

    async def run(self, calls: int, at_once: int, log: Path) -> list[str]:
        """Returns all that is wrong."""
        async with AsyncExitStack() as running:
            await running.enter_async_context(self.gateway.running(log))
            await self.gateway.ready()
            for station in self.stations.values():
                edge = running_station(station, lambda _: self.listener)
                (await running.enter_async_context(edge)).on_event = _tell_of_failure
                await until(lambda stack=station.stack: stack.ready, "a link", PATIENCE)
            start, memory = time.monotonic(), []
            before = await self._left()
            for sample in range(SAMPLES):
                numbers = iter(range(calls * sample // SAMPLES, calls * (sample + 1) // SAMPLES))
                await asyncio.gather(*(self._calls(numbers) for _ in range(at_once)))
                memory.append(await self._memory())
                sizes = ", ".join(f"{name} {size:.1f}" for name, size in memory[-1].items())
                done = calls * (sample + 1) // SAMPLES
                print(
                    f"{done:6} calls, {time.monotonic() - start:4.0f} s; MiB: {sizes}", flush=True
                )
            after = await self._left()
        print(", ".join(f"{count} {what}" for what, count in self.outcomes.items()))
        print(f"{self.listener.frames} speech frames and {self.listener.pictures} pictures arrived")
        for name in before:
            print(f"{name:24} {before[name]:4} before, {after[name]:4} after")
        faults = [f"{name}: {after[name]} left" for name in before if after[name] > before[name]]
        faults += [
            f"{name} grew from {size:.1f} to {memory[-1][name]:.1f} MiB"
            for name, size in memory[WARM - 1].items()
            if memory[-1][name] > size * (1 + MAX_GROWTH)
        ]
        if (completed := self.outcomes["calls completed"]) < calls:
            faults.append(f"{calls - completed} calls failed")
        return faults

    async def _calls(self, numbers: Iterator[int]) -> None:
        for number in numbers:
            caller, callee = (self.stations[kind] for kind in ROUTES[number % len(ROUTES)])
            calling = str(5_000_000 + number)
            near = caller.dial("5550199", calling=calling)
            try:
                await _wait(near, "an answer", lambda near=near: near.active)
                far = next(leg for leg in reversed(callee.user.calls) if _is_from(leg, calling))
                await _converse(near, far, number)
                self.outcomes["calls completed"] += 1
            except Failure as failure:
                print(f"call {number} from {caller.user.name}: {failure}", flush=True)
                near.hang_up()

    async def _left(self) -> dict[str, int]:
        """Everything that calls could leave behind, once the gateway has had time to tell."""
        await asyncio.sleep(SETTLING)
        (status,) = await self.gateway.client.nodes()
        redis = self.gateway.client.redis
        left = {"calls": status["calls"], "faults": status["counters"].get("faults", 0)}
        left |= status["held"]
        left["Redis keys"] = len([key async for key in redis.scan_iter() if key != keys.EVENTS])
        for name, process in self._processes().items():
            left[f"{name} files and ports"] = len(os.listdir(process / "fd"))
        return left

    async def _memory(self) -> dict[str, float]:
        page = os.sysconf("SC_PAGE_SIZE") / 2**20
        sizes = {
            name: int((process / "statm").read_text().split()[1]) * page
            for name, process in self._processes().items()
        }
        used = (await self.gateway.client.redis.info("memory"))["used_memory"]
        return sizes | {"Redis": used / 2**20}

    def _processes(self) -> dict[str, Path]:
        """The gateway is the only child of this process."""
        (gateway,) = _children(Path("/proc/self"))
        workers = [p for p in _children(gateway) if b"scudif_media" in (p / "cmdline").read_bytes()]
        return {"gateway": gateway} | {f"worker {n}": path for n, path in enumerate(workers, 1)}


async def _converse(near: UserLeg, far: UserLeg, number: int) -> None:
    """One party asks for video and the other for speech. They take turns, also to hang up."""
    turn = number // len(ROUTES)
    first, second = (near, far) if turn % 2 else (far, near)
    for asker, mode in (first, Mode.MULTIMEDIA), (second, Mode.SPEECH):
        await _wait(near, "a moment to ask", lambda: asker.switch(mode))  # noqa: B023
        await _wait(near, f"{mode}", lambda: near.mode is far.mode is mode)  # noqa: B023
        await asyncio.sleep(
            LONG_TIME if mode is Mode.MULTIMEDIA and not turn % LONG_EVERY else 0.04
        )
    (near if turn // 2 % 2 else far).hang_up()
    await until(lambda: near.finished and far.finished, "the release", PATIENCE)


async def _wait(leg: UserLeg, what: str, condition) -> None:
    await until(lambda: leg.finished or condition(), what, PATIENCE)
    if leg.finished:
        raise Failure(f"cleared with #{leg.cause} before {what}")


def _tell_of_failure(event: dict) -> None:
    if event["event"] == "ended" and event["cause"] != Cause.NORMAL_CLEARING:
        print(f"{event.get('node', 'a station')}: {describe_event(event)}", flush=True)


def _is_from(leg: UserLeg, calling: str) -> bool:
    return isinstance(leg.offer, Setup) and leg.offer.calling == calling


def _children(process: Path) -> list[Path]:
    lists = process.glob("task/*/children")
    return [Path("/proc", pid) for each in lists for pid in each.read_text().split()]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--calls", type=int, default=10_000)
    parser.add_argument("--at-once", type=int, default=6)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "gateway.log")
        try:
            faults = uvloop.run(Soak().run(arguments.calls, arguments.at_once, log))
        except Failure as failure:
            faults = [str(failure)]
        print(*log.read_text().splitlines()[-20:], sep="\n")
    print("\n".join(faults) or "nothing is left, and memory is flat")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
