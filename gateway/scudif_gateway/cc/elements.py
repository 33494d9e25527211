"""The values of call control's smaller information elements (24.008 10.5.4)."""

from scudif_gateway.causes import Cause
from scudif_gateway.cc.messages import Element, Ie, Message
from scudif_media.errors import ProtocolError

IN_BAND: Element = (Ie.PROGRESS_INDICATOR, bytes([0xE2, 0x80 | 8]))
"""Progress description #8, from the local network: listen to the traffic channel."""

UMTS_AMR, UMTS_AMR_2 = 5, 6
"""Codec types (26.103 6.3), which are also their bits' numbers in a supported codec list."""

_DIGITS = "0123456789*#abc"
_INTERNATIONAL = 0x10
_ISDN_PLAN = 0x01
_UMTS = 0x04
_DTMF, _ENICM = 0x01, 0x04

_NOTIFY_HOLD = bytes.fromhex("a10e 020101 020110 3006 810142 8f01")
"""24.080: an invoke of notifySS for the hold service, up to its callOnHold-Indicator's value."""


def pack_digits(digits: str) -> bytes:
    """Two digits an octet, the first in the low half, and 1111 to fill the last."""
    halves = [_DIGITS.index(digit) for digit in digits] + [0xF]
    return bytes(low | high << 4 for low, high in zip(halves[::2], halves[1::2], strict=False))


def unpack_digits(data: bytes) -> str:
    halves = [half for octet in data for half in (octet & 0xF, octet >> 4)]
    if halves and halves[-1] == 0xF:
        halves.pop()
    if 0xF in halves:
        raise ProtocolError("an end mark stands among the digits")
    return "".join(_DIGITS[half] for half in halves)


def is_number(text: str, most: int) -> bool:
    digits = text.removeprefix("+")
    return 0 < len(digits) <= most and all(digit in "0123456789*#" for digit in digits)


def called_number(number: str) -> Element:
    octet_3 = 0x80 | _number_type(number)
    return Ie.CALLED_NUMBER, bytes([octet_3]) + pack_digits(number.removeprefix("+"))


def calling_number(number: str, *, private: bool) -> Element:
    """A private number's digits are withheld, and so are those that the element cannot hold."""
    if private:
        return Ie.CALLING_NUMBER, bytes([0x00, 0xA3])  # presentation restricted
    if not is_number(number, 20):
        return Ie.CALLING_NUMBER, bytes([0x00, 0xC3])  # not available due to interworking
    head = bytes([_number_type(number), 0x83])  # presentation allowed, network provided
    return Ie.CALLING_NUMBER, head + pack_digits(number.removeprefix("+"))


def _number_type(number: str) -> int:
    return _ISDN_PLAN | (_INTERNATIONAL if number.startswith("+") else 0)


def read_number(value: bytes | None) -> str:
    """A called or calling number; empty if it is missing, or is not digits, `*` and `#`."""
    if value is None:
        return ""
    try:
        digits = unpack_digits(value[1 if value[0] & 0x80 else 2 :])
    except ProtocolError:
        return ""
    if not is_number(digits, 80):
        return ""
    return "+" + digits if value[0] & 0x70 == _INTERNATIONAL else digits


def is_private(message: Message) -> bool:
    """Whether a SETUP, in either direction, asks that the caller is not shown."""
    calling = message.get(Ie.CALLING_NUMBER) or b""
    restricted = len(calling) > 1 and not calling[0] & 0x80 and calling[1] & 0x60 == 0x20
    return restricted or Ie.CLIR_INVOCATION in message


def cause(number: int, *, uplink: bool) -> Element:
    """Located at the user, or in the public network that serves the local user."""
    return Ie.CAUSE, bytes([0xE0 if uplink else 0xE2, 0x80 | number & 0x7F])


def read_cause(message: Message) -> int:
    value = message.get(Ie.CAUSE) or b"\x80"
    number = value[1 if value[0] & 0x80 else 2 :]
    return number[0] & 0x7F if number else Cause.NORMAL_UNSPECIFIED


def is_in_band(message: Message) -> bool:
    """Whether it tells the handset to attach the user connection (24.008 5.5.1)."""
    value = message.get(Ie.PROGRESS_INDICATOR)
    return value is not None and value[1] & 0x7F in (1, 2, 3, *range(6, 21))


def cc_capabilities(*, enicm: bool) -> Element:
    return Ie.CC_CAPABILITIES, bytes([_DTMF | (_ENICM if enicm else 0), 0])


def has_enicm(message: Message) -> bool:
    value = message.get(Ie.CC_CAPABILITIES)
    return value is not None and bool(value[0] & _ENICM)


def supported_codecs() -> Element:
    return Ie.SUPPORTED_CODECS, bytes([_UMTS, 2, 1 << UMTS_AMR | 1 << UMTS_AMR_2, 0])


def select_codec_type(message: Message) -> int | None:
    """The AMR codec type to name to the handset; None leaves it its default (24.008 5.2.1.11)."""
    value = message.get(Ie.SUPPORTED_CODECS) or b""
    while len(value) > 2:
        system, length, bitmap = value[:3]
        if system == _UMTS and length:
            return next((kind for kind in (UMTS_AMR_2, UMTS_AMR) if bitmap >> kind & 1), None)
        value = value[2 + length :]
    return None


def hold_notification(held: bool) -> Element:
    return Ie.FACILITY, _NOTIFY_HOLD + bytes([held])


def read_hold_notification(message: Message) -> bool | None:
    """Whether the far party holds the call, or None if the facility is about something else."""
    value = message[Ie.FACILITY]
    # The fifth octet is the invoke identifier, which the sender chooses.
    if value[:4] + value[5:-1] != _NOTIFY_HOLD[:4] + _NOTIFY_HOLD[5:]:
        return None
    return bool(value[-1])
