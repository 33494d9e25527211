"""MUX-PDUs in a stream of octets, at each of H.223's levels.

| Level | Flag  | Header                       | The end of an SDU is marked by |
|-------|-------|------------------------------|--------------------------------|
| 0     | 7E    | one octet; zeros are inserted| a bit in the next header       |
| 1     | E1 4D | one octet                    | a bit in the next header       |
| 2     | E1 4D | three octets, with a length  | the closing flag's complement  |
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from enum import IntEnum

from scudif_media.h324.codes import GOLAY_DATA, GOLAY_WORDS, HEC, golay_correct
from scudif_media.h324.line import Bits


class Level(IntEnum):
    """In the order of level set-up, in which the higher side gives way (H.324 C.6)."""

    ZERO = 0
    ONE = 1
    TWO = 2
    TWO_WITH_HEADER = 3

    @property
    def label(self) -> str:
        return "2 with optional header" if self is Level.TWO_WITH_HEADER else str(self.value)


Pdu = tuple[int, bytes, bool]
"""The multiplex code, the payload, and whether it ends an SDU of a segmentable channel."""

SDU_END: Pdu = (0, b"", True)
"""The PDU before this one turned out to end an SDU."""
LOST: Pdu = (-1, b"", False)
"""A PDU could not be read."""

FLAG = b"\xe1\x4d"
END_FLAG = b"\x1e\xb2"
HDLC_FLAG = b"\x7e"
STUFFING = {
    Level.ZERO: HDLC_FLAG,
    Level.ONE: FLAG,
    Level.TWO: bytes(3) + FLAG,
    Level.TWO_WITH_HEADER: bytes(4) + FLAG,
}
"""What an idle sender repeats, having sent a flag."""
IDLE = {level: re.compile(b"(?:%s)+" % unit) for level, unit in STUFFING.items()}

MAX_UNFLAGGED = 2048
"""Levels 0 and 1 have no length field. A PDU longer than this many octets is dropped."""
FLAG_TOLERANCE = 3
"""Wrong bits in a level 2 flag that is where the header said it would be."""

_FILLER = GOLAY_DATA[b"\xff\xff\xff"]
_ANY_FLAG = re.compile(FLAG + b"|" + END_FLAG)
_SHORT_HEADERS = [HEC[code] << 5 | code << 1 for code in range(16)]
_HDLC_FLAGS = re.compile("0(?:11111100?(?=1111110))*1111110")
# Only what is followed by a header or another flag is taken for one: a payload can hold E1 4D.
_LEVEL_1_FLAGS = re.compile(
    b"(?:%s)+(?=[%s]|%s)"
    % (FLAG, re.escape(bytes(h | end for h in _SHORT_HEADERS for end in (0, 1))), FLAG)
)


def _bit_text(octets: bytes) -> str:
    """The bits in the order in which they are sent."""
    return f"{int.from_bytes(octets, 'little'):0{8 * len(octets)}b}"[::-1] if octets else ""


@dataclass(slots=True)
class Deframer:
    """Finds the PDUs in octets that arrive in pieces of any size."""

    level: Level
    hunting: bool = True
    """False while what is held follows a flag."""
    held: bytes = b""
    held_bits: str = ""
    """Level 0's PDUs are not aligned to octets."""
    doubtful: bool = False
    """The last PDU was bad. Level 0's flags prove nothing then: they suit either bit order."""
    in_step: bool = False
    """The last octets that were fed completed a sound PDU, or stuffing."""

    def feed(self, octets: bytes, counters: Counter[str]) -> list[Pdu]:
        self.in_step = False
        if self.level >= 2:
            return self._level_2(self.held + octets, counters)
        frames = self._level_1(octets) if self.level else self._level_0(octets)
        if len(self.held) + len(self.held_bits) // 8 > MAX_UNFLAGGED:
            counters["skipped_octets"] += MAX_UNFLAGGED
            self.restart()
        return [pdu for frame in frames for pdu in self._short_pdu(frame, counters)]

    def restart(self) -> None:
        self.hunting, self.held, self.held_bits = True, b"", ""

    def _level_0(self, octets: bytes) -> list[bytes | None]:
        *texts, rest = _HDLC_FLAGS.split(self.held_bits + _bit_text(octets))
        # The last flag is kept, since the next may share its final zero. So no PDU is first.
        self.held_bits = "01111110" + rest if texts else rest
        self.in_step = bool(texts) and len(rest) < 16 and not self.doubtful
        frames: list[bytes | None] = []
        for text in texts[1:]:
            bits = text.replace("111110", "11111")
            if len(bits) % 8 or "111111" in text:
                frames.append(None)
            else:
                frames.append(int(bits[::-1] or "0", 2).to_bytes(len(bits) // 8, "little"))
        return frames

    def _level_1(self, octets: bytes) -> list[bytes | None]:
        *frames, self.held = _LEVEL_1_FLAGS.split(self.held + octets)
        if frames and self.hunting:
            self.hunting = False
            return frames[1:]
        return frames

    def _short_pdu(self, frame: bytes | None, counters: Counter[str]) -> list[Pdu]:
        if frame == b"":
            self.in_step |= self.level is Level.ONE
            return []
        if frame is None or frame[0] & 0xFE != _SHORT_HEADERS[code := frame[0] >> 1 & 15]:
            counters["bad_headers"] += 1
            self.in_step, self.doubtful = False, True
            return [LOST]
        self.in_step, self.doubtful = True, False
        pdus = [SDU_END] if frame[0] & 1 else []
        return [*pdus, (code, frame[1:], False)] if len(frame) > 1 else pdus

    def _level_2(self, data: bytes, counters: Counter[str]) -> list[Pdu]:
        pdus: list[Pdu] = []
        header_size = self.level + 1
        at, size = 0, len(data)
        while True:
            if self.hunting:
                at = self._hunt(data, at, pdus, counters)
            start = at + header_size
            if self.hunting or start > size:
                break
            header = exact = GOLAY_DATA.get(data[at : at + 3])
            if header == 0 and (idle := IDLE[self.level].match(data, at)):
                at, self.in_step = idle.end(), True
                continue
            if header is None and (header := golay_correct(data[at : at + 3])) is None:
                counters["bad_headers"] += 1
                pdus.append(LOST)
                self.hunting = True
                continue
            end = start + (header >> 4)
            if end + 2 > size:
                break
            flag = data[end : end + 2]
            ends = False if flag == FLAG else True if flag == END_FLAG else _mend(flag, counters)
            if ends is not None:
                if exact is None:
                    counters["corrected_headers"] += 1
                pdus.append((header & 15, data[start:end], ends))
                at, self.in_step = end + 2, True
                continue
            counters["missing_flags"] += 1
            self.hunting = True
            if exact is None or exact == _FILLER or _holds_pdu(data, start, end + 4):
                pdus.append(LOST)
            else:
                # Real calls have filler between a whole payload and its closing flag.
                pdus.append((header & 15, data[start:end], False))
                at = end
        self.held = data[at:]
        return pdus

    def _hunt(self, data: bytes, at: int, pdus: list[Pdu], counters: Counter[str]) -> int:
        """Moves past the next flag, or else to the last octet, which may be half of one."""
        flag = _ANY_FLAG.search(data, at)
        stop = flag.start() if flag else max(at, len(data) - 1)
        counters["skipped_octets"] += stop - at
        if not flag:
            return stop
        self.hunting = False
        if flag[0] == END_FLAG:
            pdus.append(SDU_END)
        return flag.end()


def _mend(flag: bytes, counters: Counter[str]) -> bool | None:
    """Whether a damaged flag ends an SDU; None if it is no flag."""
    wrong = (int.from_bytes(flag) ^ int.from_bytes(FLAG)).bit_count()
    if FLAG_TOLERANCE < wrong < 16 - FLAG_TOLERANCE:
        return None
    counters["corrected_flags"] += 1
    return wrong > 8


def _holds_pdu(data: bytes, start: int, end: int) -> bool:
    """Another PDU begins here: octets were lost, and the length reaches too far."""
    flags = _ANY_FLAG.finditer(data, start, end)
    return any(data[flag.end() : flag.end() + 3] in GOLAY_DATA for flag in flags)


@dataclass(slots=True)
class Framer:
    """Writes PDUs, each with its closing flag, which opens the next."""

    level: Level
    previous: int = 0
    """The optional header: what the last PDU was."""
    bits: Bits = field(default_factory=Bits)
    """What level 0 has written short of an octet."""

    def frame(self, code: int, payload: bytes, ends: bool) -> bytes:
        if self.level < 2:
            header = _SHORT_HEADERS[code]
            pdu = self._delimit(bytes([header]) + payload)
            # An empty PDU marks the end at once, where the next one might be long in coming.
            return pdu + self._delimit(bytes([header | 1])) if ends else pdu
        head = GOLAY_WORDS[len(payload) << 4 | code]
        if self.level == 3:
            head += bytes([self.previous])
            self.previous = code << 4 | HEC[code] << 1 | ends
        return head + payload + (END_FLAG if ends else FLAG)

    def stuff(self, size: int) -> bytes:
        """At least `size` octets of stuffing."""
        if self.previous:
            return self.frame(0, b"", False) + self.stuff(size - len(STUFFING[self.level]))
        unit = STUFFING[self.level]
        octets = unit * -(-size // len(unit))
        return octets if self.level else self.bits.repack(octets, 8)

    def _delimit(self, frame: bytes) -> bytes:
        if self.level:
            return frame + FLAG
        text = _bit_text(frame).replace("11111", "111110") + "01111110"
        self.bits.put(int(text[::-1], 2), len(text))
        return self.bits.take_octets()
