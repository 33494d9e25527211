"""The far side of `scudif lab`: simulated handsets that answer every number and echo its media."""

import contextlib
import ipaddress
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from itertools import cycle
from random import SystemRandom

from scudif_gateway.call import Refused
from scudif_gateway.causes import Cause
from scudif_gateway.edge import Edge
from scudif_gateway.events import Mode, Setup
from scudif_gateway.numbers import NUMBER_RULE, is_number
from scudif_gateway.server import clear_calls
from scudif_lab.handset.settings import HandsetSettings, Traits
from scudif_lab.processes import until
from scudif_lab.rig import CS_KINDS, START_TIMEOUT, STATION_PORTS, cs_section, cs_stack
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST, Habits, Station
from scudif_media import clock
from scudif_media.errors import UsageError
from scudif_media.service import Workers
from scudif_media.settings import Address, MediaSettings
from scudif_media.state import Plain


@dataclass(frozen=True)
class Special:
    text: str
    habits: Habits = field(default_factory=Habits)
    traits: Traits | None = None
    """These belong to the radio network, so only Iu has such a number."""


SPECIAL_NUMBERS = {
    "9001": Special("is busy", Habits(rejects=Cause.USER_BUSY)),
    "9002": Special("rings, and never answers", Habits(answers_after=None)),
    "9003": Special("refuses every change to video", Habits(refuses=(Mode.MULTIMEDIA,))),
    "9004": Special("has no video", Habits(modes=(Mode.SPEECH,))),
    "9005": Special("takes 5 s to accept a change", Habits(decides_after=5.0)),
    "9006": Special(
        "loses coverage after 5 s of video, and falls back to speech",
        traits=Traits(loses_coverage_after=5.0),
    ),
    "9007": Special(
        "loses coverage after 5 s of video, and returns to video 5 s later",
        traits=Traits(loses_coverage_after=5.0, regains_coverage_after=5.0),
    ),
    "9008": Special("is switched off", traits=Traits(answers_paging=False)),
}

_CALLERS = range(5550100, 5550200)
"""The numbers that call out, in turn."""
_LINK_KEYS = (
    *("listen", "connect", "peer", "peers", "source", "transport", "tls", "registration"),
    *("point_code", "peer_point_code", "routing_context", "network_indicator"),
    *("backup_peers", "outbound_proxy", "advertise", "allow", "users", "srtp"),
)
"""What a CS section says about real equipment, in whose place the handsets stand."""


def lab_sections(data: Plain, kind: str, sip: Plain, gateway: Address, station: Address) -> Plain:
    """A configuration as the lab runs it, given the keys of [sip] that flags have set."""
    tables = {name: data.get(name, {}) for name in ("sip", "media", kind)}
    if wrong := [name for name, table in tables.items() if not isinstance(table, dict)]:
        raise UsageError(f"{wrong[0]}: must be a section")
    sections = {name: table for name, table in data.items() if name not in (*CS_KINDS, "route")}
    kept = {key: value for key, value in tables[kind].items() if key not in _LINK_KEYS}
    sections[kind] = kept | cs_section(kind, gateway, station)
    sections["sip"] = agent = tables["sip"] | sip
    host = sip["listen"][0] if "listen" in sip else "127.0.0.1"
    if ":" in host:
        sections["media"] = {"address": "::"} | tables["media"]
        agent.setdefault("peer", ("::1", 5070))
    if not ipaddress.ip_address(host).is_loopback:
        sections["media"] = {"address": "::" if ":" in host else "0.0.0.0"} | tables["media"]
        if not (agent.get("allow") or agent.get("users")):
            if "peer" not in sip:
                raise UsageError(f"listening on {host} needs --sip-peer, to say who may call")
            agent["allow"] = [sip["peer"][0]]
    return sections


class Handsets(Station):
    """Their media runs in a process of its own, so that it delays nobody's signalling."""

    def __init__(self, kind: str, gateway: Address, address: Address) -> None:
        self.kind = kind
        self.special = {
            number: special
            for number, special in SPECIAL_NUMBERS.items()
            if kind == "iu" or not special.traits
        }
        rng = SystemRandom()
        if kind == "iu":
            from scudif_lab.handset.stack import HandsetStack  # RANAP takes a second to load

            stack = HandsetStack(HandsetSettings(connect=gateway), rng, self._traits_for)
            super().__init__("echo", stack, rng)
        else:
            super().__init__("echo", cs_stack(kind, gateway, address), rng)
        self._callers = cycle(_CALLERS)
        workers = Workers(MediaSettings(ports=STATION_PORTS), "scudif_lab.echo_worker")
        self._edge = Edge(self, workers)
        self.user.on_act = self._edge.flush

    def habits_for(self, setup: Setup) -> Habits:
        special = self.special.get(setup.called)
        return special.habits if special else self.habits

    def _traits_for(self, number: str) -> Traits | None:
        special = self.special.get(number)
        return special.traits if special else None

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Raises UsageError, or Failure if the gateway does not take the link."""
        try:
            await self._edge.start()
            await until(lambda: self.stack.ready, f"the {self.kind} link", START_TIMEOUT)
            yield
            await clear_calls(self._edge)
        finally:
            await self._edge.close()

    def on_dial(self, command: Plain) -> Plain:
        """The `dial` command. The gateway's events tell how the call from `calling` goes."""
        number, mode = command["number"], Mode(command.get("mode", "speech"))
        if not is_number(number):
            raise Refused(NUMBER_RULE)
        if not self.stack.ready:
            raise Refused(f"the lab's {self.kind} link is down")
        calling, now = str(next(self._callers)), clock.now()
        self.dial(number, SPEECH_FIRST if mode is Mode.SPEECH else MULTIMEDIA_FIRST, calling)
        return {"calling": calling, "time": now}
