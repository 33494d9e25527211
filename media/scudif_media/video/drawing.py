"""Text on a picture, and the card that is shown when there is no video."""

import unicodedata
from functools import cache

import numpy as np
from numpy.typing import NDArray

from scudif_media.video.bitstream import QCIF

Rgb = NDArray[np.uint8]
"""Rows, columns, and red, green and blue."""
Colour = tuple[int, int, int]

# Five dots by seven: an octet for each row.
_GLYPHS = {
    "A": "0e11111f111111", "B": "1e11111e11111e", "C": "0e11101010110e", "D": "1e11111111111e",
    "E": "1f10101e10101f", "F": "1f10101e101010", "G": "0e11101711110f", "H": "1111111f111111",
    "I": "0e04040404040e", "J": "0702020202120c", "K": "11121418141211", "L": "1010101010101f",
    "M": "111b1515111111", "N": "11111915131111", "O": "0e11111111110e", "P": "1e11111e101010",
    "Q": "0e11111115120d", "R": "1e11111e141211", "S": "0f10100e01011e", "T": "1f040404040404",
    "U": "1111111111110e", "V": "11111111110a04", "W": "1111111515150a", "X": "11110a040a1111",
    "Y": "11110a04040404", "Z": "1f01020408101f", "0": "0e11131519110e", "1": "040c040404040e",
    "2": "0e11010204081f", "3": "1e01010e01011e", "4": "02060a121f0202", "5": "1f101e0101110e",
    "6": "0608101e11110e", "7": "1f010204080808", "8": "0e11110e11110e", "9": "0e11110f01020c",
    " ": "00000000000000", "-": "0000001f000000", "+": "0004041f040400", ".": "00000000000c0c",
    "?": "0e110102040004",
}  # fmt: skip


def write(image: Rgb, text: str, top: int, scale: int, colour: Colour) -> None:
    """Writes as much of a line as fits, centred, in capitals."""
    letters = [
        c for c in unicodedata.normalize("NFD", text.upper()) if not unicodedata.combining(c)
    ]
    letters = letters[: image.shape[1] // (6 * scale)]
    rows = bytes.fromhex("".join(_GLYPHS.get(letter, _GLYPHS["?"]) for letter in letters))
    dots = np.unpackbits(np.frombuffer(rows, np.uint8).reshape(-1, 7, 1), axis=2)[:, :, 2:]
    line = dots.transpose(1, 0, 2).reshape(7, 6 * len(letters))[:, 1:]
    mask = line.repeat(scale, 0).repeat(scale, 1).astype(bool)
    left = (image.shape[1] - mask.shape[1]) // 2
    image[top : top + 7 * scale, left : left + mask.shape[1]][mask] = colour


@cache
def card() -> Rgb:
    """A camera, struck out, above the words NO VIDEO."""
    ground, ink = (36, 46, 62), (205, 212, 222)
    image = np.full((QCIF[1], QCIF[0], 3), ground, np.uint8)
    y, x = np.indices(image.shape[:2])
    image[40:72, 56:104] = ink
    image[(x >= 107) & (x < 120) & (abs(y - 55.5) < x - 103)] = ink
    stroke = abs((x - 84) - (y - 56)) + np.where(abs(y - 56) < 26, 0, 99)
    image[stroke < 7] = ground
    image[stroke < 3] = ink
    write(image, "no video", 97, 2, ink)
    return image
