"""A telephone line between two modems, and spandsp's modems to put on it."""

import ctypes
from functools import cache

import numpy as np

from scudif_media.audio.codecs import g711_decode, g711_encode
from tests.conftest import missing

SILENCE = np.zeros(160, np.int16)

# spandsp's own numbers.
CNG, ANS, ANS_PR, ANSAM, ANSAM_PR, BELL_ANS, CALLING_TONE = 1, 2, 3, 4, 5, 8, 9
H324, SEND_FAX, DATA = 1, 4, 6
V21, V22, V32, V34 = 1 << 1, 1 << 2, 1 << 9, 1 << 11
OFFERED, AGREED, NOT_V8, FAILED = 1, 2, 3, 4


class Line:
    """One direction: A-law, a loss in dB, the hearer's own echo, noise and delay."""

    def __init__(self, loss=0, echo=0.0, noise=0.0, delay=77, seed=1):
        self._gain, self._echo, self._noise = 10 ** (-loss / 20), echo, noise
        self._samples = np.zeros(delay)
        self._rng = np.random.default_rng(seed)

    def carry(self, sent, own):
        due, self._samples = np.split(np.concatenate((self._samples, sent)), [160])
        heard = due * self._gain + own * self._echo + self._rng.normal(0, self._noise, 160)
        return g711_decode("alaw", g711_encode("alaw", heard.astype(np.int16)))


def converse(ours, theirs, *, before_step=lambda modem: modem, **line):
    """Runs until we have a result, and a little longer. Gives our modem and the seconds taken."""
    there, back = Line(**line), Line(**line)
    our_sound = their_sound = SILENCE
    frames = 0
    while ours.result is None:
        frames += 1
        assert frames < 750, "the handshake has no end"
        ours = before_step(ours)
        our_sound = ours.step(back.carry(their_sound, our_sound))
        their_sound = theirs.step(there.carry(our_sound, their_sound))
    for _ in range(30):
        their_sound = theirs.step(there.carry(SILENCE, their_sound))
    return ours, frames / 50


class Playing:
    """A party that makes a sound and does not listen."""

    def __init__(self, samples=()):
        self._samples = np.asarray(samples, np.int16)

    def step(self, heard):
        frame, self._samples = self._samples[:160], self._samples[160:]
        return np.pad(frame, (0, 160 - len(frame)))


def sine(hertz, seconds, after=0.0):
    tone = 5000 * np.sin(2 * np.pi * hertz / 8000 * np.arange(int(seconds * 8000)))
    return np.concatenate((np.zeros(int(after * 8000)), tone))


class Parameters(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_int)
        for name in (
            *("status", "tone", "send_ci", "v92", "function", "modulations"),
            *("protocol", "access", "pcm", "nsf", "t66"),
        )
    ]


@cache
def spandsp():
    try:
        library = ctypes.CDLL("libspandsp.so.2")
    except OSError:
        missing("libspandsp2 is not installed")
    for name in ("v8", "modem_connect_tones_tx", "modem_connect_tones_rx", "fsk_rx"):
        getattr(library, f"{name}_init").restype = ctypes.c_void_p
    return library


def _samples(pcm):
    return pcm.ctypes.data_as(ctypes.c_void_p), len(pcm)


class SpandspV8:
    """`reports` has the status, call function and modulations of each of its results."""

    def __init__(self, *, calling, function=H324, modulations=V34 | V32 | V22 | V21, tone=ANSAM_PR):
        self.reports = []
        self._offer = function, modulations
        handler = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.POINTER(Parameters))
        self._handler = handler(lambda _, result: self._report(result.contents))
        asked = Parameters(0, tone, 1, -1, function, modulations, 1, 0, 0, -1, -1)
        state = spandsp().v8_init(None, calling, ctypes.byref(asked), self._handler, None)
        self._state = ctypes.c_void_p(state)

    def _report(self, result):
        self.reports.append((result.status, result.function, result.modulations))
        if result.status == OFFERED:  # Its user decides what the JM holds.
            result.function = self._offer[0]
            result.modulations &= self._offer[1]

    def step(self, heard):
        sound = SILENCE.copy()
        spandsp().v8_rx(self._state, *_samples(heard))
        spandsp().v8_tx(self._state, *_samples(sound))
        return sound


class SpandspTone:
    def __init__(self, tone):
        self._state = ctypes.c_void_p(spandsp().modem_connect_tones_tx_init(None, tone))

    def step(self, heard):
        sound = SILENCE.copy()
        spandsp().modem_connect_tones_tx(self._state, *_samples(sound))
        return sound


class SpandspEar:
    """Hears answer tones, and the bits of V.21's low channel."""

    def __init__(self):
        library = spandsp()
        self.tones, self.bits = set(), ""
        self._tones = ctypes.c_void_p(library.modem_connect_tones_rx_init(None, ANS_PR, None, None))
        self._put_bit = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int)(self._put)
        low_channel = ctypes.byref(ctypes.c_char.in_dll(library, "preset_fsk_specs"))
        self._v21 = ctypes.c_void_p(library.fsk_rx_init(None, low_channel, 0, self._put_bit, None))

    def _put(self, _, bit):
        self.bits += str(bit) if bit >= 0 else " "

    def step(self, heard):
        spandsp().modem_connect_tones_rx(self._tones, *_samples(heard))
        self.tones.add(spandsp().modem_connect_tones_rx_get(self._tones))
        spandsp().fsk_rx(self._v21, *_samples(heard))
        return SILENCE
