"""An end's tune, and how much of it is in what was heard."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from scudif_lab.player.identity import Identity
from scudif_media.audio.codecs import FRAME_SAMPLES, FRAME_TIME, RATE, Encoder, Pcm
from scudif_media.bearers import SpeechCodec
from scudif_media.frames import AudioFrame

_NOTE = 20 * FRAME_SAMPLES
_FADE = 5 * FRAME_SAMPLES
_AMPLITUDE = 7000
_QUIETEST = 300
"""The RMS below which nothing counts: 24 dB under the tune."""
_PURITY = 0.6


@dataclass(frozen=True)
class Heard:
    frames: int
    """Of 20 ms, whatever they held."""
    matching: int
    """Those that were the tune asked about. Filler and comfort noise never are."""
    share: float
    """How much of the time the tune was heard, from 0 to 1."""
    longest_gap: float
    """The longest time without the tune, in seconds, counting both ends of the window."""
    first: float | None
    """When it was first heard."""


@cache
def _bar(identity: Identity) -> Pcm:
    """The tune once. Notes fade into one another, so that any gap is the network's."""
    samples = np.arange(_NOTE + _FADE)
    envelope = np.sin(np.pi / 2 * np.minimum(1, np.minimum(samples, samples[::-1]) / _FADE))
    bar = np.zeros(_NOTE * len(identity.notes))
    for index, hertz in enumerate(identity.notes):
        note = envelope * np.sin(2 * np.pi * hertz * samples / RATE)
        bar[(index * _NOTE + samples) % len(bar)] += note
    return (_AMPLITUDE * bar).astype(np.int16)


def tune(identity: Identity, seconds: float) -> Pcm:
    return np.resize(_bar(identity), round(seconds * RATE))


@cache
def encoded_bar(identity: Identity, codec: SpeechCodec) -> list[AudioFrame]:
    """Frames to be sent in a loop: the second time through, so that the end leads to the start."""
    encoder, bar = Encoder(), _bar(identity).reshape(-1, FRAME_SAMPLES)
    return [encoder.encode(frame, codec) for frame in [*bar, *bar]][len(bar) :]


@cache
def _basis(identity: Identity) -> NDArray[np.float64]:
    phases = 2 * np.pi / RATE * np.outer(np.arange(FRAME_SAMPLES), sorted(set(identity.notes)))
    return np.asarray(np.linalg.qr(np.hstack([np.sin(phases), np.cos(phases)])).Q, np.float64)


def is_tune(frames: Pcm, identity: Identity) -> NDArray[np.bool_]:
    """For each row of 20 ms, whether most of its energy is in the tune's notes."""
    samples = frames.astype(np.float64)
    energy = np.square(samples).sum(axis=1)
    # einsum, since a matrix product would start BLAS's threads.
    in_notes = np.square(np.einsum("fs,sn->fn", samples, _basis(identity))).sum(axis=1)
    return np.asarray((energy > FRAME_SAMPLES * _QUIETEST**2) & (in_notes > _PURITY * energy))


def summarise(frames: int, times: NDArray[np.float64], start: float, end: float) -> Heard:
    """`times` are when the frames that held the tune began."""
    gaps = np.append(times, end) - np.append(start, times + FRAME_TIME)
    share = min(1.0, len(times) * FRAME_TIME / (end - start)) if end > start else 0.0
    first = float(times[0]) if len(times) else None
    return Heard(frames, len(times), share, max(0.0, round(float(gaps.max()), 6)), first)


def judge_sound(pcm: Pcm, identity: Identity) -> Heard:
    """Judges a recording at 8 kHz. Times count from its start."""
    frames = pcm[: len(pcm) // FRAME_SAMPLES * FRAME_SAMPLES].reshape(-1, FRAME_SAMPLES)
    times = np.flatnonzero(is_tune(frames, identity)).astype(np.float64) * FRAME_TIME
    return summarise(len(frames), times, 0.0, len(frames) * FRAME_TIME)
