"""Sound and pictures to and from WAV, PNG and Matroska files."""

import wave
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from scudif_lab.player.picture import look
from scudif_media.audio.codecs import RATE, Pcm
from scudif_media.errors import UsageError
from scudif_media.video.bitstream import QCIF
from scudif_media.video.drawing import Rgb, write
from scudif_media.video.scaling import Scaler, from_rgb

_SIZE = (384, 288)
_FPS = 20
_HOLD = 1.0
_HOLD_STILL = 1.5
"""How long a recording shows a picture that no other follows."""


def write_wav(path: Path, pcm: Pcm) -> None:
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, RATE, 0, "NONE", ""))
        file.writeframes(pcm.tobytes())


def read_wav(path: Path) -> Pcm:
    """Mono at 8 kHz, from any WAV file: even one whose writer has not yet closed it."""
    resampler = av.AudioResampler("s16", "mono", RATE)
    try:
        with av.open(str(path), format="wav", options={"ignore_length": "1"}) as file:
            frames = [f for frame in file.decode(audio=0) for f in resampler.resample(frame)]
    except av.FFmpegError as error:
        raise UsageError(f"{path}: not a WAV file: {error.strerror}") from None
    return np.frombuffer(b"".join(frame.to_ndarray().tobytes() for frame in frames), np.int16)


def to_png(image: Rgb) -> bytes:
    encoder = av.VideoCodecContext.create("png", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.height, encoder.width = image.shape[:2]
    encoder.pix_fmt = "rgb24"
    return b"".join(map(bytes, encoder.encode(from_rgb(image)) + encoder.encode(None)))


def read_png(path: Path) -> Rgb:
    try:
        with av.open(str(path), format="png_pipe") as file:
            frame = next(file.decode(video=0))
    except (av.FFmpegError, StopIteration):
        raise UsageError(f"{path}: not a PNG file") from None
    return Scaler().rgb(frame, (frame.width, frame.height))


def write_recording(
    path: Path, pcm: Pcm, pictures: Iterable[tuple[float, av.VideoFrame | Rgb]]
) -> None:
    """H.264 and PCM in Matroska. Pictures are in order, timed from the start of the sound."""
    blank = np.zeros((QCIF[1], QCIF[0], 3), np.uint8)
    write(blank, "sound only", 65, 2, (150, 150, 150))
    scaler, judge = Scaler(), Scaler()
    no_video = shown = scaler.letterbox(from_rgb(blank), _SIZE)
    shown_until = 0.0
    remaining = iter(pictures)
    coming = next(remaining, None)
    step = RATE // _FPS
    with path.open("wb") as output, av.open(output, "w", format="matroska") as file:
        video = file.add_stream("libx264", _FPS, {"preset": "superfast", "crf": "20", "g": "40"})
        video.width, video.height = _SIZE
        video.codec_context.thread_count = 1
        audio = file.add_stream("pcm_s16le", RATE, layout="mono")
        for index, start in enumerate(range(0, len(pcm), step)):
            while coming and coming[0] <= (index + 0.5) / _FPS:
                time, image = coming
                frame = image if isinstance(image, av.VideoFrame) else from_rgb(image)
                shown = scaler.letterbox(frame, _SIZE)
                shown_until = time + (_HOLD_STILL if look(frame, time, judge).still else _HOLD)
                coming = next(remaining, None)
            frame = shown if index / _FPS < shown_until else no_video
            frame.pts, frame.time_base = index, Fraction(1, _FPS)
            frame.pict_type = av.video.frame.PictureType.NONE
            file.mux(video.encode(frame))
            sound = av.AudioFrame.from_ndarray(pcm[None, start : start + step], "s16", "mono")
            sound.sample_rate, sound.pts = RATE, start
            file.mux(audio.encode(sound))
        file.mux(video.encode(None))
