"""The checks of H.223: two CRCs, the header's HEC, and the Golay code of Annex B."""

from binascii import crc_hqx
from functools import cache
from itertools import combinations

REVERSED = bytes(int(f"{octet:08b}"[::-1], 2) for octet in range(256))
"""For `bytes.translate`: each octet with its bits in the other order."""


def _remainder(value: int, bits: int, polynomial: int) -> int:
    """Divides lowest bit first, which is the order in which H.223 sends."""
    for _ in range(bits):
        value = (value >> 1) ^ (polynomial if value & 1 else 0)
    return value


_CRC8 = [_remainder(octet, 8, 0xE0) for octet in range(256)]


def _after_zeros(count: int) -> bytes:
    """What each octet is worth to the CRC-8, if so many zeros follow it."""
    table = bytes(range(256))
    for _ in range(count):
        table = table.translate(bytes(_CRC8))
    return table


_FOLDS = [(size, _after_zeros(size)) for size in (256, 128, 64, 32)]


def crc8(data: bytes) -> int:
    """AL2's check. It is 0 over data that ends in its own CRC."""
    if len(data) > 64:
        data = _folded(data)
    crc, table = 0, _CRC8
    for octet in data:
        crc = table[crc ^ octet]
    return crc


def _folded(data: bytes) -> bytes:
    """Far fewer octets with the same CRC-8: the front is added to the back, again and again."""
    for size, worth in _FOLDS:
        while len(data) > size + 16:
            front = int.from_bytes(data[:-size].translate(worth))
            data = (front ^ int.from_bytes(data[-size:])).to_bytes(max(size, len(data) - size))
    return data


def crc16(data: bytes) -> bytes:
    """The check of AL3 and SRP: X.25's, which is the standard library's seen in a mirror."""
    crc = crc_hqx(data.translate(REVERSED), 0xFFFF) ^ 0xFFFF
    return crc.to_bytes(2, "big").translate(REVERSED)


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
