"""The checks of H.223: two CRCs, the header's HEC, and the Golay code of Annex B."""

from functools import cache
from itertools import combinations

from fastcrc.crc8 import rohc
from fastcrc.crc16 import ibm_sdlc

REVERSED = bytes(int(f"{octet:08b}"[::-1], 2) for octet in range(256))
"""For `bytes.translate`: each octet with its bits in the other order."""


def _remainder(value: int, bits: int, polynomial: int) -> int:
    """Divides lowest bit first, which is the order in which H.223 sends."""
    for _ in range(bits):
        value = (value >> 1) ^ (polynomial if value & 1 else 0)
    return value


def crc8(data: bytes) -> int:
    """AL2's check: ROHC's, but starting from zero. It is 0 over data that ends in its own CRC."""
    return rohc(data, 0)


def crc16(data: bytes) -> bytes:
    """The check of AL3 and SRP, which is HDLC's."""
    return ibm_sdlc(data).to_bytes(2, "little")


def ends_in_crc16(data: bytes) -> bool:
    return crc16(data[:-2]) == data[-2:]


HEC = [_remainder(code, 4, 0b110) for code in range(16)]
"""The three check bits of each multiplex code, at levels 0 and 1."""


def _golay(data: int) -> int:
    word = data | _remainder(data, 12, 0xC75 >> 1) << 12
    return word | (word.bit_count() & 1) << 23


GOLAY_WORDS = [_golay(data).to_bytes(3, "little") for data in range(4096)]
"""The level 2 header for each twelve bits of data."""

GOLAY_DATA = {word: data for data, word in enumerate(GOLAY_WORDS)}


def _syndrome(word: int) -> int:
    return word ^ _golay(word & 0xFFF)


@cache
def _error_patterns() -> dict[int, int]:
    errors = (
        sum(1 << bit for bit in bits)
        for count in range(4)
        for bits in combinations(range(24), count)
    )
    return {_syndrome(error): error for error in errors}


def golay_correct(header: bytes) -> int | None:
    """The data of a header with up to three wrong bits. Four are detected, and give None."""
    word = int.from_bytes(header, "little")
    error = _error_patterns().get(_syndrome(word))
    return None if error is None else (word ^ error) & 0xFFF
