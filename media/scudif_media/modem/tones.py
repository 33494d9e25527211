"""The tones by which modems announce themselves: sending ANSam, and recognising the others'."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from scudif_media.audio.codecs import FRAME_SAMPLES, RATE, Pcm

_ZERO_DBM0 = 32768 * 10 ** (-3.14 / 20)
SEND_LEVEL = _ZERO_DBM0 * 10 ** (-13 / 20)
LEAST_LEVEL = _ZERO_DBM0 * 10 ** (-45 / 20)
"""Peak amplitudes: of what we send, and of the weakest signal that is heard."""


class Tone(StrEnum):
    ANSAM = "ANSam"
    ANS = "ANS"
    BELL_ANS = "Bell answer tone"
    CT = "calling tone"
    CNG = "fax calling tone"
    AA = "V.32 AA"


_ANSWER_HZ = 2100
_ENVELOPE_HZ = 15
_DEPTH = 0.2
_REVERSAL_SAMPLES = 450 * RATE // 1000

FROM_ANSWERER = {Tone.ANS: _ANSWER_HZ, Tone.BELL_ANS: 2225}
FROM_CALLER = {Tone.CT: 1300, Tone.CNG: 1100, Tone.AA: 1800}

_TOLERANCE_HZ = 40
_PURITY = 0.8
_FRAMES = 18
"""A tone is recognised in less than the shortest one lasts: CNG's 425 ms."""
_MISSES = 2
"""Frames in a row that a phase reversal or a lost packet may spoil."""

_WINDOW = np.hanning(FRAME_SAMPLES)
_HZ = np.fft.rfftfreq(FRAME_SAMPLES, 1 / RATE)
_UNIT_POWER = FRAME_SAMPLES * float(np.sum(_WINDOW**2)) / 4
"""The spectrum's sum for a sine of amplitude 1."""


def ansam(frame: int) -> Pcm:
    """One frame of ANSam (V.8 7.2). Its phase reversals disable the line's echo cancellers."""
    samples = frame * FRAME_SAMPLES + np.arange(FRAME_SAMPLES)
    turns = 2 * np.pi * samples / RATE
    carrier = np.sin(_ANSWER_HZ * turns + np.pi * (samples // _REVERSAL_SAMPLES))
    pcm: Pcm = (SEND_LEVEL * (1 + _DEPTH * np.sin(_ENVELOPE_HZ * turns)) * carrier).astype(np.int16)
    return pcm


@dataclass
class ToneDetector:
    hertz: dict[Tone, int]
    echo: tuple[int, int]
    """The band in which we send, and so hear ourselves."""
    tone: Tone | None = None
    """What seems to be sounding, before it is recognised too."""
    levels: list[float] = field(default_factory=list)
    misses: int = 0

    def hear(self, pcm: Pcm) -> Tone | None:
        """A tone, once it has lasted long enough."""
        tone, level = self._measure(pcm)
        if tone is not self.tone:
            self.misses += 1
            if self.tone and self.misses <= _MISSES:
                return None
            self.tone, self.levels = tone, []
        self.misses = 0
        if tone is None:
            return None
        self.levels.append(level)
        if len(self.levels) < _FRAMES:
            return None
        levels, self.levels = np.array(self.levels), []
        # By medians, so that a phase reversal's dip does not pass for ANSam's envelope.
        swing = np.median(abs(levels / np.median(levels) - 1))
        return Tone.ANSAM if tone is Tone.ANS and swing > _DEPTH / 4 else tone

    def _measure(self, pcm: Pcm) -> tuple[Tone | None, float]:
        power = abs(np.fft.rfft(pcm * _WINDOW)) ** 2 / _UNIT_POWER
        power[(self.echo[0] <= _HZ) & (self.echo[1] >= _HZ)] = 0
        for tone, hertz in self.hertz.items():
            near = abs(_HZ - hertz) <= 100
            share = power[near].sum()
            if share < max(LEAST_LEVEL**2, _PURITY * power.sum()):
                continue
            if abs(np.average(_HZ[near], weights=power[near]) - hertz) <= _TOLERANCE_HZ:
                return tone, float(np.sqrt(share))
        return None, 0.0
