"""Mobility management (24.008 4 and 9.2): the messages that open a connection for a call."""

from dataclasses import dataclass
from enum import IntEnum

from scudif_gateway.cc.elements import pack_digits, unpack_digits
from scudif_media.errors import ProtocolError

PROTOCOL = 5
_RR_PROTOCOL = 6

ORIGINATING_CALL = 1
"""A CM service type. The others are emergency calls, SMS and supplementary services."""


class Type(IntEnum):
    """With the protocol discriminator above it, since PAGING RESPONSE belongs to RR."""

    CM_SERVICE_ACCEPT = PROTOCOL << 8 | 0x21
    CM_SERVICE_REJECT = PROTOCOL << 8 | 0x22
    CM_SERVICE_ABORT = PROTOCOL << 8 | 0x23
    CM_SERVICE_REQUEST = PROTOCOL << 8 | 0x24
    MM_STATUS = PROTOCOL << 8 | 0x31
    PAGING_RESPONSE = _RR_PROTOCOL << 8 | 0x27


class Reject(IntEnum):
    """24.008 10.5.3.6."""

    IMSI_UNKNOWN_IN_VLR = 4
    SERVICE_OPTION_NOT_SUPPORTED = 32
    INVALID_MANDATORY_INFORMATION = 96
    MESSAGE_TYPE_UNKNOWN = 97


_NAMES = {int(kind): kind.name.replace("_", " ") for kind in Type}
_NO_KEY = 7
_IMSI, _ODD = 0x1, 0x8
_CLASSMARK_2 = bytes([0x4F, 0x10, 0x00])
"""Release 99 or later, no GSM radio, and supplementary service screening indicator 1."""


@dataclass(frozen=True)
class Request:
    """What a CM SERVICE REQUEST or a PAGING RESPONSE tells."""

    imsi: str | None
    """None if the handset gave another identity."""
    service_type: int
    takes_notifications: bool
    """Its screening indicator allows the notifications of 24.080."""


def type_of(data: bytes) -> int:
    if len(data) < 2:
        raise ProtocolError("a message ends before its type")
    # Above the type is the handset's send sequence number.
    return data[0] << 8 | (data[1] & 0x3F if data[0] == PROTOCOL else data[1])


def name_of(data: bytes) -> str:
    kind = type_of(data)
    return _NAMES.get(kind, f"message type {kind:#06x}")


def encode(kind: Type, reject: Reject | None = None) -> bytes:
    return kind.to_bytes(2) + (b"" if reject is None else bytes([reject]))


def service_request(imsi: str) -> bytes:
    return _request(Type.CM_SERVICE_REQUEST, _NO_KEY << 4 | ORIGINATING_CALL, imsi)


def paging_response(imsi: str) -> bytes:
    return _request(Type.PAGING_RESPONSE, _NO_KEY, imsi)


def _request(kind: Type, octet_3: int, imsi: str) -> bytes:
    first = int(imsi[0]) << 4 | (_ODD if len(imsi) % 2 else 0) | _IMSI
    identity = bytes([first]) + pack_digits(imsi[1:])
    return encode(kind) + bytes(
        [octet_3, len(_CLASSMARK_2), *_CLASSMARK_2, len(identity), *identity]
    )


def read_request(data: bytes) -> Request:
    classmark, rest = _length_and_value(data[3:], shortest=2)
    identity, _ = _length_and_value(rest, shortest=1)
    imsi = None
    if identity[0] & 0x07 == _IMSI:
        imsi = f"{identity[0] >> 4:x}{unpack_digits(identity[1:])}"
        if not (imsi.isdigit() and 6 <= len(imsi) <= 15):
            raise ProtocolError("an IMSI is not 6 to 15 digits")
    return Request(imsi, data[2] & 0x0F, bool(classmark[1] & 0x30))


def _length_and_value(data: bytes, *, shortest: int) -> tuple[bytes, bytes]:
    if not data or not shortest <= data[0] < len(data):
        raise ProtocolError("a mandatory element is cut short")
    return data[1 : 1 + data[0]], data[1 + data[0] :]
