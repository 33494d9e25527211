import numpy as np
import pytest

from scudif_lab.player import HANDSET, OTHER, PHONE, Player, judge_sound, read_wav, tune, write_wav
from scudif_media.audio.codecs import Decoder, Encoder
from scudif_media.bearers import G711, Amr
from scudif_media.errors import UsageError
from scudif_media.frames import AMR_NO_DATA, AmrFrame

IDENTITIES = [HANDSET, PHONE, OTHER]


def tones(*frequencies):
    time = np.arange(8000) / 8000
    return sum(6000 * np.sin(2 * np.pi * hertz * time) for hertz in frequencies).astype(np.int16)


@pytest.mark.parametrize("identity", IDENTITIES)
def test_a_tune_is_known_after_the_lowest_amr_mode_and_g711_and_is_no_other(identity):
    pcm = tune(identity, 2.4)
    for codec in (Amr((0,)), G711("ulaw")):
        encoder, decoder = Encoder(), Decoder()
        pcm = np.concatenate(
            [decoder.decode(encoder.encode(f, codec)) for f in pcm.reshape(-1, 160)]
        )
    for asked in IDENTITIES:
        assert judge_sound(pcm[877:], asked).share == pytest.approx(int(asked is identity))


@pytest.mark.parametrize(
    "pcm",
    [
        pytest.param(np.zeros(8000, np.int16), id="silence"),
        pytest.param(np.zeros(0, np.int16), id="nothing"),
        pytest.param(tones(425), id="ringing"),
        pytest.param(tones(440, 480), id="American ringing"),
        pytest.param(tones(770, 1336), id="DTMF"),
        pytest.param(np.random.default_rng(1).integers(-9000, 9000, 8000, np.int16), id="noise"),
        pytest.param(tune(HANDSET, 1) // 50 + tune(PHONE, 1) // 50, id="crosstalk"),
    ],
)
def test_other_sounds_are_nobodys_tune(pcm):
    for identity in IDENTITIES:
        heard = judge_sound(pcm, identity)
        assert (heard.matching, heard.first, heard.longest_gap) == (0, None, len(pcm) / 8000)


def test_a_gap_is_measured():
    pcm = tune(PHONE, 2).copy()
    pcm[:800] = pcm[8000:10400] = 0
    heard = judge_sound(pcm, PHONE)
    assert (heard.first, heard.longest_gap, heard.share) == pytest.approx((0.1, 0.3, 0.8))


@pytest.mark.parametrize("codec", [Amr(), Amr((0,)), G711()])
def test_a_player_counts_missing_frames_and_filler_as_a_gap(codec):
    speaker, listener = Player("a", HANDSET, codec=codec), Player("b", PHONE)
    for tick in range(250):
        now, frame = 50 + tick / 50, speaker.speak(50 + tick / 50)
        if not 200 <= tick < 210:
            listener.hear(AmrFrame(AMR_NO_DATA) if 210 <= tick < 215 else frame, now)
    assert speaker.sent(50, 51).frames == 50
    assert listener.heard(HANDSET, 50.2, 54).longest_gap == 0
    assert 0.3 <= listener.heard(HANDSET).longest_gap <= 0.4
    assert listener.heard(HANDSET).frames == 240
    assert listener.heard(HANDSET, 54.5, 57).longest_gap == pytest.approx(2)
    assert listener.heard(PHONE).matching == 0


def test_a_wav_file_is_read_even_before_its_writer_has_finished(tmp_path):
    path = tmp_path / "tune.wav"
    write_wav(path, tune(PHONE, 1))
    assert np.array_equal(read_wav(path), tune(PHONE, 1))
    data = path.read_bytes()
    path.write_bytes(data[:40] + bytes(4) + data[44:])
    assert judge_sound(read_wav(path), PHONE).share == pytest.approx(1)
    path.write_text("no sound")
    with pytest.raises(UsageError, match=r"tune\.wav"):
        read_wav(path)
