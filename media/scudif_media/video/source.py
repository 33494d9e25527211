"""What a source really sends, and whether that can be passed on as it is."""

from dataclasses import dataclass

from scudif_media.bearers import VideoCodec
from scudif_media.errors import ProtocolError
from scudif_media.frames import Picture, VideoWant
from scudif_media.video.bitstream import MAX_PICTURE_OCTETS, READERS, Header, Size

REFRAMED_DELAY = 0.36
"""The longest from a picture's arrival until its last octet has left."""
FIRST_PROBATION = 10.0
LONGEST_PROBATION = 160.0
_RATE_WINDOW = 2.0
_FRAME_RATE_SLACK = 1.1
_BURST = 1.0
_JITTER = 0.08
"""Pictures that gain more than this on their own times have been held up, and come in a bunch."""
_MOST_GAIN = 0.6
_FADING = 1.05
"""A twentieth of a second's gain is forgotten each second, as the queue that it made drains."""


@dataclass(slots=True)
class Source:
    codec: VideoCodec | None = None
    size: Size | None = None
    baseline: bool = True
    bit_rate: int = 0
    _window_start: float = 0.0
    _window_octets: int = 0
    _bits_clear_at: float = 0.0
    """When the bearer would be idle, had it been given every picture."""
    _frames_clear_at: float = 0.0
    """The same, for a receiver that takes pictures at its highest frame rate."""
    _too_fast_until: float = 0.0
    _probation: float = FIRST_PROBATION
    _time: float = 0.0
    _arrived_at: float = 0.0
    """The last picture's own time, and ours."""
    _gain: float = 0.0

    def note(self, picture: Picture, header: Header, now: float) -> None:
        if header.intra:
            self.codec, self.size, self.baseline = picture.codec, header.size, True
        self.baseline &= header.baseline
        if (elapsed := now - self._window_start) >= _RATE_WINDOW:
            self.bit_rate = int(8 * self._window_octets / elapsed)
            self._window_start, self._window_octets = now, 0
        self._window_octets += len(picture.data)

    def contradicts(self, picture: Picture, header: Header) -> bool:
        """Whether a header is unlike those before it, as bit errors would make it."""
        changed = header.size not in (None, self.size) or (self.baseline and not header.baseline)
        return picture.codec is self.codec and changed

    def continues(self, picture: Picture) -> bool:
        """Whether this is a sound inter picture that changes nothing of what has been noted."""
        codec, data = picture.codec, picture.data
        if picture.intra or picture.damaged or codec is not self.codec:
            return False
        try:
            header = READERS[codec](data)
        except ProtocolError:
            return False
        same_size = header.size is None or header.size == self.size
        return (
            same_size and header.baseline and not header.intra and len(data) <= MAX_PICTURE_OCTETS
        )

    def matches(self, want: VideoWant) -> bool:
        """In all but speed."""
        return self.codec is want.codec and self.baseline and want.size in (None, self.size)

    def trusted(self, now: float) -> bool:
        """A source that was too fast must keep within bounds for a while, longer each time."""
        return now >= self._too_fast_until

    def in_time(self, picture: Picture, want: VideoWant, backlog: float, now: float) -> bool:
        """Whether it may go on as it is. Call once for each picture of a source that `matches`.

        A picture that is late only because it came in a bunch, after a stall of ours or of the
        network's, leaves the source `trusted`.
        """
        waited, step = now - self._arrived_at, picture.time - self._time
        self._arrived_at, self._time = now, picture.time
        if step > _BURST:
            step = waited
        gain = self._gain + step - waited * _FADING
        gain = self._gain = 0.0 if gain < 0.0 else gain if gain < _MOST_GAIN else _MOST_GAIN
        # Its rates are judged as if it had come no sooner after the last than it was taken.
        due = now + step - waited if step > waited else now
        seconds = 8 * len(picture.data) / want.bit_rate if want.bit_rate else 0.0
        bits, frames = seconds, 1.0 / (want.max_fps * _FRAME_RATE_SLACK)
        if self._bits_clear_at > due:
            bits += self._bits_clear_at - due
        if self._frames_clear_at > due:
            frames += self._frames_clear_at - due
        if bits <= REFRAMED_DELAY and frames <= _BURST:
            self._bits_clear_at, self._frames_clear_at = now + bits, now + frames
            if now < self._too_fast_until:
                return False
            if backlog + seconds <= REFRAMED_DELAY:
                return True
            if gain > _JITTER:
                return False
        self._bits_clear_at = now + min(bits, REFRAMED_DELAY)
        self._frames_clear_at = now + min(frames, _BURST)
        if self.trusted(now) and self._too_fast_until:
            self._probation = min(LONGEST_PROBATION, 2 * self._probation)
        self._too_fast_until = now + self._probation
        return False
