"""Telling H.223 from everything else that a capture holds.

The receiver's own search is thorough and slow. It is run only where something looks like stuffing.
"""

from collections import deque
from dataclasses import dataclass
from functools import cache

from scudif_lab.inspect.order import Chunk
from scudif_media.h324.framing import STUFFING, Level
from scudif_media.h324.line import Bits, reorder
from scudif_media.h324.receiver import Receiver
from scudif_media.h324.srp import Frame
from scudif_media.h324.sync import WINDOW, Synchroniser

_WIDTHS = (8, 7, 4)
_SAMPLE = 12
_LOOK_BACK = 2 * WINDOW
_ENOUGH = 800
"""Octets of sound framing that make a stream even with no control frame."""


@cache
def _stuffing_samples() -> dict[bytes, int]:
    """Every way in which stuffing can show on a bearer, and the bits used of each octet."""
    samples: dict[bytes, int] = {}
    for width in _WIDTHS:
        for unit in STUFFING.values():
            for shift in range(width):
                bits = Bits()
                bits.put_octets(unit * 2 * _SAMPLE)
                bits.take(shift)
                sample = bits.take_padded(_SAMPLE, width)
                samples.setdefault(sample, width)
                samples.setdefault(reorder(sample, "msb"), width)
    return samples


def in_step(receiver: Receiver) -> bool:
    return receiver.sync.deframer is not None and receiver.sync.deframer.in_step


class Backlog:
    """The latest chunks, to be read again."""

    def __init__(self) -> None:
        self.chunks: deque[Chunk] = deque()
        self.octets = 0

    def add(self, chunk: Chunk) -> None:
        self.chunks.append(chunk)
        self.octets += len(chunk.data)

    def keep(self, octets: int) -> None:
        while self.octets > octets:
            self.octets -= len(self.chunks.popleft().data)


@dataclass
class Trial:
    """A receiver's attempt on what looked like stuffing."""

    start: float
    receiver: Receiver
    since_stuffing: int = 0
    sound_octets: int = 0

    def passes(self, chunk: Chunk) -> bool:
        self.since_stuffing += len(chunk.data)
        received = self.receiver.receive(chunk.data, chunk.time)
        # Noise passes level 0's checks too often for them to count.
        if in_step(self.receiver) and self.receiver.sync.level is not Level.ZERO:
            self.sound_octets += len(chunk.data)
        return self.sound_octets >= _ENOUGH or any(isinstance(item, Frame) for item in received)


class Finder:
    def __init__(self) -> None:
        self.backlog = Backlog()
        self._tail = b""
        self._trial: Trial | None = None

    def feed(self, chunk: Chunk) -> Trial | None:
        """The trial that has passed. Its stream starts somewhere in the backlog."""
        self.backlog.add(chunk)
        self.backlog.keep(_LOOK_BACK)
        octets = self._tail + chunk.data
        self._tail = octets[-_SAMPLE:]
        samples = _stuffing_samples()
        sample = next(filter(octets.__contains__, samples), None)
        trial, unread = self._trial, [chunk]
        if sample and (trial is None or trial.receiver.sync.width != samples[sample]):
            trial = self._trial = Trial(chunk.time, Receiver(Synchroniser(samples[sample])))
            unread = list(self.backlog.chunks)
        if trial is None:
            return None
        if any(map(trial.passes, unread)):
            return trial
        if sample:
            trial.since_stuffing = 0
        elif trial.since_stuffing > _LOOK_BACK:
            self._trial = None
        return None
