"""AMR and G.711 to and from PCM: 160 samples of 16 bits at 8 kHz for every 20 ms."""

from functools import cache
from typing import Literal, cast

import av
import numpy as np
from numpy.typing import NDArray

from scudif_media.audio import opencore
from scudif_media.bearers import G711, SpeechCodec
from scudif_media.frames import AMR_NO_DATA, AmrFrame, AudioFrame, G711Frame

RATE = 8000
FRAME_SAMPLES = 160
FRAME_TIME = FRAME_SAMPLES / RATE

Pcm = NDArray[np.int16]
Law = Literal["alaw", "ulaw"]

_FFMPEG_NAMES = {"alaw": "pcm_alaw", "ulaw": "pcm_mulaw"}


@cache
def _levels(law: Law) -> Pcm:
    """What FFmpeg makes of each octet. A table is far quicker than a call for each frame."""
    context = cast(av.AudioCodecContext, av.CodecContext.create(_FFMPEG_NAMES[law], "r"))
    context.sample_rate, context.layout = RATE, "mono"
    [frame] = context.decode(av.Packet(bytes(range(256))))
    return np.frombuffer(bytes(frame.planes[0]), np.int16, 256)


@cache
def _octets(law: Law) -> NDArray[np.uint8]:
    """What FFmpeg makes of each sample, indexed by the sample as an unsigned number."""
    context = cast(av.AudioCodecContext, av.CodecContext.create(_FFMPEG_NAMES[law], "w"))
    context.sample_rate, context.layout, context.format = RATE, "mono", "s16"
    frame = av.AudioFrame("s16", "mono", 0x10000)
    frame.sample_rate = RATE
    frame.planes[0].update(np.arange(0x10000, dtype=np.uint16).tobytes())
    return np.frombuffer(b"".join(map(bytes, context.encode(frame))), np.uint8)


def g711_decode(law: Law, data: bytes) -> Pcm:
    return _levels(law).take(np.frombuffer(data, np.uint8))


def g711_encode(law: Law, pcm: Pcm) -> bytes:
    return _octets(law).take(pcm.view(np.uint16)).tobytes()


@cache
def _halves(law: Law) -> tuple[bytes, bytes]:
    """`_levels` for `bytes.translate`: the first and the second octet of each sample."""
    levels = _levels(law).tobytes()
    return levels[0::2], levels[1::2]


class Decoder:
    """Decodes one stream, whose codec may change from frame to frame.

    NO_DATA and damaged frames give comfort noise after a SID, and else conceal a loss.
    """

    def __init__(self) -> None:
        self._amr: opencore.Decoder | None = None

    def decode(self, frame: AudioFrame) -> Pcm:
        if isinstance(frame, G711Frame):
            return g711_decode(frame.law, frame.data)
        return self._samples(frame).astype(np.int16)

    def to_g711(self, frame: AmrFrame, law: Law) -> G711Frame:
        # Unlike `take`, indexing keeps the interpreter's lock from the video threads.
        return G711Frame(law, _octets(law)[self._samples(frame)].tobytes())

    def _samples(self, frame: AmrFrame) -> NDArray[np.uint16]:
        """Valid until the next frame."""
        if self._amr is None:
            self._amr = opencore.Decoder()
            self._view = np.frombuffer(memoryview(self._amr.pcm), np.uint16)
        self._amr.decode(frame.type if frame.good else AMR_NO_DATA, frame.data)
        return self._view


class Encoder:
    """Encodes one stream, whose codec may change from frame to frame."""

    def __init__(self) -> None:
        self._amr: opencore.Encoder | None = None

    def encode(self, pcm: Pcm, codec: SpeechCodec) -> AudioFrame:
        """AMR is in the highest mode of the codec's set."""
        if len(pcm) != FRAME_SAMPLES:
            raise ValueError(f"a frame is {FRAME_SAMPLES} samples, not {len(pcm)}")
        if isinstance(codec, G711):
            return G711Frame(codec.law, g711_encode(codec.law, pcm))
        amr = self._amr = self._amr or opencore.Encoder()
        amr.pcm[:] = pcm.tobytes()
        return AmrFrame(codec.modes[-1], amr.encode(codec.modes[-1]))

    def to_amr(self, frame: G711Frame, mode: int) -> AmrFrame:
        amr = self._amr = self._amr or opencore.Encoder()
        first, second = _halves(frame.law)
        amr.pcm[0::2], amr.pcm[1::2] = frame.data.translate(first), frame.data.translate(second)
        return AmrFrame(mode, amr.encode(mode))
