"""Reliable delivery for H.245: SRP, NSRP and WNSRP frames (H.324 Annex A) that hold CCSRL (C.8)."""

from collections import Counter
from dataclasses import dataclass, field
from enum import IntEnum
from zlib import crc32

from scudif_media.errors import ProtocolError
from scudif_media.h324.codes import crc16, ends_in_crc16

LAST_SEGMENT = b"\xff"
MORE_SEGMENTS = b"\x00"
MAX_MESSAGES_SIZE = 8192
"""The most that a run of CCSRL segments may hold."""
REMEMBERED = 32
"""Commands by which repeats are known, and the widest window that a sender may use."""
HOLE_WAIT = 5.0
"""Seconds for which WNSRP commands wait for an earlier one."""


class Header(IntEnum):
    COMMAND = 0xF9
    SRP_RESPONSE = 0xFB
    NSRP_RESPONSE = 0xF7
    WNSRP_COMMAND = 0xF1
    WNSRP_RESPONSE = 0xF3


_LEAST_SIZE = {
    Header.COMMAND: 5,
    Header.SRP_RESPONSE: 3,
    Header.NSRP_RESPONSE: 4,
    Header.WNSRP_COMMAND: 5,
    Header.WNSRP_RESPONSE: 4,
}


@dataclass(frozen=True)
class Frame:
    header: Header
    sequence: int = 0
    segment: bytes = b""
    """A command's CCSRL octet and data."""

    @property
    def windowed(self) -> bool:
        return self.header in (Header.WNSRP_COMMAND, Header.WNSRP_RESPONSE)

    def encode(self) -> bytes:
        numbered = self.header is not Header.SRP_RESPONSE
        body = bytes((self.header, self.sequence)[: 1 + numbered]) + self.segment
        return body + crc16(body)

    @classmethod
    def decode(cls, octets: bytes) -> "Frame":
        if not ends_in_crc16(octets) or octets[0] not in _LEAST_SIZE:
            raise ProtocolError("not an SRP frame")
        header = Header(octets[0])
        if len(octets) < _LEAST_SIZE[header]:
            raise ProtocolError("an SRP frame is cut short")
        if header is Header.SRP_RESPONSE:
            return cls(header)
        is_command = header in (Header.COMMAND, Header.WNSRP_COMMAND)
        return cls(header, octets[1], octets[2:-2] if is_command else b"")


@dataclass
class Reassembler:
    """Takes commands with their repeats, and gives what they hold once and in order."""

    expected: int = 0
    seen: list[int] = field(default_factory=list)
    """Checksums of the latest commands. WNSRP's first is also sent as NSRP's, with one number."""
    early: dict[int, bytes] = field(default_factory=dict)
    early_since: float = 0.0
    joined: bytes = b""

    def take(self, command: Frame, now: float, counters: Counter[str]) -> list[bytes]:
        """Each item of the result is one or more whole H.245 messages."""
        checksum = crc32(command.segment, command.sequence)
        if checksum in self.seen:
            counters["repeated_commands"] += 1
            return []
        counters["commands"] += 1
        self.seen = [*self.seen[1 - REMEMBERED :], checksum]
        ahead = (command.sequence - self.expected) % 256
        if command.windowed and ahead >= 256 - REMEMBERED:
            return self._join(command.segment, counters)  # too late to be put in order
        if not self.early:
            self.early_since = now
        self.early[command.sequence] = command.segment
        if not (command.windowed and ahead < REMEMBERED):
            self.expected = command.sequence
        return self._release(counters)

    def expire(self, now: float, counters: Counter[str]) -> list[bytes]:
        """Stops waiting for a command that a recording, or a restored terminal, has missed."""
        if now - self.early_since < HOLE_WAIT:
            return []
        counters["missed_commands"] += 1
        self.expected = min(self.early, key=lambda sequence: (sequence - self.expected) % 256)
        self.early_since = now
        return self._release(counters)

    def _release(self, counters: Counter[str]) -> list[bytes]:
        whole = []
        while segment := self.early.pop(self.expected, None):
            self.expected = (self.expected + 1) % 256
            whole += self._join(segment, counters)
        return whole

    def _join(self, segment: bytes, counters: Counter[str]) -> list[bytes]:
        self.joined = (self.joined + segment[1:])[: MAX_MESSAGES_SIZE + 1]
        if segment.startswith(MORE_SEGMENTS):
            return []
        whole, self.joined = self.joined, b""
        if len(whole) > MAX_MESSAGES_SIZE:
            counters["bad_messages"] += 1
            return []
        return [whole]
