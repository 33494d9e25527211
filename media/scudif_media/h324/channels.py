"""Logical channel and multiplex table signalling.

Handlers only note what the peer said. `reconcile` then compares the channels that we have with
those that we should have, and sends whatever closes the difference, all at once.

The receiver has read a whole packet before its first message is handled, so a request is judged by
its own content, and not by the receiver's table or channels.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from scudif_media.bearers import VideoCodec
from scudif_media.errors import ProtocolError
from scudif_media.h324.adaptation import Layer
from scudif_media.h324.capabilities import (
    AMR,
    AMR_FORMAT,
    Channel,
    Format,
    read_channel,
    read_format,
    write_channel,
)
from scudif_media.h324.dialogue import Dialogue
from scudif_media.h324.h245 import Value
from scudif_media.h324.multiplexer import AUDIO_CODE, VIDEO_CODE, table_for
from scudif_media.h324.table import Entry, read_entry

ANSWER_WAIT = 30.0
"""Seconds after which an OpenLogicalChannel with no answer counts as rejected."""

_NUMBER = "forwardLogicalChannelNumber"
_REVERSE = "reverseLogicalChannelParameters"
_CODES = {"audio": AUDIO_CODE, "video": VIDEO_CODE}
_LAYERS = {"audio": (Layer(2),), "video": (Layer(2, 1), Layer(3))}


@dataclass
class Outgoing:
    channel: Channel
    deadline: float | None
    """None once it is acknowledged."""
    limit: int | None = None
    """Flow control, in bit/s."""
    two_way: bool = False
    """We asked for the peer's video on its reverse direction."""
    reverse_number: int | None = None
    reverse_of: int | None = None
    """The peer's channel, if this is its reverse direction."""

    @property
    def choice(self) -> str:
        return _choice(self.channel.format, self.channel.layer)


def _choice(media: Format, layer: Layer | None) -> str:
    return f"{media.codec} in {layer}"


@dataclass
class Channels:
    video_bit_rate: int = 56000
    preferred: str | None = None
    asked: str | None = None
    """The video codec that the peer wants, which comes before the one that we prefer."""
    mpeg4_config: bytes = b""
    outgoing: dict[str, Outgoing] = field(default_factory=dict)
    """By medium."""
    refused: set[str] = field(default_factory=set)
    withheld: set[str] = field(default_factory=set)
    """Media that the peer has asked us to stop."""
    one_way: bool = False
    """The peer takes no video on the reverse direction of our channel."""
    last_number: int = 0
    table: dict[int, Entry] = field(default_factory=dict)
    """What we have sent, whether or not it was accepted."""
    unanswered: dict[int, int] = field(default_factory=dict)
    """The sequence number with which each entry was sent."""
    accepted: set[int] = field(default_factory=set)
    table_sequence: int = 0
    multiplex_limit: int | None = None

    def usable(self, medium: str) -> Outgoing | None:
        """The medium's channel, if it and its table entry are acknowledged."""
        ours = self.outgoing.get(medium)
        return ours if ours and ours.deadline is None and _CODES[medium] in self.accepted else None

    def reconcile(self, dialogue: Dialogue, now: float) -> None:
        if dialogue.master is None or dialogue.peer.capabilities is None:
            return
        for medium in _CODES:
            ours = self.outgoing.get(medium)
            if ours and ours.reverse_of is not None:
                continue
            wanted = next(self._choices(dialogue, medium), None)
            if ours and wanted != (ours.channel.format, ours.channel.layer):
                self._close(dialogue, medium)
            if wanted and medium not in self.outgoing:
                self._open(dialogue, *wanted, now)
        channels = {medium: ours.channel for medium, ours in self.outgoing.items()}
        table = table_for(channels.get("audio"), channels.get("video"))
        self._send_entries(dialogue, {c: e for c, e in table.items() if self.table.get(c) != e})

    def expire(self, dialogue: Dialogue, now: float) -> bool:
        """Gives up on channels that got no answer. True if there were any."""
        late = [m for m, ours in self.outgoing.items() if ours.deadline and now >= ours.deadline]
        for medium in late:
            self.refused.add(self.outgoing[medium].choice)
            self._close(dialogue, medium)
        return bool(late)

    def _choices(self, dialogue: Dialogue, medium: str) -> Iterator[tuple[Format, Layer]]:
        """What we could send, the best first."""
        peer = dialogue.peer.capabilities
        if peer is None or medium in self.withheld:
            return
        codecs = sorted(
            _own_codecs(dialogue, medium), key=lambda c: (c != self.asked, c != self.preferred)
        )
        if not self.mpeg4_config:  # pv2way crashes on an MPEG-4 channel that has none
            codecs = [codec for codec in codecs if codec != VideoCodec.MPEG4]
        layers = peer.audio_layers if medium == "audio" else peer.video_layers
        for layer in _LAYERS[medium]:
            for theirs in filter(None, map(peer.find, codecs)):
                if layer.number in layers and _choice(theirs, layer) not in self.refused:
                    yield self._format_for(theirs), layer

    def _format_for(self, theirs: Format) -> Format:
        if theirs.codec == AMR:
            return AMR_FORMAT
        return replace(
            theirs,
            bit_rate=min(theirs.bit_rate or self.video_bit_rate, self.video_bit_rate),
            config=self.mpeg4_config if theirs.codec == VideoCodec.MPEG4 else b"",
        )

    def _new_number(self) -> int:
        """Never the last one again: a late answer cannot then be taken for the new channel's."""
        self.last_number = self.last_number % 0xFFFE + 1
        return self.last_number

    def _open(self, dialogue: Dialogue, media: Format, layer: Layer, now: float) -> None:
        channel = Channel(self._new_number(), media, layer, media.medium == "video")
        ours = self.outgoing[media.medium] = Outgoing(channel, now + ANSWER_WAIT)
        request = {
            _NUMBER: channel.number,
            "forwardLogicalChannelParameters": write_channel(media, layer),
        }
        if layer.number == 3:
            # AL3 is always bidirectional, since retransmission needs a way back.
            ours.two_way = not (self.one_way or dialogue.peer.video_channels())
            back = replace(media, config=b"") if ours.two_way else None
            request[_REVERSE] = write_channel(back, layer)
        dialogue.send("openLogicalChannel", request)

    def _close(self, dialogue: Dialogue, medium: str) -> None:
        ours = self.outgoing.pop(medium)
        if ours.reverse_of is not None:
            return
        if ours.reverse_number is not None:
            dialogue.peer.close(ours.reverse_number)
        request = {_NUMBER: ours.channel.number, "source": ("user", 0), "reason": ("unknown", 0)}
        dialogue.send("closeLogicalChannel", request)

    def _send_entries(self, dialogue: Dialogue, entries: dict[int, Entry]) -> None:
        if not entries:
            return
        self.table_sequence = (self.table_sequence + 1) % 256
        self.table |= entries
        self.accepted -= set(entries)
        self.unanswered |= dict.fromkeys(entries, self.table_sequence)
        descriptors = [
            {"multiplexTableEntryNumber": code, "elementList": entry.elements()}
            for code, entry in entries.items()
        ]
        request = {"sequenceNumber": self.table_sequence, "multiplexEntryDescriptors": descriptors}
        dialogue.send("multiplexEntrySend", request)

    def _find(self, number: int) -> Outgoing | None:
        return next((o for o in self.outgoing.values() if o.channel.number == number), None)

    # The peer's answers about our channels.

    def on_open_ack(self, dialogue: Dialogue, ack: Value, now: float) -> None:
        ours = self._find(ack[_NUMBER])
        if ours and ours.deadline is not None:
            ours.deadline = None
            if _REVERSE in ack:
                ours.reverse_number = ack[_REVERSE]["reverseLogicalChannelNumber"]
                dialogue.send("openLogicalChannelConfirm", {_NUMBER: ours.channel.number})

    def on_open_reject(self, dialogue: Dialogue, reject: Value, now: float) -> None:
        ours = self._find(reject[_NUMBER])
        if not ours:
            return
        medium = ours.channel.format.medium
        del self.outgoing[medium]
        cause = reject["cause"][0]
        theirs = next((c.format.codec for c in dialogue.peer.video_channels()), self.asked)
        if cause == "masterSlaveConflict" and medium == "video" and theirs != self.asked:
            self.asked = theirs  # a master that needs one codec both ways has shown which
        elif ours.two_way and cause in ("unsuitableReverseParameters", "masterSlaveConflict"):
            self.one_way = True
        else:
            self.refused.add(ours.choice)

    def on_open_confirm(self, dialogue: Dialogue, confirm: Value, now: float) -> None:
        for ours in self.outgoing.values():
            if ours.reverse_of == confirm[_NUMBER]:
                ours.deadline = None

    def on_entries_ack(self, dialogue: Dialogue, ack: Value, now: float) -> None:
        for code in ack["multiplexTableEntryNumber"]:
            if self.unanswered.get(code) == ack["sequenceNumber"]:
                del self.unanswered[code]
                self.accepted.add(code)

    def on_entries_reject(self, dialogue: Dialogue, reject: Value, now: float) -> None:
        """Without the mixed entry we only waste headers; without its own, a channel is useless."""
        for description in reject["rejectionDescriptions"]:
            code = description["multiplexTableEntryNumber"]
            if self.unanswered.get(code) == reject["sequenceNumber"]:
                del self.unanswered[code]
                self.withheld |= {medium for medium in _CODES if _CODES[medium] == code}

    # The peer's requests.

    def on_open(self, dialogue: Dialogue, request: Value, now: float) -> None:
        number = request[_NUMBER]
        forward = read_channel(number, request["forwardLogicalChannelParameters"])
        reverse = read_channel(0, request[_REVERSE]) if _REVERSE in request else None
        if cause := self._objection(dialogue, forward, reverse):
            if dialogue.peer.channels.get(number) == forward:
                dialogue.peer.close(number)
            dialogue.send("openLogicalChannelReject", {_NUMBER: number, "cause": (cause, 0)})
            return
        ack = {_NUMBER: number}
        if reverse:
            reverse = replace(reverse, number=self._new_number())
            ack[_REVERSE] = {"reverseLogicalChannelNumber": reverse.number}
            medium = reverse.format.medium
            if medium in self.outgoing:
                self._close(dialogue, medium)
            if medium in _CODES:
                self.outgoing[medium] = Outgoing(reverse, now + ANSWER_WAIT, reverse_of=number)
        dialogue.send("openLogicalChannelAck", ack)

    def _objection(self, dialogue: Dialogue, forward: Channel, reverse: Channel | None) -> str:
        """The cause with which to reject a channel, if any."""
        if forward.format.codec not in _own_codecs(dialogue, forward.format.medium):
            return "dataTypeNotSupported"
        if not forward.layer:
            return "dataTypeALCombinationNotSupported"
        if forward.number not in dialogue.peer.channels and dialogue.peer.full:
            return "unspecified"
        if not reverse or reverse.format.codec == "nullData":
            return ""
        sendable = reverse.format.codec in _own_codecs(dialogue, reverse.format.medium)
        if not (
            sendable and reverse.layer and reverse.segmentable and reverse.format.medium == "video"
        ):
            return "unsuitableReverseParameters"
        ours = self.outgoing.get("video")
        return "masterSlaveConflict" if dialogue.master and ours and ours.two_way else ""

    def on_close(self, dialogue: Dialogue, request: Value, now: float) -> None:
        number = request[_NUMBER]
        self.outgoing = {m: o for m, o in self.outgoing.items() if o.reverse_of != number}
        dialogue.send("closeLogicalChannelAck", {_NUMBER: number})

    def on_close_request(self, dialogue: Dialogue, request: Value, now: float) -> None:
        answer = {_NUMBER: request[_NUMBER]}
        ours = self._find(request[_NUMBER])
        if not ours or ours.reverse_of is not None:
            dialogue.send("requestChannelCloseReject", {**answer, "cause": ("unspecified", 0)})
            return
        dialogue.send("requestChannelCloseAck", answer)
        medium = ours.channel.format.medium
        self._close(dialogue, medium)
        if request.get("reason") != ("reopen", 0):
            self.withheld.add(medium)

    def on_entries(self, dialogue: Dialogue, request: Value, now: float) -> None:
        good, bad = [], []
        for descriptor in request["multiplexEntryDescriptors"]:
            code = descriptor["multiplexTableEntryNumber"]
            try:
                if "elementList" in descriptor:
                    read_entry(descriptor["elementList"])
            except ProtocolError:
                bad.append(
                    {"multiplexTableEntryNumber": code, "cause": ("descriptorTooComplex", 0)}
                )
            else:
                good.append(code)
        answer = {"sequenceNumber": request["sequenceNumber"]}
        if good:
            dialogue.send("multiplexEntrySendAck", {**answer, "multiplexTableEntryNumber": good})
        if bad:
            dialogue.send("multiplexEntrySendReject", {**answer, "rejectionDescriptions": bad})

    def on_entries_request(self, dialogue: Dialogue, request: Value, now: float) -> None:
        known = {code: self.table[code] for code in request["entryNumbers"] if code in self.table}
        if unknown := [code for code in request["entryNumbers"] if code not in known]:
            why = [
                {"multiplexTableEntryNumber": c, "cause": ("unspecifiedCause", 0)} for c in unknown
            ]
            reject = {"entryNumbers": unknown, "rejectionDescriptions": why}
            dialogue.send("requestMultiplexEntryReject", reject)
        if known:
            dialogue.send("requestMultiplexEntryAck", {"entryNumbers": list(known)})
            self._send_entries(dialogue, known)

    def on_mode_request(self, dialogue: Dialogue, request: Value, now: float) -> None:
        """Takes the first mode that we can send. A mode names every medium that is wanted."""
        answer = {"sequenceNumber": request["sequenceNumber"]}
        peer = dialogue.peer.capabilities
        for rank, elements in enumerate(request["requestedModes"]):
            mode = [read_format(*element["type"]) for element in elements]
            if all(
                media.codec in _own_codecs(dialogue, media.medium)
                and peer
                and peer.find(media.codec)
                for media in mode
            ):
                self.withheld = set(_CODES) - {media.medium for media in mode}
                self.asked = next((m.codec for m in mode if m.medium == "video"), self.asked)
                self.refused.clear()
                response = f"willTransmit{'Less' if rank else 'Most'}PreferredMode"
                dialogue.send("requestModeAck", {**answer, "response": (response, 0)})
                return
        dialogue.send("requestModeReject", {**answer, "cause": ("modeUnavailable", 0)})

    def on_flow_control(self, dialogue: Dialogue, command: Value, now: float) -> None:
        scope, number = command["scope"]
        restriction, rate = command["restriction"]
        limit = 100 * rate if restriction == "maximumBitRate" else None
        if scope == "wholeMultiplex":
            self.multiplex_limit = limit
        elif scope == "logicalChannelNumber" and (ours := self._find(number)):
            ours.limit = limit


def _own_codecs(dialogue: Dialogue, medium: str) -> list[str]:
    if medium == "video":
        return [codec.value for codec in dialogue.options.video]
    return [AMR] if medium == "audio" and dialogue.options.audio else []
