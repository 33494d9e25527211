"""The sounds that the gateway makes itself, 20 ms at a time."""

from dataclasses import dataclass

import numpy as np

from scudif_media.audio.codecs import FRAME_SAMPLES, RATE, Pcm

_KEYPAD = "123A456B789C*0#D"
_ROWS = (697, 770, 852, 941)
_COLUMNS = (1209, 1336, 1477, 1633)

_RINGBACK_HZ = 425
_RINGBACK_ON = 50
_RINGBACK_PERIOD = 250
"""Europe's ringing tone, in frames: one second on and four off."""

_AMPLITUDE = 7200
"""About -10 dBm0."""

_FULL_SCALE = 32767

SILENCE: Pcm = np.zeros(FRAME_SAMPLES, np.int16)


@dataclass(frozen=True, slots=True)
class Noise:
    """A pause in G.711, to be filled with comfort noise (RFC 3389)."""

    level: int
    """In decibels below full scale, from 0 to 127."""


def _sines(frequencies: tuple[int, ...], frame: int) -> Pcm:
    times = (np.arange(FRAME_SAMPLES) + frame * FRAME_SAMPLES) / RATE
    waves = np.sin(2 * np.pi * np.outer(frequencies, times))
    return np.asarray(_AMPLITUDE * waves.sum(axis=0), np.int16)


def digit(key: str, frame: int) -> Pcm:
    row, column = divmod(_KEYPAD.index(key), 4)
    return _sines((_ROWS[row], _COLUMNS[column]), frame)


def ringback(frame: int) -> Pcm:
    frame %= _RINGBACK_PERIOD
    return _sines((_RINGBACK_HZ,), frame) if frame < _RINGBACK_ON else SILENCE


def noise(pause: Noise, seed: int) -> Pcm:
    """White, and never loud, whatever level a peer names."""
    deviation = _FULL_SCALE * 10 ** (-max(pause.level, 30) / 20)
    return np.random.default_rng(seed).normal(0, deviation, FRAME_SAMPLES).astype(np.int16)


def measure(pcm: Pcm) -> Noise:
    power = float(np.mean(np.square(pcm / _FULL_SCALE)))
    return Noise(min(round(-10 * np.log10(max(power, 1e-13))), 127))
