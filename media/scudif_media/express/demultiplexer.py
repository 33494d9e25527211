"""The reader of H.223 at level 2, for as long as it is undamaged and holds only media."""

from typing import Self

from scudif_media.express import layouts
from scudif_media.express.speech import AmrSink
from scudif_media.h324.adaptation import Layer
from scudif_media.h324.capabilities import AMR
from scudif_media.h324.codes import GOLAY_DATA, REVERSED
from scudif_media.h324.framing import END_FLAG, FLAG, IDLE, Level
from scudif_media.h324.receiver import MAX_SDU, Receiver
from scudif_media.h324.sync import STEP
from scudif_media.h324.table import REST, Entry
from scudif_media.terminations.endpoint import Endpoint

_SHORTEST = 5
"""A PDU has a header and a closing flag."""

_COUNT_EVERY = 20
"""The terminal knows by its count of SDUs that the peer is still there."""

_STUFFING = IDLE[Level.TWO].match
_ENDS = {FLAG: False, END_FLAG: True}
_from_bytes = int.from_bytes


def _audio_share(entry: Entry | None, audio: int, video: int) -> int | None:
    """How many octets of a PDU are audio, if all the rest are video."""
    match (*entry.once, *entry.repeated) if entry else ():
        case [(only, size)] if only == video or (only, size) == (audio, REST):
            return REST if only == audio else 0
        case [(first, size), (second, rest)] if (first, second, rest) == (audio, video, REST):
            return size
    return None


class _Incoming:
    """One of the peer's channels. Where it has none, no multiplex entry names this one."""

    __slots__ = ("due", "layer", "modulus", "number")

    def __init__(self, receiver: Receiver, codec: str, segmentable: bool) -> None:
        self.number, self.layer = -1, Layer(1)
        for each in receiver.channels.values():
            if each.layer and (each.format.codec, each.segmentable) == (codec, segmentable):
                self.number, self.layer = each.number, each.layer
        self.due, self.modulus = receiver.sequences.get(self.number), self.layer.modulus

    def close(self, receiver: Receiver) -> None:
        if self.layer.header and self.due is not None:
            receiver.sequences[self.number] = self.due


class Demultiplexer:
    __slots__ = (
        *("_audio", "_count", "_endpoint", "_follow", "_held", "_in_sdu", "_layouts", "_order"),
        *("_partial", "_sink", "_receiver", "_shares", "_unit", "_video", "last_size"),
    )

    @classmethod
    def open(
        cls, endpoint: Endpoint, unit: int, kinds: frozenset[int], sink: AmrSink
    ) -> Self | None:
        """A packet's size must be a multiple of `unit`."""
        session = endpoint.terminal.session
        receiver, sync = session.peer, session.peer.sync
        if not (sync.deframer and sync.deframer.level is Level.TWO and sync.width == 8):
            return None
        if sync.deframer.hunting or sync.bits.count or sync.unread:
            return None
        if receiver.commands.early or not session.link.answers:
            return None
        reader = cls(endpoint, unit, kinds, sink)
        return reader if receiver.last_segmentable in (None, reader._video.number) else None

    def __init__(self, endpoint: Endpoint, unit: int, kinds: frozenset[int], sink: AmrSink) -> None:
        self._receiver = receiver = endpoint.terminal.session.peer
        self._endpoint, self._follow, self._unit = endpoint, endpoint.timeline.follow, unit
        self._layouts, self._sink = layouts.by_size(layouts.if2, kinds), sink
        self._audio = _Incoming(receiver, AMR, False)
        self._video = _Incoming(
            receiver, endpoint.assembler.codec if endpoint.assembler else "", True
        )
        audio, video = self._audio.number, self._video.number
        self._shares = [_audio_share(receiver.table.get(code), audio, video) for code in range(16)]
        assert receiver.sync.deframer
        self._order = REVERSED if receiver.sync.order == "msb" else None
        self._held, self._count = receiver.sync.deframer.held, 0
        self._partial = receiver.partial.get(video, b"")
        self._in_sdu = receiver.last_segmentable is not None
        self.last_size = 0

    def take(self, octets: bytes, slot: int, now: float) -> bool:
        """Nothing is passed on until the whole packet has proved to be usual."""
        size = len(octets)
        if size != self.last_size and (size % self._unit or not 0 < size <= STEP):
            return False
        data, at = self._held + octets.translate(self._order), 0
        last = len(data) - _SHORTEST
        partial, in_sdu = self._partial, self._in_sdu
        audio_due, video_due = self._audio.due, self._video.due
        frames, sdus = [], []
        while at <= last:
            start = at + 3
            header = GOLAY_DATA.get(data[at:start])
            if not header:
                if not (stuffing := _STUFFING(data, at)):
                    return False
                at = stuffing.end()
                continue
            length = header >> 4
            if at + length > last:
                break
            end = start + length
            at = end + 2
            share, ends = self._shares[header & 15], _ENDS.get(data[end:at])
            if share is None or ends is None or not length:
                return False
            if share:
                pdu = data[start : start + share if share < length else end]
                sdu, number, sound = self._audio.layer.unwrap(pdu)
                if not sound or number is None or (audio_due != number and audio_due is not None):
                    return False
                if (layout := self._layouts.get(len(sdu))) is None:
                    return False
                kind, mark, padding, bits = layout
                speech = _from_bytes(sdu.translate(REVERSED)) >> padding ^ mark
                if speech >> bits:
                    return False
                audio_due = (number + 1) % self._audio.modulus
                frames.append((kind, speech))
            if in_sdu := share < length:
                partial += data[start + share : end]
                if len(partial) > MAX_SDU:
                    return False
                if ends:
                    sdu, number, sound = self._video.layer.unwrap(partial)
                    if not sound or number is None or video_due not in (number, None):
                        return False
                    video_due = (number + 1) % self._video.modulus
                    partial, in_sdu = b"", False
                    sdus.append(sdu)

        self._held, self._partial, self._in_sdu, self.last_size = data[at:], partial, in_sdu, size
        self._audio.due, self._video.due = audio_due, video_due
        self._count += len(frames) + len(sdus)
        if self._count > _COUNT_EVERY:
            self._report_count()
        for kind, speech in frames:
            self._sink.put_amr(kind, speech, self._follow(now), now)
        for sdu in sdus:
            self._endpoint.take_video(sdu, now)
        return True

    def _report_count(self) -> None:
        if self._count:
            self._receiver.counters["sdus"] += self._count
            self._count = 0

    def close(self) -> None:
        self._report_count()
        receiver, video = self._receiver, self._video.number
        assert receiver.sync.deframer
        receiver.sync.deframer.held = self._held
        receiver.last_segmentable = video if self._in_sdu else None
        receiver.partial.pop(video, None)
        if self._partial:
            receiver.partial[video] = self._partial
        self._audio.close(receiver)
        self._video.close(receiver)
