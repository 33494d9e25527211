"""What a coded picture says of itself, read without a decoder."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from scudif_media.bearers import VideoCodec
from scudif_media.errors import ProtocolError

Size = tuple[int, int]

QCIF = (176, 144)
CIF = (352, 288)
H263_SIZES = {1: (128, 96), 2: QCIF, 3: CIF, 4: (704, 576), 5: (1408, 1152)}
"""By the source format field."""
H263_TICK = 1001 / 30000

MAX_PICTURE_OCTETS = 1 << 20
MAX_PIXELS = 1920 * 1088

START_CODE = b"\x00\x00\x01"
MPEG4_VOP = START_CODE + b"\xb6"
MPEG4_LAYER = re.compile(rb"\x00\x00\x01[\x20-\x2f]")
H264_SLICE, H264_IDR, H264_SEI, H264_SPS, H264_PPS = 1, 5, 6, 7, 8
_H264_INTER_FIRST = re.compile(rb"\x00{2,3}\x01[\x01\x21\x41\x61][\x90-\xff]")
"""The first slice of a picture that is no IDR, with no parameter sets before it."""


@dataclass(frozen=True, slots=True)
class Header:
    intra: bool
    """A decoder can start here."""
    size: Size | None = None
    """None where only an earlier picture gives it."""
    baseline: bool = True
    """It uses no more than H.263 baseline, MPEG-4 Simple or H.264 Baseline."""
    time: float | None = None
    """The temporal reference in seconds, which returns to 0 after `period`."""
    period: float = 1.0


_INTER = Header(intra=False)


def describe(codec: VideoCodec, data: bytes, configuration: bytes = b"") -> Header:
    """Raises ProtocolError unless `data` starts a picture. `configuration` is MPEG-4's."""
    if configuration and codec is VideoCodec.MPEG4:
        return _mpeg4(data, configuration)
    return READERS[codec](data)


def temporal_reference(h263: bytes) -> int:
    return int.from_bytes(h263[2:4]) >> 2 & 0xFF


def with_temporal_reference(h263: bytes, reference: int) -> bytes:
    """`h263` begins with a picture start code."""
    field = 0x8000 | (reference & 0xFF) << 2 | h263[3] & 3
    return b"\x00\x00" + field.to_bytes(2) + h263[4:]


def nal_units(h264: bytes) -> list[bytes]:
    units = (unit.rstrip(b"\x00") for unit in h264.split(START_CODE)[1:])
    return [unit for unit in units if unit]


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._value = int.from_bytes(data)
        self._left = 8 * len(data)

    def read(self, count: int) -> int:
        self._left -= count
        if self._left < 0:
            raise ProtocolError("a picture's header is cut short")
        return self._value >> self._left & (1 << count) - 1

    def golomb(self) -> int:
        """H.264 9.1."""
        for zeros in range(32):
            if self.read(1):
                return (1 << zeros) - 1 + self.read(zeros)
        raise ProtocolError("an Exp-Golomb code is too long")

    def signed_golomb(self) -> int:
        code = self.golomb()
        return (code + 1) // 2 if code & 1 else -code // 2


def _h263(data: bytes) -> Header:
    if len(data) < 6:
        raise ProtocolError("no H.263 picture header")
    return _h263_start(int.from_bytes(data[:6]) >> 5) or _h263_plus(_Bits(data[4:16]))


@lru_cache(2048)  # all 256 temporal references of several picture types
def _h263_start(bits: int) -> Header | None:
    """H.263 5.1: the start code, the temporal reference and 13 bits of picture type.

    None if an extended picture type follows.
    """
    start, reference, marker = bits >> 21, bits >> 13 & 0xFF, bits >> 11 & 3
    source_format, inter, options = bits >> 5 & 7, bits & 0x10, bits & 0xF
    if start != 0x20 or marker != 0b10 or source_format in (0, 6):
        raise ProtocolError("no H.263 picture header")
    if source_format == 7:
        return None
    size = H263_SIZES[source_format]
    return Header(not inter, size, not options, reference * H263_TICK, 256 * H263_TICK)


def _h263_plus(bits: _Bits) -> Header:
    """H.263 5.1.4. The picture clock may be a custom one, so no time is given."""
    bits.read(6)
    source_format = bits.read(18) >> 15 if bits.read(3) == 1 else 0
    picture_type = bits.read(9) >> 6
    if bits.read(1):  # continuous presence
        bits.read(2)
    size = H263_SIZES.get(source_format)
    if source_format == 6:
        custom = bits.read(23)
        size = 4 * (custom >> 10 & 0x1FF) + 4, 4 * (custom & 0x1FF)
    return Header(picture_type == 0, size, baseline=False)


def _mpeg4(data: bytes, configuration: bytes = b"") -> Header:
    """ISO/IEC 14496-2 6.2.5."""
    start = data.find(MPEG4_VOP)
    if start < 0:
        raise ProtocolError("no MPEG-4 video object plane")
    bits = _Bits(data[start + 4 : start + 20])
    coding_type = bits.read(2)
    layer = MPEG4_LAYER.search(data, 0, start) or MPEG4_LAYER.search(configuration)
    if not layer:
        return Header(coding_type == 0, baseline=coding_type < 2)
    size, simple, resolution = _mpeg4_layer(layer.string[layer.end() : layer.end() + 32])
    while bits.read(1):  # whole seconds
        pass
    bits.read(1)
    time = bits.read(_mpeg4_time_bits(resolution)) / resolution
    return Header(coding_type == 0, size, simple and coding_type < 2, time)


def _mpeg4_time_bits(resolution: int) -> int:
    return max(1, (resolution - 1).bit_length())


@lru_cache(64)
def _mpeg4_layer(data: bytes) -> tuple[Size, bool, int]:
    """The size, whether the object type is Simple, and the ticks in a second (6.2.3)."""
    bits = _Bits(data)
    object_type = bits.read(9) & 0xFF
    if bits.read(1):  # version and priority
        bits.read(7)
    if bits.read(4) == 15:  # a pixel aspect ratio of its own
        bits.read(16)
    if bits.read(1) and bits.read(4) & 1:  # control parameters, with those of the buffer
        bits.read(79)
    shape, resolution = bits.read(2), bits.read(18) >> 1 & 0xFFFF
    if shape or not resolution:
        raise ProtocolError("an MPEG-4 layer is not rectangular or has no clock")
    if bits.read(1):  # a fixed rate
        bits.read(_mpeg4_time_bits(resolution))
    width, height = bits.read(14) & 0x1FFF, bits.read(14) & 0x1FFF
    return (width, height), object_type == 1, resolution


def _h264(data: bytes) -> Header:
    if _H264_INTER_FIRST.match(data):
        return _INTER
    size, baseline = None, True
    for unit in nal_units(data):
        kind = unit[0] & 0x1F
        if kind == H264_SPS:
            size, baseline = _h264_size(_unescaped(unit)), unit[1] == 66
        elif kind in (H264_SLICE, H264_IDR):
            bits = _unescaped(unit[:16])
            first, intra_slice = bits.golomb() == 0, bits.golomb() % 5 == 2
            # Some senders refresh with parameter sets and an I picture that is no IDR.
            intra = kind == H264_IDR or (intra_slice and size is not None)
            return Header(first and intra, size, baseline)
    raise ProtocolError("no H.264 slice")


def _unescaped(unit: bytes) -> _Bits:
    return _Bits(unit[1:512].replace(b"\x00\x00\x03", b"\x00\x00"))


def _h264_size(bits: _Bits) -> Size:
    """H.264 7.3.2.1.1."""
    profile = bits.read(24) >> 16
    bits.golomb()
    chroma = 1 if profile in (66, 77, 88) else _h264_chroma_format(bits)
    bits.golomb()
    order_type = bits.golomb()
    if order_type == 0:
        bits.golomb()
    elif order_type == 1:
        bits.read(1)
        bits.golomb()
        bits.golomb()
        for _ in range(bits.golomb()):
            bits.golomb()
    bits.golomb()
    bits.read(1)
    columns, rows, fields = bits.golomb() + 1, bits.golomb() + 1, 2 - bits.read(1)
    bits.read(fields)
    left, right, top, bottom = (bits.golomb() for _ in range(4)) if bits.read(1) else (0, 0, 0, 0)
    return (
        16 * columns - (left + right) * (2 if chroma in (1, 2) else 1),
        fields * (16 * rows - (top + bottom) * (2 if chroma == 1 else 1)),
    )


def _h264_chroma_format(bits: _Bits) -> int:
    """Reads past all that the High profiles add to a sequence parameter set."""
    chroma = bits.golomb()
    if chroma == 3:
        bits.read(1)
    bits.golomb()
    bits.golomb()
    if bits.read(2) & 1:  # scaling lists
        for index in range(12 if chroma == 3 else 8):
            scale = 8 * bits.read(1)
            for _ in range(16 if index < 6 else 64):
                scale = scale and (scale + bits.signed_golomb()) % 256
    return chroma


def _vp8(data: bytes) -> Header:
    """RFC 6386 9.1."""
    if len(data) >= 3 and data[0] & 1:
        return _INTER
    if len(data) < 10 or data[3:6] != b"\x9d\x01\x2a":
        raise ProtocolError("no VP8 frame header")
    sizes = int.from_bytes(data[6:10], "little")
    return Header(True, (sizes & 0x3FFF, sizes >> 16 & 0x3FFF))


READERS: dict[VideoCodec, Callable[[bytes], Header]] = {
    VideoCodec.H263: _h263,
    VideoCodec.MPEG4: _mpeg4,
    VideoCodec.H264: _h264,
    VideoCodec.VP8: _vp8,
}
"""`describe` for each codec, without a configuration."""
