"""BICC messages and their parameters (Q.1902.3)."""

from dataclasses import dataclass
from enum import IntEnum

from scudif_gateway.numbers import is_number
from scudif_gateway.ss7 import parts
from scudif_media.errors import ProtocolError


class Kind(IntEnum):
    IAM = 0x01
    SAM = 0x02
    COT = 0x05
    ACM = 0x06
    CON = 0x07
    ANM = 0x09
    REL = 0x0C
    SUS = 0x0D
    RES = 0x0E
    RLC = 0x10
    RSC = 0x12
    GRS = 0x17
    CGB = 0x18
    CGU = 0x19
    CGBA = 0x1A
    CGUA = 0x1B
    GRA = 0x29
    CPG = 0x2C
    UCIC = 0x2E
    CFN = 0x2F
    APM = 0x41
    PRI = 0x42


class Name(IntEnum):
    """Of an optional parameter."""

    CALLING_PARTY_NUMBER = 0x0A
    USER_SERVICE_INFORMATION = 0x1D
    OPTIONAL_BACKWARD_INDICATORS = 0x29
    GENERIC_NOTIFICATION = 0x2C
    APPLICATION_TRANSPORT = 0x78


# The length of the fixed part, the number of variable parts, and whether options may follow.
_LAYOUTS = {
    Kind.IAM: (5, 1, True),
    Kind.SAM: (0, 1, True),
    Kind.COT: (1, 0, False),
    Kind.ACM: (2, 0, True),
    Kind.CON: (2, 0, True),
    Kind.ANM: (0, 0, True),
    Kind.REL: (0, 1, True),
    Kind.SUS: (1, 0, True),
    Kind.RES: (1, 0, True),
    Kind.RLC: (0, 0, True),
    Kind.RSC: (0, 0, False),
    Kind.GRS: (0, 1, False),
    Kind.CGB: (1, 1, False),
    Kind.CGU: (1, 1, False),
    Kind.CGBA: (1, 1, False),
    Kind.CGUA: (1, 1, False),
    Kind.GRA: (0, 1, False),
    Kind.CPG: (1, 0, True),
    Kind.UCIC: (0, 0, False),
    Kind.CFN: (0, 1, True),
    Kind.APM: (0, 0, True),
    Kind.PRI: (0, 0, True),
}


class UnknownMessage(ProtocolError):
    def __init__(self, cic: int, code: int) -> None:
        super().__init__(f"BICC message type {code:#04x} is not known")
        self.cic, self.code = cic, code


@dataclass(frozen=True)
class Message:
    kind: Kind
    fixed: bytes = b""
    variable: bytes = b""
    """No message here has more than one mandatory variable parameter."""
    options: tuple[parts.Option, ...] = ()

    def every(self, name: Name) -> list[bytes]:
        return [value for found, value in self.options if found == name]

    def option(self, name: Name) -> bytes:
        return next(iter(self.every(name)), b"")


def encode(cic: int, message: Message) -> bytes:
    _, variable, optional = _LAYOUTS[message.kind]
    tail = parts.join([message.variable] * variable, message.options if optional else None)
    return cic.to_bytes(4, "little") + bytes([message.kind]) + message.fixed + tail


def decode(data: bytes) -> tuple[int, Message]:
    """Gives the call instance code and the message."""
    if len(data) < 5:
        raise ProtocolError("a BICC message is cut short")
    cic = int.from_bytes(data[:4], "little")
    if data[4] not in _LAYOUTS:
        raise UnknownMessage(cic, data[4])
    kind = Kind(data[4])
    fixed, variable, options = parts.split(data[5:], *_LAYOUTS[kind])
    return cic, Message(kind, fixed, b"".join(variable), tuple(options))


# Causes (Q.850).

_PUBLIC_NETWORK = 0x82


def encode_cause(cause: int, diagnostic: bytes = b"") -> bytes:
    return bytes([_PUBLIC_NETWORK, 0x80 | cause & 0x7F]) + diagnostic


def decode_cause(value: bytes) -> int | None:
    at = 1 if value and value[0] & 0x80 else 2
    return value[at] & 0x7F if at < len(value) else None


# Numbers (6.17 and 6.20).

_SIGNALS = "0123456789a*#def"
_NATIONAL, _INTERNATIONAL = 3, 4
_E164 = 0x10
_NETWORK_PROVIDED = 0x03
_RESTRICTED = 0x04


def encode_number(number: str, indicators: int = 0) -> bytes:
    signals = [_SIGNALS.index(digit) for digit in number.removeprefix("+")]
    nature = _INTERNATIONAL if number.startswith("+") else _NATIONAL
    pairs = zip(signals[::2], [*signals[1::2], 0], strict=False)
    head = [len(signals) % 2 << 7 | nature, _E164 | indicators]
    return bytes(head + [low | high << 4 for low, high in pairs])


def decode_number(value: bytes) -> str:
    """Empty if it holds no number that could be dialled."""
    if len(value) < 3:
        return ""
    digits = "".join(_SIGNALS[octet & 0x0F] + _SIGNALS[octet >> 4] for octet in value[2:])
    digits = (digits[:-1] if value[0] & 0x80 else digits).removesuffix("f")  # end of pulsing
    number = "+" + digits if value[0] & 0x7F == _INTERNATIONAL else digits
    return number if is_number(number) else ""


def encode_calling(number: str, private: bool) -> bytes:
    return encode_number(number, _NETWORK_PROVIDED | (_RESTRICTED if private else 0))


def is_restricted(calling: bytes) -> bool:
    return len(calling) > 1 and bool(calling[1] & _RESTRICTED)


# Indicators.

IAM_INDICATORS = bytes.fromhex("00 2001 0a 00")
"""No COT to come; BICC all the way from an ISDN access; an ordinary subscriber; TMR speech."""
TMR_SPEECH, TMR_UNRESTRICTED, TMR_AUDIO = 0, 2, 3
LAYER_1_ULAW, LAYER_1_ALAW, LAYER_1_H223 = 0xA2, 0xA3, 0xA6
"""Octet 5 of the user service information."""

EVENT_ALERTING, EVENT_PROGRESS, EVENT_IN_BAND = 1, 2, 3
REMOTE_HOLD, REMOTE_RETRIEVAL = b"\xf9", b"\xfa"
_SUBSCRIBER_FREE = 0x04


def backward_indicators(alerting: bool) -> bytes:
    """Charge, an ordinary subscriber, and BICC all the way to an ISDN access."""
    return bytes([0x12 | (_SUBSCRIBER_FREE if alerting else 0), 0x14])


def tells_of_alerting(message: Message) -> bool:
    """Of ACM or CPG."""
    if message.kind is Kind.ACM:
        return message.fixed[0] & 0x0C == _SUBSCRIBER_FREE
    return message.fixed[0] & 0x7F == EVENT_ALERTING


def tells_of_in_band(message: Message) -> bool:
    if message.kind is Kind.CPG and message.fixed[0] & 0x7F == EVENT_IN_BAND:
        return True
    return any(octet & 1 for octet in message.option(Name.OPTIONAL_BACKWARD_INDICATORS)[:1])


def meaning(message: Message) -> list[str]:
    """What an ACM or CPG says, for the ladder."""
    notifications = message.every(Name.GENERIC_NOTIFICATION)
    said = {
        "alerting": tells_of_alerting(message),
        "in-band": tells_of_in_band(message),
        "hold": REMOTE_HOLD in notifications,
        "retrieve": REMOTE_RETRIEVAL in notifications,
    }
    return [word for word, true in said.items() if true]
