"""Matches FreeSWITCH's channels to the gateways' calls, by SIP Call-ID. It does no I/O.

The two are heard of by different ways, in either order, and either may end first. So whatever is
known of a call is kept until its channel turns up, and both linger for a while after their end.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from scudif_gateway.causes import describe
from scudif_media.state import Plain
from scudif_plugin.freeswitch import frames
from scudif_plugin.freeswitch.config import PASS_CHANGES

EVENTS_OUT = "scudif::call"
MODE_NAMES = {"speech": "speech", "multimedia": "video"}
"""The gateway's modes, as a PBX's users call them."""

LINGER = 10.0
MAX_TRACKED = 50_000
"""Of channels, of calls, and of commands that wait to be sent."""
MAX_UNTOLD = 16


@dataclass
class Channel:
    uuid: str
    reference: str = ""
    partner: str = ""
    shown: dict[str, str] = field(default_factory=dict)
    """The variables that we have set on it."""
    ended: float | None = None


@dataclass
class Call:
    """As seen from one of its SIP legs."""

    id: str
    store: str
    """The URL of the Redis that it is in."""
    heard: float
    variables: dict[str, str] = field(default_factory=dict)
    untold: deque[dict[str, str]] = field(default_factory=lambda: deque(maxlen=MAX_UNTOLD))
    ended: float | None = None


class Matcher:
    def __init__(self) -> None:
        self.commands: deque[str] = deque(maxlen=MAX_TRACKED)
        """For FreeSWITCH."""
        self.channels: dict[str, Channel] = {}
        self.calls: dict[str, Call] = {}
        """By Call-ID."""
        self._by_reference: dict[str, Channel] = {}

    # From FreeSWITCH.

    def on_channel_event(self, headers: Mapping[str, str], now: float) -> None:
        uuid, name = headers.get("Unique-ID", ""), headers.get("Event-Name")
        ended = now if name in ("CHANNEL_HANGUP", "CHANNEL_DESTROY") else None
        self.note_channel(uuid, headers.get("variable_sip_call_id", ""), ended=ended)
        if name == "CHANNEL_BRIDGE":
            one, other = (headers.get(f"Bridge-{side}-Unique-ID", "") for side in "AB")
            self.note_channel(one, partner=other)
            self.note_channel(other, partner=one)

    def note_channel(
        self, uuid: str, reference: str = "", partner: str = "", ended: float | None = None
    ) -> None:
        if uuid not in self.channels:
            if not frames.is_word(uuid) or len(self.channels) >= MAX_TRACKED:
                return
            self.channels[uuid] = Channel(uuid)
        channel = self.channels[uuid]
        channel.partner = partner or channel.partner
        channel.ended = ended if channel.ended is None else channel.ended
        if reference and not channel.reference:
            channel.reference = reference
            self._by_reference[reference] = channel
        self._publish(channel.reference)
        if other := self._partner(channel):
            self._publish(other.reference)

    def forget_channels(self) -> None:
        """The connection is gone. The calls' news waits for the next one."""
        self.channels.clear()
        self._by_reference.clear()
        self.commands.clear()

    def call_on(self, uuid: str) -> Call | None:
        """The call that this channel is a leg of, or else the one that it is bridged to."""
        channel = self.channels.get(uuid)
        for leg in channel, channel and self._partner(channel):
            if leg and (call := self.calls.get(leg.reference)) and call.ended is None:
                return call
        return None

    def refuse_command(self, uuid: str, reason: str) -> None:
        headers = {"Scudif-Event": "command-refused", "Scudif-Channel": uuid}
        self.commands.append(frames.custom_event(EVENTS_OUT, headers | {"Scudif-Reason": reason}))

    # From the gateways.

    def on_call_event(self, store: str, event: Plain, now: float) -> None:
        if event["event"] not in ("started", "answered", "change", "ended"):
            return
        for reference in filter(None, event.get("references", ())):
            if call := self._call(reference, str(event["call"]), store, now):
                call.heard = now
                call.variables |= _variables(event)
                if event["event"] != "started":
                    call.untold.append(_headers(event, call))
                if event["event"] == "ended":
                    call.ended = now
                self._publish(reference)

    def on_call_list(self, store: str, summaries: Iterable[Plain], asked: float) -> None:
        """Takes all the calls in a Redis. What was heard since they were `asked` for is newer."""
        listed = set()
        for summary in summaries:
            for reference in filter(None, (leg.get("reference") for leg in summary["legs"])):
                listed.add(reference)
                if summary["phase"] == "clearing":
                    continue
                call = self._call(reference, str(summary["id"]), store, asked)
                if call and call.heard <= asked:
                    call.ended = None
                    if summary["phase"] == "active" and summary["change"] == "steady":
                        call.variables["scudif_mode"] = MODE_NAMES[summary["mode"]]
                    self._publish(reference)
        for reference, call in self.calls.items():
            missing = call.store == store and reference not in listed and call.heard < asked
            if missing and call.ended is None:
                call.ended = asked

    def sweep(self, now: float, stores: Iterable[str]) -> None:
        """Forgets what has lingered, and the calls of every Redis but these."""

        def is_kept(item: Call | Channel) -> bool:
            return item.ended is None or now < item.ended + LINGER

        stores = set(stores)
        self.calls = {key: c for key, c in self.calls.items() if is_kept(c) and c.store in stores}
        self.channels = {key: c for key, c in self.channels.items() if is_kept(c)}
        self._by_reference = {key: c for key, c in self._by_reference.items() if is_kept(c)}

    def _call(self, reference: str, call_id: str, store: str, now: float) -> Call | None:
        call = self.calls.get(reference)
        if call is None and len(self.calls) >= MAX_TRACKED:
            return None
        if call is None or call.id != call_id:  # a proxy may offer one call to several gateways
            call = self.calls[reference] = Call(call_id, store, now, {"scudif_call": call_id})
        return call

    def _partner(self, channel: Channel) -> Channel | None:
        """None once that channel has been bridged to another."""
        other = self.channels.get(channel.partner)
        return other if other and other.partner == channel.uuid else None

    def _publish(self, reference: str) -> None:
        call, channel = self.calls.get(reference), self._by_reference.get(reference)
        if not (call and channel):
            return
        self._show(channel, call)
        other = self._partner(channel)
        if other and other.reference not in self.calls:  # two handsets each have their own call
            self._show(other, call)
        where = {"Scudif-Channel": channel.uuid, "Scudif-Other-Channel": channel.partner}
        while call.untold:
            self.commands.append(frames.custom_event(EVENTS_OUT, call.untold.popleft() | where))

    def _show(self, channel: Channel, call: Call) -> None:
        for name, value in (PASS_CHANGES | call.variables).items():
            if channel.ended is None and channel.shown.get(name) != value:
                channel.shown[name] = value
                self.commands.append(frames.set_variable(channel.uuid, name, value))


def _reason(cause: int) -> str:
    return describe(cause).partition(" ")[2] or f"cause {cause}"


def _variables(event: Plain) -> dict[str, str]:
    match event:
        case {"event": "answered", "mode": mode}:
            return {"scudif_mode": MODE_NAMES[mode]}
        case {"event": "change", "done": True, "mode": mode}:
            return {"scudif_mode": MODE_NAMES[mode], "scudif_refusal": "", "scudif_cause": ""}
        case {"event": "change", "cause": cause}:
            return {"scudif_refusal": _reason(cause), "scudif_cause": str(cause)}
        case {"event": "ended", "cause": cause}:
            return {"scudif_cause": str(cause)}
    return {}


def _headers(event: Plain, call: Call) -> dict[str, str]:
    name, cause = event["event"], event.get("cause")
    if name == "change":
        name = "changed" if event["done"] else "change-refused"
    return {
        "Scudif-Event": name,
        "Scudif-Call": call.id,
        "Scudif-Mode": call.variables.get("scudif_mode", ""),
        "Scudif-Wanted": MODE_NAMES[event["mode"]] if name == "change-refused" else "",
        "Scudif-By": str(event.get("by", "")),
        "Scudif-Cause": str(cause) if cause else "",
        "Scudif-Reason": _reason(cause) if cause else "",
    }
