"""A 3G-324M terminal: one end of a multimedia call, for the gateway or a simulated handset."""

from collections import Counter
from dataclasses import dataclass, field

from scudif_media.bearers import Multimedia, VideoCodec
from scudif_media.control import KEYS
from scudif_media.frames import VideoWant
from scudif_media.h324.capabilities import AMR_BIT_RATE, PICTURE_CLOCK
from scudif_media.h324.channels import Outgoing
from scudif_media.h324.events import (
    AudioReceived,
    Event,
    IntraRequested,
    SessionFailed,
    VideoOpened,
    VideoReceived,
)
from scudif_media.h324.framing import Level
from scudif_media.h324.h245 import Message
from scudif_media.h324.line import BitOrder, Bits, octets_per_second, reorder, width_of
from scudif_media.h324.multiplexer import (
    FRAMES_PER_SECOND,
    MIXED_AUDIO,
    MIXED_CODE,
    PDU_OVERHEAD,
    Lane,
    Multiplexer,
    cut,
)
from scudif_media.h324.options import Options, Retransmission
from scudif_media.h324.receiver import Received, Undecodable
from scudif_media.h324.session import Session
from scudif_media.h324.srp import Frame

SETUP_WAIT = 30.0
END_WAIT = 3.0
LEVEL_WAIT = 2.0
"""Seconds for which a peer at a higher level is given time to come down to ours."""
INTRA_INTERVAL = 1.0
MAX_BACKLOG = 3.0
"""Seconds of queued video beyond which a new picture is dropped."""
PAUSE = 1.0
"""After so long without `transmit`, as when restored, what is queued is too old to send."""
SILENCE = 5.0

TIMER_STEP = 0.4
"""How often `transmit` looks at the timers."""

_LEAST_PDU = 8


@dataclass(slots=True)
class Terminal:
    """Two terminals that call each other need different seeds.

    Call `transmit` at the bearer's pace, and after each call read and clear `events`.
    """

    bearer: Multimedia
    seed: int
    options: Options = field(default_factory=Options)
    revision: int = 0
    """Rises when control state changes, and is then worth saving. Media never moves it."""
    video_want: VideoWant | None = None
    """None unless the peer has accepted our video channel, and lets it flow."""
    session: Session = field(default_factory=Session)
    mux: Multiplexer = field(default_factory=Multiplexer)
    order: BitOrder = "msb"
    bits: Bits = field(default_factory=Bits)
    video_sdu: int = 0
    failed: bool = False
    deadline: float | None = None
    """For the set-up, and later for the peer's answer to our ending the session."""
    higher_since: float | None = None
    intra_wanted: bool = False
    next_intra: float = 0.0
    last_tick: float | None = None
    sdus_seen: int = 0
    last_media: float = 0.0

    def __post_init__(self) -> None:
        if self.revision:  # restored
            return
        session, options = self.session, self.options
        session.options, session.seed = options, self.seed
        session.link.best = options.retransmission
        session.peer.wnsrp = options.retransmission is Retransmission.WNSRP
        session.peer.sync.width = width_of(self.bearer)
        session.channels.video_bit_rate = self.bearer.rate * 7 // 800 * 100
        self.order = "lsb" if self.bearer.bit_order == "lsb" else "msb"
        self.mux.start(options.levels[0])
        self._changed()

    @property
    def events(self) -> list[Event]:
        return self.session.events

    @property
    def counters(self) -> Counter[str]:
        return self.session.peer.counters

    @property
    def octets_per_second(self) -> int:
        return octets_per_second(self.bearer)

    @property
    def sends_audio(self) -> bool:
        return self.mux.audio is not None

    @property
    def video_backlog(self) -> float:
        """Seconds until the video that is queued will have been sent."""
        if not (self.mux.video and self.video_want and self.video_want.bit_rate):
            return 0.0
        return 8 * sum(map(len, self.mux.video.queue)) / self.video_want.bit_rate

    # The bearer.

    def receive(self, octets: bytes, now: float) -> None:
        """Takes any number of the bearer's octets."""
        self._take(self.session.peer.receive(octets, now), now)
        if not self.session.link.answers:
            self._follow_peer(now)

    def gap(self, now: float) -> None:
        """Packets were lost before the next that `receive` will be given."""
        self._take(self.session.peer.gap(), now)

    def transmit(self, count: int, now: float) -> bytes:
        """Exactly `count` octets for the bearer. Runs the timers."""
        if self.last_tick is None or now - self.last_tick >= TIMER_STEP:
            self._tick(now)
        link, mux = self.session.link, self.mux
        if link.busy and not mux.control:
            sequence = link.sequence
            mux.control = link.poll(now, ccsrl=mux.framer.level is not Level.ZERO)
            self.revision += link.sequence != sequence
        width = self.session.peer.sync.width
        if width == 8:
            return reorder(mux.read(count), self.order)
        self.bits.put_octets(mux.read(-((self.bits.count - count * width) // 8)))
        return reorder(self.bits.take_padded(count, width), self.order)

    def set_rate(self, rate: int) -> None:
        """The modems have settled on another user rate. The traffic channel keeps its own."""
        channel_rate = self._channel_rate
        self.bearer = Multimedia(min(rate, channel_rate), channel_rate, self.bearer.bit_order)
        self._changed()

    # Media and commands.

    def send_audio(self, if2: bytes) -> None:
        """One AMR frame. It is dropped while we have no audio channel."""
        if not self.mux.put_audio(if2):
            self.counters["dropped_audio"] += 1

    def send_video(self, picture: bytes) -> bool:
        """One picture in `video_want`'s codec. False if it was dropped."""
        lane = self.mux.video
        if not (lane and self.video_want and picture):
            return False
        if lane.queue and self.video_backlog > MAX_BACKLOG:
            self.counters["dropped_pictures"] += 1
            self.events.append(IntraRequested())
            return False
        for sdu in cut(picture, self.video_sdu):
            lane.put(sdu)
        return True

    def prefer_video(self, codec: VideoCodec | None, now: float, mpeg4_config: bytes = b"") -> None:
        """Names the codec to send if the peer has it, and MPEG-4's decoder configuration.

        We open no MPEG-4 channel until there is a configuration. If either changes an open channel
        it is reopened, and `video_want` is None meanwhile.
        """
        channels = self.session.channels
        wish = (codec.value if codec else None, mpeg4_config or channels.mpeg4_config)
        if wish != (channels.preferred, channels.mpeg4_config):
            channels.preferred, channels.mpeg4_config = wish
            self._reconcile(now)

    def request_intra(self, now: float) -> None:
        """Asks the peer for a whole picture: at once, or when the last request is a second old."""
        self.intra_wanted = now < self.next_intra
        if not self.intra_wanted and self._in_session and self.session.peer.video_channels():
            self.next_intra = now + INTRA_INTERVAL
            self.session.request_intra()
            self.revision += 1

    def limit_video(self, bit_rate: int | None) -> None:
        """Tells the peer the most that its video may take, in bit/s. None lifts the limit."""
        if bit_rate != self.session.video_limit and not self.session.ending:
            self.session.limit_video(bit_rate)
            self.revision += 1

    def send_digit(self, key: str, ms: int) -> None:
        if self._in_session and len(key) == 1 and key in KEYS:
            self.session.send_digit(key, ms)
            self.revision += 1

    def end_session(self) -> None:
        """`SessionEnded` follows when the peer answers, or after `END_WAIT`."""
        if not self.session.ending:
            self.session.end()
            self.deadline = None
            self._changed()

    # Inside.

    @property
    def _channel_rate(self) -> int:
        return self.bearer.channel_rate or self.bearer.rate

    @property
    def _in_session(self) -> bool:
        return bool(self.session.capability_sets) and not self.session.ending

    def _take(self, received: list[Received], now: float) -> None:
        session = self.session
        signalled = opened = False
        for item in received:
            if isinstance(item, AudioReceived):
                session.events.append(item)
            elif isinstance(item, VideoReceived):
                session.events.append(item)
                if item.damaged:
                    self.request_intra(now)
            elif isinstance(item, Frame):
                self._follow_peer(now)
                self._begin()
                peer = session.peer.capabilities
                session.link.hear(item, peer is None or peer.nsrp, now)
                self.revision += 1
            elif isinstance(item, Message):
                session.handle(item, now)
                signalled = True
            elif isinstance(item, Undecodable):
                session.not_supported("syntaxError", item.octets)
            else:
                session.events.append(item)
                opened |= isinstance(item, VideoOpened)
        if opened and session.video_limit is not None:
            session.limit_video(session.video_limit)
        if signalled:
            self._reconcile(now)

    def _follow_peer(self, now: float) -> None:
        """Level set-up (H.324 C.6), and the bit order. Both are fixed once the peer answers."""
        sync, ours = self.session.peer.sync, self.mux.framer.level
        if sync.level is None or self.session.link.answers:
            return
        level, order = ours, self.order
        if sync.order and self.bearer.bit_order == "auto":
            order = sync.order
        if sync.level <= ours:
            self.higher_since = None
        elif self.higher_since is None:
            self.higher_since = now
        if self.higher_since is None or now - self.higher_since >= LEVEL_WAIT:
            level = sync.level if sync.level in self.options.levels else ours
        if (level, order) != (ours, self.order):
            self.order = order
            self.mux.start(level)
            self.revision += 1
        if level is sync.level:
            self._begin()

    def _begin(self) -> None:
        if not (self.session.capability_sets or self.session.ending):
            self.session.begin()
            self.revision += 1

    def _tick(self, now: float) -> None:
        if self.last_tick is None:
            self.deadline = now + SETUP_WAIT
        elif now - self.last_tick > PAUSE:
            self._drop_stale_media()
        self.last_tick = now
        if self.counters["sdus"] != self.sdus_seen:
            self.sdus_seen, self.last_media = self.counters["sdus"], now
        if self.intra_wanted:
            self.request_intra(now)
        if self.session.ending:
            self.deadline = min(self.deadline or now + END_WAIT, now + END_WAIT)
            if now >= self.deadline:
                self.session.finish()
        elif not self.failed:
            if self.session.channels.expire(self.session, now):
                self._reconcile(now)
            if reason := self._failure(now):
                self.failed = True
                self.revision += 1
                self.events.append(SessionFailed(reason))

    def _failure(self, now: float) -> str:
        session = self.session
        if self.sdus_seen and now - self.last_media < SILENCE:
            return ""  # whatever ails H.245, the call is still of use
        if session.failure:
            return session.failure
        if session.link.stalled:
            return "the peer does not acknowledge H.245"
        if self.deadline is None or now < self.deadline:
            return ""
        if not session.capability_sets:
            return "no H.223 was found at a level that we have"
        return "H.245 opened no channel"

    def _drop_stale_media(self) -> None:
        for lane in filter(None, (self.mux.audio, self.mux.video)):
            lane.queue.clear()
        if self.video_want:
            self.events.append(IntraRequested())

    def _reconcile(self, now: float) -> None:
        session = self.session
        if self._in_session:
            session.channels.reconcile(session, now)
        self._changed()
        if self.deadline is not None and (self.mux.audio or self.mux.video):
            self.deadline = None
            session.measure_round_trip(now)

    def _changed(self) -> None:
        """Brings the multiplexer and `video_want` into line with what H.245 has agreed."""
        self.revision += 1
        session, mux, channels = self.session, self.mux, self.session.channels
        rate = self.bearer.rate
        mux.share = rate / self._channel_rate
        # No PDU takes longer than an audio frame lasts, so none delays one by more.
        pdu = min(rate // 8 // FRAMES_PER_SECOND, session.max_pdu or rate)
        mux.max_payload = max(_LEAST_PDU, pdu - PDU_OVERHEAD)
        # At level 1, a false flag could lie across the two media.
        fits = mux.max_payload > MIXED_AUDIO and mux.framer.level is not Level.ONE
        mux.mixes = fits and MIXED_CODE in channels.accepted
        audio, video = channels.usable("audio"), channels.usable("video")
        stopped = channels.multiplex_limit == 0 or (audio and audio.limit == 0)
        mux.audio = _lane(mux.audio, None if stopped else audio)
        before, mux.video = mux.video, _lane(mux.video, video)
        was, self.video_want = self.video_want, self._plan_video(video) if video else None
        if mux.video and not self.video_want:
            mux.video.queue.clear()
        if self.video_want and not (was and mux.video is before):
            self.events.append(IntraRequested())

    def _plan_video(self, video: Outgoing) -> VideoWant | None:
        mux, channels = self.mux, self.session.channels
        media, layer, peer = (
            video.channel.format,
            video.channel.layer,
            self.session.peer.capabilities,
        )
        assert layer
        limit = self.options.max_sdu_out
        if peer:
            # Terminals differ on whether their limit counts the sequence number and the CRC.
            theirs = peer.max_al3_sdu if layer.number == 3 else peer.max_al2_sdu
            limit = min(limit, theirs - layer.overhead) if theirs else limit
        self.video_sdu = max(_LEAST_PDU, limit)
        whole = channels.multiplex_limit
        limits = [self.bearer.rate, media.bit_rate, video.limit]
        if whole is not None:
            limits.append(max(0, whole - (AMR_BIT_RATE if mux.audio else 0)))
        allowed = min(limit for limit in limits if limit is not None)
        spare = mux.video_room(self.bearer.rate // 8, self.video_sdu, layer.overhead)
        mux.video_share = allowed / self._channel_rate * (1 + layer.overhead / self.video_sdu)
        bit_rate = min(allowed, 8 * spare) // 100 * 100
        if bit_rate <= 0:
            return None
        return VideoWant(
            VideoCodec(media.codec), bit_rate, media.size, PICTURE_CLOCK / media.interval
        )


def _lane(present: Lane | None, ours: Outgoing | None) -> Lane | None:
    if ours is None:
        return None
    return present if present and present.channel == ours.channel else Lane(ours.channel)
