"""The video of an RTP termination, with its RTCP feedback."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from aiortc.rtp import RtpPacket

from scudif_media.bearers import VideoStream
from scudif_media.control import IntraWanted
from scudif_media.errors import ProtocolError
from scudif_media.frames import Picture, VideoWant
from scudif_media.rtp import rtcp
from scudif_media.rtp.packet import Packet
from scudif_media.rtp.session import incoming_type
from scudif_media.terminations.base import OnSide
from scudif_media.video import Depacketiser, Packetiser, want_for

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

    @cached_property
    def _packetiser(self) -> Packetiser:
        return Packetiser(self.stream.format, self.stream.fmtp)

    @cached_property
    def _depacketiser(self) -> Depacketiser:
        """Holds only parts of pictures, which are of no use to a process that takes over."""
        return Depacketiser(self.stream.format, self.stream.fmtp)

    @cached_property
    def _want(self) -> VideoWant | None:
        if not (self.stream.stream_mode.sends and self.side.video.remote) or self.rate_limit == 0:
            return None  # A TMMBR of zero is a pause (RFC 5104 4.2.1.2).
        want = want_for(self.stream)
        limits = [rate for rate in (want.bit_rate, self.rate_limit) if rate]
        return replace(want, bit_rate=min(limits, default=None))

    def modify(self, stream: VideoStream, now: float) -> None:
        old, self.stream = self.stream, stream
        self.side.video.connect(stream, RATE, now)
        vars(self).pop("_want", None)
        if (old.format, old.fmtp) != (stream.format, stream.fmtp):
            vars(self).pop("_packetiser", None)
            vars(self).pop("_depacketiser", None)
        if old.remote != stream.remote:
            self.rate_limit = self.fir_seen = None
            self.side.send_intra()
        if not stream.stream_mode.receives:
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
            self._deliver(self._depacketiser.poll(now), now)
        if now >= self.side.video_at:
            for picture in self.side.pictures_for(self._want, 0.0, now):
                self._send(picture, now)

    def _send(self, picture: Picture, now: float) -> None:
        session = self.side.video
        if self.shift is None:
            self.shift = now - picture.time
        position = max(round((picture.time + self.shift) * RATE), session.end)
        payloads = self._packetiser.packetise(picture)
        for count, payload in enumerate(payloads, 1):
            last = count == len(payloads)
            session.send(self.stream.payload_type, payload, position, 1, now, last)

    def receive(self, packet: Packet, now: float) -> None:
        if packet.payload_type != incoming_type(self.stream):
            raise ProtocolError(f"payload type {packet.payload_type} was not agreed")
        if self.intra_owed:
            self.intra_owed = False
            self.ask_intra(now)
        if self.stream.stream_mode.receives:
            header = packet.payload_type, packet.marker, packet.sequence, packet.timestamp
            whole = RtpPacket(*header, packet.ssrc, packet.payload)
            self._deliver(self._depacketiser.receive(whole, now), now)

    def _deliver(self, pictures: list[Picture], now: float) -> None:
        self.deadline = 0.0 if self.rate_entry else self._depacketiser.deadline
        if self.stream.stream_mode.receives:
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
            vars(self).pop("_want", None)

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
