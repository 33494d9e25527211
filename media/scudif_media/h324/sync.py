"""Finding a stream's level, bit order and bit alignment, at its start and after a slip."""

from collections import Counter
from dataclasses import dataclass, field

from scudif_media.h324.codes import GOLAY_DATA, ends_in_crc16
from scudif_media.h324.framing import END_FLAG, FLAG, STUFFING, Deframer, Level, Pdu
from scudif_media.h324.line import BitOrder, Bits, reorder

STEP = 320
"""Octets read at a time, and how many without a sound PDU mean that the stream is lost."""
WINDOW = 1280
"""How far back a search looks. What it finds there is read, not lost."""
SEARCH_EVERY = 80

_ORDERS: tuple[BitOrder, BitOrder] = ("msb", "lsb")
_STUFFING_RUN = 5
_PDU_RUN = 3
_HDLC_RUN = 32
_HDLC_IDLE = (b"\x7e\x7e\x7e", b"\x7e\xbf\xdf")
"""Three flags in a row: apart, and sharing their zeros."""


@dataclass(slots=True)
class Synchroniser:
    """Turns a bearer's octets into PDUs, however they are framed."""

    width: int = 8
    level: Level | None = None
    """Known before the order is at level 0, whose flag reads the same in both."""
    order: BitOrder | None = None
    deframer: Deframer | None = None
    bits: Bits = field(default_factory=Bits)
    unread: bytes = b""
    """The bearer's latest octets, since the last that made sense."""
    unsearched: int = 0

    def feed(self, octets: bytes, counters: Counter[str]) -> list[Pdu]:
        """Takes no more than `STEP` octets."""
        pdus: list[Pdu] = []
        if self.deframer and self.order:
            aligned = self.bits.repack(reorder(octets, self.order), self.width)
            pdus = self.deframer.feed(aligned, counters)
            if self.deframer.in_step:
                self.level, self.unread = self.deframer.level, b""
                return pdus
        self.unread = (self.unread + octets)[-WINDOW:]
        self.unsearched += len(octets)
        lost = not self.deframer or len(self.unread) > STEP
        # The longer nothing is found, the rarer the search: filler can last for seconds.
        if lost and self.unsearched >= max(SEARCH_EVERY, len(self.unread) // 4):
            self.unsearched = 0
            pdus += self._search(counters)
        return pdus

    def gap(self) -> None:
        self.unread = b""
        if self.deframer:
            self.deframer.restart()

    def _search(self, counters: Counter[str]) -> list[Pdu]:
        for order in _ORDERS:
            whole = Bits()
            whole.put_octets(reorder(self.unread, order), self.width)
            for shift in range(8):
                bits = Bits(whole.value << shift, whole.count + shift)
                octets = bits.take_octets()
                level = _flagged_level(octets)
                if level is None and _has_level_0_control(octets):
                    level = Level.ZERO
                if level is not None:
                    counters["synchronisations"] += 1
                    self.level, self.order, self.bits, self.unread = level, order, bits, b""
                    self.deframer = Deframer(level)
                    return self.deframer.feed(octets, counters)
                if octets.endswith(STUFFING[Level.ZERO] * _HDLC_RUN):
                    self.level = Level.ZERO
        return []


def _flagged_level(octets: bytes) -> Level | None:
    """Level 1 or 2, if there is a run of its stuffing or of its PDUs."""
    if FLAG not in octets:
        return None
    for level in (Level.TWO, Level.TWO_WITH_HEADER):
        if _has_pdu_run(octets, header_size=level + 1):
            return level
    if FLAG * _STUFFING_RUN in octets:
        return Level.ONE
    return None


def _has_pdu_run(octets: bytes, header_size: int) -> bool:
    first = octets.find(FLAG)
    while first >= 0:
        at = first
        for _ in range(_PDU_RUN):
            header = GOLAY_DATA.get(octets[at + 2 : at + 5])
            if header is None:
                break
            at += 2 + header_size + (header >> 4)
            if octets[at : at + 2] not in (FLAG, END_FLAG):
                break
        else:
            return True
        first = octets.find(FLAG, first + 2)
    return False


def _has_level_0_control(octets: bytes) -> bool:
    """Flags are common in any data at level 0, so the proof is a control frame's CRC."""
    if not any(idle in octets for idle in _HDLC_IDLE):
        return False
    sdu = b""
    for code, payload, ends in Deframer(Level.ZERO).feed(octets, Counter()):
        if code == 0:
            sdu += payload
        if len(sdu) > 2 and ends_in_crc16(sdu):
            return True
        if ends or code < 0:
            sdu = b""
    return False
