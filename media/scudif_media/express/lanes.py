"""Which lanes a context can have, and of what they are put together."""

from collections.abc import Callable
from typing import Self

from scudif_media.bearers import G711, Amr, StreamMode
from scudif_media.express.channel import ChannelWriter
from scudif_media.express.demultiplexer import Demultiplexer
from scudif_media.express.headers import Inlet, Reader, in_sequence
from scudif_media.express.speech import (
    AmrReader,
    AmrSink,
    Decoding,
    Encoding,
    G711Reader,
    G711Sink,
    IuupReader,
    IuupWriter,
    RtpWriter,
)
from scudif_media.frames import AMR_NO_DATA, AMR_SID
from scudif_media.iuup.formats import PCM_OCTETS
from scudif_media.rtp.session import incoming_type
from scudif_media.rtp.timing import SLOTS, Timeline
from scudif_media.side import Side
from scudif_media.terminations.circuit import CircuitTermination
from scudif_media.terminations.clearmode import ClearmodeTermination
from scudif_media.terminations.iuup import IuupTermination
from scudif_media.terminations.rtp import RtpTermination

Writer = RtpWriter | IuupWriter | ChannelWriter

_SPEECH = frozenset(range(AMR_SID))


class Lanes:
    """Those of one resting context. A direction that has none wakes it with each packet."""

    @classmethod
    def open(cls, sides: tuple[Side, Side], now: float) -> Self | None:
        """None unless the context has nothing to do but what lanes can."""
        if not (sides[0].idle and sides[1].idle):
            return None
        channels = [side for side in sides if getattr(side.termination, "channel", None)]
        if channels:
            plain = len(channels) == 1 and _has_plain_channel(channels[0])
        else:
            plain = not any(side.termination.video_codec for side in sides)
        return cls(sides, now) if plain else None

    def __init__(self, sides: tuple[Side, Side], now: float) -> None:
        self.inlets: dict[int, Inlet] = {}
        """By their port."""
        self.tick: Callable[[float], bool] | None = None
        """Where there is a channel to fill, this stands in for the context's tick."""
        self._closers: list[Callable[[], None]] = []
        for side in sides:
            if (writer := self._writer(side.other)) is not None:
                self._closers.append(writer.close)
                if now >= side.other.feed.transcode_until:
                    self._join(side, writer)

    def close(self) -> None:
        """Leaves the context as the ordinary way would have."""
        for close in self._closers:
            close()

    def _writer(self, side: Side) -> Writer | None:
        sink, other = side.termination, side.other.termination
        if isinstance(sink, IuupTermination | ClearmodeTermination) and sink.channel:
            video = other.video if isinstance(other, RtpTermination) else None
            writer = ChannelWriter(sink, sink.payload_type, video)
            self.tick = writer.tick
            return writer
        if side.audio.verifier or not side.audio.remote:
            return None
        if isinstance(sink, IuupTermination) and sink.sends_plainly():
            return IuupWriter(sink)
        if isinstance(sink, RtpTermination) and sink.bearer.audio and sink.sends_plainly():
            return RtpWriter(sink, sink.bearer.audio)
        return None

    def _join(self, side: Side, writer: Writer) -> None:
        source = side.termination
        if isinstance(source, IuupTermination | ClearmodeTermination) and source.channel:
            self._read_channel(source, *_amr_for(side.other, writer))
        elif isinstance(source, IuupTermination) and source.plain_codec_in():
            reader = IuupReader(source, *_amr_for(side.other, writer))
            self._read_speech(source, None, reader)
        elif isinstance(source, RtpTermination) and (codec := source.plain_codec_in()):
            stream = source.bearer.audio
            assert stream
            if isinstance(codec, Amr):
                amr = AmrReader(stream, source.peer_request, *_amr_for(side.other, writer))
                self._read_speech(source, incoming_type(stream), amr)
            elif sink := _g711_for(side.other, writer, codec):
                self._read_speech(source, incoming_type(stream), G711Reader(sink))

    def _read_speech(
        self, source: RtpTermination | IuupTermination, payload_type: int | None, reader: Reader
    ) -> None:
        if in_sequence(source, source.timeline):
            inlet = Inlet(source, payload_type, source.timeline, reader)
            self.inlets[source.side.ports.audio] = inlet
            self._closers.append(inlet.close)
            self._follow_slots(source.timeline, source.side.other)

    def _read_channel(
        self, source: CircuitTermination, kinds: frozenset[int], sink: AmrSink
    ) -> None:
        channel, session = source.channel, source.side.audio
        assert channel and channel.endpoint
        if isinstance(source, ClearmodeTermination):
            payload_type, unit = incoming_type(source.bearer), 1
        else:
            payload_type, unit = None, PCM_OCTETS
        reader = Demultiplexer.open(channel.endpoint, unit, kinds, sink)
        if not (reader and in_sequence(source, None)):
            return
        if channel.last_sequence != session.reception.highest & 0xFFFF:
            return
        inlet = self.inlets[source.side.ports.audio] = Inlet(source, payload_type, None, reader)

        def close() -> None:
            inlet.close()
            reader.close()
            if reader.last_size:
                source.note_packet(session.reception.highest, inlet.timestamp, reader.last_size)

        self._closers.append(close)
        self._follow_slots(channel.endpoint.timeline, source.side.other)

    def _follow_slots(self, timeline: Timeline, sink: Side) -> None:
        """A feed that was passed by must learn which slot was filled last."""
        feed, before = sink.feed, timeline.slot

        def close() -> None:
            if timeline.slot != before:
                feed.slot = timeline.slot

        self._closers.append(close)


def _has_plain_channel(side: Side) -> bool:
    """Its packets hold H.223 from our own terminal and nothing else, a whole number in a tick."""
    own = side.termination
    assert isinstance(own, CircuitTermination) and own.channel
    channel, endpoint = own.channel, own.channel.endpoint
    if not endpoint or endpoint.revision != endpoint.terminal.revision:
        return False
    if isinstance(own, IuupTermination) and not own.is_plainly_transparent():
        return False
    if own.flow is not StreamMode.SENDRECV or side.audio.verifier:
        return False
    return not (channel.unsent or channel.pace // SLOTS % own.packet_octets)


def _amr_for(sink: Side, writer: Writer) -> tuple[frozenset[int], AmrSink]:
    """The types of frame that can go to this side by a lane, and what takes them."""
    if isinstance(sink.feed.codec, G711):
        assert isinstance(writer, RtpWriter)
        return _SPEECH, Decoding(sink.feed, writer)
    return frozenset((*sink.feed.modes, AMR_SID, AMR_NO_DATA)), writer


def _g711_for(sink: Side, writer: Writer, codec: G711) -> G711Sink | None:
    if isinstance(sink.feed.codec, Amr):
        return Encoding(codec, sink.feed, writer)
    return writer if isinstance(writer, RtpWriter) and codec == sink.feed.codec else None
