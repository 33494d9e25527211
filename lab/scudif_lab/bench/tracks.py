"""Sound and pictures as they were decoded: at an end of the call, or from the packets between."""

from bisect import bisect_left
from collections import deque
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from aiortc.rtp import RtpPacket

from scudif_gateway.sip import formats
from scudif_gateway.sip.sdp import Format
from scudif_lab.bench.results import Lane
from scudif_lab.bench.rules import is_octet_aligned, packing
from scudif_lab.bench.transcript import Transcript
from scudif_lab.player import HANDSET, OTHER, Identity, Player
from scudif_lab.player.player import MAX_LOG
from scudif_lab.player.sound import is_tune
from scudif_media.audio import amr
from scudif_media.audio.codecs import FRAME_TIME, RATE
from scudif_media.bearers import G711, VideoFormat
from scudif_media.control import Datagram
from scudif_media.errors import ProtocolError
from scudif_media.frames import AMR_SID, AmrFrame, AudioFrame
from scudif_media.rtp import packet as rtp
from scudif_media.rtp.dtmf import DigitReceiver
from scudif_media.rtp.timing import G711Framer
from scudif_media.video import Depacketiser

SILENCE = 100
"""The RMS, 50 dB under full scale, below which a stranger's sound is silence."""


@dataclass(frozen=True, slots=True)
class Sound:
    time: float
    wanted: bool
    """It holds the sender's tune or, where that is not known, anything but silence."""
    codec: str = ""
    mode: int | None = None
    """Of AMR speech."""


class Track(Player):
    """A player that judges each frame as it comes. `sender` is None for a stranger."""

    def __init__(self, name: str, identity: Identity, sender: Identity | None) -> None:
        super().__init__(name, identity, bit_rate=36000)
        self.sender = sender
        self.sounds: deque[Sound] = deque(maxlen=MAX_LOG)

    def hear(self, frame: AudioFrame, now: float) -> None:
        super().hear(frame, now)
        pcm, speech = self._sounds[-1].pcm, self._sounds[-1].speech
        if self.sender:
            wanted = speech and bool(is_tune(pcm[None], self.sender)[0])
        else:
            wanted = speech and float(np.square(pcm, dtype=np.float32).mean()) > SILENCE**2
        if isinstance(frame, AmrFrame):
            sound = Sound(now, wanted, "amr", frame.type if frame.type < AMR_SID else None)
        else:
            sound = Sound(now, wanted, "pcma" if frame.law == "alaw" else "pcmu")
        self.sounds.append(sound)

    def since(self, start: float) -> list[Sound]:
        first = bisect_left(self.sounds, start, key=lambda sound: sound.time)
        return [self.sounds[index] for index in range(first, len(self.sounds))]

    def seconds_heard(self, start: float) -> float:
        return FRAME_TIME * sum(sound.wanted for sound in self.since(start))

    def longest_gap(self, start: float) -> float:
        """The most sound that went missing at one time, from the last frame before `start` on.

        Frames that were only late, and caught up, are not missing. Nor is what follows a
        stranger's silence, which it need not send.
        """
        sounds = [sound for sound in self.sounds if sound.wanted or not self.sender]
        first = max(bisect_left(sounds, start, key=lambda sound: sound.time) - 1, 0)
        steps = (
            later.time - sound.time - FRAME_TIME if sound.wanted else 0.0
            for sound, later in pairwise(sounds[first:])
        )
        lateness = list(accumulate(steps, initial=0.0))
        lasting = accumulate(reversed(lateness), min)
        return max((later - earlier for later, earlier in pairwise(lasting)), default=0.0)

    def lane(self, name: str) -> Lane:
        sound = [(sound.time, sound.wanted) for sound in self.sounds]
        return Lane(name, sound, [sight.time for sight in self._sights if not sight.still])


class Flow(Track):
    """One direction of the RTP between the gateway and the endpoint."""

    def __init__(self, sender: Identity | None) -> None:
        super().__init__("", OTHER, sender)
        self.formats: dict[tuple[str, int], Format] = {}
        """By kind and payload type, as the receiver's SDP has them."""
        self.arrivals: dict[str, deque[float]] = {
            kind: deque(maxlen=MAX_LOG) for kind in ("audio", "video")
        }
        self.faults: dict[str, deque[tuple[float, str]]] = {
            kind: deque(maxlen=MAX_LOG) for kind in ("audio", "video")
        }
        self.digits = ""
        self._framer, self._digits = G711Framer(), DigitReceiver()
        self._depacketiser: Depacketiser | None = None

    def packets(self, kind: str, start: float) -> int:
        return len(self.arrivals[kind]) - bisect_left(self.arrivals[kind], start)

    def take(self, kind: str, data: bytes, now: float) -> None:
        try:
            packet = rtp.parse(data)
        except ProtocolError:  # STUN, RTCP and keep-alives may share the port
            return
        if data[0] >> 6 != 2 or not packet.payload:
            return
        self.arrivals[kind].append(now)
        try:
            format_ = self.formats.get((kind, packet.payload_type))
            if format_ is None or formats.name_of(format_) is None:
                raise ProtocolError(f"payload type {packet.payload_type} was not agreed")
            if kind == "audio":
                self._take_audio(format_, packet, now)
            else:
                self._take_video(format_, data, now)
        except ProtocolError as error:
            self.faults[kind].append((now, str(error)))

    def _take_audio(self, format_: Format, packet: rtp.Packet, now: float) -> None:
        codec = formats.speech_codec(format_)
        if isinstance(codec, G711):
            for frame, _ in self._framer.put(codec.law, packet.payload, packet.timestamp, RATE):
                self.hear(frame, now)
        elif codec:
            for amr_frame in _unpack(packet.payload, is_octet_aligned(format_)):
                self.hear(amr_frame, now)
        else:
            self.sounds.append(Sound(now, wanted=False))
        if formats.name_of(format_) == "telephone-event":
            pressed = "".join(digit.key for digit in self._digits.put(packet, now))
            self.digits = (self.digits + pressed)[-MAX_LOG:]

    def _take_video(self, format_: Format, data: bytes, now: float) -> None:
        try:
            wanted, packet = VideoFormat(format_.name), RtpPacket.parse(data)
        except ValueError:
            raise ProtocolError(f"{format_.name} is no video that can be read") from None
        if self._depacketiser is None or self._depacketiser.format is not wanted:
            self._depacketiser = Depacketiser(wanted, format_.fmtp)
        for picture in self._depacketiser.receive(packet, now):
            self.see(picture, now)


def _unpack(payload: bytes, octet_aligned: bool) -> list[AmrFrame]:
    try:
        return amr.unpack(payload, octet_aligned=octet_aligned)[1]
    except ProtocolError:
        amr.unpack(payload, octet_aligned=not octet_aligned)
        sent, agreed = packing(not octet_aligned), packing(octet_aligned)
        raise ProtocolError(f"the AMR is {sent} where {agreed} was agreed") from None


class Wiretap:
    """Decodes the RTP at the gateway's SIP side by what the SDP said, not by what it made of it."""

    def __init__(self, transcript: Transcript, endpoint: Identity | None) -> None:
        self.inward, self.outward = Flow(endpoint), Flow(HANDSET)
        """From the endpoint, and to it."""
        self.time = 0.0
        """Up to when the gateway's packets, on either of its sides, have been read."""
        self._transcript = transcript
        self._read = 0
        self._kinds: dict[int, str] = {}
        """Of the gateway's ports."""

    def take(self, datagram: Datagram, host: str) -> None:
        """`host` is the gateway's media address."""
        self.time = datagram.time
        self._read_descriptions()
        for flow, end in (self.inward, datagram.destination), (self.outward, datagram.source):
            if end[0] == host and end[1] in self._kinds:
                flow.take(self._kinds[end[1]], datagram.data, datagram.time)

    def _read_descriptions(self) -> None:
        entries, self._read = self._transcript.entries[self._read :], len(self._transcript.entries)
        for entry in entries:
            for media in filter(None, map(entry.line, ("audio", "video"))):
                stated = {(media.kind, format_.number): format_ for format_ in media.formats}
                if entry.sent:
                    self._kinds[media.port] = media.kind
                    self.inward.formats |= stated
                    continue
                self.outward.formats |= stated
                # A sender's own parameters may hold what its pictures cannot be decoded without.
                for key, format_ in stated.items():
                    ours = self.inward.formats.get(key)
                    if media.kind == "video" and ours and ours.name == format_.name:
                        self.inward.formats[key] = format_
