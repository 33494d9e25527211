"""The video of an RTP termination, with its RTCP feedback."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from scudif_media.bearers import VideoStream
from scudif_media.control import IntraWanted
from scudif_media.errors import ProtocolError
from scudif_media.frames import Picture, VideoWant
from scudif_media.rtp import rtcp
from scudif_media.rtp.packet import Packet
from scudif_media.rtp.session import incoming_type
from scudif_media.terminations.base import OnSide
from scudif_media.video import Depacketiser, Packetiser, want_for

if TYPE_CHECKING:
    from scudif_media.side import Side

RATE = 90_000


@dataclass
class RtpVideo(OnSide):
    stream: VideoStream
    shift: float | None = None
    """From the pictures' times to our clock."""
    rate_limit: int | None = None
    rate_entry: bytes = b""
    """The peer's TMMBR, and what our notification of it is still to say."""
    fir_sent: int = 0
    fir_seen: int | None = None
    intra_owed: bool = False
    """To be asked for as soon as a packet has told us the peer's SSRC."""

    def __post_init__(self) -> None:
        self.deadline = 0.0 if self.rate_entry else math.inf
        """When `tick` is next needed, apart from the side's `video_at`."""
        self._packetiser = Packetiser(self.stream.format, self.stream.fmtp)
        self._depacketiser = Depacketiser(self.stream.format, self.stream.fmtp)
        """Holds only parts of pictures, which are of no use to a process that takes over."""
        self._want: VideoWant | None = None
        self._receives = False
        self._incoming_type = 0

    def attach(self, side: "Side") -> None:
        self.side = side
        self._follow_stream()

    def _follow_stream(self) -> None:
        stream = self.stream
        self._receives, self._incoming_type = stream.stream_mode.receives, incoming_type(stream)
        self._want = None
        # A TMMBR of zero is a pause (RFC 5104 4.2.1.2).
        if stream.stream_mode.sends and self.side.video.remote and self.rate_limit != 0:
            self._want = replace(want_for(stream), bit_rate=self.rate_limit)

    def modify(self, stream: VideoStream, now: float) -> None:
        old, self.stream = self.stream, stream
        self.side.video.connect(stream, RATE, now)
        if (old.format, old.fmtp) != (stream.format, stream.fmtp):
            self._packetiser = Packetiser(stream.format, stream.fmtp)
            self._depacketiser = Depacketiser(stream.format, stream.fmtp)
        if old.remote != stream.remote:
            self.rate_limit = self.fir_seen = None
            self.side.send_intra()
        self._follow_stream()
        if not self._receives:
            self.side.other.show_still()

    def resume(self) -> None:
        self.fir_sent += 64  # a number that was used since the snapshot would pass for a repeat
        self.intra_owed = True

    def tick(self, now: float) -> None:
        if now >= self.deadline:
            if self.rate_entry:
                session = self.side.video
                session.report(now, rtcp.tmmbn(session.ssrc, self.rate_entry))
                self.rate_entry = b""
            pictures = self._depacketiser.poll(now)
            self.deadline = self._depacketiser.deadline
            for picture in pictures if self._receives else ():
                self.side.pass_on(picture, now)
        if now >= self.side.video_at:
            for picture in self.side.pictures_for(self._want, 0.0, now):
                self._send(picture, now)

    def see(self, picture: Picture, now: float) -> None:
        """Takes a picture from the other side."""
        if self.side.bridge.relay(picture, self._want, 0.0, now):
            self._send(picture, now)
        else:
            self.side.video_at = 0.0

    def _send(self, picture: Picture, now: float) -> None:
        session, payload_type = self.side.video, self.stream.payload_type
        if self.shift is None:
            self.shift = now - picture.time
        position = round((picture.time + self.shift) * RATE)
        if position < session.end:
            position = session.end
        payloads = self._packetiser.packetise(picture)
        left = len(payloads)
        for payload in payloads:
            left -= 1
            session.send(payload_type, payload, position, 1, now, not left)

    def receive(self, packet: Packet, now: float) -> None:
        if packet.payload_type != self._incoming_type:
            raise ProtocolError(f"payload type {packet.payload_type} was not agreed")
        if self.intra_owed:
            self.intra_owed = False
            self.ask_intra(now)
        if self._receives:
            pictures = self._depacketiser.put(packet, now)
            if not self.rate_entry:
                self.deadline = self._depacketiser.deadline
            for picture in pictures:
                self.side.pass_on(picture, now)

    def obey(self, feedback: rtcp.Feedback) -> None:
        if feedback.picture_lost or feedback.intra_request not in (None, self.fir_seen):
            self.side.send_intra()
        if feedback.intra_request is not None:  # The same number again is only a repeat.
            self.fir_seen = feedback.intra_request
        if feedback.rate_limit is not None:
            self.rate_limit, self.rate_entry = feedback.rate_limit, feedback.rate_entry
            self.deadline = self.side.video_at = 0.0
            self._follow_stream()

    def ask_intra(self, now: float) -> None:
        session = self.side.video
        source = session.reception.ssrc
        if source is None or not self.stream.stream_mode.receives:
            return
        # A FIR must be obeyed, where a PLI may be met with any kind of repair.
        if "fir" in self.stream.feedback:
            self.fir_sent = self.fir_sent + 1 & 0xFF
            session.report(now, rtcp.fir(session.ssrc, source, self.fir_sent))
        elif "pli" in self.stream.feedback:
            session.report(now, rtcp.pli(session.ssrc, source))
        else:
            self.side.notify(IntraWanted())

    def ask_rate(self, bit_rate: int, now: float) -> None:
        session = self.side.video
        if "tmmbr" in self.stream.feedback and session.reception.ssrc is not None:
            session.report(now, rtcp.tmmbr(session.ssrc, session.reception.ssrc, bit_rate))
