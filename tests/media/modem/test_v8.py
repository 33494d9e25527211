"""V.8 in both roles against spandsp, and the outcomes of 29.007 9.4."""

import json

import numpy as np
import pytest

from scudif_media import state
from scudif_media.audio import amr
from scudif_media.audio.codecs import Decoder
from scudif_media.modem.menu import Function, Menu
from scudif_media.modem.v8 import FALLBACK_TIME, Answerer, Caller
from scudif_media.modem.v21 import Channel, Modulator
from tests.media.modem import lines
from tests.media.modem.lines import (
    AGREED,
    H324,
    OFFERED,
    V32,
    V34,
    Playing,
    SpandspEar,
    SpandspTone,
    SpandspV8,
    converse,
    sine,
)

LINES = {
    "clean": {},
    "long": {"loss": 12, "echo": 0.05, "noise": 40, "delay": 2403},
}


def arrows(modem):
    return [f"{'>' if note.sent else '<'} {note.text}" for note in modem.notes]


@pytest.mark.parametrize("line", LINES)
@pytest.mark.parametrize("tone", [lines.ANSAM, lines.ANSAM_PR])
def test_we_call_spandsp_and_agree_on_h324(line, tone):
    theirs = SpandspV8(calling=False, tone=tone)
    ours, _ = converse(Caller(), theirs, **LINES[line])
    assert theirs.reports == [(OFFERED, H324, V34), (AGREED, H324, V34)]
    assert ours.result.modem == "h324"
    assert arrows(ours) == ["< ANSam", "> CM (H.324, V.34)", "< JM (H.324, V.34)", "> CJ"]


@pytest.mark.parametrize("line", LINES)
def test_spandsp_calls_us_and_agrees_on_h324(line):
    theirs = SpandspV8(calling=True)
    ours, _ = converse(Answerer(), theirs, **LINES[line])
    assert theirs.reports == [(AGREED, H324, V34)]
    assert ours.result.modem == "h324"
    assert arrows(ours) == ["> ANSam", "< CM (H.324, V.34)", "> JM (H.324, V.34)", "< CJ"]


def test_spandsp_recognises_our_ansam_and_its_reversals():
    ear = SpandspEar()
    converse(Answerer(), ear)
    assert lines.ANSAM_PR in ear.tones and not ear.tones & {lines.ANS, lines.ANS_PR}


def test_spandsp_reads_the_bits_of_our_ci():
    ear = SpandspEar()
    converse(Caller(), ear)
    ci = "1111111111" + "0000000001" + "0100001001"  # V.8 tables 1 to 3
    assert ear.bits.count(ci * 3) == 3


@pytest.mark.parametrize("role", [Caller, Answerer])
@pytest.mark.parametrize(
    ("offer", "reason"),
    [
        ({"function": lines.DATA}, "call function is data"),
        ({"function": lines.SEND_FAX}, "call function is send fax"),
        ({"modulations": V32}, "no V.34"),
    ],
)
def test_a_modem_without_h324_or_v34_is_told_apart(role, offer, reason):
    theirs = SpandspV8(calling=role is Answerer, **offer)
    ours, _ = converse(role(), theirs)
    assert ours.result.modem == "other" and reason in ours.result.reason
    if role is Answerer:
        assert theirs.reports == [(AGREED, H324, 0)]


@pytest.mark.parametrize(
    ("role", "tone", "reason"),
    [
        (Caller, lines.ANS, "without V.8 answered (ANS)"),
        (Caller, lines.ANS_PR, "without V.8 answered (ANS)"),
        (Caller, lines.ANSAM_PR, "ANSam, but no JM"),
        (Answerer, lines.CNG, "sent fax calling tone, but no CM"),
    ],
)
@pytest.mark.parametrize("line", LINES)
def test_a_modems_tone_with_no_v8_is_no_case_for_speech(role, tone, reason, line):
    ours, _ = converse(role(), SpandspTone(tone), **LINES[line])
    assert ours.result.modem == "other" and reason in ours.result.reason


@pytest.mark.parametrize(
    ("role", "sound", "reason"),
    [
        (Caller, sine(2115, 3, after=2.5), "(ANS)"),  # as late and as far off as V.25 allows
        (Caller, sine(2225, 3, after=0.5), "Bell answer tone"),
        (Answerer, sine(1285, 0.5, after=2), "sent calling tone, but no CM"),
        (Answerer, sine(1800, 3, after=1.2), "V.32"),
    ],
    ids=["late ANS", "Bell", "CT", "AA"],
)
def test_other_modems_tones_are_recognised(role, sound, reason):
    ours, _ = converse(role(), Playing(sound), echo=0.2)
    assert ours.result.modem == "other" and reason in ours.result.reason


def test_ci_stops_the_fallback_timer():
    modulator = Modulator(Channel.LOW, Menu(Function.H324, is_ci=True).bits() * 3 + "11")
    burst = np.concatenate([modulator.send() for _ in range(20)])
    ours, seconds = converse(Answerer(), Playing(burst))
    assert ours.result.reason == "a modem sent CI (H.324), but no CM"
    assert seconds > FALLBACK_TIME + 1


@pytest.mark.parametrize("role", [Caller, Answerer])
@pytest.mark.parametrize("line", [{}, {"echo": 0.5}, {"noise": 3000}])
def test_with_no_modem_the_timer_runs_for_at_least_three_seconds(role, line):
    ours, seconds = converse(role(), Playing(), **line)
    assert ours.result.modem == "none" and 3 <= seconds <= 4.3


@pytest.mark.parametrize("role", [Caller, Answerer])
def test_real_speech_is_no_modem(data, role):
    decoder = Decoder()
    frames = amr.read_storage((data / "h223/handsets/iax0_caller.lc1.amr").read_bytes())
    speech = np.concatenate([decoder.decode(frame) for frame in frames])
    loud = speech * (20000 / abs(speech).max())
    for piece in np.array_split(loud, 5):
        assert converse(role(), Playing(piece))[0].result.modem == "none"


def test_a_lost_cj_does_not_hide_the_modem():
    class LosingCj(Caller):
        def step(self, heard):
            return lines.SILENCE if self.menu else super().step(heard)

    ours, _ = converse(Answerer(), LosingCj())
    assert ours.result.modem == "h324" and "< CJ" not in arrows(ours)


@pytest.mark.parametrize(("role", "other"), [(Caller, Answerer), (Answerer, Caller)])
def test_a_handshake_restored_before_every_frame_goes_on(role, other):
    def restored(modem):
        return state.restore(role, json.loads(json.dumps(state.save(modem))))

    undisturbed, seconds = converse(role(), other())
    assert converse(role(), other(), before_step=restored) == (undisturbed, seconds)
    assert undisturbed.result.modem == "h324"
