"""Pictures from the SDUs of an H.223 video channel, which a sender may cut anywhere."""

import math
import re
from dataclasses import dataclass, field

from scudif_media.bearers import VideoCodec
from scudif_media.errors import ProtocolError
from scudif_media.frames import Picture
from scudif_media.video.stream import Configuration, Timeline

MAX_OCTETS = 1 << 16
"""Eight seconds of the bearer."""
FIRST_GAP = 0.2
LONGEST_GAP = 0.6
TRUSTED_AFTER = 4

_H263_PICTURE = rb"\x00\x00[\x80-\x83]"
_H264_FIRST_SLICE = rb"\x00\x00\x01[\x01\x21\x41\x61\x25\x45\x65][\x80-\xff]"
_BODY = {
    VideoCodec.H263: re.compile(_H263_PICTURE),
    VideoCodec.MPEG4: re.compile(rb"\x00\x00\x01\xb6"),
    VideoCodec.H264: re.compile(_H264_FIRST_SLICE),
}
"""What every picture has exactly one of."""
_START = {
    VideoCodec.H263: re.compile(_H263_PICTURE),
    VideoCodec.MPEG4: re.compile(rb"\x00\x00\x01[\x00-\x2f\xb0\xb3\xb5\xb6]"),
    VideoCodec.H264: re.compile(
        rb"\x00\x00\x01[\x06\x09\x27\x28\x47\x48\x67\x68]|" + _H264_FIRST_SLICE
    ),
}
"""What a picture can begin with."""


@dataclass
class _Habits:
    """How this sender ends a picture, learnt so that we need not wait for the next one."""

    last_size: int = 0
    last_time: float = 0.0
    gap: float = FIRST_GAP
    """The longest recent wait for an SDU within a picture."""
    full_size: int = 0
    full_count: int | None = 0
    """How many SDUs did not end a picture, while all of those had `full_size`. Then None."""
    pictures: int = 0

    def note(self, size: int, starts: bool, intact: bool, now: float) -> None:
        if self.last_size and not starts:
            self.gap = min(LONGEST_GAP, max(now - self.last_time, 0.99 * self.gap))
            if intact and self.full_count is not None:
                self.full_size = self.full_size or self.last_size
                self.full_count = self.full_count + 1 if self.last_size == self.full_size else None
        self.pictures += starts
        self.last_size, self.last_time = size if intact else 0, now

    def ends_at(self) -> float:
        """When the picture is to be taken as finished, unless more of it comes."""
        cuts_evenly = min(self.full_count or 0, self.pictures) >= TRUSTED_AFTER
        if cuts_evenly and 0 < self.last_size < self.full_size:
            return -math.inf
        return self.last_time + 1.5 * self.gap + 0.04


@dataclass
class PictureAssembler:
    """Cuts an H.263, MPEG-4 or H.264 channel at its start codes."""

    codec: VideoCodec
    configuration: bytes = b""
    """MPEG-4's headers or H.264's parameter sets: from H.245, and then from the stream."""
    dropped: int = 0
    _data: bytes = b""
    _damaged: bool = False
    _habits: _Habits = field(default_factory=_Habits)
    _timeline: Timeline = field(default_factory=Timeline)

    def __post_init__(self) -> None:
        self.deadline = math.inf
        """When `poll` next has a picture to give."""
        self._set_deadline()

    def receive(self, sdu: bytes, now: float, damaged: bool = False) -> list[Picture]:
        """`damaged` says that the SDU has errors, or that one before it was lost."""
        starts = bool(_START[self.codec].search(sdu, 0, 6))
        self._habits.note(len(sdu), starts, not damaged, now)
        self._damaged |= damaged
        self._data += sdu
        pictures = []
        while body := _BODY[self.codec].search(self._data):
            following = _START[self.codec].search(self._data, body.end())
            if not following:
                break
            pictures += self._cut(following.start(), now)
            self._damaged |= damaged
        if len(self._data) > MAX_OCTETS:
            self._data = b""
            self._drop()
        self._set_deadline()
        return pictures + self.poll(now)

    def poll(self, now: float) -> list[Picture]:
        """The picture in hand, once the sender seems to have finished it."""
        if now < self.deadline:
            return []
        self.deadline = math.inf
        return self._cut(len(self._data), now)

    def _set_deadline(self) -> None:
        begun = _BODY[self.codec].search(self._data)
        self.deadline = self._habits.ends_at() if begun else math.inf

    def _cut(self, end: int, now: float) -> list[Picture]:
        data, self._data = self._data[:end], self._data[end:]
        first = _START[self.codec].search(data)
        if first and data[: first.start()].strip(b"\x00"):
            self._drop()  # the tail of a picture whose start is gone
        configuration = Configuration(self.codec, self.configuration)
        try:
            complete = configuration.complete(data[first.start() if first else 0 :])
        except ProtocolError:
            complete = None
        if not complete:
            self._drop()
            return []
        header, data = complete
        if not (self._damaged and self.configuration):
            self.configuration = configuration.data
        time = self._timeline.place(header.time, now, header.period)
        damaged, self._damaged = self._damaged, False
        return [Picture(self.codec, data, time, header.intra, damaged)]

    def _drop(self) -> None:
        self.dropped += 1
        self._damaged = True
