"""One end of a call: it sends its own tune and picture, and keeps a log of what it gets."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from scudif_lab.player import files, sound
from scudif_lab.player.camera import Camera
from scudif_lab.player.identity import Identity
from scudif_lab.player.picture import Seen, Sight, look, summarise
from scudif_lab.player.sound import Heard
from scudif_media.audio import codecs as audio
from scudif_media.audio.codecs import FRAME_SAMPLES, FRAME_TIME, RATE, Pcm
from scudif_media.bearers import Amr, SpeechCodec
from scudif_media.errors import ProtocolError
from scudif_media.frames import AMR_SID, AmrFrame, AudioFrame, Picture, VideoWant
from scudif_media.video.bitstream import QCIF, Size
from scudif_media.video.codecs import Decoder
from scudif_media.video.drawing import Rgb
from scudif_media.video.scaling import Scaler

MAX_LOG = 45_000
"""Entries in each log: a quarter of an hour of sound."""
MAX_FILM_OCTETS = 32 << 20
_JITTER = 0.06
_AMR = Amr()


@dataclass(frozen=True)
class Sent:
    frames: int
    pictures: int


@dataclass(frozen=True, slots=True)
class _Sound:
    time: float
    pcm: Pcm
    speech: bool


class Player:
    """A `LocalParty`. Questions take a window from `start` up to `end`; by default, all there is.

    `size`, `bit_rate` and `fps` are the camera's, and yield to what the wire can take.
    """

    def __init__(
        self,
        name: str,
        identity: Identity,
        *,
        codec: SpeechCodec = _AMR,
        size: Size = QCIF,
        bit_rate: int | None = None,
        fps: float = 15,
    ) -> None:
        self.name, self.identity = name, identity
        self.undecodable = 0
        """Pictures that were broken, or came with no intra picture before them."""
        self._bar = sound.encoded_bar(identity, codec)
        self._spoken = 0
        self._camera = Camera(name, identity, size, bit_rate, fps)
        self._audio_decoder = audio.Decoder()
        self._video_decoder: Decoder | None = None
        self._spoilt = False
        self._scaler = Scaler()
        self._frames_sent: deque[float] = deque(maxlen=MAX_LOG)
        self._pictures_sent: deque[float] = deque(maxlen=MAX_LOG)
        self._sounds: deque[_Sound] = deque(maxlen=MAX_LOG)
        self._sights: deque[Sight] = deque(maxlen=MAX_LOG)
        self._film: deque[tuple[float, Picture]] = deque()
        self._film_octets = 0
        self._last_frame: av.VideoFrame | None = None

    def speak(self, now: float) -> AudioFrame | None:
        self._frames_sent.append(now)
        self._spoken += 1
        return self._bar[self._spoken % len(self._bar)]

    def hear(self, frame: AudioFrame, now: float) -> None:
        speech = not isinstance(frame, AmrFrame) or (frame.good and frame.type < AMR_SID)
        self._sounds.append(_Sound(now, self._audio_decoder.decode(frame), speech))

    def show(self, want: VideoWant, intra: bool, now: float) -> Picture | None:
        shown = self._camera.show(want, intra, now)
        if shown:
            self._pictures_sent.append(now)
        return shown

    def see(self, picture: Picture, now: float) -> bool:
        try:
            self._video_decoder = _decoder_for(picture, self._video_decoder)
            frame = self._video_decoder.decode(picture.data)
        except ProtocolError:
            self.undecodable += 1
            self._spoilt = True
            return False
        self._film.append((now, picture))
        self._film_octets += len(picture.data)
        while self._film_octets > MAX_FILM_OCTETS or len(self._film) > MAX_LOG:
            self._film_octets -= len(self._film.popleft()[1].data)
        if frame:
            self._last_frame = frame
            self._sights.append(look(frame, now, self._scaler))
        self._spoilt = picture.damaged or (self._spoilt and not picture.intra)
        return not self._spoilt

    def sent(self, start: float = -math.inf, end: float = math.inf) -> Sent:
        logs = self._frames_sent, self._pictures_sent
        return Sent(*(sum(start <= time < end for time in log) for log in logs))

    def heard(self, sender: Identity, start: float = -math.inf, end: float = math.inf) -> Heard:
        sounds = [entry for entry in self._sounds if start <= entry.time < end]
        speech = [entry for entry in sounds if entry.speech]
        frames = np.array([entry.pcm for entry in speech], np.int16).reshape(-1, FRAME_SAMPLES)
        times = np.array([entry.time for entry in speech])[sound.is_tune(frames, sender)]
        return sound.summarise(len(sounds), times, *self._bounded(start, end))

    def seen(
        self, sender: Identity | None, start: float = -math.inf, end: float = math.inf
    ) -> Seen:
        """With no `sender`, as for a real phone, any picture but the gateway's card matches."""
        return summarise([s for s in self._sights if start <= s.time < end], sender)

    def last_picture(self, before: float | None = None) -> Rgb | None:
        frame = self._last_frame
        if before is not None:
            frame = None
            for time, later in self._replay():
                if time >= before:
                    break
                frame = later
        return Scaler().rgb(frame, (frame.width, frame.height)) if frame else None

    def write_recording(self, path: Path) -> None:
        """Writes what was heard and seen as a Matroska file."""
        start, end = self._bounded(-math.inf, math.inf)
        pcm = np.zeros(round((end - start) * RATE) + FRAME_SAMPLES, np.int16)
        position = 0
        for entry in self._sounds:  # end to end, as a jitter buffer plays them, but for real gaps
            due = round((entry.time - start) * RATE)
            if abs(due - position) > _JITTER * RATE or position + FRAME_SAMPLES > len(pcm):
                position = due
            pcm[position : position + FRAME_SAMPLES] = entry.pcm
            position += FRAME_SAMPLES
        files.write_recording(path, pcm, ((t - start, frame) for t, frame in self._replay()))

    def _bounded(self, start: float, end: float) -> tuple[float, float]:
        """Ends an open window where the logs end."""
        times = [self._frames_sent[i] for i in (0, -1) if self._frames_sent]
        times += [log[i].time for log in (self._sounds, self._sights) for i in (0, -1) if log]
        if start == -math.inf:
            start = min(times, default=min(end, 0.0))
        return start, max(times, default=start) + FRAME_TIME if end == math.inf else end

    def _replay(self) -> Iterator[tuple[float, av.VideoFrame]]:
        decoder = None
        for time, picture in self._film:
            try:
                decoder = _decoder_for(picture, decoder)
                frame = decoder.decode(picture.data)
            except ProtocolError:  # the log has lost the start of this run of pictures
                continue
            if frame:
                yield time, frame


def _decoder_for(picture: Picture, decoder: Decoder | None) -> Decoder:
    if decoder and decoder.codec is picture.codec:
        return decoder
    if not picture.intra:
        raise ProtocolError("video did not start with an intra picture")
    return Decoder(picture.codec)
