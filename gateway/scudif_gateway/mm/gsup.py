"""GSUP, which Osmocom's HLR speaks in MAP's place, and the IPA multiplex that carries it on TCP."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Self

from scudif_gateway.cc.elements import pack_digits, unpack_digits
from scudif_gateway.mm.identities import is_imsi
from scudif_media.errors import ProtocolError

CONTROL = b"\xfe"
"""IPA's own stream."""
GSUP = b"\xee\x05"
"""The stream of Osmocom's extensions, and GSUP's number within it."""
PING, PONG, IDENTITY_REQUEST, IDENTITY_RESPONSE = (CONTROL + bytes([n]) for n in (0, 1, 4, 5))
_SERIAL_NUMBER, _UNIT_NAME, _UNIT_ID = 0x00, 0x01, 0x08

REQUEST, ERROR, RESULT = range(3)
"""The low two bits of a message's type."""
CS_DOMAIN = b"\x02"
SESSION_END = b"\x03"


class Procedure(IntEnum):
    UPDATE_LOCATION = 0x04
    SEND_AUTH_INFO = 0x08
    PURGE = 0x0C
    INSERT_DATA = 0x10
    DELETE_DATA = 0x14
    CANCEL_LOCATION = 0x1C


class Ie(IntEnum):
    IMSI = 0x01
    CAUSE = 0x02
    AUTH_TUPLE = 0x03
    MSISDN = 0x08
    RAND = 0x20
    IK = 0x23
    CK = 0x24
    AUTN = 0x25
    AUTS = 0x26
    RES = 0x27
    DOMAIN = 0x28
    SESSION_ID = 0x30
    SESSION_STATE = 0x31
    MESSAGE_REFERENCE = 0x40


Element = tuple[int, bytes]


@dataclass(frozen=True, repr=False)
class Vector:
    """A UMTS authentication vector (33.102 6.3.2)."""

    rand: bytes
    autn: bytes
    res: bytes
    ck: bytes
    ik: bytes

    def element(self) -> Element:
        parts = zip(_VECTOR, (self.rand, self.autn, self.res, self.ck, self.ik), strict=True)
        return Ie.AUTH_TUPLE, _join(parts)


_VECTOR = Ie.RAND, Ie.AUTN, Ie.RES, Ie.CK, Ie.IK


@dataclass(frozen=True)
class Message:
    procedure: int
    outcome: int
    imsi: str
    elements: tuple[Element, ...] = field(default=(), repr=False)

    def get(self, identifier: Ie) -> bytes | None:
        return next((value for key, value in self.elements if key == identifier), None)

    @property
    def number(self) -> str | None:
        """The MSISDN: a length, and digits with no type of number."""
        value = self.get(Ie.MSISDN)
        digits = unpack_digits(value[1 : 1 + value[0]]) if value else ""
        return digits if digits.isdigit() else None

    @property
    def vectors(self) -> list[Vector]:
        """GSM's triplets are left out."""
        vectors = []
        for parts in (dict(_split(value)) for key, value in self.elements if key == Ie.AUTH_TUPLE):
            rand, autn, res, ck, ik = (parts.get(key, b"") for key in _VECTOR)
            if {len(rand), len(autn), len(ck), len(ik)} == {16} and 4 <= len(res) <= 16:
                vectors.append(Vector(rand, autn, res, ck, ik))
        return vectors

    def encode(self) -> bytes:
        elements = _join([(Ie.IMSI, pack_digits(self.imsi)), *self.elements])
        return GSUP + bytes([self.procedure | self.outcome]) + elements

    @classmethod
    def decode(cls, content: bytes) -> Self:
        elements = _split(content[len(GSUP) + 1 :])
        imsi = unpack_digits(elements[0][1]) if elements and elements[0][0] == Ie.IMSI else ""
        if not (content.startswith(GSUP) and is_imsi(imsi)):
            raise ProtocolError("not a GSUP message that begins with an IMSI")
        kind = content[len(GSUP)]
        return cls(kind & 0xFC, kind & 0x03, imsi, tuple(elements[1:]))


def wrap(content: bytes) -> bytes:
    """Gives the content, which begins with its stream, IPA's length."""
    return (len(content) - 1).to_bytes(2) + content


def unwrap(data: bytes) -> bytes:
    return data[2:]


def frame(buffer: bytes) -> int | None:
    return 3 + int.from_bytes(buffer[:2]) if len(buffer) >= 2 else None


def identity_response(name: str) -> bytes:
    """The HLR routes by the serial number, and demands a unit identifier beside it."""
    items = (_SERIAL_NUMBER, name), (_UNIT_NAME, name), (_UNIT_ID, "0/0/0")
    values = [bytes([tag]) + text.encode() + b"\0" for tag, text in items]
    return IDENTITY_RESPONSE + b"".join(len(value).to_bytes(2) + value for value in values)


def without_secrets(data: bytes) -> bytes:
    """An IPA message with zeros for vectors and AUTS, or for all that cannot be read."""
    content = unwrap(data)
    if content.startswith(CONTROL):
        return data
    head = len(GSUP) + 1
    try:
        return wrap(content[:head] + _join(map(_blanked, _split(content[head:]))))
    except ProtocolError:
        return wrap(content[:head].ljust(len(content), b"\0"))


def _blanked(element: Element) -> Element:
    key, value = element
    if key == Ie.AUTH_TUPLE:
        return key, _join((part, bytes(len(secret))) for part, secret in _split(value))
    return key, bytes(len(value)) if key in (Ie.RAND, Ie.AUTS) else value


def _join(elements: Iterable[Element]) -> bytes:
    return b"".join(bytes([key, len(value)]) + value for key, value in elements)


def _split(data: bytes) -> list[Element]:
    elements, at = [], 0
    while at < len(data):
        if at + 2 > len(data) or (end := at + 2 + data[at + 1]) > len(data):
            raise ProtocolError("a GSUP element runs past the end of its message")
        elements.append((data[at], data[at + 2 : end]))
        at = end
    return elements
