"""IAX2 (RFC 5456): a data call's bearer travels as the call's voice frames."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

from scudif_lab.inspect.flow import Flow, Key
from scudif_lab.inspect.order import Chunk, Reorderer

_FULL = struct.Struct("!HHIxxBB")  # 8.1.1
_MINI = struct.Struct("!HH")  # 8.1.2
_TRUNK = struct.Struct("!xxxBI")  # 8.1.3.2
_TRUNK_START = b"\x00\x00\x01"
_TIMED_ENTRY = struct.Struct("!HHH")
_ENTRY = struct.Struct("!HH")

_VOICE, _IAX, _LAST_FRAME_TYPE = 2, 6, 12
_NEW, _ACCEPT, _INVAL = 1, 7, 10
_OCTETS_PER_MS = 8


@dataclass(frozen=True, slots=True)
class IaxFrame:
    call_number: int
    voice: bytes
    timestamp: int | None = None
    """The low 16 bits, in milliseconds. A trunk may leave it out."""
    peer_call_number: int = 0
    resent: bool = False
    opens: bool = False
    """NEW or ACCEPT: the number now means another call."""
    accepts: bool = False


def parse(data: bytes) -> list[IaxFrame]:
    """What the datagram holds, if it is IAX2. Anything can pass for a mini frame."""
    if len(data) <= _MINI.size:
        return []
    if data[0] & 0x80:
        return _full(data)
    if data.startswith(_TRUNK_START):
        return list(_trunk(data))
    call_number, timestamp = _MINI.unpack_from(data)
    return [IaxFrame(call_number, data[_MINI.size :], timestamp)] if call_number else []


def _full(data: bytes) -> list[IaxFrame]:
    if len(data) < _FULL.size:
        return []
    source, destination, timestamp, kind, subclass = _FULL.unpack_from(data)
    if not 1 <= kind <= _LAST_FRAME_TYPE or (kind, subclass) == (_IAX, _INVAL):
        return []
    resent = bool(destination & 0x8000)
    frame = IaxFrame(
        call_number=source & 0x7FFF,
        voice=data[_FULL.size :] if kind == _VOICE else b"",
        timestamp=timestamp & 0xFFFF,
        peer_call_number=destination & 0x7FFF,
        resent=resent,
        opens=kind == _IAX and subclass in (_NEW, _ACCEPT) and not resent,
        accepts=(kind, subclass) == (_IAX, _ACCEPT),
    )
    return [frame]


def _trunk(data: bytes) -> Iterator[IaxFrame]:
    if len(data) < _TRUNK.size:
        return
    timed = _TRUNK.unpack_from(data)[0] & 1
    entry = _TIMED_ENTRY if timed else _ENTRY
    at = _TRUNK.size
    while at + entry.size <= len(data):
        if timed:
            size, call_number, timestamp = entry.unpack_from(data, at)
        else:
            (call_number, size), timestamp = entry.unpack_from(data, at), None
        at += entry.size + size
        if at <= len(data):
            yield IaxFrame(call_number & 0x7FFF, data[at - size : at], timestamp)


class IaxFlow(Flow):
    """What one end sends under one call number."""

    transport = "IAX2"

    def __init__(self, key: Key) -> None:
        super().__init__(key)
        self.partner = None
        self._order = Reorderer(self.counters)
        self._next_timestamp = 0

    def receive(self, frame: IaxFrame, time: float) -> Iterator[Chunk]:
        if frame.peer_call_number:
            transport, source, destination, _ = self.key
            self.partner = Key(transport, destination, source, frame.peer_call_number)
        self.answers |= frame.accepts
        if not frame.voice:
            return
        self.counters["packets"] += 1
        timestamp = self._next_timestamp if frame.timestamp is None else frame.timestamp
        span = len(frame.voice) / _OCTETS_PER_MS
        if not frame.resent:
            self._next_timestamp = (timestamp + round(span)) & 0xFFFF
        chunk = Chunk(time, frame.voice, carriage=f"call number {frame.call_number}")
        yield from self._order.push(timestamp, span, chunk, frame.resent)

    def flush(self) -> Iterator[Chunk]:
        return self._order.flush()
