"""The sending half of a channel that our own terminal ends, while its context rests."""

from collections import deque

from scudif_media.bearers import StreamMode
from scudif_media.express import layouts
from scudif_media.express.headers import Outlet
from scudif_media.h324.codes import GOLAY_WORDS, REVERSED
from scudif_media.h324.framing import END_FLAG, FLAG, STUFFING, Level
from scudif_media.h324.multiplexer import (
    AUDIO_CODE,
    MAX_AUDIO_FRAMES,
    MIXED_AUDIO,
    MIXED_CODE,
    VIDEO_BURST,
    VIDEO_CODE,
)
from scudif_media.h324.terminal import TIMER_STEP
from scudif_media.rtp.timing import SLOTS
from scudif_media.terminations.circuit import CircuitTermination
from scudif_media.terminations.rtp_video import RtpVideo

_IF2 = layouts.by_type(layouts.if2)
_STUFFING = STUFFING[Level.TWO]
_OVERHEAD = len(_STUFFING)


class ChannelWriter:
    """Works on the terminal's own queues, so that the terminal can take any tick itself."""

    __slots__ = (
        *("_audio", "_count", "_cuts", "_endpoint", "_events", "_far", "_mux", "_near", "_order"),
        *("_outlet", "_pictures", "_plain", "_revision", "_tend_at", "_terminal", "_type"),
        *("_video", "_wrap"),
    )

    def __init__(self, sink: CircuitTermination, payload_type: int, video: RtpVideo | None) -> None:
        """`video` is the other side's, which is ticked here too."""
        channel, size = sink.channel, sink.packet_octets
        assert channel and channel.endpoint
        self._endpoint, self._near, self._far = channel.endpoint, sink.side, sink.side.other
        self._terminal = terminal = channel.endpoint.terminal
        self._mux = mux = terminal.mux
        self._revision, self._events = terminal.revision, terminal.events
        self._count, self._order = (
            channel.pace // SLOTS,
            REVERSED if terminal.order == "msb" else None,
        )
        self._cuts = tuple(slice(at, at + size) for at in range(0, self._count, size))
        self._outlet = Outlet(sink, size * sink.side.audio.rate // channel.pace)
        self._type, self._video, self._tend_at = payload_type, video, 0.0
        self._audio = mux.audio.queue if mux.audio else deque()
        self._pictures = mux.video.queue if mux.video else deque()
        whole = mux.share == 1 and terminal.session.peer.sync.width == 8
        self._plain = whole and mux.framer.level is Level.TWO and self._count > mux.max_payload
        layer = mux.audio.channel.layer if mux.audio and self._plain else None
        self._wrap = layer.wrap if layer and not layer.header else None

    def put_amr(self, kind: int, speech: int, slot: int, now: float) -> None:
        header, padding, size = _IF2[kind]
        frame = ((header | speech) << padding).to_bytes(size).translate(REVERSED)
        if self._wrap and len(self._audio) < MAX_AUDIO_FRAMES:
            self._audio.append(self._wrap(frame, 0))
        else:
            self._terminal.send_audio(frame)

    def tick(self, now: float) -> bool:
        """False, with nothing done, once H.245 has had something to say."""
        if self._terminal.revision != self._revision:
            return False
        assembler, video = self._endpoint.assembler, self._video
        if (
            now < self._tend_at
            and now < self._near.video_at
            and not (self._events or (assembler and now >= assembler.deadline))
        ):
            octets = self._multiplex()
        else:
            octets = self._tend(now)
        for cut in self._cuts:
            self._outlet.send(self._type, octets[cut], 0, now)
        if video and (now >= video.deadline or now >= self._far.video_at):
            video.tick(now)
        return True

    def _tend(self, now: float) -> bytes:
        endpoint, terminal = self._endpoint, self._terminal
        self._outlet.skip_pause(now)
        octets = endpoint.tick(StreamMode.SENDRECV, self._count, now)
        if self._plain and not (terminal.session.link.busy or self._mux.control):
            self._tend_at = (terminal.last_tick or 0.0) + endpoint.paused + TIMER_STEP
        return octets

    def _multiplex(self) -> bytes:
        """What `Multiplexer.read` does at level 2, when the whole channel is for media."""
        mux, audio, video, count = self._mux, self._audio, self._pictures, self._count
        out, longest, credit = mux.ahead, mux.max_payload, mux.video_credit
        credit = (credit if credit < VIDEO_BURST else VIDEO_BURST) + count * mux.video_share
        while (room := count - _OVERHEAD - len(out)) > -_OVERHEAD:
            if room > longest:
                room = longest
            video_goes = video and credit > 0.0 and room > 0
            if audio:
                code, payload = MIXED_CODE, audio.popleft()
                if not (video_goes and mux.mixes and len(payload) == MIXED_AUDIO < room):
                    out += GOLAY_WORDS[len(payload) << 4 | AUDIO_CODE] + payload + FLAG
                    continue
                room -= MIXED_AUDIO
            elif video_goes:
                code, payload = VIDEO_CODE, b""
            else:
                out += _STUFFING * -((len(out) - count) // _OVERHEAD)
                break
            sdu, flag = video.popleft(), END_FLAG
            if len(sdu) > room:
                video.appendleft(sdu[room:])
                sdu, flag = sdu[:room], FLAG
            credit -= len(sdu)
            payload += sdu
            out += GOLAY_WORDS[len(payload) << 4 | code] + payload + flag
        mux.ahead, mux.video_credit = out[count:], credit
        return out[:count].translate(self._order)

    def close(self) -> None:
        self._outlet.close()
        self._endpoint.ticked_at = self._outlet.sent_at
