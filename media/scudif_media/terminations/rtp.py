"""Speech, and perhaps video, in plain RTP: a SIP phone's media."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from scudif_media.audio import amr
from scudif_media.audio.feed import Sound
from scudif_media.audio.tones import Noise
from scudif_media.bearers import ALL_AMR_MODES, Amr, AudioStream, RtpBearer, SpeechCodec, VideoCodec
from scudif_media.control import BearerUp
from scudif_media.errors import ProtocolError
from scudif_media.frames import AMR_NO_DATA, AMR_SID, AmrFrame, AudioFrame, Picture
from scudif_media.rtp.dtmf import DigitReceiver, DigitSender
from scudif_media.rtp.packet import Packet
from scudif_media.rtp.session import incoming_type
from scudif_media.rtp.timing import SLOTS, G711Framer, Timeline
from scudif_media.settings import Address
from scudif_media.terminations.base import (
    MAX_DIGITS,
    WireTermination,
    codec_name,
    highest_wanted,
)
from scudif_media.terminations.rtp_video import RtpVideo
from scudif_media.video import CODECS

if TYPE_CHECKING:
    from scudif_media.side import Side

RATE = 8000
FRAME = RATE // SLOTS
NOISE_PAYLOAD_TYPE = 13

MAX_PTIME = 160
"""More G.711 than this would not fit an Ethernet frame."""

_BUNDLE_WAIT = 0.15
"""How long a packet that is part full waits for its next frame."""


@dataclass
class Bundle:
    """Sound that waits for its packet to fill."""

    position: int
    marker: bool
    at: float
    frames: list[AmrFrame] = field(default_factory=list)
    octets: bytes = b""

    @property
    def duration(self) -> int:
        return len(self.frames) * FRAME + len(self.octets)


@dataclass(kw_only=True)
class RtpTermination(WireTermination):
    bearer: RtpBearer
    video: RtpVideo | None = None
    timeline: Timeline = field(default_factory=Timeline)
    framer: G711Framer = field(default_factory=G711Framer)
    bundle: Bundle | None = None
    talking: bool = False
    request: int = amr.NO_REQUEST
    peer_request: int = amr.NO_REQUEST
    """The CMR that we send, and the last that we received."""
    digits_out: DigitSender = field(default_factory=DigitSender)
    digits_in: DigitReceiver = field(default_factory=DigitReceiver)
    kind: Literal["rtp"] = "rtp"

    @property
    def video_codec(self) -> VideoCodec | None:
        return CODECS[self.video.stream.format] if self.video else None

    @property
    def gives_video(self) -> bool:
        return self.video is not None and self.video.stream.stream_mode.receives

    def attach(self, side: "Side") -> None:
        self.side = side
        if self.video:
            self.video.attach(side)

    def modify(self, bearer: RtpBearer, now: float) -> None:
        side, old, audio = self.side, self.bearer.audio, bearer.audio
        self._flush(now)
        self.bearer = bearer
        side.audio.connect(audio, RATE, now)
        if not (old and audio and old.codec == audio.codec):
            self.framer, self.peer_request = G711Framer(), amr.NO_REQUEST
        if not (audio and audio.stream_mode.sends and audio.dtmf_payload_type is not None):
            self.digits_out = DigitSender()
        if audio:
            side.take_sound_in(audio.codec, now, noise=audio.comfort_noise)
            side.limit_mode(min(self.peer_request, ALL_AMR_MODES[-1]), now)

        if bearer.video is None:
            self.stop(now)
        else:
            self.video = self.video or RtpVideo(bearer.video)
            self.video.attach(side)
            self.video.modify(bearer.video, now)
        side.notify(BearerUp())

    def stop(self, now: float) -> None:
        if self.video:
            self.video = None
            self.side.video.connect(None, self.side.video.rate, now)
            self.side.stop_video(now)

    def resume(self, now: float) -> None:
        super().resume(now)
        self.bundle, self.framer = None, G711Framer()
        self.digits_out, self.digits_in.key = DigitSender(), None
        if self.video:
            self.video.resume()

    @property
    def idle(self) -> bool:
        digits = self.digits_out.queue or self.digits_in.key
        return not (self.order.held or self.bundle or digits)

    def plain_codec_in(self) -> SpeechCodec | None:
        """The codec of the peer's sound, if its next packet can be taken as one frame."""
        stream = self.bearer.audio
        ready = stream is not None and stream.stream_mode.receives and not self.framer.rest
        return stream.codec if stream and ready else None

    def sends_plainly(self) -> bool:
        """Whether each frame is sent at once, as one packet."""
        stream = self.bearer.audio
        return stream is not None and stream.stream_mode.sends and stream.ptime == 20

    def tick(self, slot: int, now: float) -> None:
        if self.order.held:
            self.release_held(now)
        if self.bundle and now >= self.bundle.at + _BUNDLE_WAIT:
            self._flush(now)
        if self.digits_out.queue:
            assert self.bearer.audio and self.bearer.audio.dtmf_payload_type is not None
            self.digits_out.tick(self.side.audio, self.bearer.audio.dtmf_payload_type, now)
        if self.digits_in.key:
            self.side.notify(*self.digits_in.expire(now))
        if self.video:
            self.video.tick(now)

    def describe(self) -> tuple[str, str]:
        audio, video = self.bearer.audio, self.bearer.video
        return codec_name(audio.codec) if audio else "", video.format.value if video else ""

    # Sound from the peer.

    def take(self, packet: Packet, now: float) -> None:
        stream = self.bearer.audio
        if stream is None or not stream.stream_mode.receives:
            return
        if packet.payload_type != incoming_type(stream):
            self._take_other(stream, packet, now)
        elif isinstance(stream.codec, Amr):
            self._take_amr(stream.codec, stream.octet_aligned, packet, now)
        else:
            frames = self.framer.put(stream.codec.law, packet.payload, packet.timestamp, RATE)
            for frame, timestamp in frames:
                self.side.other.play(frame, self.timeline.place(timestamp, RATE, now), now)

    def _take_amr(self, codec: Amr, octet_aligned: bool, packet: Packet, now: float) -> None:
        request, frames = amr.unpack(packet.payload, octet_aligned=octet_aligned)
        # A request for a mode outside the set is ignored (RFC 4867 4.3.1).
        if request != self.peer_request and (request == amr.NO_REQUEST or request in codec.modes):
            self.peer_request = request
            self.side.limit_mode(min(request, ALL_AMR_MODES[-1]), now)
        timestamp = packet.timestamp
        for frame in frames:
            self.side.other.play(frame, self.timeline.place(timestamp, RATE, now), now)
            timestamp += FRAME

    def _take_other(self, stream: AudioStream, packet: Packet, now: float) -> None:
        if packet.payload_type == stream.dtmf_payload_type:
            self.side.notify(*self.digits_in.put(packet, now))
        elif packet.payload_type == NOISE_PAYLOAD_TYPE and packet.payload:
            slot = self.timeline.place(packet.timestamp, RATE, now)
            self.side.other.play(Noise(packet.payload[0] & 0x7F), slot, now)
        else:
            raise ProtocolError(f"payload type {packet.payload_type} was not agreed")

    # Sound to the peer.

    def send_sound(self, sound: Sound, slot: int, now: float) -> None:
        stream, session = self.bearer.audio, self.side.audio
        if stream is None or not stream.stream_mode.sends or self.digits_out.queue:
            self.talking = False
            return
        position = slot * FRAME
        if self.bundle and position > self.bundle.position + self.bundle.duration:
            self._flush(now)
        if position < session.end:
            position = session.end
        if isinstance(sound, Noise):
            self._flush(now)
            self.talking = False
            session.send(NOISE_PAYLOAD_TYPE, bytes([sound.level]), position, FRAME, now)
        elif isinstance(sound, AmrFrame) and stream.ptime < 40:
            marker = not self.talking and sound.type < AMR_SID
            self.talking = sound.type < AMR_SID
            if sound.type != AMR_NO_DATA:
                payload = amr.pack((sound,), self.request, octet_aligned=stream.octet_aligned)
                session.send(stream.payload_type, payload, position, FRAME, now, marker)
        else:
            self._add(stream, sound, position, now)

    def _add(self, stream: AudioStream, frame: AudioFrame, position: int, now: float) -> None:
        speech = not isinstance(frame, AmrFrame) or frame.type < AMR_SID
        marker, self.talking = speech and not self.talking, speech
        bundle = self.bundle = self.bundle or Bundle(position, marker, now)
        bundle.at = now
        size = min(max(stream.ptime, 10), MAX_PTIME) * RATE // 1000
        if isinstance(frame, AmrFrame):
            if frame.type != AMR_NO_DATA:  # The timestamps tell of it just as well.
                bundle.frames.append(frame)
            if not speech or bundle.duration + FRAME > size:
                self._flush(now)
            return
        bundle.octets += frame.data
        while len(bundle.octets) >= size:
            payload, bundle.octets = bundle.octets[:size], bundle.octets[size:]
            self._send(stream, bundle, payload, size, now)
        if not bundle.octets:
            self.bundle = None

    def _flush(self, now: float) -> None:
        stream, bundle, self.bundle = self.bearer.audio, self.bundle, None
        if stream and bundle and bundle.duration:
            payload = bundle.octets or amr.pack(
                bundle.frames, self.request, octet_aligned=stream.octet_aligned
            )
            self._send(stream, bundle, payload, bundle.duration, now)

    def _send(
        self, stream: AudioStream, bundle: Bundle, payload: bytes, duration: int, now: float
    ) -> None:
        session = self.side.audio
        session.send(stream.payload_type, payload, bundle.position, duration, now, bundle.marker)
        bundle.position, bundle.marker = session.end, False

    def send_digit(self, key: str, ms: int, now: float) -> bool:
        stream = self.bearer.audio
        if stream is None or stream.dtmf_payload_type is None:
            return False
        if stream.stream_mode.sends and len(self.digits_out.queue) < MAX_DIGITS:
            self._flush(now)
            self.digits_out.queue.append((key, ms))
        return True

    def ask_modes(self, modes: tuple[int, ...], now: float) -> None:
        if self.bearer.audio and isinstance(codec := self.bearer.audio.codec, Amr):
            mode = highest_wanted(codec.modes, modes)
            self.request = amr.NO_REQUEST if mode is None else mode

    # Video.

    def receive_video(self, data: bytes, source: Address, now: float) -> None:
        packet = self.side.video.receive(data, source, now)
        if self.video:
            self.video.receive(packet, now)

    def receive_video_rtcp(self, data: bytes, source: Address, now: float) -> None:
        feedback = self.side.video.receive_rtcp(data, source, now)
        if self.video:
            self.video.obey(feedback)

    def see(self, picture: Picture, now: float) -> None:
        if self.video:
            self.video.see(picture, now)

    def ask_intra(self, now: float) -> None:
        if self.video:
            self.video.ask_intra(now)

    def ask_rate(self, bit_rate: int, now: float) -> None:
        if self.video:
            self.video.ask_rate(bit_rate, now)
