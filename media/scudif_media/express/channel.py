"""The sending half of a channel that our own terminal ends, while its context rests."""

from scudif_media.bearers import StreamMode
from scudif_media.express import layouts
from scudif_media.express.headers import Outlet
from scudif_media.h324.codes import REVERSED
from scudif_media.rtp.session import PAUSE
from scudif_media.rtp.timing import SLOTS
from scudif_media.terminations.circuit import CircuitTermination
from scudif_media.terminations.rtp_video import RtpVideo

_IF2 = layouts.by_type(layouts.if2)
_FLOWING = StreamMode.SENDRECV


class ChannelWriter:
    __slots__ = (
        *("_count", "_cuts", "_endpoint", "_far", "_outlet", "_revision", "_terminal", "_type"),
        "_video",
    )

    def __init__(self, sink: CircuitTermination, payload_type: int, video: RtpVideo | None) -> None:
        """`video` is the other side's, which is ticked here too."""
        channel, size = sink.channel, sink.packet_octets
        assert channel and channel.endpoint
        self._endpoint, self._terminal = channel.endpoint, channel.endpoint.terminal
        self._revision, self._count = self._terminal.revision, channel.pace // SLOTS
        self._cuts = tuple(slice(at, at + size) for at in range(0, self._count, size))
        self._outlet = Outlet(sink, size * sink.side.audio.rate // channel.pace)
        self._type, self._video, self._far = payload_type, video, sink.side.other

    def put_amr(self, kind: int, speech: int, slot: int, now: float) -> None:
        header, padding, size = _IF2[kind]
        self._terminal.send_audio(((header | speech) << padding).to_bytes(size).translate(REVERSED))

    def tick(self, now: float) -> bool:
        """False, with nothing done, after a stall or once H.245 has had something to say."""
        outlet, video = self._outlet, self._video
        if now >= outlet.sent_at + PAUSE or self._terminal.revision != self._revision:
            return False
        octets = self._endpoint.tick(_FLOWING, self._count, now)
        for cut in self._cuts:
            outlet.send(self._type, octets[cut], 0, now)
        if video and (now >= video.deadline or now >= self._far.video_at):
            video.tick(now)
        return True

    def close(self) -> None:
        self._outlet.close()
