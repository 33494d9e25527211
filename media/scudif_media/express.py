"""The short way through a context for speech that needs nothing but another header.

Nearly every packet of a speech call follows the one before it, and holds one good frame that the
other peer takes as it is. What such a packet costs on the ordinary way is mostly the fetching of a
dozen objects from memory. So while a context rests, a `Lane` keeps all that one direction needs in
a single object. It turns down every other packet; the context then wakes, which closes its lanes,
and takes the packet the ordinary way. Both ways put the same packets on the wire.
"""

from typing import Self

from scudif_media.audio import amr
from scudif_media.bearers import G711, Amr
from scudif_media.errors import ProtocolError
from scudif_media.frames import AMR_SID, AmrFrame
from scudif_media.iuup import pdu
from scudif_media.rtp.packet import HEADER, PLAIN
from scudif_media.rtp.session import incoming_type
from scudif_media.rtp.timing import SLOTS
from scudif_media.settings import Address
from scudif_media.side import Side
from scudif_media.terminations.iuup import IuupTermination
from scudif_media.terminations.rtp import FRAME, RtpTermination

_Wire = RtpTermination | IuupTermination

_ANY_TYPE = -1
_MAX_PAUSE = 1
"""Seconds. After a longer one the timeline must see whether the sender has started afresh."""


class Lane:
    __slots__ = (
        *("_aligned_in", "_aligned_out", "_at", "_count", "_data_number", "_data_type", "_end"),
        *("_frame_in", "_frame_out", "_g711", "_host", "_jitter", "_latched", "_octets", "_offset"),
        *("_passing", "_port", "_remote", "_request_in", "_request_out", "_rfcis", "_sequence_in"),
        *("_sequence_out", "_sink", "_slot", "_source", "_ssrc_in", "_ssrc_out", "_talking"),
        *("_timestamp", "_transmit", "_type_in", "_type_out", "_types"),
    )

    @classmethod
    def open(cls, side: Side, now: float) -> Self | None:
        """For what comes from a resting side's peer, if it can go this way."""
        source, sink, feed = side.termination, side.other.termination, side.other.feed
        if not (isinstance(source, _Wire) and isinstance(sink, _Wire)):
            return None
        codec = source.plain_codec_in()
        if codec is None or not sink.sends_plainly() or now < feed.transcode_until:
            return None
        if not (isinstance(codec, Amr) and isinstance(feed.codec, Amr)) and codec != feed.codec:
            return None
        inward, outward = side.audio, side.other.audio
        if inward.verifier or outward.verifier or not (inward.remote and outward.remote):
            return None
        if source.order.ssrc is None or source.order.ssrc != inward.reception.ssrc:
            return None
        if source.order.expected != inward.reception.highest + 1 & 0xFFFF:
            return None
        return cls(source, sink, inward.remote, outward.remote)

    def __init__(self, source: _Wire, sink: _Wire, peer: Address, remote: Address) -> None:
        self._source, self._sink = source, sink
        self._count = self._octets = 0

        inward, timeline, feed = source.side.audio, source.timeline, sink.side.feed
        self._host, self._latched = peer[0], peer if inward.latch else None
        self._ssrc_in, self._sequence_in = source.order.ssrc, source.order.expected
        self._frame_in, self._jitter = inward.rate // SLOTS, inward.reception.jitter
        self._slot, self._timestamp, self._at = timeline.slot, timeline.timestamp, timeline.at
        self._g711, self._passing = isinstance(feed.codec, G711), {*feed.modes, AMR_SID}
        self._types: dict[int, int] | None = None
        if isinstance(source, IuupTermination):
            self._type_in, self._types = _ANY_TYPE, source.link.meaning.types
        elif stream := source.bearer.audio:
            self._type_in, self._aligned_in = incoming_type(stream), stream.octet_aligned
            self._request_in = source.peer_request

        outward = sink.side.audio
        self._transmit, self._port, self._remote = outward.transmit, outward.port, remote
        self._ssrc_out, self._sequence_out = outward.ssrc, outward.sequence
        self._frame_out, self._offset, self._end = (
            outward.rate // SLOTS,
            outward.offset,
            outward.end,
        )
        self._rfcis: dict[int, int] | None = None
        if isinstance(sink, IuupTermination) and sink.link.format:
            self._type_out, self._rfcis = sink.payload_type, sink.link.meaning.rfcis
            self._data_type, self._data_number = sink.link.format.data_type, sink.link.data_number
            self._passing &= set(self._rfcis)
        elif isinstance(sink, RtpTermination) and (stream := sink.bearer.audio):
            self._type_out, self._aligned_out = stream.payload_type, stream.octet_aligned
            self._request_out, self._talking = sink.request, sink.talking

    def carry(self, data: bytes, source: Address, now: float) -> bool:
        """False if the packet must go the ordinary way. Nothing has changed then."""
        if (
            len(data) <= HEADER.size
            or source[0] != self._host
            or self._latched not in (None, source)
        ):
            return False
        first, second, sequence, timestamp, ssrc = HEADER.unpack_from(data)
        frames, rest = divmod(timestamp - self._timestamp & 0xFFFF_FFFF, self._frame_in)
        elapsed = now - self._at
        if (
            first != PLAIN
            or sequence != self._sequence_in
            or ssrc != self._ssrc_in
            or (second & 0x7F != self._type_in and (self._types is None or 192 <= second <= 223))
            or rest
            or not 0 < frames <= _MAX_PAUSE * SLOTS
            or elapsed > _MAX_PAUSE
        ):
            return False

        payload, second = data[HEADER.size :], self._type_out
        if self._g711:
            if len(payload) != FRAME:
                return False
            second |= (not self._talking) << 7
            self._talking = True
        elif (frame := self._read(payload)) is None or frame.type not in self._passing:
            return False
        elif self._rfcis is None:
            speech = frame.type < AMR_SID
            second |= (speech and not self._talking) << 7
            self._talking = speech
            payload = amr.pack((frame,), self._request_out, octet_aligned=self._aligned_out)
        else:
            number, rfci = self._data_number + self._count & 0x0F, self._rfcis[frame.type]
            payload = pdu.encode_data(self._data_type, number, rfci, frame.data, frame.good)

        self._slot = slot = self._slot + frames
        position = slot * self._frame_out
        if position < self._end:
            position = self._end
        self._end = position + self._frame_out
        number = self._sequence_out + self._count & 0xFFFF
        stamp = self._offset + position & 0xFFFF_FFFF
        header = HEADER.pack(PLAIN, second, number, stamp, self._ssrc_out)
        self._transmit(self._port, header + payload, self._remote)

        self._jitter += (abs(elapsed * SLOTS - frames) * self._frame_in - self._jitter) / 16
        self._sequence_in, self._timestamp, self._at = sequence + 1 & 0xFFFF, timestamp, now
        self._count += 1
        self._octets += len(payload)
        return True

    def _read(self, payload: bytes) -> AmrFrame | None:
        try:
            if self._types is None:
                request, frames = amr.unpack(payload, octet_aligned=self._aligned_in)
                return frames[0] if request == self._request_in and len(frames) == 1 else None
            rfci, speech, good = pdu.decode_data(payload)
        except ProtocolError:
            return None
        frame_type = self._types.get(rfci)
        if frame_type is None or len(speech) != amr.OCTETS[frame_type]:
            return None
        return AmrFrame(frame_type, speech, good)

    def close(self) -> None:
        """Leaves the context as the ordinary way would have."""
        if not (count := self._count):
            return
        source, sink, timeline = self._source, self._sink, self._source.timeline
        inward, outward, reception = source.side.audio, sink.side.audio, source.side.audio.reception
        source.order.expected, source.order.strays = self._sequence_in, (0, 0)
        timeline.slot, timeline.timestamp, timeline.at = self._slot, self._timestamp, self._at
        inward.packets_in += count
        reception.highest += count
        reception.received += count
        reception.jitter, reception.transit = self._jitter, self._at * inward.rate - self._timestamp

        sink.side.feed.slot = self._slot
        outward.sequence = self._sequence_out + count & 0xFFFF
        outward.position, outward.end = self._end - self._frame_out, self._end
        outward.sent_at = self._at
        outward.packets_out += count
        outward.octets_out += self._octets
        if isinstance(sink, IuupTermination):
            sink.link.data_number = self._data_number + count & 0x0F
        else:
            sink.talking = self._talking
