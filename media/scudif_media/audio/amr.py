"""AMR's frame formats: IF2 (26.101 annex A), and RFC 4867's storage and two RTP packings.

All of them hold the speech bits in the same order of sensitivity, so no bit is ever sorted.
"""

from collections.abc import Sequence

from scudif_media.errors import ProtocolError
from scudif_media.frames import AMR_NO_DATA, AMR_SID, AmrFrame

BIT_RATES = (4750, 5150, 5900, 6700, 7400, 7950, 10200, 12200)

SUBFLOWS = {
    0: (42, 53, 0),
    1: (49, 54, 0),
    2: (55, 63, 0),
    3: (58, 76, 0),
    4: (61, 87, 0),
    5: (75, 84, 0),
    6: (65, 99, 40),
    7: (81, 103, 60),
    AMR_SID: (39, 0, 0),
    AMR_NO_DATA: (0, 0, 0),
}
"""The bits of classes A, B and C in each type of frame."""

BITS = {kind: sum(sizes) for kind, sizes in SUBFLOWS.items()}
OCTETS = {kind: (bits + 7) // 8 for kind, bits in BITS.items()}

NO_REQUEST = 15
"""The CMR that asks for no mode."""

STORAGE_MAGIC = b"#!AMR\n"

MAX_FRAMES = 50
"""The most frames that one packet may hold."""

_REVERSED = bytes(int(f"{octet:08b}"[::-1], 2) for octet in range(256))


def _bits(frame_type: int) -> int:
    try:
        return BITS[frame_type]
    except KeyError:
        raise ProtocolError(f"AMR frame type {frame_type} is not supported") from None


def from_if2(sdu: bytes) -> AmrFrame:
    """The type is the low nibble of the first octet; the bits follow, least significant first."""
    if not sdu:
        raise ProtocolError("empty IF2 frame")
    kind = sdu[0] & 0x0F
    bits = _bits(kind)
    if len(sdu) * 8 < bits + 4:
        raise ProtocolError(f"IF2 frame of type {kind} has only {len(sdu)} octets")
    speech = int.from_bytes(sdu, "little") >> 4 & (1 << bits) - 1
    return AmrFrame(kind, speech.to_bytes(OCTETS[kind], "little").translate(_REVERSED))


def to_if2(frame: AmrFrame) -> bytes:
    """IF2 cannot mark a damaged frame, which therefore becomes NO_DATA."""
    if not frame.good:
        return bytes([AMR_NO_DATA])
    bits = BITS[frame.type]
    speech = int.from_bytes(frame.data.translate(_REVERSED), "little") & (1 << bits) - 1
    return (speech << 4 | frame.type).to_bytes((bits + 11) // 8, "little")


def to_storage(frame: AmrFrame) -> bytes:
    """One frame of a `.amr` file, which starts with STORAGE_MAGIC."""
    return bytes([frame.type << 3 | frame.good << 2]) + frame.data


def read_storage(data: bytes) -> list[AmrFrame]:
    """The frames of a `.amr` file, with or without its magic."""
    frames = []
    at = len(STORAGE_MAGIC) if data.startswith(STORAGE_MAGIC) else 0
    while at < len(data):
        frames.append(_octet_aligned_frame(data[at], data, at + 1))
        at += 1 + len(frames[-1].data)
    return frames


def _octet_aligned_frame(entry: int, data: bytes, at: int) -> AmrFrame:
    kind = entry >> 3 & 0x0F
    end = at + (_bits(kind) + 7) // 8
    if end > len(data):
        raise ProtocolError("AMR frame is cut short")
    return AmrFrame(kind, data[at:end], entry & 0x04 != 0)


def pack(frames: Sequence[AmrFrame], request: int = NO_REQUEST, *, octet_aligned: bool) -> bytes:
    """An RTP payload (RFC 4867 4.3 and 4.4), with `request` as its CMR."""
    if len(frames) == 1:  # as in nearly every packet
        frame = frames[0]
        if octet_aligned:
            return bytes((request << 4, frame.type << 3 | frame.good << 2)) + frame.data
        bits = BITS[frame.type]
        value = (request << 6 | frame.type << 1 | frame.good) << bits
        value |= int.from_bytes(frame.data) >> (-bits & 7)
        return (value << (-10 - bits & 7)).to_bytes(bits + 17 >> 3)
    entries = [0x20 | frame.type << 1 | frame.good for frame in frames]
    entries[-1] &= 0x1F
    if octet_aligned:
        header = bytes([request << 4, *(entry << 2 for entry in entries)])
        return header + b"".join(frame.data for frame in frames)
    value, length = request, 4 + 6 * len(frames)
    for entry in entries:
        value = value << 6 | entry
    for frame in frames:
        bits = BITS[frame.type]
        value = value << bits | int.from_bytes(frame.data) >> (-bits % 8)
        length += bits
    return (value << (-length % 8)).to_bytes((length + 7) // 8)


def unpack(payload: bytes, *, octet_aligned: bool) -> tuple[int, list[AmrFrame]]:
    """The CMR and frames of an RTP payload.

    Its length must be exact (RFC 4867 4.5.1), which is what shows up the wrong packing.
    """
    if len(payload) < 2:
        raise ProtocolError("AMR payload has no table of contents")
    entry = payload[1] >> 2 if octet_aligned else (payload[0] & 0x0F) << 2 | payload[1] >> 6
    bits = BITS.get(entry >> 1)
    if bits is not None:  # The only frame, as in nearly every packet.
        if octet_aligned and len(payload) == bits + 23 >> 3:
            return payload[0] >> 4, [AmrFrame(entry >> 1, payload[2:], entry & 1 != 0)]
        if not octet_aligned and len(payload) == bits + 17 >> 3:
            speech = int.from_bytes(payload) >> (-10 - bits & 7) & (1 << bits) - 1
            data = (speech << (-bits & 7)).to_bytes(bits + 7 >> 3)
            return payload[0] >> 4, [AmrFrame(entry >> 1, data, entry & 1 != 0)]
    return _unpack_octets(payload) if octet_aligned else _unpack_bits(payload)


def _unpack_octets(payload: bytes) -> tuple[int, list[AmrFrame]]:
    for last in range(1, min(len(payload), MAX_FRAMES + 1)):
        if payload[last] < 0x80:
            break
    else:
        raise ProtocolError("AMR table of contents has no end")
    frames = []
    at = last + 1
    for entry in payload[1:at]:
        frame = _octet_aligned_frame(entry, payload, at)
        frames.append(frame)
        at += len(frame.data)
    if at != len(payload):
        raise ProtocolError("AMR payload is longer than its frames")
    return payload[0] >> 4, frames


def _unpack_bits(payload: bytes) -> tuple[int, list[AmrFrame]]:
    value = int.from_bytes(payload)
    left = len(payload) * 8 - 4
    entries: list[int] = []
    while not entries or entries[-1] & 0x20:
        left -= 6
        if left < 0 or len(entries) == MAX_FRAMES:
            raise ProtocolError("AMR table of contents has no end")
        entries.append(value >> left & 0x3F)
    frames = []
    for entry in entries:
        kind = entry >> 1 & 0x0F
        bits = _bits(kind)
        left -= bits
        if left < 0:
            raise ProtocolError("AMR frame is cut short")
        speech = (value >> left & (1 << bits) - 1) << (-bits % 8)
        frames.append(AmrFrame(kind, speech.to_bytes(OCTETS[kind]), entry & 1 != 0))
    if left > 7:
        raise ProtocolError("AMR payload is longer than its frames")
    return payload[0] >> 4, frames
