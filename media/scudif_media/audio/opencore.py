"""OpenCORE's AMR codec, from PyAV's wheel or else from the system's library.

Both take and give frames in the storage format, and 160 samples of 16 bits.
"""

import ctypes
import ctypes.util
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import cast

import av

from scudif_media.audio import amr
from scudif_media.errors import UsageError

Encode = Callable[[bytes, int], bytes]
"""Takes the samples and a mode."""
Decode = Callable[[bytes], bytes]

# FFmpeg's own decoder, `amr_nb`, raises on SID and NO_DATA, which every handset sends.
_PYAV_NAME = "libopencore_amrnb"
_PCM_OCTETS = 320


@dataclass(frozen=True)
class Backend:
    name: str
    encoder: Callable[[], Encode]
    decoder: Callable[[], Decode]


def _pyav_encoder() -> Encode:
    context = cast(av.AudioCodecContext, av.CodecContext.create(_PYAV_NAME, "w"))
    context.sample_rate, context.layout, context.format = 8000, "mono", "s16"
    frame = av.AudioFrame("s16", "mono", _PCM_OCTETS // 2)
    frame.sample_rate = 8000
    frame.pts = 0

    def encode(pcm: bytes, mode: int) -> bytes:
        context.bit_rate = amr.BIT_RATES[mode]
        frame.planes[0].update(pcm)
        frame.pts = (frame.pts or 0) + frame.samples
        return bytes(context.encode(frame)[0])

    return encode


def _pyav_decoder() -> Decode:
    context = cast(av.AudioCodecContext, av.CodecContext.create(_PYAV_NAME, "r"))
    context.sample_rate, context.layout = 8000, "mono"
    return lambda data: bytes(context.decode(av.Packet(data))[0].planes[0])[:_PCM_OCTETS]


def from_pyav() -> Backend | None:
    try:
        av.Codec(_PYAV_NAME, "w")
    except ValueError:
        return None
    return Backend(f"OpenCORE in PyAV {av.__version__}", _pyav_encoder, _pyav_decoder)


def from_system() -> Backend | None:
    path = ctypes.util.find_library("opencore-amrnb")
    if path is None:
        return None
    library = ctypes.CDLL(path)
    library.Encoder_Interface_init.restype = ctypes.c_void_p
    library.Decoder_Interface_init.restype = ctypes.c_void_p

    def encoder() -> Encode:
        state = ctypes.c_void_p(library.Encoder_Interface_init(0))
        out = ctypes.create_string_buffer(64)

        def encode(pcm: bytes, mode: int) -> bytes:
            # A copy, because the encoder filters its input in place.
            samples = ctypes.create_string_buffer(pcm, _PCM_OCTETS)
            length = library.Encoder_Interface_Encode(state, mode, samples, out, 0)
            return out.raw[:length]

        weakref.finalize(encode, library.Encoder_Interface_exit, state)
        return encode

    def decoder() -> Decode:
        state = ctypes.c_void_p(library.Decoder_Interface_init())
        out = ctypes.create_string_buffer(_PCM_OCTETS)

        def decode(data: bytes) -> bytes:
            library.Decoder_Interface_Decode(state, data, out, 0)
            return out.raw

        weakref.finalize(decode, library.Decoder_Interface_exit, state)
        return decode

    return Backend(f"OpenCORE in {path}", encoder, decoder)


@cache
def backend() -> Backend:
    found = from_pyav() or from_system()
    if found is None:
        raise UsageError(
            f"PyAV {av.__version__} has no AMR encoder: install libopencore-amrnb0 from your "
            "distribution, or run: pip install 'av<18.1.1'"
        )
    return found
