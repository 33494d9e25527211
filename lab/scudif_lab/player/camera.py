"""Encodes an end's picture as the wire wants it."""

from dataclasses import replace
from functools import cache

import av
import numpy as np
from numpy.typing import NDArray

from scudif_lab.player.identity import Identity
from scudif_lab.player.picture import draw
from scudif_media.bearers import VideoCodec
from scudif_media.frames import Picture, VideoWant
from scudif_media.video.bitstream import CIF, H263_SIZES, Size
from scudif_media.video.codecs import Encoder
from scudif_media.video.pacing import Pacer
from scudif_media.video.scaling import Scaler, from_rgb

RESTART_AFTER = 0.5
"""Not being asked for a picture for this long means that video had stopped."""
_GRAINY_RATE = 500_000
_GRAIN = 12


class Camera:
    def __init__(
        self, name: str, identity: Identity, size: Size, bit_rate: int | None, fps: float
    ) -> None:
        self._name, self._identity = name, identity
        self._size, self._bit_rate, self._fps = size, bit_rate, fps
        self._pacer, self._scaler = Pacer(), Scaler()
        self._encoder: Encoder | None = None
        self._intra = False
        self._started: float | None = None
        self._asked_at = 0.0

    def show(self, want: VideoWant, intra: bool, now: float) -> Picture | None:
        if self._started is None:
            self._started = now
        if now - self._asked_at > RESTART_AFTER:
            self._encoder = None
        self._asked_at = now
        self._intra |= intra
        rate = min(filter(None, (want.bit_rate, self._bit_rate)), default=None)
        want = replace(want, bit_rate=rate, max_fps=min(want.max_fps, self._fps))
        if not (slot := self._pacer.slot(want, self._intra, now)):
            return None
        size = want.size or self._size
        if want.codec is VideoCodec.H263 and size not in H263_SIZES.values():
            size = CIF
        if not (self._encoder and self._encoder.suits(want, size)):
            self._encoder = Encoder(want, size)
        image = draw(self._name, self._identity, now, now - self._started)
        frame = self._scaler.stretch(from_rgb(image), size)
        if rate and rate >= _GRAINY_RATE:
            _add_grain(frame, now)
        picture = self._encoder.encode(frame, slot)
        self._pacer.sent(len(picture.data), slot.time, want, now)
        self._intra = False
        return picture


@cache
def _grain() -> NDArray[np.uint8]:
    return np.random.default_rng(0).integers(0, _GRAIN, 1 << 22, np.uint8)


def _add_grain(frame: av.VideoFrame, now: float) -> None:
    """As a real camera's noise does, this gives a high bit rate something to carry."""
    luma = np.frombuffer(memoryview(frame.planes[0]), np.uint8)[: 1 << 21]
    start = round(now * 1000) * 7919 % (1 << 21)
    luma += _grain()[start : start + len(luma)]
