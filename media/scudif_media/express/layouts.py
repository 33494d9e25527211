"""Where one good AMR frame lies in each packing: after a header, and before some padding.

In a lane a frame is its type and one integer, so going from one packing to another is two shifts.
"""

from collections.abc import Callable
from functools import lru_cache

from scudif_media.audio.amr import BITS
from scudif_media.h324.codes import REVERSED
from scudif_media.iuup.pdu import encode_data

Layout = tuple[int, int, int]
"""The header, shifted to stand above the speech; the bits of padding; the octets in all."""

Packing = Callable[[int, int], tuple[int, int]]
"""From a type of frame and a CMR to the header and its length in bits."""


def bandwidth_efficient(kind: int, request: int) -> tuple[int, int]:
    return request << 6 | kind << 1 | 1, 10  # RFC 4867 4.3


def octet_aligned(kind: int, request: int) -> tuple[int, int]:
    return request << 12 | kind << 3 | 4, 16  # RFC 4867 4.4


def if2(kind: int, request: int) -> tuple[int, int]:
    """Once the bits of each octet have been reversed."""
    return REVERSED[kind] >> 4, 4  # 26.101 annex A


def bare(kind: int, request: int) -> tuple[int, int]:
    """As in an `AmrFrame`."""
    return 0, 0


@lru_cache(256)
def by_type(packing: Packing, request: int = 0) -> dict[int, Layout]:
    layouts = {}
    for kind, bits in BITS.items():
        header, length = packing(kind, request)
        layouts[kind] = header << bits, -(length + bits) % 8, (length + bits + 7) // 8
    return layouts


@lru_cache(256)
def by_size(
    packing: Packing, kinds: frozenset[int], request: int = 0
) -> dict[int, tuple[int, int, int, int]]:
    """The type, header, padding and bits of speech. No two types have the same size."""
    return {
        size: (kind, header, padding, BITS[kind])
        for kind, (header, padding, size) in by_type(packing, request).items()
        if kind in kinds
    }


Rfcis = tuple[tuple[int, int], ...]
"""Types of frame, each with its RFCI."""


@lru_cache(256)
def iuup_by_type(pdu_type: int, rfcis: Rfcis) -> dict[int, tuple[list[int], int, int, int]]:
    """The header for each frame number, without the payload's CRC; the bits of padding; the bits
    after the header; the octets in all."""
    layouts = {}
    for kind, rfci in rfcis:
        _, padding, size = by_type(bare)[kind]
        empty = [encode_data(pdu_type, number, rfci, b"", good=True) for number in range(16)]
        layouts[kind] = list(map(int.from_bytes, empty)), padding, 8 * size, len(empty[0]) + size
    return layouts


@lru_cache(256)
def iuup_by_size(pdu_type: int, rfcis: Rfcis) -> dict[int, tuple[int, frozenset[int], int, int]]:
    return {
        size: (kind, frozenset(headers), padding, width)
        for kind, (headers, padding, width, size) in iuup_by_type(pdu_type, rfcis).items()
    }
