"""One end of one call of the load. It does as little as a peer can, and checks what it gets."""

import socket
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cache

from benchmarks.load import material
from benchmarks.load.material import FILM_TICKS, PHASES, RING
from scudif_media.audio import amr
from scudif_media.bearers import (
    Amr,
    ClearmodeBearer,
    IuupBearer,
    Multimedia,
    RtpBearer,
    SpeechCodec,
    VideoCodec,
    VideoFormat,
)
from scudif_media.h324.events import AudioReceived, VideoReceived
from scudif_media.h324.terminal import Terminal
from scudif_media.iuup import formats, pdu
from scudif_media.rtp.packet import HEADER, PLAIN
from scudif_media.settings import Address
from scudif_media.video import CODECS, Packetiser


@dataclass
class Tally:
    """What was sent within a window of time, and what became of it."""

    start: float = 0.0
    end: float = 0.0
    sent_at: list[float] = field(default_factory=lambda: [0.0] * RING)
    """When each frame of the ring was last sent."""
    frames_sent: int = 0
    frames_transcoded: int = 0
    delays: dict["Line", list[float]] = field(default_factory=dict)
    """Of each frame that arrived as it was sent."""
    pictures_sent: int = 0
    pictures: int = 0
    pictures_reframed: int = 0


@dataclass
class Sender:
    sock: socket.socket
    ssrc: int
    sequence: int = 0

    def send(self, to: Address, second_octet: int, timestamp: int, payload: bytes) -> None:
        self.sequence = sequence = self.sequence + 1 & 0xFFFF
        header = HEADER.pack(PLAIN, second_octet, sequence, timestamp & 0xFFFF_FFFF, self.ssrc)
        self.sock.sendto(header + payload, to)


class Line(ABC):
    """The sound and picture of one bearer."""

    beats = 1
    """In 20 ms."""
    up = True
    """The bearer can carry media."""

    def __init__(self, audio: Sender, video: Sender, tally: Tally) -> None:
        self.audio, self.video, self.tally = audio, video, tally
        self.heard = self.seen = False
        self._film_tick = 0

    @abstractmethod
    def beat(self, step: int, now: float) -> None: ...

    @abstractmethod
    def receive(self, packet: bytes, now: float) -> None: ...

    def receive_video(self, packet: bytes, now: float) -> None:  # noqa: B027
        """Only RTP has a port for video."""

    def _spoke(self, now: float) -> None:
        tally = self.tally
        tally.frames_sent += tally.start <= now < tally.end

    def _hear(self, index: int | None, now: float) -> None:
        tally, self.heard = self.tally, True
        if index is None:
            tally.frames_transcoded += tally.start <= now < tally.end
        elif tally.start <= (sent_at := tally.sent_at[index]) < tally.end:
            tally.delays.setdefault(self, []).append(now - sent_at)

    def _next_picture(self, codec: VideoCodec, now: float) -> int | None:
        """Its tick in the film, if one is due."""
        tick, self._film_tick = self._film_tick, (self._film_tick + 1) % FILM_TICKS
        if tick not in material.film(codec):
            return None
        self.tally.pictures_sent += self.tally.start <= now < self.tally.end
        return tick

    def _see(self, starts: bool, data: bytes, now: float) -> None:
        tally, self.seen = self.tally, True
        if tally.start <= now < tally.end:
            tally.pictures += starts
            known = material.signatures(VideoCodec.H263)
            tally.pictures_reframed += material.signature(data) in known


def _indexed(payloads: list[bytes]) -> tuple[list[bytes], dict[bytes, int]]:
    return payloads, {payload: index for index, payload in enumerate(payloads)}


@cache
def _rtp_payloads(codec: SpeechCodec, octet_aligned: bool) -> tuple[list[bytes], dict[bytes, int]]:
    frames = material.frames(codec)
    if isinstance(codec, Amr):
        return _indexed([amr.pack([frame], octet_aligned=octet_aligned) for frame in frames])
    return _indexed([frame.data for frame in frames])


@cache
def _video_payloads(format: VideoFormat, tick: int) -> list[bytes]:
    return Packetiser(format, "packetization-mode=1").packetise(material.film(CODECS[format])[tick])


class RtpLine(Line):
    def use(self, bearer: RtpBearer) -> None:
        self.stream, self.pictures = bearer.audio, bearer.video
        self._payloads, self._indexes = _rtp_payloads(self.stream.codec, self.stream.octet_aligned)
        if not self.pictures:
            self.seen, self._film_tick = False, 0

    def beat(self, step: int, now: float) -> None:
        stream, pictures = self.stream, self.pictures
        if stream.remote and stream.stream_mode.sends:
            payload = self._payloads[step % RING]
            self.audio.send(stream.remote, stream.payload_type, step // PHASES * 160, payload)
            self._spoke(now)
        # It obeys no request for an intra picture, so it waits until the way must be open.
        if pictures and self.seen:
            tick = self._next_picture(CODECS[pictures.format], now)
            payloads = [] if tick is None else _video_payloads(pictures.format, tick)
            for count, payload in enumerate(payloads, 1):
                second_octet = (count == len(payloads)) << 7 | pictures.payload_type
                self.video.send(pictures.remote, second_octet, step // PHASES * 1800, payload)

    def receive(self, packet: bytes, now: float) -> None:
        self._hear(self._indexes.get(packet[12:]), now)

    def receive_video(self, packet: bytes, now: float) -> None:
        if packet[1] & 0x80:
            self._see(True, packet, now)


@cache
def _iuup_frames() -> tuple[list[bytes], dict[bytes, int]]:
    speech, indexes = _indexed([frame.data for frame in material.frames(Amr())])
    numbered = enumerate(speech)
    return [pdu.encode_data(0, at // PHASES % 16, 0, data, True) for at, data in numbered], indexes


class SupportModeLine(Line):
    """The RNC's end of AMR on Iu."""

    up = False

    def use(self, bearer: IuupBearer) -> None:
        self.stream = bearer
        self._payloads, self._indexes = _iuup_frames()
        table = bytes(pdu.Initialisation(formats.table_for(bearer.codec), versions=(1,)))
        self._init = bytes(pdu.Control(pdu.Kind.REQUEST, 0, 1, 0, table))
        self._init_at = 0.0

    def beat(self, step: int, now: float) -> None:
        stream, timestamp = self.stream, step // PHASES * 320
        if self.up:
            payload = self._payloads[step % RING]
            self.audio.send(stream.remote, stream.payload_type, timestamp, payload)
            self._spoke(now)
        elif now >= self._init_at:
            self._init_at = now + 0.5
            self.audio.send(stream.remote, stream.payload_type, timestamp, self._init)

    def receive(self, packet: bytes, now: float) -> None:
        if self.up:
            self._hear(self._indexes.get(packet[16:]), now)
        else:
            self.up = packet[12:14] == b"\xe4\x00"


@cache
def _if2_frames() -> tuple[list[bytes], dict[bytes, int]]:
    return _indexed([amr.to_if2(frame) for frame in material.frames(Amr())])


class TerminalLine(Line):
    """A 3G-324M terminal on CLEARMODE, or on Iu in transparent mode."""

    terminal: Terminal | None = None

    def use(self, bearer: ClearmodeBearer | IuupBearer) -> None:
        self.stream = bearer
        self.beats = 2 if isinstance(bearer, IuupBearer) else 1
        self.terminal = self.terminal or Terminal(Multimedia(), self.audio.ssrc)
        self._payloads, self._indexes = _if2_frames()
        self._count = 0

    def beat(self, step: int, now: float) -> None:
        terminal, stream = self.terminal, self.stream
        if not (stream.remote and stream.stream_mode.sends):
            return
        self._count += 1
        if self._count % self.beats == 0:
            if terminal.sends_audio:
                terminal.send_audio(self._payloads[step % RING])
                self._spoke(now)
            codec = VideoCodec.H263
            if terminal.video_want and (tick := self._next_picture(codec, now)) is not None:
                terminal.send_video(material.film(codec)[tick].data)
        octets = terminal.transmit(160 // self.beats, now)
        self.audio.send(
            stream.remote, stream.payload_type, step * self.beats // PHASES * 160, octets
        )

    def receive(self, packet: bytes, now: float) -> None:
        if len(packet) % 40 != HEADER.size:  # speech, from before the change
            return
        terminal = self.terminal
        terminal.receive(packet[12:], now)
        for event in terminal.events:
            if isinstance(event, AudioReceived):
                self._hear(self._indexes.get(event.data), now)
            elif isinstance(event, VideoReceived):
                starts = event.data[:2] == b"\0\0" and event.data[2:3] < b"\x84"
                self._see(starts, event.data, now)
        terminal.events.clear()


def kind_for(bearer: RtpBearer | IuupBearer | ClearmodeBearer) -> type[Line]:
    if isinstance(bearer, RtpBearer):
        return RtpLine
    return TerminalLine if isinstance(bearer.codec, Multimedia) else SupportModeLine
