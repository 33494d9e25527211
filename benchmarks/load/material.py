"""The sound and pictures of the load, encoded beforehand."""

from functools import cache

import numpy as np

from scudif_lab.player import HANDSET, Player
from scudif_media.audio.codecs import FRAME_SAMPLES, RATE, Encoder
from scudif_media.bearers import Amr, SpeechCodec, VideoCodec
from scudif_media.frames import AudioFrame, Picture, VideoWant
from scudif_media.video import QCIF

PHASES = 10
"""Calls are spread over so many moments of each 20 ms."""

STEP = 0.02 / PHASES
RING = 100 * PHASES
"""Every step of two seconds has its own frame, by which the receiver knows when it was sent."""

FILM_TICKS = 250
FPS = 10
_BIT_RATES = {VideoCodec.H263: 36_000, VideoCodec.H264: 128_000}


@cache
def frames(codec: SpeechCodec) -> list[AudioFrame]:
    """By step. Those of one phase are one unbroken sound, with no pause."""
    samples = np.arange(RING * FRAME_SAMPLES)
    noise = np.random.default_rng(1).normal(0, 500, len(samples))
    pcm = (6000 * np.sin(2 * np.pi * 440 * samples / RATE) + noise).astype(np.int16)
    encoder = Encoder()
    codec = Amr() if isinstance(codec, Amr) else codec
    stream = [encoder.encode(part, codec) for part in pcm.reshape(RING, FRAME_SAMPLES)]
    assert len({frame.data for frame in stream}) == RING
    return [stream[step % PHASES * (RING // PHASES) + step // PHASES] for step in range(RING)]


@cache
def film(codec: VideoCodec) -> dict[int, Picture]:
    """Five seconds of the demo's moving picture in QCIF, by tick. The first is an intra."""
    player, want = Player("LOAD", HANDSET), VideoWant(codec, _BIT_RATES[codec], QCIF, FPS)
    shown = {tick: player.show(want, tick == 0, 1000 + tick / 50) for tick in range(FILM_TICKS)}
    return {tick: picture for tick, picture in shown.items() if picture}


def signature(data: bytes) -> bytes:
    """What stays the same of a picture that is re-framed and not transcoded."""
    return data[-6:]


@cache
def signatures(codec: VideoCodec) -> frozenset[bytes]:
    return frozenset(signature(picture.data) for picture in film(codec).values())
