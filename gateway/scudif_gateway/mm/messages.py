"""The messages of mobility management (24.008 9.2), and PAGING RESPONSE (44.018 9.1.25)."""

from dataclasses import dataclass
from enum import IntEnum

from scudif_gateway.mm.identities import Area, Identity, Kind
from scudif_media.errors import ProtocolError

PROTOCOL = 5
_RR_PROTOCOL = 6

ORIGINATING_CALL = 1
"""A CM service type. The others are emergency calls, SMS and supplementary services."""
NO_KEY = 7
"""The ciphering key sequence number of a handset that has none."""


class Type(IntEnum):
    """With the protocol discriminator above it, since PAGING RESPONSE belongs to RR."""

    IMSI_DETACH_INDICATION = PROTOCOL << 8 | 0x01
    LOCATION_UPDATING_ACCEPT = PROTOCOL << 8 | 0x02
    LOCATION_UPDATING_REJECT = PROTOCOL << 8 | 0x04
    LOCATION_UPDATING_REQUEST = PROTOCOL << 8 | 0x08
    AUTHENTICATION_REJECT = PROTOCOL << 8 | 0x11
    AUTHENTICATION_REQUEST = PROTOCOL << 8 | 0x12
    AUTHENTICATION_RESPONSE = PROTOCOL << 8 | 0x14
    IDENTITY_REQUEST = PROTOCOL << 8 | 0x18
    IDENTITY_RESPONSE = PROTOCOL << 8 | 0x19
    TMSI_REALLOCATION_COMPLETE = PROTOCOL << 8 | 0x1B
    AUTHENTICATION_FAILURE = PROTOCOL << 8 | 0x1C
    CM_SERVICE_ACCEPT = PROTOCOL << 8 | 0x21
    CM_SERVICE_REJECT = PROTOCOL << 8 | 0x22
    CM_SERVICE_ABORT = PROTOCOL << 8 | 0x23
    CM_SERVICE_REQUEST = PROTOCOL << 8 | 0x24
    CM_REESTABLISHMENT_REQUEST = PROTOCOL << 8 | 0x28
    MM_STATUS = PROTOCOL << 8 | 0x31
    PAGING_RESPONSE = _RR_PROTOCOL << 8 | 0x27


class Reject(IntEnum):
    """24.008 10.5.3.6."""

    IMSI_UNKNOWN_IN_HLR = 2
    ILLEGAL_MS = 3
    IMSI_UNKNOWN_IN_VLR = 4
    IMEI_NOT_ACCEPTED = 5
    ILLEGAL_ME = 6
    PLMN_NOT_ALLOWED = 11
    LOCATION_AREA_NOT_ALLOWED = 12
    ROAMING_NOT_ALLOWED = 13
    NO_SUITABLE_CELLS = 15
    NETWORK_FAILURE = 17
    MAC_FAILURE = 20
    SYNCH_FAILURE = 21
    CONGESTION = 22
    SERVICE_OPTION_NOT_SUPPORTED = 32
    INVALID_MANDATORY_INFORMATION = 96
    MESSAGE_TYPE_UNKNOWN = 97
    MESSAGE_TYPE_NOT_COMPATIBLE = 98


class Updating(IntEnum):
    NORMAL = 0
    PERIODIC = 1
    ATTACH = 2


_NAMES = {int(kind): kind.name.replace("_", " ") for kind in Type}
_WITH_CAUSE = (
    Type.LOCATION_UPDATING_REJECT,
    Type.AUTHENTICATION_FAILURE,
    Type.CM_SERVICE_REJECT,
    Type.MM_STATUS,
)
_CLASSMARK_2 = bytes([0x4F, 0x10, 0x00])
"""Release 99 or later, no GSM radio, and supplementary service screening indicator 1."""
_FOLLOW_ON_REQUEST = 0x08
_IDENTITY, _AUTN, _RES_EXTENSION, _AUTS, _FOLLOW_ON_PROCEED = 0x17, 0x20, 0x21, 0x22, 0xA1
_CLASSMARK_FOR_UMTS = 0x33


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the first message of a connection tells."""

    type: Type
    identity: Identity
    key_sequence: int = NO_KEY
    service_type: int = ORIGINATING_CALL
    takes_notifications: bool = False
    """Its screening indicator allows the notifications of 24.080."""
    old_area: Area | None = None
    follow_on: bool = False
    """A CM SERVICE REQUEST waits for the location update to end."""


def type_of(data: bytes) -> int:
    if len(data) < 2:
        raise ProtocolError("a message ends before its type")
    # Above the type is the handset's send sequence number.
    return data[0] << 8 | (data[1] & 0x3F if data[0] == PROTOCOL else data[1])


def name_of(data: bytes) -> str:
    kind = type_of(data)
    name = _NAMES.get(kind, f"message type {kind:#06x}")
    return f"{name} (#{data[2]})" if kind in _WITH_CAUSE and data[2:] else name


def encode(kind: Type, cause: Reject | None = None) -> bytes:
    return kind.to_bytes(2) + (b"" if cause is None else bytes([cause]))


def read_cause(data: bytes) -> int:
    if len(data) < 3:
        raise ProtocolError("a message ends before its cause")
    return data[2]


def status_for(data: bytes) -> bytes | None:
    """The answer to a message that has no place (24.008 8.4), if it is to have one."""
    kind = type_of(data)
    if data[0] != PROTOCOL or kind == Type.MM_STATUS:
        return None
    cause = Reject.MESSAGE_TYPE_NOT_COMPATIBLE if kind in _NAMES else Reject.MESSAGE_TYPE_UNKNOWN
    return encode(Type.MM_STATUS, cause)


# First messages.


def service_request(identity: Identity) -> bytes:
    head = encode(Type.CM_SERVICE_REQUEST) + bytes([NO_KEY << 4 | ORIGINATING_CALL])
    return head + _lv(_CLASSMARK_2) + _lv(identity.encode())


def paging_response(identity: Identity) -> bytes:
    head = encode(Type.PAGING_RESPONSE) + bytes([NO_KEY])
    return head + _lv(_CLASSMARK_2) + _lv(identity.encode())


def updating_request(
    identity: Identity, old_area: Area, updating: Updating, *, follow_on: bool = False
) -> bytes:
    octet_3 = NO_KEY << 4 | (_FOLLOW_ON_REQUEST if follow_on else 0) | updating
    head = encode(Type.LOCATION_UPDATING_REQUEST) + bytes([octet_3]) + old_area.encode()
    classmark_2 = _tlv(_CLASSMARK_FOR_UMTS, _CLASSMARK_2)
    return head + _CLASSMARK_2[:1] + _lv(identity.encode()) + classmark_2


def detach_indication(identity: Identity) -> bytes:
    return encode(Type.IMSI_DETACH_INDICATION) + _CLASSMARK_2[:1] + _lv(identity.encode())


def read_request(data: bytes) -> Request:
    """Takes any of those four."""
    kind = Type(type_of(data))
    if kind is Type.IMSI_DETACH_INDICATION:
        return Request(type=kind, identity=_identity(data[3:]))
    if kind is Type.LOCATION_UPDATING_REQUEST:
        return Request(
            type=kind,
            identity=_identity(data[9:]),
            key_sequence=data[2] >> 4 & 7,
            old_area=Area.decode(data[3:8]),
            follow_on=bool(data[2] & _FOLLOW_ON_REQUEST),
        )
    classmark, rest = _length_and_value(data[3:], shortest=2)
    paged = kind is Type.PAGING_RESPONSE
    return Request(
        type=kind,
        identity=_identity(rest),
        key_sequence=(data[2] if paged else data[2] >> 4) & 7,
        service_type=ORIGINATING_CALL if paged else data[2] & 0x0F,
        takes_notifications=bool(classmark[1] & 0x30),
    )


def updating_accept(area: Area, tmsi: str, *, follow_on: bool) -> bytes:
    identity = _tlv(_IDENTITY, Identity(Kind.TMSI, tmsi).encode())
    proceed = bytes([_FOLLOW_ON_PROCEED] if follow_on else [])
    return encode(Type.LOCATION_UPDATING_ACCEPT) + area.encode() + identity + proceed


def read_updating_accept(data: bytes) -> tuple[Area, Identity | None]:
    identity = _optional(data[7:]).get(_IDENTITY)
    return Area.decode(data[2:7]), Identity.decode(identity) if identity else None


# Identification.


def identity_request(kind: Kind) -> bytes:
    return encode(Type.IDENTITY_REQUEST) + bytes([kind])


def identity_response(identity: Identity) -> bytes:
    return encode(Type.IDENTITY_RESPONSE) + _lv(identity.encode())


def read_identity_response(data: bytes) -> Identity:
    return _identity(data[2:])


# Authentication.


def authentication_request(key_sequence: int, rand: bytes, autn: bytes) -> bytes:
    return encode(Type.AUTHENTICATION_REQUEST) + bytes([key_sequence]) + rand + _tlv(_AUTN, autn)


def read_authentication_request(data: bytes) -> tuple[bytes, bytes]:
    """RAND and AUTN."""
    autn = _optional(data[19:]).get(_AUTN, b"")
    if len(autn) != 16:
        raise ProtocolError("a challenge is not one of UMTS")
    return data[3:19], autn


def authentication_response(res: bytes) -> bytes:
    extension = _tlv(_RES_EXTENSION, res[4:]) if res[4:] else b""
    return encode(Type.AUTHENTICATION_RESPONSE) + res[:4] + extension


def read_authentication_response(data: bytes) -> bytes:
    return data[2:6] + _optional(data[6:]).get(_RES_EXTENSION, b"")


def authentication_failure(auts: bytes | None) -> bytes:
    if auts is None:
        return encode(Type.AUTHENTICATION_FAILURE, Reject.MAC_FAILURE)
    return encode(Type.AUTHENTICATION_FAILURE, Reject.SYNCH_FAILURE) + _tlv(_AUTS, auts)


def read_auts(data: bytes) -> bytes | None:
    """None unless the AUTHENTICATION FAILURE asks for resynchronisation."""
    auts = _optional(data[3:]).get(_AUTS, b"")
    return auts if read_cause(data) == Reject.SYNCH_FAILURE and len(auts) == 14 else None


def secrets_in(data: bytes) -> list[bytes]:
    """The parts of an authentication vector, and what a USIM makes of them."""
    places = {
        int(Type.AUTHENTICATION_REQUEST): (3, 19),
        int(Type.AUTHENTICATION_RESPONSE): (2, 6),
        int(Type.AUTHENTICATION_FAILURE): (3, 3),
    }
    if (place := places.get(type_of(data))) is None:
        return []
    start, end = place
    return [data[start:end], *_optional(data[end:]).values()]


# Elements.


def _lv(value: bytes) -> bytes:
    return bytes([len(value)]) + value


def _tlv(identifier: int, value: bytes) -> bytes:
    return bytes([identifier]) + _lv(value)


def _length_and_value(data: bytes, *, shortest: int) -> tuple[bytes, bytes]:
    if not data or not shortest <= data[0] < len(data):
        raise ProtocolError("a mandatory element is cut short")
    return data[1 : 1 + data[0]], data[1 + data[0] :]


def _identity(data: bytes) -> Identity:
    return Identity.decode(_length_and_value(data, shortest=1)[0])


def _optional(data: bytes) -> dict[int, bytes]:
    """The first of each element that has a length. Unknown ones are passed over (24.007 11.2.4)."""
    found: dict[int, bytes] = {}
    while len(data) > 1:
        if data[0] & 0x80:
            data = data[1:]
        else:
            found.setdefault(data[0], data[2 : 2 + data[1]])
            data = data[2 + data[1] :]
    return found
