"""The receiving half of 3G-324M: a bearer's octets in, H.245 messages and media out.

It needs nothing but the stream. The multiplex table and the channels are learnt from the sender's
own requests, whether or not anyone acknowledges them.
"""

from collections import Counter
from dataclasses import dataclass, field, replace

from scudif_media.bearers import VideoCodec
from scudif_media.errors import ProtocolError
from scudif_media.h324 import h245
from scudif_media.h324.capabilities import AMR, Capabilities, Channel, read_channel, read_vendor
from scudif_media.h324.events import AudioReceived, Media, OtherReceived, VideoOpened, VideoReceived
from scudif_media.h324.framing import Level
from scudif_media.h324.h245 import Message, Value
from scudif_media.h324.srp import LAST_SEGMENT, MAX_MESSAGES_SIZE, Frame, Reassembler
from scudif_media.h324.sync import STEP, Synchroniser
from scudif_media.h324.table import Entry, initial_table, read_entry

MAX_CHANNELS = 16
MAX_SDU = 16384
H245_RATE = 1000
"""Octets a second, once a burst is used up. A flood of them would hold up a worker's calls."""
H245_BURST = MAX_MESSAGES_SIZE

_VIDEO_CODECS = {codec.value: codec for codec in VideoCodec}


@dataclass(frozen=True)
class Undecodable:
    """What was left of a command where it stopped being H.245."""

    octets: bytes


Received = Media | Message | Frame | Undecodable
"""Every sound SRP `Frame` is reported, repeats too, before the messages that it completes."""


@dataclass(slots=True)
class Receiver:
    sync: Synchroniser = field(default_factory=Synchroniser)
    """Has the stream's `level` and bit `order`. Give it a `width` for 56 or 32 kbit/s."""
    wnsrp: bool = True
    """False ignores WNSRP frames, as an older terminal does."""
    table: dict[int, Entry] = field(default_factory=initial_table)
    channels: dict[int, Channel] = field(default_factory=dict)
    """Those that are open now."""
    capabilities: Capabilities | None = None
    vendor: str = ""
    terminal_type: int | None = None
    counters: Counter[str] = field(default_factory=Counter)
    commands: Reassembler = field(default_factory=Reassembler)
    offered: dict[int, Channel] = field(default_factory=dict)
    """Reverse directions that the other side has asked for, by its forward channel's number."""
    partial: dict[int, bytes] = field(default_factory=dict)
    """The SDU so far, for each segmentable channel."""
    last_segmentable: int | None = None
    sequences: dict[int, int] = field(default_factory=dict)
    """The number that each channel's next SDU should have."""
    h245_credit: float = H245_BURST
    credited_at: float = 0.0

    def receive(self, octets: bytes, now: float) -> list[Received]:
        """Takes any number of the bearer's octets. Never raises for what they hold."""
        out: list[Received] = []
        for at in range(0, len(octets), STEP):
            for code, payload, ends in self.sync.feed(octets[at : at + STEP], self.counters):
                if payload or code < 0:
                    self._demultiplex(code, payload, now, out)
                if ends and self.last_segmentable is not None:
                    number, self.last_segmentable = self.last_segmentable, None
                    self._deliver(number, self.partial.pop(number, b""), now, out)
        if self.commands.early:
            self._decode(self.commands.expire(now, self.counters), now, out)
        return out

    def gap(self) -> list[Received]:
        """Octets are missing before the next that will be received."""
        self.counters["gaps"] += 1
        self.sync.gap()
        self.partial.pop(0, None)
        return self._lost()

    def overhear(self, message: Message) -> None:
        """Takes a message that went the other way: only there is a reverse channel described."""
        if message.name != "openLogicalChannel":
            return
        if reverse := message.value.get("reverseLogicalChannelParameters"):
            if len(self.offered) >= MAX_CHANNELS:
                del self.offered[next(iter(self.offered))]
            self.offered[message.value["forwardLogicalChannelNumber"]] = read_channel(0, reverse)

    @property
    def full(self) -> bool:
        return len(self.channels) >= MAX_CHANNELS

    def video_channels(self) -> list[Channel]:
        return [each for each in self.channels.values() if each.format.codec in _VIDEO_CODECS]

    def close(self, number: int) -> None:
        for known in (self.channels, self.partial, self.sequences):
            known.pop(number, None)

    # The multiplex.

    def _lost(self) -> list[Received]:
        """Tells the video channels that have no sequence numbers to show it."""
        self.last_segmentable = None
        return [
            VideoReceived(channel.number, _VIDEO_CODECS[channel.format.codec], b"", damaged=True)
            for channel in self.video_channels()
            if channel.layer and not channel.layer.header
        ]

    def _demultiplex(self, code: int, payload: bytes, now: float, out: list[Received]) -> None:
        entry = self.table.get(code)
        if entry is None:
            if payload:
                self.counters["unknown_entries"] += 1
            out += self._lost()
            return
        self.last_segmentable = None
        for number, octets in entry.split(payload):
            channel = self.channels.get(number)
            if number and not channel:
                self.counters["unknown_channels"] += 1
            elif channel and not channel.segmentable:
                self._deliver(number, octets, now, out)
            else:
                self.last_segmentable = number
                self.partial[number] = sdu = self.partial.get(number, b"") + octets
                if len(sdu) > MAX_SDU:
                    self.counters["oversized_sdus"] += 1
                    del self.partial[number]

    def _deliver(self, number: int, pdu: bytes, now: float, out: list[Received]) -> None:
        if not number:
            self._control(pdu, now, out)
            return
        channel = self.channels.get(number)
        if not (pdu and channel and channel.layer):
            return
        sdu, sequence, sound = channel.layer.unwrap(pdu)
        if sequence is None:
            self.counters["retransmission_requests"] += 1
            return
        self.counters["sdus" if sound else "crc_errors"] += 1
        codec = channel.format.codec
        video = _VIDEO_CODECS.get(codec)
        if not sound:
            self.sequences.pop(number, None)
        elif channel.layer.header:
            if self.sequences.get(number, sequence) != sequence:
                self.counters["sequence_gaps"] += 1
                if video:
                    out.append(VideoReceived(number, video, b"", damaged=True))
            self.sequences[number] = (sequence + 1) % channel.layer.modulus
        if video:
            out.append(VideoReceived(number, video, sdu, not sound))
        else:
            out.append((AudioReceived if codec == AMR else OtherReceived)(number, sdu, not sound))

    # The control channel.

    def _control(self, octets: bytes, now: float, out: list[Received]) -> None:
        try:
            frame = Frame.decode(octets)
        except ProtocolError:
            self.counters["bad_control_frames"] += 1
            return
        if frame.windowed and not self.wnsrp:
            return
        out.append(frame)
        if not frame.segment:
            return
        if self.sync.level is Level.ZERO and not frame.segment.startswith(LAST_SEGMENT):
            # CCSRL comes with the mobile levels (H.324 C.8.1). No H.245 message starts with FF.
            frame = replace(frame, segment=LAST_SEGMENT + frame.segment)
        self._decode(self.commands.take(frame, now, self.counters), now, out)

    def _decode(self, commands: list[bytes], now: float, out: list[Received]) -> None:
        earned = H245_RATE * max(now - self.credited_at, 0)
        self.h245_credit, self.credited_at = min(self.h245_credit + earned, H245_BURST), now
        for octets in commands:
            if len(octets) > self.h245_credit:
                self.counters["excess_messages"] += 1
                continue
            self.h245_credit -= len(octets)
            while octets:
                try:
                    message = h245.decode(octets)
                except ProtocolError:
                    self.counters["bad_messages"] += 1
                    out.append(Undecodable(octets))
                    break
                octets = octets[len(message.octets) :]
                out.append(message)
                self._learn(message.name, message.value, out)

    def _learn(self, name: str, value: Value, out: list[Received]) -> None:
        match name:
            case "terminalCapabilitySet":
                self.capabilities = self.capabilities or Capabilities()
                self.capabilities.update(value)
            case "masterSlaveDetermination":
                self.terminal_type = value["terminalType"]
            case "vendorIdentification":
                self.vendor = read_vendor(value)
            case "multiplexEntrySend":
                for descriptor in value["multiplexEntryDescriptors"]:
                    self._define(descriptor)
            case "openLogicalChannel":
                number = value["forwardLogicalChannelNumber"]
                self._open(read_channel(number, value["forwardLogicalChannelParameters"]), out)
            case "openLogicalChannelAck":
                offered = self.offered.pop(value["forwardLogicalChannelNumber"], None)
                if offered and (reverse := value.get("reverseLogicalChannelParameters")):
                    self._open(replace(offered, number=reverse["reverseLogicalChannelNumber"]), out)
            case "closeLogicalChannel":
                self.close(value["forwardLogicalChannelNumber"])

    def _define(self, descriptor: Value) -> None:
        code = descriptor["multiplexTableEntryNumber"]
        self.table.pop(code, None)
        if "elementList" in descriptor:
            try:
                self.table[code] = read_entry(descriptor["elementList"])
            except ProtocolError:
                self.counters["bad_entries"] += 1

    def _open(self, channel: Channel, out: list[Received]) -> None:
        self.close(channel.number)
        if self.full:
            self.counters["refused_channels"] += 1
            return
        self.channels[channel.number] = channel
        if codec := _VIDEO_CODECS.get(channel.format.codec):
            out.append(VideoOpened(channel.number, codec, channel.format.config))
