"""One direction of video between two terminations."""

from dataclasses import dataclass, field, replace
from enum import StrEnum

from scudif_media.bearers import VideoCodec
from scudif_media.errors import ProtocolError
from scudif_media.frames import Picture, VideoWant
from scudif_media.video import bitstream
from scudif_media.video.bitstream import H263_TICK, MAX_PICTURE_OCTETS, MAX_PIXELS, Header
from scudif_media.video.pacing import Pacer, Slot, duration
from scudif_media.video.source import Source
from scudif_media.video.stream import LEAST_STEP, MAX_CLOCK_ERROR, Timeline
from scudif_media.video.threads import Executor
from scudif_media.video.transcoder import Transcoder

FIRST_PICTURE_WAIT = 1.0
SILENCE = 3.0
STILL_INTERVAL = 1.0
STILL_INTRA_INTERVAL = 4.0
INTRA_WAIT = 0.8
"""How long the source has to give an intra picture before we make one, or ask again."""
REPAIR_INTERVAL = 2.0
"""Between requests while pictures still flow: intra pictures must not fill the source's bearer."""
ASKS = 3
"""A request, or the picture that answers it, may be lost."""
OWN_INTRA_INTERVAL = 0.5
RATE_REQUEST_INTERVAL = 5.0
TRANSCODED_RATE = 192_000
"""What is worth receiving of a stream that must be transcoded for a narrow bearer anyway."""
LEAST_RATE = 4000
"""Flow control or a TMMBR below this stops video."""
MAX_HISTORY_OCTETS = 32 * 1024
MAX_HISTORY_PICTURES = 150
MAX_ARRIVALS = 64
SHORT_REST, LONG_REST = 0.1, 1.0
"""Between polls with nothing to do, while timers run and while none does."""

_H263 = VideoCodec.H263  # In Python 3.11 an enumeration's members are slow to look up.


class Mode(StrEnum):
    OFF = "off"
    WAITING = "waiting"
    """For an intra picture from the source."""
    STILL = "still"
    REFRAME = "reframe"
    TRANSCODE = "transcode"


@dataclass(slots=True)
class _Flow:
    """What does not outlive the process, so that a restored bridge starts on an intra picture."""

    mode: Mode = Mode.OFF
    want: VideoWant | None = None
    steady: bool = False
    """It re-frames, and nothing awaits a poll or an intra picture."""
    shift: float = 0.0
    """From the source's times to ours."""
    transcoder: Transcoder = field(default_factory=Transcoder)
    arrivals: list[Picture] = field(default_factory=list)
    history: list[Picture] = field(default_factory=list)
    """Every picture since the source's last intra, or none: a decoder can catch up from it."""
    history_octets: int = 0
    owed_since: float | None = None
    """Since when the sink has waited for the source's intra picture."""
    intra_requested: bool = False
    ask_at: float = 0.0
    """Before this, the bearer has no room for the source's intra picture."""
    still_at: float = 0.0

    def enter(self, mode: Mode) -> None:
        if mode is self.mode:
            return
        self.mode, self.intra_requested = mode, False
        if mode not in (Mode.WAITING, Mode.STILL):
            self.owed_since = None
        if mode in (Mode.STILL, Mode.TRANSCODE):
            self.transcoder.start(still=mode is Mode.STILL)
        else:
            self.transcoder.stop()

    def remember(self, picture: Picture) -> None:
        if picture.intra:
            self.history, self.history_octets = [], 0
        elif not self.history:
            return
        self.history.append(picture)
        self.history_octets += len(picture.data)
        if self.history_octets > MAX_HISTORY_OCTETS or len(self.history) > MAX_HISTORY_PICTURES:
            self.history = []

    def break_off(self) -> None:
        """Pictures are missing, so those that follow are of no use until an intra."""
        self.history = []
        if self.mode in (Mode.REFRAME, Mode.TRANSCODE):
            self.enter(Mode.WAITING)


@dataclass
class VideoBridge:
    """Re-frames what fits the sink, transcodes the rest, and shows a card when there is nothing.

    Every change between these begins with an intra picture. A bridge that re-frames has no codec.
    """

    counters: dict[str, int] = field(default_factory=dict)
    _source: Source = field(default_factory=Source)
    _pacer: Pacer = field(default_factory=Pacer)
    _timeline: Timeline = field(default_factory=Timeline)
    _paused: bool = False
    _asks_left: int = 0
    """Requests for an intra picture that are yet to be made, unless one comes."""
    _intra_asked_at: float | None = None
    _rate_asked_at: float | None = None
    _intra_sent_at: float = 0.0
    _sent_time: float | None = None
    _h263_origin: float | None = None
    _h263_ticks: int = -1

    def __post_init__(self) -> None:
        self._flow = _Flow()

    @property
    def mode(self) -> Mode:
        return self._flow.mode

    def put(self, picture: Picture, now: float) -> None:
        """Takes a picture from the source."""
        flow = self._flow
        if len(flow.arrivals) >= MAX_ARRIVALS:
            self._count("dropped", len(flow.arrivals))
            flow.arrivals.clear()
            flow.break_off()
        self._paused = flow.steady = False
        flow.arrivals.append(
            Picture(picture.codec, picture.data, picture.time, picture.intra, picture.damaged)
        )

    def relay(self, picture: Picture, want: VideoWant | None, backlog: float, now: float) -> bool:
        """`put`, with a short cut for the usual picture of a stream that is re-framed.

        If True, `picture` has been made ready and is to be sent now. Else `poll` is needed.
        """
        flow, source = self._flow, self._source
        time = picture.time + flow.shift
        usual = flow.steady and want is flow.want and abs(time - now) <= MAX_CLOCK_ERROR
        if not (usual and want and source.continues(picture)):
            self.put(picture, now)
            return False
        if flow.history:
            flow.remember(picture)
        if want.bit_rate:
            backlog = self._pacer.backlog(now, backlog)
        if not source.in_time(picture, want, backlog, now):
            flow.steady = False
            self._route(picture, want, False, backlog, now)
            return False
        picture.time, flow.still_at = time, now + SILENCE
        self._send(picture, want, "reframed", now)
        return True

    def pause(self) -> None:
        """The source has stopped: show the card now, until it sends again."""
        self._paused, self._flow.steady = True, False
        self._flow.arrivals.clear()
        self._flow.break_off()

    def request_intra(self) -> None:
        """The sink asks for a whole picture."""
        self._flow.intra_requested = True

    def poll(
        self,
        now: float,
        want: VideoWant | None,
        backlog: float = 0.0,
        executor: Executor | None = None,
    ) -> list[Picture]:
        """The pictures to send. `backlog` is how many seconds of video the sink has queued.

        `want` is None while the sink takes no video. With no executor, codecs run in this call.
        """
        flow = self._flow
        if want and want.bit_rate is not None and want.bit_rate < LEAST_RATE:
            want = None
        if want is not flow.want:
            self._follow(want, now)
        pictures: list[Picture] = []
        if flow.arrivals:
            arrivals, flow.arrivals = flow.arrivals, []
            for picture in arrivals:
                if self._admit(picture, now) and want and self._take(picture, want, backlog, now):
                    pictures.append(picture)
        if not want:
            flow.steady = False
            return pictures
        if self._paused or now >= flow.still_at:
            flow.enter(Mode.STILL)
        if flow.transcoder.running:
            pictures += self._transcode(want, backlog, now, executor)
        elif flow.intra_requested:
            flow.intra_requested = False
            self._await_intra(now)
        flow.steady = flow.mode is Mode.REFRAME and flow.owed_since is None
        return pictures

    def rest_until(self, now: float) -> float:
        """After a poll: when the next is needed, unless a picture or a request comes first."""
        flow = self._flow
        if flow.transcoder.working or flow.intra_requested:
            return now
        if self._asks_left or flow.mode not in (Mode.REFRAME, Mode.TRANSCODE):
            return now + SHORT_REST
        return min(now + LONG_REST, flow.still_at)

    def intra_wanted(self, now: float) -> bool:
        """Whether to ask the source for an intra picture now."""
        if not self._asks_left or self.mode is Mode.OFF or now < self._flow.ask_at:
            return False
        interval = REPAIR_INTERVAL if self._flow.owed_since is None else INTRA_WAIT
        if self._intra_asked_at is not None and now - self._intra_asked_at < interval:
            return False
        self._asks_left, self._intra_asked_at = self._asks_left - 1, now
        self._count("intra_requests")
        return True

    def rate_wanted(self, now: float) -> int | None:
        """The bit rate to ask of the source now, if it sends much more than is of use."""
        want = self._flow.want
        if not (want and want.bit_rate) or self._flow.mode is not Mode.TRANSCODE:
            return None
        rate = want.bit_rate if self._source.matches(want) else max(want.bit_rate, TRANSCODED_RATE)
        asked = (
            self._rate_asked_at is not None and now - self._rate_asked_at < RATE_REQUEST_INTERVAL
        )
        if asked or self._source.bit_rate <= 1.1 * rate:
            return None
        self._rate_asked_at = now
        return rate

    def _follow(self, want: VideoWant | None, now: float) -> None:
        flow = self._flow
        old, flow.want = flow.want, want
        if want is None:
            flow.enter(Mode.OFF)
        elif old is None or (old.codec, old.size) != (want.codec, want.size):
            flow.enter(Mode.WAITING)
            flow.still_at = now + FIRST_PICTURE_WAIT

    def _take(self, picture: Picture, want: VideoWant, backlog: float, now: float) -> bool:
        """True if a picture from the source has been made ready to go on as it is."""
        source, backlog = self._source, self._pacer.backlog(now, backlog)
        fits = source.matches(want) and source.in_time(picture, want, backlog, now)
        if not self._route(picture, want, fits, backlog, now):
            return False
        time = self._timeline.place(picture.time, now)
        picture.time, self._flow.shift = time, time - picture.time
        self._send(picture, want, "reframed", now)
        return True

    def _route(
        self, picture: Picture, want: VideoWant, fits: bool, backlog: float, now: float
    ) -> bool:
        """Decides what becomes of a picture from the source. True if it is to be re-framed."""
        flow, source = self._flow, self._source
        overdue = flow.owed_since is not None and now - flow.owed_since >= INTRA_WAIT
        pictures = [picture]
        held_up = not fits and source.matches(want) and source.trusted(now)
        if held_up and flow.mode is not Mode.TRANSCODE:
            # The stream itself fits. To transcode it would deepen the overload that stalled us.
            flow.break_off()
            flow.ask_at = now + backlog
        elif picture.intra:
            flow.enter(Mode.REFRAME if fits else Mode.TRANSCODE)
            flow.owed_since, flow.still_at = None, now + SILENCE
        elif flow.history and (overdue or (flow.mode is Mode.REFRAME and not fits)):
            flow.enter(Mode.TRANSCODE)
            pictures, flow.still_at = flow.history, now + SILENCE
        elif flow.mode is Mode.REFRAME and not fits:
            flow.enter(Mode.WAITING)

        if flow.mode is Mode.REFRAME:
            flow.still_at = now + SILENCE
            flow.intra_requested &= not picture.intra
            if flow.owed_since is not None:
                self._asks_left = ASKS
            return True
        if flow.mode is Mode.TRANSCODE:
            flow.transcoder.feed(pictures, now)
            if fits:  # An intra picture leads back to re-framing.
                self._asks_left = ASKS
        else:
            self._count("dropped")
            self._await_intra(now)
        return False

    def _admit(self, picture: Picture, now: float) -> bool:
        try:
            header = _checked_header(picture)
        except ProtocolError:
            self._count("refused")
            self._asks_left = ASKS
            if picture.intra:
                self._flow.break_off()
            return False
        if picture.damaged and self._source.contradicts(picture, header):
            self._count("dropped")
            self._asks_left = ASKS
            return False
        if not header.intra and picture.codec is not self._source.codec:
            self._flow.break_off()
        picture.intra = header.intra
        if picture.damaged or picture.intra:
            self._asks_left = ASKS if picture.damaged else 0
        self._source.note(picture, header, now)
        self._flow.remember(picture)
        return True

    def _await_intra(self, now: float) -> None:
        self._asks_left = ASKS
        if self._flow.owed_since is None:
            self._flow.owed_since = now

    def _transcode(
        self, want: VideoWant, backlog: float, now: float, executor: Executor | None
    ) -> list[Picture]:
        flow = self._flow
        pictures = self._collect(want, now)
        if late := flow.transcoder.behind(now):
            self._count("dropped", late)
            flow.break_off()
            self._await_intra(now)
        elif not flow.transcoder.busy:
            backlog += sum(duration(len(picture.data), want) for picture in pictures)
            flow.transcoder.submit(self._slot(want, backlog, now), executor)
            pictures += self._collect(want, now)
        return pictures

    def _slot(self, want: VideoWant, backlog: float, now: float) -> Slot | None:
        flow, since_intra = self._flow, now - self._intra_sent_at
        intra = flow.intra_requested and since_intra >= OWN_INTRA_INTERVAL
        if flow.mode is Mode.STILL and now - (self._sent_time or 0) >= STILL_INTERVAL:
            intra |= since_intra >= STILL_INTRA_INTERVAL
        elif not (intra or flow.transcoder.fresh):
            return None
        return self._pacer.slot(want, intra, now, backlog)

    def _collect(self, want: VideoWant, now: float) -> list[Picture]:
        flow = self._flow
        if not (outcome := flow.transcoder.collect()):
            return []
        if outcome.decoded:
            flow.still_at = now + SILENCE
        if outcome.failed:
            self._count("undecodable", outcome.failed)
            self._asks_left = ASKS
        if not outcome.picture:
            return []
        flow.intra_requested &= not outcome.picture.intra
        self._send(outcome.picture, want, "still" if flow.mode is Mode.STILL else "transcoded", now)
        return [outcome.picture]

    def _send(self, picture: Picture, want: VideoWant, counter: str, now: float) -> None:
        """Puts a picture on the one timeline that the sink sees, whoever encoded it."""
        time, data, last = picture.time, picture.data, self._sent_time
        if last is not None and time < last + LEAST_STEP:
            time = picture.time = last + LEAST_STEP
        if picture.codec is _H263:
            if self._h263_origin is None:
                self._h263_origin = time - bitstream.temporal_reference(data) * H263_TICK
            ticks = round((time - self._h263_origin) / H263_TICK)
            self._h263_ticks = ticks if ticks > self._h263_ticks else self._h263_ticks + 1
            picture.data = bitstream.with_temporal_reference(data, self._h263_ticks)
        if picture.intra:
            self._intra_sent_at = now
        self._sent_time = time
        self._pacer.sent(len(data), time, want, now)
        self.counters[counter] = self.counters.get(counter, 0) + 1

    def _count(self, name: str, count: int = 1) -> None:
        self.counters[name] = self.counters.get(name, 0) + count


def _checked_header(picture: Picture) -> Header:
    if len(picture.data) > MAX_PICTURE_OCTETS:
        raise ProtocolError("a picture is too long")
    header = bitstream.describe(picture.codec, picture.data)
    if header.size is None:  # Without its configuration, no decoder can start here.
        return replace(header, intra=False) if header.intra else header
    if min(header.size) < 16 or header.size[0] * header.size[1] > MAX_PIXELS:
        raise ProtocolError("a picture is too large or too small")
    return header
