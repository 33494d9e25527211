"""Our own 3G-324M terminal on a channel, joined to the other side's sound and pictures."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

from scudif_media.audio import amr
from scudif_media.audio.feed import Sound
from scudif_media.bearers import Multimedia, StreamMode, VideoCodec
from scudif_media.control import BearerFailed, DigitHeard, Noted
from scudif_media.errors import ProtocolError
from scudif_media.frames import AMR_NO_DATA, AmrFrame, Picture
from scudif_media.h324 import events
from scudif_media.h324.terminal import Terminal
from scudif_media.rtp.timing import Timeline
from scudif_media.terminations.base import OnSide
from scudif_media.video import QCIF, PictureAssembler, mpeg4_configuration

if TYPE_CHECKING:
    from scudif_media.side import Side

SAVE_INTERVAL = 0.1
"""Over a short round trip, H.245's set-up would otherwise cost a snapshot in every tick."""

_FLOWING = StreamMode.SENDRECV


@dataclass
class Endpoint(OnSide):
    terminal: Terminal
    ticked_at: float
    paused: float = 0.0
    """How long the channel has not flowed both ways. The terminal's clock stands still then."""
    revision: int = 0
    saved_at: float = 0.0
    assembler: PictureAssembler | None = None
    timeline: Timeline = field(default_factory=Timeline)
    preferred: VideoCodec | None = None

    @classmethod
    def new(cls, codec: Multimedia, side: "Side", now: float) -> Self:
        endpoint = cls(Terminal(codec, side.host.rng.getrandbits(32)), now)
        endpoint.attach(side)
        endpoint.terminal.prefer_video(None, now, mpeg4_configuration(QCIF))
        return endpoint

    def describe(self) -> tuple[str, str]:
        want = self.terminal.video_want
        return "AMR in H.223", f"{want.codec.name} in H.223" if want else ""

    def receive(self, octets: bytes, after_loss: bool, now: float) -> None:
        if after_loss:
            self.terminal.gap(now - self.paused)
        self.terminal.receive(octets, now - self.paused)
        if self.terminal.events:
            self._read_events(now)

    def tick(self, flow: StreamMode, count: int, now: float) -> bytes:
        """The `count` octets for the next 20 ms."""
        side, terminal = self.side, self.terminal
        if flow is not _FLOWING:
            self.paused += now - self.ticked_at
        self.ticked_at = now
        if self.assembler and now >= self.assembler.deadline:
            for picture in self.assembler.poll(now):
                side.pass_on(picture, now)
        if now >= side.video_at or terminal.revision != self.revision:
            self._send_pictures(flow, now)
        octets = terminal.transmit(count, now - self.paused) if flow.sends else b""
        if terminal.session.events:
            self._read_events(now)
        if terminal.revision != self.revision and now >= self.saved_at + SAVE_INTERVAL:
            self.revision, self.saved_at, side.host.changed = terminal.revision, now, True
        return octets

    def _send_pictures(self, flow: StreamMode, now: float) -> None:
        side, terminal, source = self.side, self.terminal, self.side.other.termination
        # A codec that the other side has too needs no transcoding.
        if (codec := source.video_codec) not in (None, self.preferred):
            self.preferred = codec
            terminal.prefer_video(codec, now - self.paused)
        if not source.gives_video:
            side.show_still()
        want = terminal.video_want if flow.sends else None
        for picture in side.pictures_for(want, terminal.video_backlog, now):
            terminal.send_video(picture.data)

    def see(self, picture: Picture, sends: bool, now: float) -> None:
        side, terminal = self.side, self.terminal
        want = terminal.video_want if sends else None
        if side.bridge.relay(picture, want, terminal.video_backlog, now):
            terminal.send_video(picture.data)
        else:
            side.video_at = 0.0

    def send_sound(self, sound: Sound) -> None:
        if isinstance(sound, AmrFrame):
            self.terminal.send_audio(amr.to_if2(sound))

    def ask_intra(self, now: float) -> None:
        self.terminal.request_intra(now - self.paused)

    def _read_events(self, now: float) -> None:
        side = self.side
        pending = self.terminal.events
        while pending:
            match event := pending.pop(0):
                case events.AudioReceived():
                    side.other.play(self._frame(event), self.timeline.follow(now), now)
                case events.VideoReceived():
                    if self.assembler is None or self.assembler.codec is not event.codec:
                        self.assembler = PictureAssembler(event.codec)
                    self.take_video(event.data, now, event.damaged)
                case events.VideoOpened():
                    self.assembler = PictureAssembler(event.codec, event.config)
                case events.IntraRequested():
                    side.send_intra()
                case events.SessionEnded():
                    side.other.show_still()
                case events.SessionFailed():
                    side.notify(BearerFailed(event.reason))
                case DigitHeard() | Noted():
                    side.notify(event)

    def take_video(self, sdu: bytes, now: float, damaged: bool = False) -> None:
        assert self.assembler
        for picture in self.assembler.receive(sdu, now, damaged):
            self.side.pass_on(picture, now)

    def _frame(self, sdu: events.AudioReceived) -> AmrFrame:
        """A frame that cannot be read still takes its 20 ms."""
        if not sdu.damaged:
            try:
                return amr.from_if2(sdu.data)
            except ProtocolError:
                pass
        self.side.dropped += 1
        return AmrFrame(AMR_NO_DATA, good=False)
