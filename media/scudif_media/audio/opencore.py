"""OpenCORE's AMR codec, from PyAV's wheel or else from the system's library.

It is called directly, since PyAV's frames and packets would cost as much as the codec. FFmpeg's
own decoder is of no use: it raises on SID and NO_DATA, which every handset sends.
"""

import ctypes
import ctypes.util
import weakref
from dataclasses import dataclass
from functools import cache

import av
import av.codec.codec

from scudif_media.errors import UsageError

_PYAV_MODULE = av.codec.codec.__file__
"""A symbol is looked for in the libraries that a module was linked with too."""

_PCM_OCTETS = 320
_LONGEST_FRAME = 32


@dataclass(frozen=True)
class Backend:
    name: str
    library: ctypes.PyDLL
    """Its calls keep the interpreter's lock, which a video thread could be slow to give back."""


def _load(path: str | None, name: str) -> Backend | None:
    if path is None:
        return None
    library = ctypes.PyDLL(path)
    try:
        library.Encoder_Interface_init.restype = ctypes.c_void_p
        library.Decoder_Interface_init.restype = ctypes.c_void_p
    except AttributeError:
        return None
    return Backend(f"OpenCORE in {name}", library)


def from_pyav() -> Backend | None:
    return _load(_PYAV_MODULE, f"PyAV {av.__version__}")


def from_system() -> Backend | None:
    path = ctypes.util.find_library("opencore-amrnb")
    return _load(path, str(path))


@cache
def backend() -> Backend:
    found = from_pyav() or from_system()
    if found is None:
        raise UsageError(
            f"PyAV {av.__version__} has no AMR encoder: install libopencore-amrnb0 from your "
            "distribution, or run: pip install 'av<18.1.1'"
        )
    return found


class Encoder:
    def __init__(self) -> None:
        library = backend().library
        self.pcm = bytearray(_PCM_OCTETS)
        """To be filled with 160 samples of 16 bits before each frame: encoding spoils them."""
        self._samples = (ctypes.c_char * _PCM_OCTETS).from_buffer(self.pcm)
        self._frame = ctypes.create_string_buffer(_LONGEST_FRAME)
        self._encode = library.Encoder_Interface_Encode
        self._state = ctypes.c_void_p(library.Encoder_Interface_init(0))
        weakref.finalize(self, library.Encoder_Interface_exit, self._state)

    def encode(self, mode: int) -> bytes:
        """The speech bits, as the storage format has them after its header."""
        length: int = self._encode(self._state, mode, self._samples, self._frame, 0)
        return self._frame.raw[1:length]


class Decoder:
    def __init__(self) -> None:
        library = backend().library
        self.pcm = ctypes.create_string_buffer(_PCM_OCTETS)
        """The 160 samples of the last frame."""
        self._decode = library.Decoder_Interface_Decode
        self._state = ctypes.c_void_p(library.Decoder_Interface_init())
        weakref.finalize(self, library.Decoder_Interface_exit, self._state)

    def decode(self, frame_type: int, data: bytes) -> None:
        # In the storage format, and padded: OpenCORE reads as much as the type says.
        stored = b"%c%-31b" % (frame_type << 3 | 4, data)
        self._decode(self._state, stored, self.pcm, 0)
