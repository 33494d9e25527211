"""The readers and writers of speech in RTP and IuUP, and transcoding between them."""

from typing import Protocol

from scudif_media.audio.feed import Feed
from scudif_media.bearers import G711, AudioStream
from scudif_media.express import layouts
from scudif_media.express.headers import Outlet
from scudif_media.frames import AMR_NO_DATA, AMR_SID, AmrFrame, G711Frame
from scudif_media.iuup.pdu import WITH_CRC, payload_crc
from scudif_media.terminations import iuup, rtp


class AmrSink(Protocol):
    def put_amr(self, kind: int, speech: int, slot: int, now: float) -> None: ...


class G711Sink(Protocol):
    def put_g711(self, octets: bytes, slot: int, now: float) -> None: ...


_from_bytes = int.from_bytes
_BARE = layouts.by_type(layouts.bare)


def _packing(stream: AudioStream) -> layouts.Packing:
    return layouts.octet_aligned if stream.octet_aligned else layouts.bandwidth_efficient


class AmrReader:
    __slots__ = ("_layouts", "_sink")

    def __init__(
        self, stream: AudioStream, request: int, kinds: frozenset[int], sink: AmrSink
    ) -> None:
        self._layouts, self._sink = layouts.by_size(_packing(stream), kinds, request), sink

    def take(self, payload: bytes, slot: int, now: float) -> bool:
        if (layout := self._layouts.get(len(payload))) is None:
            return False
        kind, header, padding, bits = layout
        speech = _from_bytes(payload) >> padding ^ header
        if speech >> bits:  # Its header is another.
            return False
        self._sink.put_amr(kind, speech, slot, now)
        return True


class IuupReader:
    __slots__ = ("_checked", "_layouts", "_sink")

    def __init__(self, source: iuup.IuupTermination, kinds: frozenset[int], sink: AmrSink) -> None:
        link = source.link
        assert link.format
        rfcis = tuple(pair for pair in link.meaning.rfcis.items() if pair[0] in kinds)
        self._layouts, self._sink = layouts.iuup_by_size(link.format.data_type, rfcis), sink
        self._checked = link.format.data_type == WITH_CRC

    def take(self, payload: bytes, slot: int, now: float) -> bool:
        if (layout := self._layouts.get(len(payload))) is None:
            return False
        kind, headers, padding, width = layout
        frame = _from_bytes(payload)
        header = frame >> width
        speech = frame ^ header << width
        if (header ^ payload_crc(speech) if self._checked else header) not in headers:
            return False
        self._sink.put_amr(kind, speech >> padding, slot, now)
        return True


class G711Reader:
    __slots__ = ("_sink",)

    def __init__(self, sink: G711Sink) -> None:
        self._sink = sink

    def take(self, payload: bytes, slot: int, now: float) -> bool:
        if len(payload) != rtp.FRAME:
            return False
        self._sink.put_g711(payload, slot, now)
        return True


class RtpWriter:
    __slots__ = ("_layouts", "_outlet", "_sink", "_talking", "_type")

    def __init__(self, sink: rtp.RtpTermination, stream: AudioStream) -> None:
        self._sink, self._outlet = sink, Outlet(sink, rtp.FRAME)
        self._type, self._talking = stream.payload_type, sink.talking
        self._layouts = layouts.by_type(_packing(stream), sink.request)

    def put_amr(self, kind: int, speech: int, slot: int, now: float) -> None:
        second_octet = self._type
        if kind >= AMR_SID:
            self._talking = False
            if kind == AMR_NO_DATA:
                return
        elif not self._talking:
            self._talking, second_octet = True, second_octet | 0x80
        header, padding, size = self._layouts[kind]
        self._outlet.send(second_octet, ((header | speech) << padding).to_bytes(size), slot, now)

    def put_g711(self, octets: bytes, slot: int, now: float) -> None:
        self._outlet.send(self._type if self._talking else self._type | 0x80, octets, slot, now)
        self._talking = True

    def close(self) -> None:
        self._outlet.close()
        self._sink.talking = self._talking


class IuupWriter:
    __slots__ = ("_checked", "_layouts", "_link", "_number", "_outlet", "_type")

    def __init__(self, sink: iuup.IuupTermination) -> None:
        self._link = link = sink.link
        assert link.format
        rfcis = tuple(pair for pair in link.meaning.rfcis.items() if pair[0] != AMR_NO_DATA)
        self._layouts = layouts.iuup_by_type(link.format.data_type, rfcis)
        self._checked, self._number = link.format.data_type == WITH_CRC, link.data_number
        self._outlet, self._type = Outlet(sink, iuup.FRAME), sink.payload_type

    def put_amr(self, kind: int, speech: int, slot: int, now: float) -> None:
        if (layout := self._layouts.get(kind)) is None:
            return
        headers, padding, width, size = layout
        header, speech = headers[self._number], speech << padding
        if self._checked:
            header |= payload_crc(speech)
        self._number = self._number + 1 & 0x0F
        self._outlet.send(self._type, (header << width | speech).to_bytes(size), slot, now)

    def close(self) -> None:
        self._outlet.close()
        self._link.data_number = self._number


class Decoding:
    """AMR speech to G.711, by the feed of the side that it is for. A pause would need ticks."""

    __slots__ = ("_feed", "_sink")

    def __init__(self, feed: Feed, sink: G711Sink) -> None:
        self._feed, self._sink = feed, sink

    def put_amr(self, kind: int, speech: int, slot: int, now: float) -> None:
        _, padding, size = _BARE[kind]
        frame = AmrFrame(kind, (speech << padding).to_bytes(size))
        for sound, at in self._feed.put(frame, slot, now):
            assert isinstance(sound, G711Frame)
            self._sink.put_g711(sound.data, at, now)


class Encoding:
    """G.711 to AMR, likewise."""

    __slots__ = ("_feed", "_law", "_sink")

    def __init__(self, codec: G711, feed: Feed, sink: AmrSink) -> None:
        self._law, self._feed, self._sink = codec.law, feed, sink

    def put_g711(self, octets: bytes, slot: int, now: float) -> None:
        for sound, at in self._feed.put(G711Frame(self._law, octets), slot, now):
            assert isinstance(sound, AmrFrame)
            self._sink.put_amr(sound.type, _from_bytes(sound.data) >> _BARE[sound.type][1], at, now)
