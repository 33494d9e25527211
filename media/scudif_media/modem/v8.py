"""V.8's start-up (clause 8) for the H.324 call function, with the timers of 29.007 9.4.

Each `step` takes 20 ms of the line's sound and gives 20 ms to send. The frames are the clock.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Literal

from scudif_media.audio.codecs import FRAME_TIME, Pcm
from scudif_media.control import ModemFound, Noted
from scudif_media.modem.menu import CHARACTER_BITS, CJ, Function, Menu, MenuReader
from scudif_media.modem.tones import FROM_ANSWERER, FROM_CALLER, Tone, ToneDetector, ansam
from scudif_media.modem.v21 import FRAME_BITS, Channel, Demodulator, Modulator

FALLBACK_TIME = 4.0
"""29.007 asks for at least 3 s. A modem may take 2.5 s to answer (V.25), or 3 s to send CM."""
_CI_DELAY = 1.0  # 8.1.1
_CI_PERIOD = 1.0
_CI_REPEATS = 4
_TE = 1.0  # 8.1.1: long enough for ANSam to disable echo cancellers
_ANSAM_DELAY = 0.2  # 8.2
_ANSAM_TIME = 5.0  # 8.2.2
_MENU_TIME = 5.0
_CLOSING_SILENCE = 0.075
_TAIL = "11"
"""Carries the last stop bit through the other modem's filters."""

_CI = Menu(Function.H324, is_ci=True)
_OURS = Menu(Function.H324, v34=True)


class State(StrEnum):
    AWAITING_ANSWER_TONE = "awaiting-answer-tone"
    HEARD_ANSAM = "heard-ansam"
    SENDING_CM = "sending-cm"
    SENDING_CJ = "sending-cj"
    SILENT = "silent"
    SENDING_ANSAM = "sending-ansam"
    SENDING_JM = "sending-jm"
    CLOSING = "closing"


@dataclass(kw_only=True)
class _Handshake(ABC):
    state: State
    modulator: Modulator
    demodulator: Demodulator
    tones: ToneDetector
    reader: MenuReader = field(default_factory=MenuReader)
    frames: int = 0
    """Sent in this state."""
    menu: Menu | None = None
    """The other modem's."""
    result: ModemFound | None = None
    """Set at the end, after which there are no more steps."""

    @cached_property
    def notes(self) -> list[Noted]:
        """Arrows for the ladder, to be taken away."""
        return []

    def step(self, heard: Pcm) -> Pcm:
        self._react(self.tones.hear(heard), self.reader.take(self.demodulator.hear(heard)))
        if self.state is State.CLOSING and self._elapsed >= _CLOSING_SILENCE:
            self._conclude()
        sound = self._sound()
        self.frames += 1
        return sound

    @abstractmethod
    def _react(self, tone: Tone | None, menu: Menu | None) -> None: ...

    def _sound(self) -> Pcm:
        return self.modulator.send()

    @property
    def _elapsed(self) -> float:
        return self.frames * FRAME_TIME

    def _enter(self, state: State) -> None:
        self.state, self.frames = state, 0

    def _note(self, text: str, *, sent: bool) -> None:
        self.notes.append(Noted("V.8", text, sent))

    def _repeat(self, menu: Menu) -> None:
        if len(self.modulator.bits) < FRAME_BITS:
            self.modulator.bits += menu.bits()

    def _conclude(self) -> None:
        assert self.menu
        if self.menu.function is not Function.H324:
            self.result = ModemFound("other", f"the modem's call function is {self.menu.function}")
        elif not self.menu.v34:
            self.result = ModemFound("other", "the H.324 modem has no V.34")
        else:
            self.result = ModemFound("h324", "an H.324 modem is on the line")


@dataclass(kw_only=True)
class Caller(_Handshake):
    """For a mobile originated call (29.007 9.4.1), from the answer on."""

    state: State = State.AWAITING_ANSWER_TONE
    modulator: Modulator = field(default_factory=lambda: Modulator(Channel.LOW))
    demodulator: Demodulator = field(default_factory=lambda: Demodulator(Channel.HIGH))
    tones: ToneDetector = field(default_factory=lambda: ToneDetector(FROM_ANSWERER, (700, 1500)))
    kind: Literal["caller"] = "caller"

    def _react(self, tone: Tone | None, menu: Menu | None) -> None:
        match self.state:
            case State.AWAITING_ANSWER_TONE:
                self._await_answer_tone(tone)
            case State.HEARD_ANSAM if self._elapsed >= _TE:
                self._enter(State.SENDING_CM)
                self._note(f"CM ({_OURS})", sent=True)
            case State.SENDING_CM if menu and not menu.is_ci:
                self.menu = menu
                self._note(f"JM ({menu})", sent=False)
                self._note("CJ", sent=True)
                bits = self.modulator.bits  # The character in hand is completed (8.1.2).
                self.modulator.bits = bits[: len(bits) % CHARACTER_BITS] + CJ + _TAIL
                self._enter(State.SENDING_CJ)
            case State.SENDING_CM if self._elapsed >= _MENU_TIME:
                self.result = ModemFound("other", "a modem sent ANSam, but no JM")
            case State.SENDING_CM:
                self._repeat(_OURS)
            case State.SENDING_CJ if not self.modulator.bits:
                self._enter(State.CLOSING)

    def _await_answer_tone(self, tone: Tone | None) -> None:
        if tone:
            self._note(tone, sent=False)
        if tone is Tone.ANSAM:
            self.modulator.bits = ""
            self._enter(State.HEARD_ANSAM)
        elif tone:
            self.result = ModemFound("other", f"a modem without V.8 answered ({tone})")
        elif self._elapsed >= FALLBACK_TIME:
            self.result = ModemFound("none", "no modem answered")
        elif self._elapsed >= _CI_DELAY and not self.frames % round(_CI_PERIOD / FRAME_TIME):
            self.modulator.bits = _CI.bits() * _CI_REPEATS + _TAIL
            self._note(f"CI ({_CI})", sent=True)


@dataclass(kw_only=True)
class Answerer(_Handshake):
    """For a mobile terminated call (29.007 9.4.2), from the answer on."""

    state: State = State.SILENT
    modulator: Modulator = field(default_factory=lambda: Modulator(Channel.HIGH))
    demodulator: Demodulator = field(default_factory=lambda: Demodulator(Channel.LOW))
    tones: ToneDetector = field(default_factory=lambda: ToneDetector(FROM_CALLER, (1950, 2350)))
    sign: str = ""
    """What showed that the caller is a modem, and so stopped the timer of 9.4.2.2."""
    kind: Literal["answerer"] = "answerer"

    def _react(self, tone: Tone | None, menu: Menu | None) -> None:
        match self.state:
            case State.SILENT:
                self._notice(tone, menu)
                if self._elapsed >= _ANSAM_DELAY:
                    self._enter(State.SENDING_ANSAM)
                    self._note(Tone.ANSAM, sent=True)
            case State.SENDING_ANSAM:
                self._notice(tone, menu)
                self._await_cm(tone, menu)
            case State.SENDING_JM if self.reader.heard_cj:
                self._note("CJ", sent=False)
                self.modulator.bits = ""
                self._enter(State.CLOSING)
            case State.SENDING_JM if self._elapsed >= _MENU_TIME:
                self._conclude()  # CJ is sent only once, and CM has said all that we ask.
            case State.SENDING_JM:
                self._repeat(self._joint_menu)

    def _sound(self) -> Pcm:
        return ansam(self.frames) if self.state is State.SENDING_ANSAM else super()._sound()

    def _notice(self, tone: Tone | None, menu: Menu | None) -> None:
        sign = f"CI ({menu})" if menu and menu.is_ci else tone
        if sign and not self.sign:
            self.sign = str(sign)
            self._note(self.sign, sent=False)

    def _await_cm(self, tone: Tone | None, menu: Menu | None) -> None:
        if menu and not menu.is_ci:
            self.menu, self.reader = menu, MenuReader()
            self._note(f"CM ({menu})", sent=False)
            self._note(f"JM ({self._joint_menu})", sent=True)
            self._enter(State.SENDING_JM)
        elif tone is Tone.AA:
            self.result = ModemFound("other", "the calling modem started V.32, not V.34")
        elif self.sign and self._elapsed >= _ANSAM_TIME:
            self.result = ModemFound("other", f"a modem sent {self.sign}, but no CM")
        elif not self.sign and self._elapsed >= FALLBACK_TIME:
            self.result = ModemFound("none", "the caller is no modem")

    @property
    def _joint_menu(self) -> Menu:
        """With nothing in common, it names our function and no modulation (8.2.3)."""
        assert self.menu
        v34 = self.menu.v34 and self.menu.function is Function.H324
        return Menu(Function.H324, v34, self.menu.modulation_octets)
