"""FFmpeg's video codecs, each on one thread, and the rate control that holds a bearer."""

from fractions import Fraction
from functools import cache
from typing import cast

import av
from av.video.codeccontext import VideoCodecContext
from av.video.frame import PictureType

from scudif_media.bearers import VideoCodec
from scudif_media.errors import ProtocolError
from scudif_media.frames import Picture, VideoWant
from scudif_media.video.bitstream import (
    H263_TICK,
    H264_SEI,
    MAX_PIXELS,
    QCIF,
    START_CODE,
    Size,
    nal_units,
    with_temporal_reference,
)
from scudif_media.video.pacing import ENCODED_DELAY, Slot
from scudif_media.video.scaling import NARROW, Scaler, card_frame
from scudif_media.video.stream import Configuration

REFRESH_INTERVAL = 10.0
ENCODERS = {
    VideoCodec.H263: "h263",
    VideoCodec.MPEG4: "mpeg4",
    VideoCodec.H264: "libx264",
    VideoCodec.VP8: "libvpx",
}

_TICKS = 1000
"""Of the encoders' clock, in a second."""
_TIME_BASE = Fraction(1, _TICKS)
_INTRA, _ANY = PictureType.I, PictureType.NONE
_UNSPECIFIED = 2
_USUAL_MATRICES = frozenset({1, _UNSPECIFIED, 5, 6})
"""BT.709 and BT.601, by their numbers in H.264's table E-5."""
_DAY = 86400
_FINEST, _COARSEST, _BLURRED, _MOST_BLURRED = 3, 31, 36, 1000
_LEAST_OCTETS = {VideoCodec.H263: 9, VideoCodec.MPEG4: 6, VideoCodec.H264: 4, VideoCodec.VP8: 4}
"""For each macroblock of an intra picture that is worth seeing, however long it takes to send."""
_OWN_QUANTISER = (VideoCodec.H263, VideoCodec.MPEG4)


class Decoder:
    def __init__(self, codec: VideoCodec) -> None:
        self.codec = codec
        self._context = av.CodecContext.create(codec.value, "r")
        self._context.thread_count = 1
        # FFmpeg counts the padding at the end of each row.
        self._context.options = {"max_pixels": str(MAX_PIXELS * 17 // 16)}

    def decode(self, data: bytes) -> av.VideoFrame | None:
        """None if the decoder holds the picture back. Raises ProtocolError if it is broken."""
        if not data:  # which would end the stream
            raise ProtocolError("an empty picture")
        packet = av.Packet(len(data))  # FFmpeg's own buffer has the padding that it reads into
        packet.update(data)
        try:
            frames = self._context.decode(packet)
        except av.FFmpegError as error:
            raise ProtocolError(f"a picture cannot be decoded: {error}") from None
        if not frames:
            return None
        frame = frames[-1]
        if frame.colorspace not in _USUAL_MATRICES:  # FFmpeg would refuse to scale it
            frame.colorspace = _UNSPECIFIED
        return frame


class Encoder:
    """Encodes to a bit rate, with a hard limit on each picture.

    FFmpeg's rate control overshoots a narrow bearer by far with H.263 and MPEG-4, so their
    quantiser is set here. Where even the coarsest gives too much, the picture is blurred.
    """

    def __init__(self, want: VideoWant, size: Size) -> None:
        self._codec, self.size = want.codec, size
        self._rate = _bit_rate(want, size)
        self._fps = min(want.max_fps, 10 if self._rate < NARROW else 30)
        self._context = self._open()
        self._own_quantiser = want.codec in _OWN_QUANTISER
        self._least = _FINEST if self._own_quantiser else _COARSEST
        self._least_octets = _LEAST_OCTETS[want.codec] * size[0] * size[1] / 256
        self._coarseness = max(10.0, self._least)
        """The quantiser, and beyond the coarsest of those, the blur."""
        self._origin: float | None = None
        self._pts = -1
        self._refresh_at = float("-inf")
        self._shrink, self._enlarge = Scaler(), Scaler()

    def suits(self, want: VideoWant, size: Size) -> bool:
        near = 0.8 < _bit_rate(want, size) / self._rate < 1.25
        same = (want.codec, size) == (self._codec, self.size)
        return same and (near or self._own_quantiser)

    def encode(self, frame: av.VideoFrame, slot: Slot) -> Picture:
        """`frame` is of the encoder's size."""
        if self._origin is None:  # midnight, so that a stream's clock outlasts one encoder
            self._origin = slot.time // _DAY * _DAY
        elapsed = slot.time - self._origin
        octets_a_second = _bit_rate(slot.want, self.size) / 8
        limit = max(octets_a_second * slot.seconds, self._least_octets)
        data, intra = self._attempt(frame, elapsed, slot.intra or elapsed >= self._refresh_at)
        while len(data) > limit and self._coarseness < _MOST_BLURRED:
            # The encoder now refers to a picture that will never be sent: only intra can follow.
            self._coarsen(max(1.25, len(data) / limit))
            data, intra = self._attempt(frame, elapsed, intra=True)
        if intra:
            self._refresh_at = elapsed + REFRESH_INTERVAL
        else:
            self._steer(len(data) / (0.9 * octets_a_second / self._fps))
        if self._codec is VideoCodec.H263:  # FFmpeg counts pictures, not time
            data = with_temporal_reference(data, round(elapsed / H263_TICK))
        return Picture(self._codec, data, slot.time, intra)

    def _coarsen(self, factor: float) -> None:
        self._coarseness = min(_MOST_BLURRED, max(self._least, self._coarseness * factor))

    def _steer(self, excess: float) -> None:
        if self._coarseness < _COARSEST:
            self._coarsen(min(1.3, max(0.8, excess**0.3)))
        elif self._coarseness < _BLURRED:  # A lower frame rate is better than blur.
            self._coarsen(min(1.3, max(0.8, (excess / 2) ** 0.3)))
        else:  # Detail comes back slowly, or one picture would have to carry it all.
            self._coarsen(min(1.3, max(0.93, (excess / 2) ** 0.3)))

    def _attempt(self, frame: av.VideoFrame, elapsed: float, intra: bool) -> tuple[bytes, bool]:
        if self._coarseness >= _BLURRED:
            blur = self._coarseness / _COARSEST
            small = max(4, int(frame.width / blur) & ~3), max(4, int(frame.height / blur) & ~3)
            frame = self._enlarge.stretch(self._shrink.stretch(frame, small), self.size)
        if self._own_quantiser:
            self._context.qmin = self._context.qmax = min(_COARSEST, round(self._coarseness))
        if self._codec is VideoCodec.MPEG4:
            self._pts = max(self._pts + 1, round(elapsed * _TICKS))
        else:  # Told of a long wait, libvpx would spend all its bits on the next picture.
            self._pts += round(_TICKS / self._fps)
        frame.pts, frame.time_base = self._pts, _TIME_BASE
        frame.pict_type = _INTRA if intra else _ANY
        (packet,) = self._context.encode(frame)
        data = bytes(packet)
        if packet.is_keyframe and self._codec is VideoCodec.H264:
            # x264 lists its settings in an SEI message, which would take 130 ms of a bearer.
            units = (unit for unit in nal_units(data) if unit[0] & 0x1F != H264_SEI)
            data = b"".join(b"\x00" + START_CODE + unit for unit in units)
        return data, packet.is_keyframe

    def _open(self) -> VideoCodecContext:
        context = cast(VideoCodecContext, av.CodecContext.create(ENCODERS[self._codec], "w"))
        context.width, context.height = self.size
        context.pix_fmt = "yuv420p"
        context.time_base = _TIME_BASE
        context.framerate = Fraction(self._fps).limit_denominator(1001)
        context.bit_rate = self._rate
        context.gop_size = 600
        context.max_b_frames = 0
        context.thread_count = 1
        context.options = _options(self._codec, self._rate)
        context.open()  # before the quantiser is set: tables are built for those allowed now
        return context


def _bit_rate(want: VideoWant, size: Size) -> int:
    pixels = size[0] * size[1]
    return min(want.bit_rate or 150_000 + 2 * pixels, 150_000 + 10 * pixels)


def _options(codec: VideoCodec, rate: int) -> dict[str, str]:
    # With so small a buffer and no `qmax`, x264 and libvpx start with a picture beyond recognition.
    buffer = {"maxrate": str(rate), "bufsize": str(int(rate * ENCODED_DELAY * 0.8)), "qmax": "40"}
    match codec:
        case VideoCodec.H263 | VideoCodec.MPEG4:
            # `ps` is the spacing of the start codes at which a decoder recovers from an error.
            spacing = "200" if rate < NARROW else "600"
            return {"ps": spacing, "sc_threshold": "1000000000", "flags": "+bitexact"}
        case VideoCodec.H264:
            return buffer | {
                "preset": "veryfast" if rate < NARROW else "ultrafast",
                "tune": "zerolatency",
                "profile": "baseline",
                "forced-idr": "1",
                "x264-params": "scenecut=0:slice-max-size=1200",  # a slice must fit a packet
            }
        case VideoCodec.VP8:
            return buffer | {
                "minrate": str(rate),
                "deadline": "realtime",
                "cpu-used": "-8",  # a fixed speed: the result does not depend on the machine's load
                "lag-in-frames": "0",
            }


@cache
def mpeg4_configuration(size: Size = QCIF) -> bytes:
    """The headers that our MPEG-4 encoder sends, for H.245 or SDP."""
    want = VideoWant(VideoCodec.MPEG4)
    frame = Scaler().letterbox(card_frame(), size)
    configuration = Configuration(want.codec)
    configuration.complete(Encoder(want, size).encode(frame, Slot(want, 0.0)).data)
    return configuration.data
