"""AMR and G.711 to and from PCM: 160 samples of 16 bits at 8 kHz for every 20 ms."""

from functools import cache, cached_property
from typing import Literal, cast

import av
import numpy as np
from numpy.typing import NDArray

from scudif_media.audio import amr, opencore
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


class Decoder:
    """Decodes one stream, whose codec may change from frame to frame."""

    @cached_property
    def _amr(self) -> opencore.Decode:
        return opencore.backend().decoder()

    def decode(self, frame: AudioFrame) -> Pcm:
        """NO_DATA and damaged frames give comfort noise after a SID, and else conceal a loss."""
        if isinstance(frame, G711Frame):
            return g711_decode(frame.law, frame.data)
        stored = amr.to_storage(frame if frame.good else AmrFrame(AMR_NO_DATA))
        return np.frombuffer(self._amr(stored), np.int16)


class Encoder:
    """Encodes one stream, whose codec may change from frame to frame."""

    @cached_property
    def _amr(self) -> opencore.Encode:
        return opencore.backend().encoder()

    def encode(self, pcm: Pcm, codec: SpeechCodec) -> AudioFrame:
        """AMR is in the highest mode of the codec's set."""
        if len(pcm) != FRAME_SAMPLES:
            raise ValueError(f"a frame is {FRAME_SAMPLES} samples, not {len(pcm)}")
        if isinstance(codec, G711):
            return G711Frame(codec.law, g711_encode(codec.law, pcm))
        mode = codec.modes[-1]
        return AmrFrame(mode, self._amr(pcm.tobytes(), mode)[1:])
