"""An end that sends back what it gets."""

from collections import deque

from scudif_lab.player.camera import RESTART_AFTER
from scudif_media.frames import AudioFrame, Picture, VideoWant
from scudif_media.video import VideoBridge

MAX_FRAMES = 10


class Echo:
    """A `LocalParty`. Pictures go through a bridge, since the two directions may differ."""

    def __init__(self) -> None:
        self._frames: deque[AudioFrame] = deque(maxlen=MAX_FRAMES)
        self._bridge = VideoBridge()
        self._pictures: deque[Picture] = deque()
        self._asked_at = 0.0

    def speak(self, now: float) -> AudioFrame | None:
        return self._frames.popleft() if self._frames else None

    def hear(self, frame: AudioFrame, now: float) -> None:
        self._frames.append(frame)

    def show(self, want: VideoWant, intra: bool, now: float) -> Picture | None:
        if now - self._asked_at > RESTART_AFTER:
            self._pictures.clear()
            self._bridge = VideoBridge()
        self._asked_at = now
        if intra:
            self._bridge.request_intra()
        if not self._pictures:
            self._pictures += self._bridge.poll(now, want)
        return self._pictures.popleft() if self._pictures else None

    def see(self, picture: Picture, now: float) -> bool:
        self._bridge.put(picture, now)
        return not self._bridge.intra_wanted(now)
