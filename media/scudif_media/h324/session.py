"""An H.245 session: its opening, what each message from the peer leads to, and its end."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

from scudif_media.control import KEYS, DigitHeard, Noted
from scudif_media.h324.capabilities import AMR_FORMAT, Capabilities, Format
from scudif_media.h324.channels import Channels
from scudif_media.h324.dialogue import Dialogue
from scudif_media.h324.events import IntraRequested, SessionEnded
from scudif_media.h324.h245 import Message, Value, encode
from scudif_media.h324.options import Options, Retransmission

DIGIT_MS = 100
"""The length of a digit that comes without one."""
MAX_DETERMINATIONS = 4
MAX_RETURNED = 128
"""The longest message that a FunctionNotSupported quotes."""

_HALF = 1 << 23
_NO_VENDOR = {"t35CountryCode": 255, "t35Extension": 255, "manufacturerCode": 0}


@dataclass
class Session(Dialogue):
    seed: int = 0
    channels: Channels = field(default_factory=Channels)
    capability_sets: int = 0
    """How many we have sent: none until the session begins."""
    determinations: int = 0
    number: int = 0
    """Our status determination number."""
    max_pdu: int | None = None
    video_limit: int | None = None
    """Our flow control of the peer's video, in bit/s."""
    skew_ms: int = 0
    """How far the peer says its video lags its audio."""
    round_trip: float | None = None
    probe_sequence: int = 0
    probe_sent: float | None = None
    ending: bool = False
    """We have sent EndSessionCommand."""
    ended: bool = False
    failure: str = ""

    def begin(self) -> None:
        self._send_capabilities()
        self._determine()
        vendor = ("h221NonStandard", _NO_VENDOR)
        product = self.options.product.encode()
        self.send("vendorIdentification", {"vendor": vendor, "productNumber": product})

    def handle(self, message: Message, now: float) -> None:
        self.events.append(Noted("H.245", str(message), sent=False))
        if self.ending and message.name != "endSessionCommand":
            return
        # Each kind of MiscellaneousCommand is a function of its own.
        name = message.value["type"][0] if message.name == "miscellaneousCommand" else message.name
        if own := _HANDLERS.get(name):
            own(self, message.value, now)
        elif of_channels := _CHANNEL_HANDLERS.get(name):
            of_channels(self.channels, self, message.value, now)
        elif message.category != "indication" and name not in _NOTHING_TO_DO:
            self.not_supported("unknownFunction", message.octets)

    def not_supported(self, cause: str, octets: bytes) -> None:
        returned = {"returnedFunction": octets} if len(octets) <= MAX_RETURNED else {}
        self.send("functionNotSupported", {"cause": (cause, 0), **returned})

    def send_digit(self, key: str, ms: int) -> None:
        peer = self.peer.capabilities
        if peer and "dtmf" in peer.user_input:
            signal = {"signalType": key, "duration": max(1, min(ms, 0xFFFF))}
            self.send("userInput", ("signal", signal))
        else:
            self.send("userInput", ("alphanumeric", key))

    def request_intra(self) -> None:
        for channel in self.peer.video_channels():
            update = {"logicalChannelNumber": channel.number, "type": ("videoFastUpdatePicture", 0)}
            self.send("miscellaneousCommand", update)

    def limit_video(self, bit_rate: int | None) -> None:
        self.video_limit = bit_rate
        restriction = ("noRestriction", 0)
        if bit_rate is not None:
            restriction = ("maximumBitRate", min(bit_rate, 64000) // 100)
        for channel in self.peer.video_channels():
            scope = ("logicalChannelNumber", channel.number)
            self.send("flowControlCommand", {"scope": scope, "restriction": restriction})

    def measure_round_trip(self, now: float) -> None:
        self.probe_sequence, self.probe_sent = (self.probe_sequence + 1) % 256, now
        self.send("roundTripDelayRequest", {"sequenceNumber": self.probe_sequence})

    def end(self) -> None:
        if not self.ending:
            self.ending = True
            self.channels.outgoing.clear()
            self.send("endSessionCommand", ("disconnect", 0))

    def finish(self) -> None:
        if not self.ended:
            self.ended = True
            self.events.append(SessionEnded())

    # Capability exchange.

    def _send_capabilities(self) -> None:
        self.capability_sets += 1
        sequence = self.capability_sets % 256
        self.post(_capability_set(self.options, self.channels.video_bit_rate, sequence))

    def _on_capabilities(self, request: Value, now: float) -> None:
        self.send("terminalCapabilitySetAck", {"sequenceNumber": request["sequenceNumber"]})

    def _on_capabilities_reject(self, reject: Value, now: float) -> None:
        self.failure = f"the peer rejected our capabilities: {reject['cause'][0]}"

    def _on_capabilities_wanted(self, command: Value, now: float) -> None:
        self._send_capabilities()

    # Master/slave determination.

    def _determine(self) -> None:
        if self.determinations >= MAX_DETERMINATIONS:
            self.failure = "no master could be determined: the bearer may be looped back"
            return
        self.determinations += 1
        self.number = random.Random(f"{self.seed}/{self.determinations}").getrandbits(24)
        request = {
            "terminalType": self.options.terminal_type,
            "statusDeterminationNumber": self.number,
        }
        self.send("masterSlaveDetermination", request)

    def _settle(self, master: bool) -> None:
        self.master = master
        # The decision names the role of the side that receives it.
        self.send("masterSlaveDeterminationAck", {"decision": ("slave" if master else "master", 0)})

    def _on_determination(self, request: Value, now: float) -> None:
        difference = (request["statusDeterminationNumber"] - self.number) % (2 * _HALF)
        if request["terminalType"] != self.options.terminal_type:
            self._settle(request["terminalType"] < self.options.terminal_type)
        elif difference % _HALF:
            self._settle(difference < _HALF)
        elif self.master is None:
            self._determine()
        else:
            self.send("masterSlaveDeterminationReject", {"cause": ("identicalNumbers", 0)})

    def _on_determination_ack(self, ack: Value, now: float) -> None:
        master = ack["decision"][0] == "master"
        if self.master is None:
            self._settle(master)
        elif self.master != master:
            self.peer.counters["role_conflicts"] += 1
            self.master = master

    def _on_determination_reject(self, reject: Value, now: float) -> None:
        if self.master is None:
            self._determine()

    # The rest.

    def _on_round_trip_request(self, request: Value, now: float) -> None:
        self.send("roundTripDelayResponse", {"sequenceNumber": request["sequenceNumber"]})

    def _on_round_trip_response(self, response: Value, now: float) -> None:
        if self.probe_sent is not None and response["sequenceNumber"] == self.probe_sequence:
            self.round_trip, self.probe_sent = now - self.probe_sent, None

    def _on_loop_request(self, request: Value, now: float) -> None:
        reject = {"type": request["type"], "cause": ("canNotPerformLoop", 0)}
        self.send("maintenanceLoopReject", reject)

    def _on_max_pdu(self, command: Value, now: float) -> None:
        self.max_pdu = command["type"][1]

    def _on_picture_loss(self, command: Value, now: float) -> None:
        """The channel's number is not checked: we have only one, and handsets name others."""
        self.events.append(IntraRequested())

    def _on_skew(self, indication: Value, now: float) -> None:
        video = {channel.number for channel in self.peer.video_channels()}
        sign = -1 if indication["logicalChannelNumber1"] in video else 1
        self.skew_ms = sign * indication["skew"]

    def _on_user_input(self, indication: Value, now: float) -> None:
        match indication:
            case "signal", signal:
                keys, ms = signal["signalType"], signal.get("duration", DIGIT_MS)
            case ("alphanumeric", keys) | ("extendedAlphanumeric", {"alphanumeric": keys}):
                ms = DIGIT_MS
            case _:
                return
        self.events.extend(DigitHeard(key, ms) for key in keys[:32].upper() if key in KEYS)

    def _on_end(self, command: Value, now: float) -> None:
        self.end()
        self.finish()


@lru_cache(maxsize=16)  # every call on a bearer of one rate begins with the same
def _capability_set(options: Options, video_bit_rate: int, sequence: int) -> Message:
    formats = [AMR_FORMAT] if options.audio else []
    formats += [Format("video", codec.value, video_bit_rate) for codec in options.video]
    ours = Capabilities(
        formats=dict(enumerate(formats, 1)),
        user_input=("dtmf", "basicString"),
        video_layers=options.video_layers,
        max_al2_sdu=options.max_sdu_in,
        max_al3_sdu=options.max_sdu_in,
        nsrp=options.retransmission is not Retransmission.SRP,
    )
    return encode("terminalCapabilitySet", ours.write(sequence, options.levels))


_HANDLERS: dict[str, Callable[[Session, Value, float], None]] = {
    "terminalCapabilitySet": Session._on_capabilities,
    "terminalCapabilitySetReject": Session._on_capabilities_reject,
    "sendTerminalCapabilitySet": Session._on_capabilities_wanted,
    "masterSlaveDetermination": Session._on_determination,
    "masterSlaveDeterminationAck": Session._on_determination_ack,
    "masterSlaveDeterminationReject": Session._on_determination_reject,
    "roundTripDelayRequest": Session._on_round_trip_request,
    "roundTripDelayResponse": Session._on_round_trip_response,
    "maintenanceLoopRequest": Session._on_loop_request,
    "maxH223MUXPDUsize": Session._on_max_pdu,
    "videoFastUpdatePicture": Session._on_picture_loss,
    "videoFastUpdateGOB": Session._on_picture_loss,
    "videoFastUpdateMB": Session._on_picture_loss,
    "videoBadMBs": Session._on_picture_loss,
    "lostPicture": Session._on_picture_loss,
    "lostPartialPicture": Session._on_picture_loss,
    "h223SkewIndication": Session._on_skew,
    "userInput": Session._on_user_input,
    "endSessionCommand": Session._on_end,
}
_CHANNEL_HANDLERS: dict[str, Callable[[Channels, Dialogue, Value, float], None]] = {
    "openLogicalChannel": Channels.on_open,
    "openLogicalChannelAck": Channels.on_open_ack,
    "openLogicalChannelReject": Channels.on_open_reject,
    "openLogicalChannelConfirm": Channels.on_open_confirm,
    "closeLogicalChannel": Channels.on_close,
    "requestChannelClose": Channels.on_close_request,
    "multiplexEntrySend": Channels.on_entries,
    "multiplexEntrySendAck": Channels.on_entries_ack,
    "multiplexEntrySendReject": Channels.on_entries_reject,
    "requestMultiplexEntry": Channels.on_entries_request,
    "requestMode": Channels.on_mode_request,
    "flowControlCommand": Channels.on_flow_control,
}
_NOTHING_TO_DO = {
    "terminalCapabilitySetAck",
    "closeLogicalChannelAck",
    "requestChannelCloseAck",
    "requestModeAck",
    "maintenanceLoopOffCommand",
}
