"""M3UA messages (RFC 4666 clause 3)."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from scudif_media.errors import ProtocolError

VERSION = 1
PPID = 3
MAX_MESSAGE = 8192
HEADER = struct.Struct("!BxHI")
_PARAMETER = struct.Struct("!HH")
_LABEL = struct.Struct("!IIBBxB")


class Kind(IntEnum):
    """A message's class and type."""

    ERR = 0x0000
    NTFY = 0x0001
    DATA = 0x0101
    DUNA = 0x0201
    DAVA = 0x0202
    DAUD = 0x0203
    SCON = 0x0204
    DUPU = 0x0205
    DRST = 0x0206
    ASPUP = 0x0301
    ASPDN = 0x0302
    BEAT = 0x0303
    ASPUP_ACK = 0x0304
    ASPDN_ACK = 0x0305
    BEAT_ACK = 0x0306
    ASPAC = 0x0401
    ASPIA = 0x0402
    ASPAC_ACK = 0x0403
    ASPIA_ACK = 0x0404
    REG_REQ = 0x0901
    REG_RSP = 0x0902
    DEREG_REQ = 0x0903
    DEREG_RSP = 0x0904


_KINDS = {int(kind): kind for kind in Kind}


class Tag(IntEnum):
    ROUTING_CONTEXT = 0x0006
    DIAGNOSTIC = 0x0007
    HEARTBEAT_DATA = 0x0009
    TRAFFIC_MODE = 0x000B
    ERROR_CODE = 0x000C
    STATUS = 0x000D
    AFFECTED_POINT_CODE = 0x0012
    NETWORK_APPEARANCE = 0x0200
    ROUTING_KEY = 0x0207
    REGISTRATION_RESULT = 0x0208
    DEREGISTRATION_RESULT = 0x0209
    LOCAL_KEY_ID = 0x020A
    DESTINATION_POINT_CODE = 0x020B
    PROTOCOL_DATA = 0x0210
    REGISTRATION_STATUS = 0x0212
    DEREGISTRATION_STATUS = 0x0213


class ErrorCode(IntEnum):
    INVALID_VERSION = 0x01
    UNSUPPORTED_MESSAGE_CLASS = 0x03
    UNSUPPORTED_MESSAGE_TYPE = 0x04
    UNEXPECTED_MESSAGE = 0x06
    PROTOCOL_ERROR = 0x07
    INVALID_PARAMETER_VALUE = 0x11
    PARAMETER_FIELD_ERROR = 0x12
    MISSING_PARAMETER = 0x16
    INVALID_ROUTING_CONTEXT = 0x19


class UserPart(IntEnum):
    """The service indicator."""

    SCCP = 3
    BICC = 13


class M3uaError(ProtocolError):
    """A fault that is answered with ERR."""

    def __init__(self, code: ErrorCode) -> None:
        super().__init__(code.name.lower().replace("_", " "))
        self.code = code


class Parameters(list[tuple[int, bytes]]):
    """Tags and values, in order. Numbers are 32 bits wide."""

    @classmethod
    def decode(cls, data: bytes) -> "Parameters":
        parameters, at = cls(), 0
        while at < len(data):
            if len(data) - at < _PARAMETER.size:
                raise M3uaError(ErrorCode.PARAMETER_FIELD_ERROR)
            tag, length = _PARAMETER.unpack_from(data, at)
            if not _PARAMETER.size <= length <= len(data) - at:
                raise M3uaError(ErrorCode.PARAMETER_FIELD_ERROR)
            parameters.append((tag, data[at + _PARAMETER.size : at + length]))
            at += length + -length % 4
        return parameters

    def every(self, tag: Tag) -> list[bytes]:
        return [value for found, value in self if found == tag]

    def require(self, tag: Tag) -> bytes:
        for found, value in self:
            if found == tag:
                return value
        raise M3uaError(ErrorCode.MISSING_PARAMETER)

    def numbers(self, tag: Tag) -> list[int]:
        value = self.require(tag)
        if not value or len(value) % 4:
            raise M3uaError(ErrorCode.PARAMETER_FIELD_ERROR)
        return [number for (number,) in struct.iter_unpack("!I", value)]

    def number(self, tag: Tag) -> int:
        return self.numbers(tag)[0]

    def optional(self, tag: Tag) -> int | None:
        return self.number(tag) if tag in dict(self) else None


Parameter = tuple[int, bytes | int | None]
"""One to send. It is left out if its value is None."""


def pack(parameters: Iterable[Parameter]) -> bytes:
    packed = bytearray()
    for tag, value in parameters:
        if value is not None:
            octets = value.to_bytes(4) if isinstance(value, int) else value
            packed += _PARAMETER.pack(tag, _PARAMETER.size + len(octets))
            packed += octets + bytes(-len(octets) % 4)
    return bytes(packed)


def encode(kind: Kind, *parameters: Parameter) -> bytes:
    body = pack(parameters)
    return HEADER.pack(VERSION, kind, HEADER.size + len(body)) + body


def decode(data: bytes) -> tuple[Kind, Parameters]:
    if len(data) < HEADER.size:
        raise M3uaError(ErrorCode.PROTOCOL_ERROR)
    version, code, length = HEADER.unpack_from(data)
    if version != VERSION:
        raise M3uaError(ErrorCode.INVALID_VERSION)
    # 3.1.4: the length may leave out the last parameter's padding.
    if not max(HEADER.size, len(data) - 3) <= length <= len(data):
        raise M3uaError(ErrorCode.PROTOCOL_ERROR)
    if code not in _KINDS:
        if any(known >> 8 == code >> 8 for known in Kind):
            raise M3uaError(ErrorCode.UNSUPPORTED_MESSAGE_TYPE)
        raise M3uaError(ErrorCode.UNSUPPORTED_MESSAGE_CLASS)
    return _KINDS[code], Parameters.decode(data[HEADER.size : length])


def frame(buffer: bytes) -> int | None:
    """The length of the first message in a byte stream, or None until that can be told."""
    if len(buffer) < HEADER.size:
        return None
    length: int = HEADER.unpack_from(buffer)[2]
    if not HEADER.size <= length <= MAX_MESSAGE:
        raise ProtocolError(f"an M3UA message of {length} octets")
    return length


def stream(data: bytes, streams: int) -> int:
    """The SCTP stream for a message of ours: 0 for management, and by its SLS for DATA (1.4.7)."""
    kind, parameters = decode(data)
    if kind is not Kind.DATA or streams < 2:
        return 0
    return 1 + Transfer.decode(parameters.require(Tag.PROTOCOL_DATA)).sls % (streams - 1)


@dataclass(frozen=True)
class Relation:
    """A signalling relation: our point code, a peer's, and the network indicator."""

    local: int
    remote: int
    network: int = 0


_relation = lru_cache(maxsize=256)(Relation)


class Transfer(NamedTuple):
    """A user part's message: the Protocol Data of 3.3.1."""

    relation: Relation
    user: int
    sls: int
    data: bytes

    def encode(self) -> bytes:
        to = self.relation
        return _LABEL.pack(to.local, to.remote, self.user, to.network, self.sls) + self.data

    @classmethod
    def decode(cls, value: bytes) -> "Transfer":
        """As its receiver sees it."""
        if len(value) < _LABEL.size:
            raise M3uaError(ErrorCode.PARAMETER_FIELD_ERROR)
        origin, destination, user, network, sls = _LABEL.unpack_from(value)
        if max(origin, destination) >= 1 << 24:
            raise M3uaError(ErrorCode.INVALID_PARAMETER_VALUE)
        return cls(_relation(destination, origin, network), user, sls, value[_LABEL.size :])
