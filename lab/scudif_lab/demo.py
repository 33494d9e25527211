"""One whole call through a real gateway process, judged by what each end decoded."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path
from random import SystemRandom

from scudif_gateway.causes import describe
from scudif_gateway.events import Mode
from scudif_lab.phone import Phone, Witness
from scudif_lab.player import HANDSET, PHONE, Heard, Identity, Player, Seen, Sent
from scudif_lab.processes import Failure, free_addresses, until
from scudif_lab.rig import CS_KINDS, GatewayProcess, cs_section, cs_stack, running_station
from scudif_lab.user import Station
from scudif_media import clock
from scudif_media.settings import Address, format_address
from scudif_media.state import Plain

CALLING, CALLED = "5550100", "5550199"
LENGTHS = {Mode.SPEECH: 2.0, Mode.MULTIMEDIA: 4.0}
MIN_SOUND = 0.5
"""The share of a phase in which the other end's tune must be heard."""
MIN_PICTURES = 5
"""How many different pictures of the other end's make a moving one."""


@dataclass(frozen=True)
class Direction:
    """What went one way during one phase."""

    sender: str
    receiver: str
    sent: Sent | None
    heard: Heard
    seen: Seen


@dataclass
class Phase:
    title: str
    mode: Mode
    start: float
    change_time: float | None
    """From the request's arrival at the gateway until both legs had changed."""
    end: float = 0.0
    directions: list[Direction] = field(default_factory=list)

    @property
    def faults(self) -> list[str]:
        faults = []
        for way in self.directions:
            if way.heard.share < MIN_SOUND:
                faults.append(
                    f"the {way.receiver} heard the {way.sender} for {way.heard.share:.0%} "
                    f"of the time after {self.title}"
                )
            if self.mode is Mode.MULTIMEDIA and way.seen.different < MIN_PICTURES:
                faults.append(
                    f"the {way.receiver} saw {way.seen.different} different pictures "
                    f"of the {way.sender} after {self.title}"
                )
        return faults


class Demo:
    """`on_event` gets the gateway's events, and a `step` event before each thing that is done."""

    def __init__(
        self,
        cs: str,
        make_phone: Callable[[Address, Address], Phone],
        out: Path,
        on_event: Callable[[Plain], None],
    ) -> None:
        self.phases: list[Phase] = []
        self._cs, self._out, self._on_event = cs, out, on_event
        self._caller = CS_KINDS[cs]
        self._events: list[Plain] = []
        sip, phone, cs_gateway, cs_station = free_addresses(4)
        self._phone = make_phone(phone, sip)
        self._handset = Player("3G HANDSET", HANDSET)
        self._station = Station("handset", cs_stack(cs, cs_gateway, cs_station), SystemRandom())
        sections = {
            "node": {"trace": str(out.absolute() / "call.pcapng")},
            "sip": {"listen": format_address(sip), "peer": format_address(phone)},
            cs: cs_section(cs, cs_gateway, cs_station),
        }
        self._gateway = GatewayProcess(sections, self._note)

    async def run(self) -> list[str]:
        """Makes the call and the recordings, and returns all that was wrong."""
        faults = []
        try:
            async with AsyncExitStack() as running:
                await running.enter_async_context(self._gateway.running(self._out / "gateway.log"))
                await running.enter_async_context(self._phone.running())
                await self._gateway.ready()
                station = running_station(self._station, lambda name: self._handset)
                await running.enter_async_context(station)
                await until(lambda: self._station.stack.ready, f"the {self._cs} link")
                await self._call()
        except Failure as failure:
            faults.append(str(failure))
        for phase in self.phases:
            phase.directions = [
                _judge(phase, self._caller, self._handset, HANDSET, "phone", self._phone),
                _judge(phase, "phone", self._phone, PHONE, self._caller, self._handset),
            ]
            faults += phase.faults
        self._handset.write_recording(self._out / "handset.mkv")
        self._phone.write_recording(self._out / "phone.mkv")
        return faults

    async def _call(self) -> None:
        caller = f"the {self._caller}"
        self._step(f"{caller} calls")
        call = self._station.dial(CALLED, calling=CALLING)
        await self._talk(Mode.SPEECH, "answered")

        self._step(f"{caller} asks for video")
        call.switch(Mode.MULTIMEDIA)
        await self._talk(Mode.MULTIMEDIA, "change")

        self._step(f"{caller} returns to speech")
        call.switch(Mode.SPEECH)
        await self._talk(Mode.SPEECH, "change")

        self._step("the phone adds video")
        await self._phone.set_video(True)
        await self._talk(Mode.MULTIMEDIA, "change")

        self._step(f"{caller} hangs up")
        call.hang_up()
        await self._expect("ended")
        await until(lambda: not self._station.calls, "the release to be confirmed")
        await asyncio.sleep(0.2)  # for the ladder's last arrows

    def _step(self, title: str) -> None:
        self._title = title
        self._on_event({"event": "step", "time": clock.now(), "title": title})

    def _note(self, event: Plain) -> None:
        self._on_event(event)
        if event["event"] in ("answered", "change", "ended"):
            self._events.append(event)

    async def _expect(self, kind: str) -> Plain:
        await until(lambda: self._events, f"the gateway after {self._title}")
        event = self._events.pop(0)
        if event["event"] != kind:
            why = event.get("reason", "")
            raise Failure(f"after {self._title}, the gateway reported {event['event']} {why}")
        if event.get("done") is False:
            raise Failure(f"{self._title}, but that was refused: {describe(event['cause'])}")
        return event

    async def _talk(self, mode: Mode, after: str) -> None:
        event = await self._expect(after)
        if event["mode"] != mode:
            raise Failure(f"after {self._title}, the call is in {event['mode']}")
        phase = Phase(self._title, mode, event["time"], event.get("seconds"))
        await asyncio.sleep(LENGTHS[mode])
        phase.end = clock.now()
        self.phases.append(phase)


def _judge(
    phase: Phase, sender: str, source: Witness, tune: Identity, receiver: str, sink: Witness
) -> Direction:
    window = phase.start, phase.end
    heard, seen = sink.heard(tune, *window), sink.seen(source.identity, *window)
    return Direction(sender, receiver, source.sent(*window), heard, seen)
