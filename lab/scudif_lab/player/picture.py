"""An end's moving picture, and whose picture it is that was seen.

The picture is laid out on QCIF's 11 by 9 macroblocks, which outlast the coarsest encoding. Its
colours name the sender, and its bottom row holds the time of drawing in Gray code.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import av
import numpy as np
from numpy.typing import NDArray

from scudif_lab.player.identity import IDENTITIES, Identity
from scudif_media.video.bitstream import QCIF
from scudif_media.video.drawing import Rgb, card, write
from scudif_media.video.scaling import Scaler, from_rgb

_CELL = 16
_COLUMNS, _ROWS = 11, 9
_STAMP_STEP = 0.02
_STAMPS = 1 << _COLUMNS
_WHITE, _DARK = (240, 240, 240), (50, 50, 50)
_BALL = np.hypot(*(np.indices((20, 20)) - 9.5)) < 10

_THUMBNAIL = (88, 72)
_BLACK = 24
_SAME_COLOUR = 50
_CHANGE = 24
_CARD_LIKENESS = 0.85

_Cells = NDArray[np.int16]


@dataclass(frozen=True)
class Seen:
    pictures: int
    """All that were decoded."""
    matching: int
    """Those from the end asked about; if none was named, all but the gateway's still picture."""
    different: int
    """Matching pictures that were not the same as the one before: 1 for a frozen picture."""
    still: int
    """The gateway's card."""
    first: float | None
    """When the first matching picture came."""
    last: float | None
    delays: tuple[float, ...]
    """Each matching picture's age, to 20 ms. It has a meaning if both ends share a clock."""


@dataclass(frozen=True, slots=True)
class Sight:
    """What is kept of one picture."""

    time: float
    sender: Identity | None
    stamp: int
    still: bool
    cells: _Cells


@lru_cache(maxsize=16)
def _backdrop(name: str, identity: Identity) -> Rgb:
    image = np.full((QCIF[1], QCIF[0], 3), identity.ground, np.uint8)
    image[: 2 * _CELL, : 2 * _CELL], image[: 2 * _CELL, -2 * _CELL :] = identity.corners
    write(image, name, 41, 2 if len(name) <= 14 else 1, _WHITE)
    return image


def draw(name: str, identity: Identity, now: float, elapsed: float) -> Rgb:
    """The picture at time `now`, with a counter of the seconds `elapsed`."""
    image = _backdrop(name, identity).copy()
    write(image, f"{elapsed % 1000:05.1f}", 9, 2, _WHITE)
    left = round(88 - 10 + 60 * math.sin(1.3 * elapsed))
    top = round(106 - 40 * abs(math.sin(2.6 * elapsed)))
    image[top : top + 20, left : left + 20][_BALL] = _WHITE
    stamp = round(now / _STAMP_STEP) % _STAMPS
    for column, bit in enumerate(f"{stamp ^ stamp >> 1:0{_COLUMNS}b}"):
        image[-_CELL:, column * _CELL : (column + 1) * _CELL] = _WHITE if bit == "1" else _DARK
    return image


def _cells(frame: av.VideoFrame, scaler: Scaler) -> _Cells:
    """Three by three colours for each macroblock of the picture that is inside any black bars."""
    thumbnail = scaler.rgb(frame, _THUMBNAIL)
    lit = thumbnail.sum(axis=2, dtype=np.int16) > 3 * _BLACK
    rows, columns = np.flatnonzero(lit.mean(1) > 0.6), np.flatnonzero(lit.mean(0) > 0.3)
    if len(rows) and len(columns):
        thumbnail = thumbnail[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    y = (2 * np.arange(3 * _ROWS) + 1) * thumbnail.shape[0] // (6 * _ROWS)
    x = (2 * np.arange(3 * _COLUMNS) + 1) * thumbnail.shape[1] // (6 * _COLUMNS)
    return np.asarray(thumbnail[y][:, x], np.int16)


@cache
def _card_cells() -> _Cells:
    return _cells(from_rgb(card()), Scaler())


def _is_card(cells: _Cells) -> bool:
    model = _card_cells()
    if np.abs(cells.mean(axis=(0, 1)) - model.mean(axis=(0, 1))).max() > _CHANGE:
        return False
    ours, theirs = (c[:, :, 1] - c[:, :, 1].mean() for c in (model, cells))
    return bool(
        (ours * theirs).sum() > _CARD_LIKENESS * np.sqrt((ours**2).sum() * (theirs**2).sum())
    )


def look(frame: av.VideoFrame, time: float, scaler: Scaler) -> Sight:
    cells = _cells(frame, scaler)
    marks = cells[[2, 2, 16, 16], [2, -3, 0, -1]]
    sender = None
    for identity in IDENTITIES:
        expected = np.array([*identity.corners, identity.ground, identity.ground])
        if np.abs(marks - expected).max() < _SAME_COLOUR:
            sender = identity
    stamp = 0
    for bit in (cells[-2, 1::3, 1] > 145).tolist():
        stamp = stamp << 1 | (stamp & 1) ^ bit
    return Sight(time, sender, stamp, not sender and _is_card(cells), cells[::2, ::2].copy())


def summarise(sights: Sequence[Sight], identity: Identity | None) -> Seen:
    matching = [s for s in sights if (s.sender == identity if identity else not s.still)]
    different = matching[:1]
    for sight in matching[1:]:
        if _differ(sight, different[-1]):
            different.append(sight)
    ages = (round(s.time / _STAMP_STEP) - s.stamp for s in matching if s.sender)
    return Seen(
        pictures=len(sights),
        matching=len(matching),
        different=len(different),
        still=sum(sight.still for sight in sights),
        first=matching[0].time if matching else None,
        last=matching[-1].time if matching else None,
        delays=tuple(round(((age + 1) % _STAMPS - 1) * _STAMP_STEP, 2) for age in ages),
    )


def _differ(one: Sight, other: Sight) -> bool:
    if one.sender and other.sender:
        return one.stamp != other.stamp
    return bool((np.abs(one.cells - other.cells) > _CHANGE).mean() > 0.02)


def judge_pictures(pictures: Iterable[tuple[float, Rgb]], identity: Identity | None) -> Seen:
    """Judges pictures of any size, each with the time at which it was seen."""
    scaler = Scaler()
    return summarise([look(from_rgb(image), time, scaler) for time, image in pictures], identity)
