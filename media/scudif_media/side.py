"""One side of a context: its ports, its termination, and what converts media on the way to it."""

from dataclasses import dataclass, field, replace
from random import Random
from typing import Annotated, Any, Protocol, Self

from pydantic import Discriminator

from scudif_media import control
from scudif_media.audio.feed import Feed, Sound
from scudif_media.bearers import G711, Bearer, IuupBearer, SpeechCodec, StreamMode
from scudif_media.control import KEYS, Notice, Order, Ports, SideStatistics
from scudif_media.frames import LocalParty, Picture, VideoWant
from scudif_media.modem.line import ModemLine
from scudif_media.rtp.session import Session
from scudif_media.settings import Address
from scudif_media.terminations.base import MAX_DIGITS, Vacant
from scudif_media.terminations.clearmode import ClearmodeTermination
from scudif_media.terminations.iuup import IuupTermination
from scudif_media.terminations.local import LocalTermination
from scudif_media.terminations.rtp import RtpTermination
from scudif_media.video import Mode, VideoBridge
from scudif_media.video.preview import Previewer
from scudif_media.video.threads import Executor

AnyTermination = Vacant | RtpTermination | IuupTermination | ClearmodeTermination | LocalTermination

_TERMINATIONS: dict[str, Any] = {
    "rtp": RtpTermination,
    "iuup": IuupTermination,
    "clearmode": ClearmodeTermination,
    "local": LocalTermination,
}
"""By the kind of their bearer."""

ANY_RATE = 10_000_000

DIGIT_MS = (40, 5000)
"""The shortest and the longest digit that is sent."""


class Host(Protocol):
    """What a side needs from its context."""

    changed: bool
    """Set to have a snapshot taken."""

    @property
    def rng(self) -> Random: ...

    @property
    def executor(self) -> Executor | None: ...

    def party(self, name: str) -> LocalParty: ...

    def notify(self, side: "Side", notice: Notice) -> None: ...


class _InContext:
    """No part of the saved state."""

    host: Host
    other: "Side"
    video_at: float = 0.0
    """When `pictures_for` is next needed. Whatever concerns the video sets it to zero."""
    previewer: Previewer | None = None


@dataclass
class Side(_InContext):
    ports: Ports
    audio: Session
    video: Session
    termination: Annotated[AnyTermination, Discriminator("kind")] = field(default_factory=Vacant)
    reserved: Bearer | None = None
    feed: Feed = field(default_factory=Feed)
    bridge: VideoBridge = field(default_factory=VideoBridge)
    """Both carry media towards this side's peer."""
    rate_asked: int | None = None
    """The bit rate to which we have limited the other side's peer's video."""
    dropped: int = 0
    modem: ModemLine | None = None
    """While it talks with the peer, no sound crosses the context."""

    @classmethod
    def new(cls, ports: Ports, rng: Random) -> Self:
        cname = rng.randbytes(12).hex()  # RFC 7022
        return cls(
            ports, Session.new(ports.audio, cname, rng), Session.new(ports.video, cname, rng)
        )

    def attach(self, host: Host, other: "Side") -> None:
        self.host, self.other = host, other
        self.termination.attach(self)

    def resume(self, elapsed: float, now: float) -> None:
        """Carries on from a snapshot that is so many seconds old."""
        self.audio.resume(elapsed)
        self.video.resume(elapsed)
        self.feed.digits.clear()
        self.termination.resume(now)

    def notify(self, *notices: Notice) -> None:
        for notice in notices:
            self.host.notify(self, notice)

    # Orders.

    def obey(self, order: Order, now: float) -> None:
        match order:
            case control.Reserve(bearer):
                self._reserve(bearer)
            case control.Modify(bearer):
                self._modify(bearer, now)
            case control.PlayDigit(key, ms):
                self._play_digit(key.upper(), min(max(ms, DIGIT_MS[0]), DIGIT_MS[1]), now)
            case control.PlayRingback(on) if on != self.feed.ringing:
                self.feed.ringing, self.feed.tone_frames = on, 0
                self.host.changed = True
            case control.SendIntra():
                self.send_intra()
            case control.RunModem(role):
                self.modem, self.feed.pause = ModemLine.start(role) if role else None, None
                self.host.changed = True

    def _reserve(self, bearer: Bearer) -> None:
        self.reserved = bearer
        if isinstance(self.termination, Vacant) and isinstance(bearer, IuupBearer):
            idle = replace(bearer, stream_mode=StreamMode.INACTIVE)
            self.termination = IuupTermination(bearer=idle)
            self.termination.attach(self)
        self.host.changed = True
        self.notify(control.Reserved())

    def _modify(self, bearer: Bearer, now: float) -> None:
        self.reserved = None
        self.video_at = self.other.video_at = 0.0
        termination: Any = self.termination
        if termination.kind != bearer.kind:
            termination.stop(now)
            termination = self.termination = _TERMINATIONS[bearer.kind](bearer=bearer)
            termination.attach(self)
            self.feed.limit = Feed.limit
        termination.modify(bearer, now)
        self.host.changed = True

    def _play_digit(self, key: str, ms: int, now: float) -> None:
        if len(key) != 1 or key not in KEYS:
            self.dropped += 1
        elif not self.termination.send_digit(key, ms, now) and len(self.feed.digits) < MAX_DIGITS:
            if not self.feed.digits:
                self.feed.tone_frames = 0
            self.feed.digits.append((key, ms))

    # Packets. Each raises ProtocolError for one that it drops.

    def receive_audio(self, data: bytes, source: Address, now: float) -> None:
        self.termination.receive(data, source, now)

    def receive_audio_rtcp(self, data: bytes, source: Address, now: float) -> None:
        self.audio.receive_rtcp(data, source, now)

    def receive_video(self, data: bytes, source: Address, now: float) -> None:
        self.termination.receive_video(data, source, now)

    def receive_video_rtcp(self, data: bytes, source: Address, now: float) -> None:
        self.termination.receive_video_rtcp(data, source, now)

    @property
    def idle(self) -> bool:
        feed = self.feed
        busy = self.modem or feed.pause or feed.ringing or feed.digits
        return not busy and self.termination.idle

    def tick(self, slot: int, now: float) -> None:
        feed = self.feed
        if self.modem:
            self._run_modem(self.modem, slot, now)
        elif feed.pause or feed.ringing or feed.digits:
            for sound, at in feed.tick(slot, now):
                self.termination.send_sound(sound, at, now)
        self.termination.tick(slot, now)

    def _run_modem(self, modem: ModemLine, slot: int, now: float) -> None:
        if isinstance(codec := self.feed.codec, G711):
            frame, notices = modem.tick(codec.law)
            self.termination.send_sound(frame, slot, now)
            self.notify(*notices)
            self.host.changed |= bool(notices)
        if modem.finished:
            self.modem = None

    # Sound towards the peer.

    def play(self, sound: Sound, slot: int, now: float) -> None:
        if self.other.modem:
            self.other.modem.hear(sound)
        elif not self.modem:
            termination = self.termination
            for converted, at in self.feed.put(sound, slot, now):
                termination.send_sound(converted, at, now)

    def take_sound_in(self, codec: SpeechCodec | None, now: float, noise: bool = False) -> None:
        """The peer now takes this codec, and comfort noise if `noise`."""
        self.feed.use(codec, noise)
        self.other.termination.ask_modes(self.feed.modes, now)
        self.termination.ask_modes(self.other.feed.modes, now)

    def limit_mode(self, mode: int, now: float) -> None:
        """The peer asks for no AMR mode above this."""
        if mode != self.feed.limit:
            self.feed.limit, self.feed.limited_at = mode, now
            self.other.termination.ask_modes(self.feed.modes, now)

    def pass_on(self, picture: Picture, now: float) -> None:
        """Takes a picture from the peer."""
        if self.previewer and not self.previewer.put(picture, now):
            self.termination.ask_intra(now)
        self.other.termination.see(picture, now)

    # Pictures towards the peer.

    def pictures_for(self, want: VideoWant | None, backlog: float, now: float) -> list[Picture]:
        """Called in each tick from `video_at` on, by a termination that has video."""
        source = self.other.termination
        if isinstance(source, LocalTermination):
            return source.show(want, now)
        pictures = self.bridge.poll(now, want, backlog, self.host.executor)
        if self.bridge.intra_wanted(now):
            source.ask_intra(now)
        bit_rate = self.bridge.rate_wanted(now)
        if want and self.rate_asked and (want.bit_rate or ANY_RATE) > self.rate_asked:
            bit_rate = want.bit_rate or ANY_RATE  # A limit lasts until it is lifted.
        if bit_rate:
            self.rate_asked = bit_rate
            source.ask_rate(bit_rate, now)
        self.video_at = self.bridge.rest_until(now)
        return pictures

    def send_intra(self) -> None:
        self.video_at = 0.0
        if isinstance(source := self.other.termination, LocalTermination):
            source.show_intra()
        else:
            self.bridge.request_intra()

    def stop_video(self, now: float) -> None:
        """This side neither sends nor receives video any more."""
        self.pictures_for(None, 0.0, now)
        self.bridge = VideoBridge(self.bridge.counters)
        self.other.show_still()

    def show_still(self) -> None:
        """The other side's video has stopped. Video that starts later is not to begin so."""
        if self.bridge.mode is not Mode.OFF:
            self.video_at = 0.0
            self.bridge.pause()

    def statistics(self) -> SideStatistics:
        sessions = self.audio, self.video
        counters = {
            "packets_in": sum(session.packets_in for session in sessions),
            "packets_out": sum(session.packets_out for session in sessions),
            "lost": sum(session.reception.lost for session in sessions),
            "dropped": self.dropped,
            "frames_transcoded": self.feed.transcoded,
        }
        counters |= {f"video_{name}": count for name, count in self.bridge.counters.items()}
        return SideStatistics(*self.termination.describe(), counters)
