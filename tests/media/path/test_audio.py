"""AMR's frame formats, and the codecs."""

import ctypes.util
import io

import av
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scudif_media.audio import amr, opencore
from scudif_media.audio.codecs import Decoder, Encoder, g711_decode, g711_encode
from scudif_media.bearers import ALL_AMR_MODES, Amr
from scudif_media.check import check_codecs
from scudif_media.errors import ProtocolError, UsageError
from scudif_media.frames import AMR_NO_DATA, AMR_SID, AmrFrame, G711Frame
from tests.conftest import missing
from tests.media.path.rig import every_type, pitch, sound_of, tone

PACKINGS = pytest.mark.parametrize("octet_aligned", [False, True])


def test_if2_frames_have_the_standard_sizes():
    sizes = [len(amr.to_if2(frame)) for frame in every_type()]
    assert sizes == [13, 14, 16, 18, 19, 21, 26, 31, 6, 1]
    assert [amr.from_if2(amr.to_if2(frame)) for frame in every_type()] == every_type()


def test_if2_agrees_with_another_stacks_own_conversion(data):
    frames = amr.read_storage((data / "h223/stacks/a_sent.amr").read_bytes())
    assert b"".join(map(amr.to_if2, frames)) == (data / "h223/stacks/a_sent.if2").read_bytes()


def test_a_damaged_frame_is_no_data_in_if2():
    assert amr.to_if2(AmrFrame(7, bytes(31), good=False)) == b"\x0f"


def test_ffmpeg_reads_our_storage_format_in_every_mode():
    frames = [frame for mode in ALL_AMR_MODES for frame in tone(440, Amr((mode,)), 5)]
    file = io.BytesIO(amr.STORAGE_MAGIC + b"".join(map(amr.to_storage, frames)))
    with av.open(file) as container:
        pcm = np.concatenate([frame.to_ndarray()[0] for frame in container.decode(audio=0)])
    assert len(pcm) == 160 * len(frames)
    assert np.abs(np.fft.rfft(pcm)).argmax() * 8000 / len(pcm) == pytest.approx(440, abs=10)


@PACKINGS
def test_a_packet_holds_frames_of_every_type(octet_aligned):
    frames = [*every_type(), AmrFrame(0, bytes(12), good=False)]
    payload = amr.pack(frames, 3, octet_aligned=octet_aligned)
    assert amr.unpack(payload, octet_aligned=octet_aligned) == (3, frames)


@PACKINGS
def test_the_wrong_packing_is_refused_rather_than_garbled(octet_aligned):
    for frame in tone(440):
        with pytest.raises(ProtocolError):
            amr.unpack(
                amr.pack([frame], octet_aligned=octet_aligned), octet_aligned=not octet_aligned
            )


@settings(derandomize=True, deadline=None)
@given(st.binary(max_size=80))
def test_any_octets_are_a_frame_or_a_protocol_error(octets):
    for read in (
        lambda: [amr.from_if2(octets)],
        lambda: amr.read_storage(octets),
        lambda: amr.unpack(octets, octet_aligned=True)[1],
        lambda: amr.unpack(octets, octet_aligned=False)[1],
    ):
        try:
            frames = read()
        except ProtocolError:
            continue
        assert all(len(frame.data) == amr.OCTETS[frame.type] for frame in frames)


@pytest.mark.parametrize(
    ("law", "silence", "loudest"), [("alaw", 0xD5, 32256), ("ulaw", 0xFF, 32124)]
)
def test_g711_has_the_standards_levels(law, silence, loudest):
    assert g711_encode(law, np.zeros(1, np.int16)) == bytes([silence])
    levels = g711_decode(law, bytes(range(256)))
    assert (levels.min(), levels.max()) == (-loudest, loudest)
    assert (g711_decode(law, g711_encode(law, levels)) == levels).all()


def test_a_real_handsets_pauses_decode(data):
    frames = amr.read_storage((data / "h223/handsets/rtp_caller.lc1.amr").read_bytes())
    assert sum(frame.type == AMR_SID for frame in frames) == 9
    assert len(sound_of([*frames, AmrFrame(AMR_NO_DATA)])) == 160 * 101


@pytest.mark.parametrize("law", ["alaw", "ulaw"])
def test_the_short_cuts_between_amr_and_g711_give_what_ffmpeg_gives(law):
    encoder, decoder = Encoder(), Decoder()
    their_encoder, their_decoder = (av.CodecContext.create("libopencore_amrnb", m) for m in "wr")
    for context in (their_encoder, their_decoder):
        context.sample_rate, context.layout, context.format = 8000, "mono", "s16"
    for at, part in enumerate(sound_of(tone(440)).reshape(-1, 160)):
        octets, mode = g711_encode(law, part), at % 8
        samples = av.AudioFrame.from_ndarray(g711_decode(law, octets)[None], "s16", "mono")
        samples.sample_rate, samples.pts = 8000, 160 * at
        their_encoder.bit_rate = amr.BIT_RATES[mode]
        [packet] = their_encoder.encode(samples)
        frame = encoder.to_amr(G711Frame(law, octets), mode)
        assert amr.to_storage(frame) == bytes(packet)
        [decoded] = their_decoder.decode(av.Packet(bytes(packet)))
        assert decoder.to_g711(frame, law).data == g711_encode(law, decoded.to_ndarray()[0])


@pytest.fixture
def without_pyavs_amr(monkeypatch):
    monkeypatch.setattr(opencore, "_PYAV_MODULE", ctypes.util.find_library("m"))
    opencore.backend.cache_clear()
    yield
    opencore.backend.cache_clear()


def test_the_systems_opencore_stands_in_for_pyavs(request):
    if opencore.from_system() is None:
        missing("libopencore-amrnb0 is not installed")
    pcm = sound_of(tone(440)).reshape(-1, 160)

    def through():
        encoder, decoder = Encoder(), Decoder()
        frames = [encoder.encode(part, Amr((at % 8,))) for at, part in enumerate(pcm)]
        return frames, [decoder.decode(frame).tobytes() for frame in frames]

    expected = through()
    request.getfixturevalue("without_pyavs_amr")
    assert "libopencore-amrnb" in check_codecs()[0]
    assert through() == expected
    assert pitch(expected[0]) == 440


def test_with_no_amr_the_check_says_what_to_install(without_pyavs_amr, monkeypatch):
    monkeypatch.setattr("ctypes.util.find_library", lambda name: None)
    with pytest.raises(UsageError, match="install libopencore-amrnb0"):
        check_codecs()
