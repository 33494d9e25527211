"""One direction of one H.245 session, read by the live path's receiver."""

from collections.abc import Callable
from pathlib import Path

from scudif_lab.inspect.channel import Recorder
from scudif_lab.inspect.finder import Backlog, in_step
from scudif_lab.inspect.order import Chunk
from scudif_lab.inspect.report import Arrow, Capability, Side, StreamReport, Terminal
from scudif_media.h324.capabilities import read_channel, read_vendor
from scudif_media.h324.events import AudioReceived, OtherReceived, VideoReceived
from scudif_media.h324.h245 import Message
from scudif_media.h324.receiver import Receiver, Undecodable
from scudif_media.h324.srp import REMEMBERED, Frame, Header
from scudif_media.h324.sync import WINDOW, Synchroniser

MAX_CHANNELS = 64
PAUSE = 0.5
"""Seconds with no packet, after which the bearer may have been used for something else."""
_LEAD_IN = 5 * 8000
"""The most stuffing that is taken to belong to a session which has not yet spoken."""

_FRAMING_FAULTS = (
    "skipped_octets",
    "bad_headers",
    "missing_flags",
    "corrected_headers",
    "corrected_flags",
    "unknown_entries",
)
_CONTROL = {
    Header.SRP_RESPONSE: "SRP",
    Header.NSRP_RESPONSE: "NSRP",
    Header.WNSRP_RESPONSE: "WNSRP",
}


class Stream:
    def __init__(
        self,
        side: Side,
        start: float,
        width: int,
        prefix: Path | None,
        on_arrow: Callable[[Arrow, Message | None], None],
    ) -> None:
        self.receiver = Receiver(Synchroniser(width))
        self.report = StreamReport(side, start, end=start, rate=width * 8000)
        self.backlog = Backlog()
        """What has come since this session last said anything: it may be the next one's."""
        self.carriage = ""
        self._prefix = prefix
        self._on_arrow = on_arrow
        self._recorders: dict[tuple[int, str], Recorder] = {}
        self._open: dict[int, Recorder] = {}
        self._first_command: bytes | None = None
        self._last_sequence = 0
        self._last_time = start
        self._out_of_step = 0
        self._interrupted = False

    def feed(self, chunk: Chunk) -> bool:
        """False once the sender has begun another session, whose start is in the backlog."""
        received = self.receiver.receive(chunk.data, chunk.time)
        self._watch(chunk)
        if self.receiver.sync.deframer and not self.report.level:
            self._first_lock(chunk.time)
        if any(isinstance(item, Frame) and self._starts_again(item) for item in received):
            return False
        time = round(chunk.time, 3)
        for item in received:
            match item:
                case Frame():
                    self._frame(item)
                case Message():
                    self._message(item, time)
                case Undecodable(octets):
                    text = f"{len(octets)} octets that are not H.245"
                    self._on_arrow(Arrow(time, self.report.side, "", text, octets.hex()), None)
                case AudioReceived() | VideoReceived() | OtherReceived():
                    if recorder := self._open.get(item.channel):
                        recorder.take(item, time)
                    if not item.damaged:
                        self._carry_on()
        if in_step(self.receiver) and not self._interrupted:
            self.carriage = chunk.carriage
            self._take_stock(time)
        return True

    def close(self, call_start: float) -> None:
        report = self.report
        for recorder in self._recorders.values():
            recorder.close()
            report.channels.append(recorder.report)
        starts = [r.first_picture for r in self._recorders.values() if r.first_picture is not None]
        if starts:
            report.time_to_first_picture = round(min(starts) - call_start, 3)

    # Where one session ends and the next begins.

    def _watch(self, chunk: Chunk) -> None:
        if chunk.time - self._last_time > PAUSE:
            self._interrupted = True
            self.backlog.keep(0)
        self._last_time = chunk.time
        self.backlog.add(chunk)
        self._out_of_step = 0 if in_step(self.receiver) else self._out_of_step + len(chunk.data)
        if self._out_of_step > WINDOW:
            self._interrupted = True
            self.backlog.keep(WINDOW)
        elif self.backlog.octets > _LEAD_IN:
            self._interrupted = False
            self.backlog.keep(_LEAD_IN)

    def _first_lock(self, time: float) -> None:
        """The receiver has just read what came before the first flag too, which is not H.223."""
        for name in _FRAMING_FAULTS:
            del self.receiver.counters[name]
        self._interrupted = False
        self._take_stock(round(time, 3))

    def _starts_again(self, frame: Frame) -> bool:
        """Command 0 opens a session, but is also repeated. Any two of three signs decide."""
        if not frame.segment or frame.sequence or self._last_sequence >= 256 - REMEMBERED:
            return False
        differs = self._first_command not in (None, frame.segment)
        return differs + self._interrupted + bool(self._recorders) >= 2

    def _carry_on(self) -> None:
        self._interrupted = False
        self.backlog.keep(0)

    def _take_stock(self, time: float) -> None:
        """What follows the last sound PDU, such as speech or filler, is no fault of the call's."""
        report, sync = self.report, self.receiver.sync
        report.end = max(report.end, time)
        report.counters = {name: count for name, count in self.receiver.counters.items() if count}
        report.level = sync.level.label if sync.level is not None else ""
        report.bit_order = sync.order or ""

    # The control channel.

    def _frame(self, frame: Frame) -> None:
        if frame.segment:
            self._last_sequence = frame.sequence
            if not frame.sequence:
                self._first_command = frame.segment
        elif self.report.control != "WNSRP" and not self._interrupted:
            self.report.control = _CONTROL[frame.header]

    def _message(self, message: Message, time: float) -> None:
        self._carry_on()
        receiver = self.receiver
        for number, channel in receiver.channels.items():
            key = number, channel.format.codec
            if key not in self._recorders and len(self._recorders) < MAX_CHANNELS:
                self._recorders[key] = Recorder(channel, time, self._prefix)
            if key in self._recorders:
                self._open[number] = self._recorders[key]
            else:
                self._open.pop(number, None)
        self.report.terminal = _terminal(receiver)
        if message.name == "multiplexEntrySend":
            table = sorted(receiver.table.items())
            self.report.multiplex_table = {code: str(entry) for code, entry in table}
        text = " ".join(filter(None, (str(message), _detail(message))))
        arrow = Arrow(time, self.report.side, message.name, text, message.octets.hex())
        self._on_arrow(arrow, message)


def _terminal(receiver: Receiver) -> Terminal:
    if (can := receiver.capabilities) is None:
        return Terminal(receiver.vendor, receiver.terminal_type)
    return Terminal(
        receiver.vendor,
        receiver.terminal_type,
        [Capability(media.medium, media.codec, media.bit_rate) for media in can.formats.values()],
        list(can.user_input),
        list(can.audio_layers),
        list(can.video_layers),
        can.max_al2_sdu,
        can.max_al3_sdu,
    )


def _detail(message: Message) -> str:
    value = message.value
    match message.name:
        case "openLogicalChannel":
            return read_channel(0, value["forwardLogicalChannelParameters"]).format.codec
        case "multiplexEntrySend":
            entries = value["multiplexEntryDescriptors"]
            return ",".join(str(entry["multiplexTableEntryNumber"]) for entry in entries)
        case "vendorIdentification":
            return read_vendor(value)
        case "userInput" if value[0] == "alphanumeric":
            return ascii(value[1][:32])
        case "userInput" if value[0] == "signal":
            return ascii(value[1]["signalType"])
    return ""
