"""Decoding, scaling and encoding, as jobs that can run on another thread."""

from dataclasses import dataclass

import av

from scudif_media.errors import ProtocolError
from scudif_media.frames import Picture, VideoWant
from scudif_media.video.bitstream import Size
from scudif_media.video.codecs import Decoder, Encoder
from scudif_media.video.pacing import Slot
from scudif_media.video.scaling import Scaler, card_frame, size_for
from scudif_media.video.threads import Executor, Future, Job

MAX_WAIT = 0.25
MAX_QUEUED = 32


@dataclass(slots=True)
class Outcome:
    decoded: int = 0
    failed: int = 0
    picture: Picture | None = None


class _Codecs:
    """All that a job touches."""

    def __init__(self, still: bool) -> None:
        self._decoder: Decoder | None = None
        self._encoder: Encoder | None = None
        self._scaler = Scaler()
        self._frame = card_frame() if still else None
        self._suited: tuple[Size, VideoWant] | None = None
        """The source's size and the sink's wish, when the encoder was last checked."""

    def run(self, pictures: list[Picture], slot: Slot | None) -> Outcome:
        """Decodes every picture, since each needs the one before, and encodes only the last."""
        outcome = Outcome()
        for picture in pictures:
            self._decode(picture, outcome)
        if slot and self._frame:
            try:
                outcome.picture = self._encode(self._frame, slot)
            except av.FFmpegError:  # It decodes more kinds of picture than it can convert.
                outcome.failed += 1
                self._frame = self._encoder = None
        return outcome

    def _encode(self, frame: av.VideoFrame, slot: Slot) -> Picture:
        source, encoder = (frame.width, frame.height), self._encoder
        if not encoder or self._suited != (source, slot.want):
            size, self._suited = size_for(source, slot.want), (source, slot.want)
            if not (encoder and encoder.suits(slot.want, size)):
                encoder = self._encoder = Encoder(slot.want, size)
        if source != encoder.size:
            frame = self._scaler.letterbox(frame, encoder.size)
        return encoder.encode(frame, slot)

    def _decode(self, picture: Picture, outcome: Outcome) -> None:
        if not self._decoder or self._decoder.codec is not picture.codec:
            self._decoder = Decoder(picture.codec)
        try:
            frame = self._decoder.decode(picture.data)
        except ProtocolError:
            outcome.failed += 1
            return
        if frame:
            self._frame = frame
            outcome.decoded += 1


class Transcoder:
    """One job runs at a time, so pictures keep their order on any executor, with no lock."""

    def __init__(self) -> None:
        self.fresh = False
        """There is something new to encode."""
        self._codecs: _Codecs | None = None
        self._queue: list[Picture] = []
        self._queued_at = 0.0
        self._job: Future[Outcome] | None = None
        self._job_is_stale = False

    @property
    def running(self) -> bool:
        return self._codecs is not None

    @property
    def busy(self) -> bool:
        return self._job is not None

    @property
    def working(self) -> bool:
        """There is a job to collect or to submit."""
        return self._codecs is not None and (self.fresh or self._job is not None)

    def start(self, still: bool) -> None:
        """With new codecs, so that the first picture is an intra."""
        self.stop()
        self._codecs, self.fresh = _Codecs(still), still

    def stop(self) -> None:
        """Frees the codecs. A job under way is waited for all the same, or jobs could pile up."""
        self._codecs, self._queue, self._job_is_stale = None, [], True

    def feed(self, pictures: list[Picture], now: float) -> None:
        if not self._queue:
            self._queued_at = now
        self._queue += pictures
        self.fresh = True

    def behind(self, now: float) -> int:
        """How many pictures are queued, if the thread is too far behind to be given them."""
        late = len(self._queue) > MAX_QUEUED or now - self._queued_at > MAX_WAIT
        return len(self._queue) if self.busy and late else 0

    def submit(self, slot: Slot | None, executor: Executor | None) -> None:
        """Decodes what is queued, and encodes if there is a slot. Not while `busy`."""
        if not (self._codecs and (self._queue or slot)):
            return
        pictures, self._queue = self._queue, []
        self.fresh, self._job_is_stale = self.fresh and not slot, False
        if executor:
            self._job = executor.submit(self._codecs.run, pictures, slot)
        else:
            self._job = job = Job(self._codecs.run, pictures, slot)
            job.run()

    def collect(self) -> Outcome | None:
        if not (self._job and self._job.done()):
            return None
        job, self._job = self._job, None
        return None if self._job_is_stale else job.result()
