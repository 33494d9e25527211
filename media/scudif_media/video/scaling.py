"""Changing a picture's size and keeping its shape."""

from functools import cache

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from scudif_media.bearers import VideoCodec
from scudif_media.frames import VideoWant
from scudif_media.video.bitstream import CIF, H263_SIZES, QCIF, Size
from scudif_media.video.drawing import Rgb, card

LARGEST_ENCODED = (640, 480)
NARROW = 100_000
"""Below this bit rate we encode QCIF, and put sharpness before more than ten pictures a second."""


def aspect(size: Size) -> float:
    """The CIF family is 4:3, with pixels that are not square (H.263 4.1)."""
    return 4 / 3 if size in H263_SIZES.values() else size[0] / size[1]


def inside(shape: float, size: Size) -> Size:
    """The largest even part of a picture of `size` that has the aspect ratio `shape`."""
    ratio = shape / aspect(size)
    width, height = size[0] * min(1, ratio), size[1] * min(1, 1 / ratio)
    return max(2, 2 * round(width / 2)), max(2, 2 * round(height / 2))


def size_for(source: Size, want: VideoWant) -> Size:
    """The size to encode in."""
    if want.size:
        return want.size
    narrow = want.bit_rate and want.bit_rate < NARROW
    if want.codec is VideoCodec.H263:
        return QCIF if narrow or source[0] <= QCIF[0] else CIF
    bound = QCIF if narrow else LARGEST_ENCODED
    if source[0] > bound[0] or source[1] > bound[1]:
        source = inside(aspect(source), bound)
    return max(16, source[0] & ~1), max(16, source[1] & ~1)


def from_rgb(image: Rgb) -> av.VideoFrame:
    return av.VideoFrame.from_ndarray(image, format="rgb24")


class Scaler:
    """Keeps its tables from one picture to the next."""

    def __init__(self) -> None:
        self._reformatter = VideoReformatter()

    def stretch(self, frame: av.VideoFrame, size: Size, format: str = "yuv420p") -> av.VideoFrame:
        return self._reformatter.reformat(frame, *size, format, threads=1)

    def rgb(self, frame: av.VideoFrame, size: Size) -> Rgb:
        return np.asarray(self.stretch(frame, size, "rgb24").to_ndarray(), np.uint8)

    def letterbox(self, frame: av.VideoFrame, size: Size) -> av.VideoFrame:
        """The whole picture, with black bars where the shapes differ."""
        inner = self.stretch(frame, inside(aspect((frame.width, frame.height)), size))
        if (inner.width, inner.height) == size:
            return inner
        boxed = av.VideoFrame(*size, "yuv420p")
        left, top = (size[0] - inner.width) // 4 * 2, (size[1] - inner.height) // 4 * 2
        for index, (source, target) in enumerate(zip(inner.planes, boxed.planes, strict=True)):
            x, y, black = (left // 2, top // 2, 128) if index else (left, top, 16)
            rows = np.frombuffer(memoryview(source), np.uint8).reshape(-1, source.line_size)
            canvas = np.frombuffer(memoryview(target), np.uint8).reshape(-1, target.line_size)
            canvas[:] = black
            canvas[y : y + source.height, x : x + source.width] = rows[:, : source.width]
        return boxed


@cache
def _card_planes() -> np.ndarray:
    return Scaler().stretch(from_rgb(card()), QCIF).to_ndarray()


def card_frame() -> av.VideoFrame:
    """Converted once, but a new frame each time: an encoder writes its time on it."""
    return av.VideoFrame.from_ndarray(_card_planes(), format="yuv420p")
