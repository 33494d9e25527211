"""V.21: 300 bit/s by frequency shift. The caller sends in the low channel. Bits are text."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache

import numpy as np
from numpy.typing import NDArray

from scudif_media.audio.codecs import FRAME_SAMPLES, RATE, Pcm
from scudif_media.modem.tones import LEAST_LEVEL, SEND_LEVEL

BAUD = 300
FRAME_BITS = BAUD * FRAME_SAMPLES // RATE
_BIT_SAMPLES = RATE / BAUD
_SHIFT = {"0": 100, "1": -100}
_BAND_HZ = 600
_BAND_TAPS = 49
_TAPS = _BAND_TAPS + round(_BIT_SAMPLES) - 1


class Channel(IntEnum):
    """By its middle frequency."""

    LOW = 1080
    HIGH = 1750


@dataclass
class Modulator:
    channel: Channel
    bits: str = ""
    """Not yet sent."""
    phase: float = 0.0

    def send(self) -> Pcm:
        """The next frame: silence once the bits run out."""
        bits, self.bits = self.bits[:FRAME_BITS], self.bits[FRAME_BITS:]
        pcm = np.zeros(FRAME_SAMPLES, np.int16)
        if bits:
            which = np.arange(len(bits) * RATE // BAUD) * BAUD // RATE
            hertz = np.array([self.channel + _SHIFT[bit] for bit in bits])[which]
            phases = self.phase + np.cumsum(hertz) * 2 * np.pi / RATE
            self.phase = float(phases[-1] % (2 * np.pi))
            pcm[: len(phases)] = SEND_LEVEL * np.sin(phases)
        return pcm


@cache
def _filter(channel: Channel, bit: str) -> NDArray[np.complex128]:
    """Passes the channel, which shuts out our own echo, and then matches one bit's frequency."""

    def turning(hertz: int, count: int) -> NDArray[np.complex128]:
        return np.asarray(np.exp(2j * np.pi * hertz / RATE * np.arange(count)))

    low_pass = np.sinc(_BAND_HZ / RATE * (np.arange(_BAND_TAPS) - _BAND_TAPS // 2))
    low_pass *= np.hamming(_BAND_TAPS)
    band = low_pass / low_pass.sum() * turning(channel, _BAND_TAPS)
    matched = turning(channel + _SHIFT[bit], round(_BIT_SAMPLES)) * 2 / _BIT_SAMPLES
    return np.convolve(band, matched)


@dataclass
class Demodulator:
    channel: Channel
    history: bytes = bytes(2 * (_TAPS - 1))
    """The samples that the filters still need."""
    mark: bool = True
    until_middle: float = _BIT_SAMPLES / 2

    def hear(self, pcm: Pcm) -> str:
        """With no carrier, the bits are ones."""
        samples = np.concatenate((np.frombuffer(self.history, "<i2"), pcm))
        self.history = samples[1 - _TAPS :].astype("<i2").tobytes()
        zero, one = (abs(np.convolve(samples, _filter(self.channel, b), "valid")) for b in "01")
        bits = ""
        for mark in ((one > zero) | (zero < LEAST_LEVEL / 2)).tolist():
            if mark != self.mark:  # An edge pulls the clock half of the way towards itself.
                self.mark = mark
                self.until_middle = (self.until_middle + _BIT_SAMPLES / 2) / 2
            self.until_middle -= 1
            if self.until_middle <= 0:
                self.until_middle += _BIT_SAMPLES
                bits += "01"[mark]
        return bits
