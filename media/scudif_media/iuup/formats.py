"""What the RFCIs of a table mean for each codec (26.102, 26.202)."""

from dataclasses import dataclass, field
from functools import lru_cache

from scudif_media.audio import amr
from scudif_media.bearers import Amr, Multimedia, SpeechCodec
from scudif_media.frames import AMR_NO_DATA, AMR_SID
from scudif_media.iuup.pdu import MAX_PAYLOAD, Table

Codec = SpeechCodec | Multimedia

PCM_OCTETS = 40
"""G.711 on Nb comes in frames of 5 ms, and multimedia is framed like it (23.172 4.3.1)."""

_AMR_TYPES = {bits: frame_type for frame_type, bits in amr.BITS.items()}


@dataclass(frozen=True)
class Format:
    """A table, and the codec that it was initialised for."""

    codec: Codec
    table: Table
    version: int = 1
    data_type: int = 0


@dataclass(frozen=True)
class Meaning:
    """A table as the packet path looks things up in it."""

    types: dict[int, int] = field(default_factory=dict)
    """The type of AMR frame for each RFCI."""
    rfcis: dict[int, int] = field(default_factory=dict)
    """The reverse."""
    octets: dict[int, int] = field(default_factory=dict)
    """The size of the frame for each RFCI that carries PCM or H.223."""

    @property
    def modes(self) -> tuple[int, ...]:
        return tuple(sorted(kind for kind in self.rfcis if kind < AMR_SID))


def meaning(table: Table) -> Meaning:
    """Goes by each RFCI's total size, since peers number and split the subflows as they like."""
    return _meaning(tuple((rfci, sum(sizes)) for rfci, sizes in table.items()))


@lru_cache(64)
def _meaning(totals: tuple[tuple[int, int], ...]) -> Meaning:
    """Shared, since all of a peer's calls have the same table."""
    types = {rfci: _AMR_TYPES[bits] for rfci, bits in totals if bits in _AMR_TYPES}
    octets = {
        rfci: bits // 8
        for rfci, bits in totals
        if bits % (8 * PCM_OCTETS) == 0 and 0 < bits <= 8 * MAX_PAYLOAD
    }
    return Meaning(types, {kind: rfci for rfci, kind in types.items()}, octets)


def carries(table: Table, codec: Codec) -> bool:
    if isinstance(codec, Amr):
        return not set(meaning(table).modes).isdisjoint(codec.modes)
    return bool(meaning(table).octets)


def table_for(codec: Codec) -> Table:
    """The first RFCI is the highest rate, at which the peer may start (25.415 6.5.2.1)."""
    if isinstance(codec, Amr):
        types = (*reversed(codec.modes), AMR_SID, AMR_NO_DATA)
        return {rfci: amr.SUBFLOWS[kind] for rfci, kind in enumerate(types)}
    return {0: (8 * PCM_OCTETS,)}


def same_flows(one: Table, other: Table) -> bool:
    return sorted(one.values()) == sorted(other.values())


def same_frames(one: Codec, other: Codec) -> bool:
    """Whether a frame of one can be read as the other: so for two mode sets, not for two laws."""
    return one == other or (type(one) is type(other) and isinstance(one, Amr | Multimedia))
