"""Pictures from the SDUs of an H.223 video channel, which a sender may cut anywhere."""

import math
import re
from dataclasses import dataclass, field

from scudif_media.bearers import VideoCodec
from scudif_media.errors import ProtocolError
from scudif_media.frames import Picture
from scudif_media.video.bitstream import READERS, Header
from scudif_media.video.stream import CONFIGURED, MAX_HOLD_UP, Configuration, Timeline

MAX_OCTETS = 1 << 16
"""Eight seconds of the bearer."""
FIRST_GAP = 0.2
LONGEST_GAP = 0.6
TRUSTED_AFTER = 4

_START_CODES = {
    VideoCodec.H263: re.compile(rb"\x00\x00([\x80-\x83])"),
    VideoCodec.MPEG4: re.compile(rb"\x00\x00\x01(?:(\xb6)|[\x00-\x2f\xb0\xb3\xb5])"),
    VideoCodec.H264: re.compile(
        rb"\x00\x00\x01(?:([\x01\x21\x41\x61\x25\x45\x65][\x80-\xff])"
        rb"|[\x06\x09\x27\x28\x47\x48\x67\x68])"
    ),
}
"""What a picture can begin with. The group is its body, of which every picture has exactly one."""
_LONGEST_CODE = 5


@dataclass(slots=True)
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

    def note(self, size: int, starts: bool, now: float) -> float:
        """Takes an SDU, whose size is 0 if it is damaged. Gives the time at which its picture is
        to be taken as finished, unless more of it comes."""
        if starts:
            self.pictures += 1
        elif self.last_size:
            wait = now - self.last_time
            self.gap = min(wait, LONGEST_GAP) if wait > self.gap else 0.99 * self.gap
            if self.full_count is not None and size:
                self.full_size = self.full_size or self.last_size
                self.full_count = self.full_count + 1 if self.last_size == self.full_size else None
        self.last_size, self.last_time = size, now
        short = self.full_count and 0 < size < self.full_size
        if short and min(self.full_count or 0, self.pictures) >= TRUSTED_AFTER:
            return now
        return now + 1.5 * self.gap + 0.04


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
        codes = _START_CODES[self.codec]
        self._codes, self._read = codes, None if self.codec in CONFIGURED else READERS[self.codec]
        self._searched, self._has_body = 0, False
        """How far `_data` has been searched for start codes, and whether one was a body's."""
        self.deadline = math.inf
        """When `poll` next has a picture to give."""
        if any(codes.findall(self._data)):
            self.deadline = self._habits.last_time + LONGEST_GAP

    def receive(self, sdu: bytes, now: float, damaged: bool = False) -> list[Picture]:
        """`damaged` says that the SDU has errors, or that one before it was lost."""
        pictures: list[Picture] = []
        size, starts = len(sdu), False
        data = self._data + sdu
        if damaged:
            self._damaged = True
        while code := self._codes.search(data, self._searched):
            start, end = code.span()
            starts = starts or 0 <= start + size - len(data) <= 3
            if self._has_body:
                pictures += self._finish(data[:start], now)
                self._damaged = self._damaged or damaged
            elif not start or self._codes.search(data, 0, start):
                start = 0  # only headers come before it
            elif data[:start].strip(b"\x00"):
                self._drop()  # the tail of a picture whose start is gone
            data, self._searched = data[start:], end - start
            self._has_body = code.lastindex is not None
        self._data, held = data, len(data)
        if held - _LONGEST_CODE > self._searched:
            self._searched = held - _LONGEST_CODE
        ends_at = self._habits.note(0 if damaged else size, starts, now)
        if held > MAX_OCTETS:
            self._take_all()
            self._drop()
        elif not self._has_body:
            self.deadline = math.inf
        elif now < ends_at:
            self.deadline = ends_at
        else:
            pictures += self._finish(self._take_all(), now)
        return pictures

    def poll(self, now: float) -> list[Picture]:
        """The picture in hand, once the sender seems to have finished it."""
        return self._finish(self._take_all(), now) if now >= self.deadline else []

    def _take_all(self) -> bytes:
        data, self._data = self._data, b""
        self._searched, self._has_body, self.deadline = 0, False, math.inf
        return data

    def _finish(self, data: bytes, now: float) -> list[Picture]:
        try:
            if read := self._read:
                header = read(data)
            else:
                header, data = self._configure(data)
        except ProtocolError:
            self._drop()
            return []
        time = self._timeline.place(header.time, now, header.period, MAX_HOLD_UP)
        damaged, self._damaged = self._damaged, False
        return [Picture(self.codec, data, time, header.intra, damaged)]

    def _configure(self, data: bytes) -> tuple[Header, bytes]:
        configuration = Configuration(self.codec, self.configuration)
        if not (complete := configuration.complete(data)):
            raise ProtocolError("configuration with no picture")
        if not (self._damaged and self.configuration):
            self.configuration = configuration.data
        return complete

    def _drop(self) -> None:
        self.dropped += 1
        self._damaged = True
