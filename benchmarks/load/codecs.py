"""The bare codecs of a transcoded call, at the pace of real calls.

Video goes through PyAV. AMR is called without it, as the gateway does.
"""

import time
from fractions import Fraction

import av

from benchmarks.load import material
from benchmarks.load.material import FILM_TICKS, FPS, PHASES, RING
from scudif_media.audio.codecs import Decoder, Encoder
from scudif_media.bearers import G711, Amr, VideoCodec
from scudif_media.video import QCIF

_X264 = {"preset": "ultrafast", "tune": "zerolatency", "profile": "baseline"}


def _video(name: str, mode: str, bit_rate: int = 0, **options: str) -> av.CodecContext:
    context = av.CodecContext.create(name, mode)
    context.thread_count = 1
    if mode == "w":
        (context.width, context.height), context.pix_fmt = QCIF, "yuv420p"
        context.time_base, context.framerate = Fraction(1, 50), FPS
        context.bit_rate, context.gop_size, context.options = bit_rate, 600, options
    return context


class _Call:
    """AMR and H.263 on one side, and A-law and H.264 on the other."""

    def __init__(self, number: int) -> None:
        self._start = number % 5
        self._amr, self._alaw = material.frames(Amr()), material.frames(G711())
        self._decoder, self._encoder = Decoder(), Encoder()
        self._pictures = [
            (VideoCodec.H263, _video("h263", "r"), _video("libx264", "w", 200_000, **_X264)),
            (VideoCodec.H264, _video("h264", "r"), _video("h263", "w", 40_000)),
        ]

    def tick(self, tick: int) -> None:
        assert self._decoder.to_g711(self._amr[tick * PHASES % RING], "alaw")
        assert self._encoder.to_amr(self._alaw[tick * PHASES % RING], 7)
        for codec, decoder, encoder in self._pictures if tick >= self._start else ():
            if picture := material.film(codec).get((tick - self._start) % FILM_TICKS):
                packet = av.Packet(len(picture.data))
                packet.update(picture.data)
                [frame] = decoder.decode(packet)
                frame.pts, frame.pict_type = tick, av.video.frame.PictureType.NONE
                assert encoder.encode(frame)


def cost(calls: int, seconds: float) -> float:
    """Milliseconds of CPU for a call-second."""
    running = [_Call(number) for number in range(calls)]
    warming, ticks = 25, round(seconds * 50)
    start = time.monotonic()
    for tick in range(warming + ticks):
        if tick == warming:
            before = time.process_time()
        time.sleep(max(start + tick / 50 - time.monotonic(), 0))
        for call in running:
            call.tick(tick)
    return 1000 * (time.process_time() - before) / calls / seconds
