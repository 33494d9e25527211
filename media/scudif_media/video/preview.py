"""Small stills of a stream, for an operator who is looking at the call."""

from fractions import Fraction

import av

from scudif_media.errors import ProtocolError
from scudif_media.frames import Picture
from scudif_media.video.codecs import Decoder
from scudif_media.video.threads import Executor, Future

INTERVAL = 0.4
INTRA_INTERVAL = 2.0
MAX_QUEUED = 64
MAX_WIDTH = 352


class Previewer:
    """One job runs at a time. If it falls behind, decoding starts again at an intra picture."""

    def __init__(self) -> None:
        self._queue: list[Picture] = []
        self._in_step = False
        self._asked_at = self._submitted_at = 0.0
        self._job: Future[bytes | None] | None = None
        self._decoder: Decoder | None = None

    def put(self, picture: Picture, now: float) -> bool:
        """False asks the sender for an intra picture."""
        if len(self._queue) >= MAX_QUEUED:
            self._queue, self._in_step = [], False
        self._in_step |= picture.intra
        if self._in_step:
            self._queue.append(picture)
        elif now >= self._asked_at + INTRA_INTERVAL:
            self._asked_at = now
            return False
        return True

    def poll(self, now: float, executor: Executor | None) -> bytes | None:
        """A JPEG, when there is a new one. With no executor, the work is done in this call."""
        if self._job:
            if not self._job.done():
                return None
            job, self._job = self._job, None
            return job.result()
        if not self._queue or now < self._submitted_at + INTERVAL:
            return None
        pictures, self._queue, self._submitted_at = self._queue, [], now
        if executor is None:
            return self._render(pictures)
        self._job = executor.submit(self._render, pictures)
        return None

    def _render(self, pictures: list[Picture]) -> bytes | None:
        last = None
        for picture in pictures:
            if not self._decoder or self._decoder.codec is not picture.codec:
                self._decoder = Decoder(picture.codec)
            try:
                last = self._decoder.decode(picture.data) or last
            except ProtocolError:
                continue
        try:
            return _jpeg(last) if last else None
        except av.FFmpegError:  # looking at a call must never end it
            return None


def _jpeg(frame: av.VideoFrame) -> bytes:
    scale = min(MAX_WIDTH / max(frame.width, frame.height), 1)
    width, height = (max(round(side * scale / 2), 1) * 2 for side in (frame.width, frame.height))
    encoder = av.VideoCodecContext.create("mjpeg", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width, encoder.height, encoder.pix_fmt = width, height, "yuvj420p"
    encoder.time_base, encoder.thread_count = Fraction(1, 25), 1
    encoder.options = {"qmin": "3", "qmax": "3"}
    small = frame.reformat(width, height, "yuvj420p")
    return b"".join(map(bytes, encoder.encode(small) + encoder.encode(None)))
