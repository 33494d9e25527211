"""The frames of support mode: data (PDU types 0 and 1) and control procedures (type 14)."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Self

from scudif_media.errors import ProtocolError

WITH_CRC = 0
WITHOUT_CRC = 1
CONTROL = 14

MAX_PAYLOAD = 1500

Table = dict[int, tuple[int, ...]]
"""For each RFCI, the bits in each subflow."""


class Kind(IntEnum):
    REQUEST = 0
    ACK = 1
    NACK = 2


class Procedure(IntEnum):
    INITIALISATION = 0
    RATE_CONTROL = 1
    TIME_ALIGNMENT = 2
    ERROR_EVENT = 3


class Cause(IntEnum):
    PAYLOAD_CRC = 1
    UNKNOWN_PROCEDURE = 5
    FRAME_TOO_SHORT = 8
    UNEXPECTED_PROCEDURE = 18
    UNEXPECTED_VALUE = 20
    RATE_CONTROL_FAILURE = 45
    TIME_ALIGNMENT_NOT_SUPPORTED = 47
    VERSION_NOT_SUPPORTED = 49


def _parity_masks(polynomial: int, width: int, bits: int) -> list[int]:
    """For each bit of a CRC, highest first, the bits of a message that flip it."""
    remainders = []
    remainder = polynomial
    for _ in range(bits):
        remainders.append(remainder)
        remainder <<= 1
        if remainder >> width:
            remainder ^= 1 << width | polynomial
    return [
        sum(1 << at for at, remainder in enumerate(remainders) if remainder >> bit & 1)
        for bit in reversed(range(width))
    ]


_HEADER_MASKS = _parity_masks(0x2F, 6, 16)
_PAYLOAD_MASKS = _parity_masks(0x233, 10, MAX_PAYLOAD * 8)


def payload_crc(message: int, masks: list[int] = _PAYLOAD_MASKS) -> int:
    # Ten parities of one big integer cost a third of what a table for each octet does.
    crc = 0
    for mask in masks:
        crc += crc + ((message & mask).bit_count() & 1)
    return crc


@cache
def _header_crc(header: int) -> int:
    return payload_crc(header, _HEADER_MASKS)


def _frame(header: int, payload: bytes) -> bytes:
    checks = _header_crc(header) << 10 | payload_crc(int.from_bytes(payload))
    return (header << 16 | checks).to_bytes(4) + payload


def encode_data(pdu_type: int, number: int, rfci: int, payload: bytes, good: bool) -> bytes:
    header = pdu_type << 12 | number << 8 | (not good) << 6 | rfci
    if pdu_type == WITH_CRC:
        return _frame(header, payload)
    return (header << 8 | _header_crc(header) << 2).to_bytes(3) + payload


def decode_data(frame: bytes) -> tuple[int, bytes, bool]:
    """The RFCI, the payload, and whether both its quality mark and its CRC are good."""
    if len(frame) < 3 or _header_crc(frame[0] << 8 | frame[1]) != frame[2] >> 2:
        raise ProtocolError("IuUP header is damaged")
    pdu_type, rfci, good = frame[0] >> 4, frame[1] & 0x3F, frame[1] < 0x40
    if pdu_type == WITH_CRC and len(frame) > 3:
        payload = frame[4:]
        crc = (frame[2] & 3) << 8 | frame[3]
        return rfci, payload, good and crc == payload_crc(int.from_bytes(payload))
    if pdu_type == WITHOUT_CRC:
        return rfci, frame[3:], good
    raise ProtocolError(f"IuUP PDU type {pdu_type} is unknown or cut short")


@dataclass(frozen=True)
class Control:
    kind: Kind
    number: int
    version: int
    procedure: int
    payload: bytes = b""
    intact: bool = True
    """The payload's CRC was right. Only a request has one."""

    def __bytes__(self) -> bytes:
        first = CONTROL << 4 | self.kind << 2 | self.number
        header = first << 8 | self.version - 1 << 4 | self.procedure
        if self.kind is Kind.REQUEST:
            return _frame(header, self.payload)
        return _frame(header, b"") + self.payload

    @classmethod
    def parse(cls, frame: bytes) -> Self:
        if len(frame) < 4 or frame[0] >> 4 != CONTROL or frame[0] & 0x0C == 0x0C:
            raise ProtocolError("not an IuUP control frame")
        if _header_crc(int.from_bytes(frame[:2])) != frame[2] >> 2:
            raise ProtocolError("IuUP header is damaged")
        kind, payload = Kind(frame[0] >> 2 & 3), frame[4:]
        intact = kind is not Kind.REQUEST or _frame(int.from_bytes(frame[:2]), payload) == frame
        return cls(kind, frame[0] & 3, (frame[1] >> 4) + 1, frame[1] & 0x0F, payload, intact)


@dataclass(frozen=True)
class Initialisation:
    table: Table
    versions: tuple[int, ...] = (1, 2)
    data_type: int = WITH_CRC
    chained: bool = False
    """More of the table follows in another frame."""

    def __bytes__(self) -> bytes:
        subflows = len(next(iter(self.table.values())))
        out = bytearray([subflows << 1 | self.chained])
        for count, (rfci, sizes) in enumerate(self.table.items(), 1):
            wide = max(sizes) > 0xFF
            out.append((count == len(self.table)) << 7 | wide << 6 | rfci)
            out += b"".join(size.to_bytes(1 + wide) for size in sizes)
        out += sum(1 << version - 1 for version in self.versions).to_bytes(2)
        out.append(self.data_type << 4)
        return bytes(out)

    @classmethod
    def parse(cls, payload: bytes) -> Self:
        at = 0

        def take(count: int) -> int:
            nonlocal at
            at += count
            if at > len(payload):
                raise ProtocolError("IuUP initialisation is cut short")
            return int.from_bytes(payload[at - count : at])

        flags = take(1)
        table: Table = {}
        entry = 0
        while not entry & 0x80:
            entry = take(1)
            width = 2 if entry & 0x40 else 1
            table[entry & 0x3F] = tuple(take(width) for _ in range(flags >> 1 & 7))
        if flags & 0x10:
            take((len(table) + 1) // 2)  # the IPTIs, which RTP's timestamps make needless
        supported = take(2)
        versions = tuple(bit + 1 for bit in range(16) if supported >> bit & 1)
        return cls(table, versions, take(1) >> 4, bool(flags & 1))


def encode_barred(barred: frozenset[int], table: Table) -> bytes:
    """The payload of a rate control frame: one bit for each RFCI, set if it may not be used."""
    count = min(max(table) + 1, 63)
    octets = (count + 7) // 8
    bits = sum(1 << octets * 8 - 1 - rfci for rfci in barred if rfci < count)
    return bytes([count]) + bits.to_bytes(octets)


def decode_barred(payload: bytes) -> frozenset[int]:
    if not payload or len(payload) <= ((count := payload[0] & 0x3F) + 7) // 8:
        raise ProtocolError("IuUP rate control is cut short")
    return frozenset(rfci for rfci in range(count) if payload[1 + rfci // 8] << rfci % 8 & 0x80)
