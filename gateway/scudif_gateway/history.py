"""What a node remembers of each call for the console: its ladder, packets and present picture.

Signalling is always kept. Media is tapped and pictures are decoded only when somebody asks.
"""

import base64
import re
from collections import OrderedDict, deque
from dataclasses import dataclass, field
from itertools import islice

from scudif_gateway.call import Refused
from scudif_gateway.edge import Edge
from scudif_gateway.store import records
from scudif_gateway.store.commands import Handler
from scudif_gateway.trace import Frame
from scudif_media import clock, control
from scudif_media.state import Plain

MAX_MESSAGES = 500
MAX_SIGNALLING = 128 << 10
MAX_MEDIA = 16 << 20
FRAME_OVERHEAD = 400
"""About what a packet takes in memory besides its octets."""
MAX_TAPPED = 4
"""How many calls, live or ended, may have their media kept."""
MAX_ENDED = 20
PAGE = 500
"""The packets in one reply, so that a download does not hold up signalling."""

_CALL_ID = re.compile(rb"\n(?:call-id|i)[ \t]*:[ \t]*(\S+)", re.IGNORECASE)


@dataclass
class Ring:
    """The newest packets that fit."""

    limit: int
    frames: deque[Frame] = field(default_factory=deque)
    size: int = 0
    forgotten: int = 0

    def add(self, frame: Frame) -> None:
        self.frames.append(frame)
        self.size += len(frame.data) + FRAME_OVERHEAD
        while self.size > self.limit:
            self.size -= len(self.frames.popleft().data) + FRAME_OVERHEAD
            self.forgotten += 1


@dataclass
class History:
    messages: deque[Plain] = field(default_factory=lambda: deque(maxlen=MAX_MESSAGES))
    message_count: int = 0
    signalling: Ring = field(default_factory=lambda: Ring(MAX_SIGNALLING))
    media: Ring | None = None
    tapping: bool = False
    pictures: dict[int, control.Previewed] = field(default_factory=dict)
    references: list[bytes] = field(default_factory=list)
    ended: Plain | None = None


class Histories:
    def __init__(self, edge: Edge) -> None:
        self._edge, self._node = edge, edge.node
        self._live: dict[str, History] = {}
        self._ended: OrderedDict[str, History] = OrderedDict()
        self._by_reference: dict[bytes, History] = {}
        self.handlers: dict[str, Handler] = {
            "recent": self._recent,
            "history": self._history,
            "capture": self._capture,
            "packets": self._packets,
            "pictures": self._pictures,
        }

    # From the edge.

    def on_frame(self, call_id: str, frame: Frame) -> None:
        """A SIP retransmission or late ACK reaches no call, and is known by its Call-ID."""
        if call_id:
            history: History | None = self._of(call_id)
        else:
            found = _CALL_ID.search(frame.data) if frame.framing != "sctp" else None
            history = self._by_reference.get(found[1]) if found else None
        if history:
            history.signalling.add(frame)

    def on_event(self, event: Plain) -> None:
        history = self._of(event["call"])
        if event["event"] == "message":
            history.messages.append(event)
            history.message_count += 1
            return
        for reference in (each.encode() for each in event.get("references", ()) if each):
            if reference not in history.references:
                history.references.append(reference)
                self._by_reference[reference] = history
        if event["event"] == "ended" and event["call"] in self._live:
            history.ended, history.tapping = event, False
            history.pictures.clear()
            self._ended[event["call"]] = self._live.pop(event["call"])
            if len(self._ended) > MAX_ENDED:
                self._forget(self._ended.popitem(last=False)[1])

    def on_report(self, report: control.Report) -> None:
        if (history := self._live.get(report.context)) is None:
            return
        match report:
            case control.Tapped(datagrams=datagrams) if history.media and history.tapping:
                for sent in datagrams:
                    history.media.add(
                        Frame(sent.time, "udp", sent.source, sent.destination, sent.data)
                    )
            case control.Previewed():
                history.pictures[report.side] = report

    def _of(self, call_id: str) -> History:
        history = self._live.get(call_id) or self._ended.get(call_id)
        if history is None:
            if len(self._live) > 2 * len(self._node.calls) + MAX_ENDED:
                self._sweep()
            history = self._live[call_id] = History()
        return history

    def _sweep(self) -> None:
        """Connections that never became a call have no `ended` event."""
        for call_id in [id for id in self._live if id not in self._node.calls]:
            self._forget(self._live.pop(call_id))

    def _forget(self, history: History) -> None:
        for reference in history.references:
            if self._by_reference.get(reference) is history:
                del self._by_reference[reference]

    # Commands.

    def _find(self, command: Plain) -> History:
        call = self._node.calls.get(command["call"])
        if call and call.setup:
            return self._of(call.id)
        if command["call"] not in self._ended:
            raise Refused(f"there is no call {command['call']}")
        return self._ended[command["call"]]

    def _recent(self, command: Plain) -> Plain:
        ended = [history.ended for history in self._ended.values() if history.ended]
        return {"calls": [event | {"timeline": event["timeline"][:1]} for event in ended]}

    def _history(self, command: Plain) -> Plain:
        history = self._find(command)
        call = None if history.ended else self._node.calls[command["call"]]
        new = history.message_count - int(command.get("after", 0))
        return {
            "summary": call and records.summary(call),
            "timeline": call.timeline.events if call else (history.ended or {})["timeline"],
            "ended": history.ended,
            "messages": list(history.messages)[-new:] if new > 0 else [],
            "message_count": history.message_count,
            "capturing": history.tapping,
            "signalling_packets": len(history.signalling.frames),
            "media_packets": len(history.media.frames) if history.media else 0,
            "time": clock.now(),
        }

    def _capture(self, command: Plain) -> None:
        history, on = self._find(command), bool(command["on"])
        if history.ended:
            raise Refused(f"call {command['call']} has ended")
        if on and history.media is None:
            self._make_room()
            history.media = Ring(MAX_MEDIA)
        history.tapping = on
        self._command(control.Tap(command["call"], on or self._node.tap))

    def _make_room(self) -> None:
        kept = [each for each in (*self._ended.values(), *self._live.values()) if each.media]
        if len(kept) >= MAX_TAPPED:
            idle = next((history for history in kept if not history.tapping), None)
            if idle is None:
                raise Refused(f"the media of {MAX_TAPPED} calls is being captured already")
            idle.media = None

    def _packets(self, command: Plain) -> Plain:
        """Packets are numbered from the start of the call. `next` is the number to ask for next."""
        history = self._find(command)
        ring = (history.media if command["media"] else history.signalling) or Ring(0)
        skip = max(int(command.get("first", 0)) - ring.forgotten, 0)
        page = list(islice(ring.frames, skip, skip + PAGE))
        more = skip + PAGE < len(ring.frames)
        return {
            "packets": [(*frame[:-1], base64.b64encode(frame.data).decode()) for frame in page],
            "next": ring.forgotten + skip + PAGE if more else None,
        }

    def _pictures(self, command: Plain) -> Plain:
        """The newest from each side's peer, as JPEG. Asking keeps them coming for a while."""
        history, oldest = self._find(command), clock.now() - control.PREVIEW_TIME
        if not history.ended:
            self._command(control.Preview(command["call"]))
        newest = [history.pictures.get(side) for side in (0, 1)]
        return {
            "pictures": [
                base64.b64encode(each.jpeg).decode() if each and each.time > oldest else None
                for each in newest
            ]
        }

    def _command(self, command: control.Command) -> None:
        self._node.command(command)
        self._edge.flush()
