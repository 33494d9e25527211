"""What a source really sends, and whether that can be passed on as it is."""

from dataclasses import dataclass

from scudif_media.bearers import VideoCodec
from scudif_media.frames import Picture, VideoWant
from scudif_media.video.bitstream import Header, Size
from scudif_media.video.pacing import duration

REFRAMED_DELAY = 0.36
"""The longest from a picture's arrival until its last octet has left."""
FIRST_PROBATION = 10.0
LONGEST_PROBATION = 160.0
_RATE_WINDOW = 2.0
_FRAME_RATE_SLACK = 1.1
_BURST = 1.0


@dataclass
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

    def matches(self, want: VideoWant) -> bool:
        """In all but speed."""
        return self.codec is want.codec and self.baseline and want.size in (None, self.size)

    def fits(self, picture: Picture, want: VideoWant, backlog: float, now: float) -> bool:
        """Call once for each picture. A source that was too fast must keep within bounds for a
        while, and for longer each time, before it is trusted again."""
        if not self.matches(want):
            return False
        seconds = duration(len(picture.data), want)
        bits = max(0.0, self._bits_clear_at - now) + seconds
        frames = max(0.0, self._frames_clear_at - now) + 1 / (want.max_fps * _FRAME_RATE_SLACK)
        self._bits_clear_at = now + min(bits, REFRAMED_DELAY)
        self._frames_clear_at = now + min(frames, _BURST)
        trusted = now >= self._too_fast_until
        delay = max(bits, backlog + seconds) if trusted else bits
        if delay <= REFRAMED_DELAY and frames <= _BURST:
            return trusted
        if trusted and self._too_fast_until:
            self._probation = min(LONGEST_PROBATION, 2 * self._probation)
        self._too_fast_until = now + self._probation
        return False
