"""Call control messages (24.008 9.3): a header, and a list of elements whose values stay octets.

The non-imperative part describes itself (24.007 11.2.4), so only the imperative part of each
message needs a table.
"""

from dataclasses import dataclass
from enum import IntEnum

from scudif_media.errors import ProtocolError

PROTOCOL = 3
"""The protocol discriminator."""
TI_FLAG = 0x8
"""Set in the transaction identifier by the side that did not begin the transaction."""
TI_EXTENDED = 0x7


class Type(IntEnum):
    ALERTING = 0x01
    CALL_PROCEEDING = 0x02
    PROGRESS = 0x03
    SETUP = 0x05
    CONNECT = 0x07
    CALL_CONFIRMED = 0x08
    EMERGENCY_SETUP = 0x0E
    CONNECT_ACKNOWLEDGE = 0x0F
    MODIFY_REJECT = 0x13
    MODIFY = 0x17
    HOLD = 0x18
    HOLD_ACKNOWLEDGE = 0x19
    HOLD_REJECT = 0x1A
    RETRIEVE = 0x1C
    RETRIEVE_ACKNOWLEDGE = 0x1D
    RETRIEVE_REJECT = 0x1E
    MODIFY_COMPLETE = 0x1F
    DISCONNECT = 0x25
    RELEASE_COMPLETE = 0x2A
    RELEASE = 0x2D
    STOP_DTMF = 0x31
    STOP_DTMF_ACKNOWLEDGE = 0x32
    STATUS_ENQUIRY = 0x34
    START_DTMF = 0x35
    START_DTMF_ACKNOWLEDGE = 0x36
    START_DTMF_REJECT = 0x37
    FACILITY = 0x3A
    STATUS = 0x3D


class Ie(IntEnum):
    """Information element identifiers (24.008 10.5.4)."""

    BEARER_CAPABILITY = 0x04
    CAUSE = 0x08
    CALL_STATE = 0x14
    CC_CAPABILITIES = 0x15
    FACILITY = 0x1C
    PROGRESS_INDICATOR = 0x1E
    AUXILIARY_STATES = 0x24
    KEYPAD = 0x2C
    STREAM_IDENTIFIER = 0x2D
    SIGNAL = 0x34
    SUPPORTED_CODECS = 0x40
    BACKUP_CAPABILITY = 0x41
    CALLING_NUMBER = 0x5C
    CALLED_NUMBER = 0x5E
    LOW_LAYER = 0x7C
    HIGH_LAYER = 0x7D
    CLIR_INVOCATION = 0xA2
    REVERSE_DIRECTION = 0xA3
    NETWORK_UPGRADE = 0xA4
    REPEAT_INDICATOR = 0xD0


Element = tuple[int, bytes]
"""An identifier and a value. A half-octet value is held in one octet."""

_IMPERATIVE: dict[int, tuple[Ie, ...]] = {
    Type.PROGRESS: (Ie.PROGRESS_INDICATOR,),
    Type.MODIFY: (Ie.BEARER_CAPABILITY,),
    Type.MODIFY_COMPLETE: (Ie.BEARER_CAPABILITY,),
    Type.MODIFY_REJECT: (Ie.BEARER_CAPABILITY, Ie.CAUSE),
    Type.HOLD_REJECT: (Ie.CAUSE,),
    Type.RETRIEVE_REJECT: (Ie.CAUSE,),
    Type.DISCONNECT: (Ie.CAUSE,),
    Type.START_DTMF_REJECT: (Ie.CAUSE,),
    Type.FACILITY: (Ie.FACILITY,),
    Type.STATUS: (Ie.CAUSE, Ie.CALL_STATE),
}
"""The elements that come first, with no identifier."""

_ONE_OCTET = {Ie.CALL_STATE, Ie.KEYPAD, Ie.SIGNAL}
"""The elements that have no length octet before their value."""

_SHORTEST: dict[int, int] = {
    Ie.BEARER_CAPABILITY: 1,
    Ie.CAUSE: 2,
    Ie.CC_CAPABILITIES: 1,
    Ie.PROGRESS_INDICATOR: 2,
    Ie.STREAM_IDENTIFIER: 1,
    Ie.BACKUP_CAPABILITY: 1,
    Ie.CALLING_NUMBER: 1,
    Ie.CALLED_NUMBER: 1,
}
_LONGEST: dict[int, int] = {Ie.BEARER_CAPABILITY: 14, Ie.LOW_LAYER: 16, Ie.HIGH_LAYER: 3}
"""Bounds for the elements that are sent back. What goes beyond is cut off (24.007 11.4.2)."""

_NAMES = {int(kind): kind.name.replace("_", " ") for kind in Type}


@dataclass(frozen=True)
class Message:
    type: int
    elements: tuple[Element, ...] = ()
    transaction: int = 0
    """The transaction identifier: its flag and three bits of value."""
    extension: bytes = b""
    """The identifier's second octet, where its value is `TI_EXTENDED`."""

    def get(self, identifier: Ie) -> bytes | None:
        """The first such element: repetitions are ignored (24.008 8.6.3)."""
        return next((value for key, value in self.elements if key == identifier), None)

    def __getitem__(self, identifier: Ie) -> bytes:
        """An element that the message is known to have."""
        return self.all(identifier)[0]

    def __contains__(self, identifier: Ie) -> bool:
        return self.get(identifier) is not None

    def all(self, identifier: Ie) -> list[bytes]:
        return [value for key, value in self.elements if key == identifier]

    @property
    def name(self) -> str:
        return _NAMES.get(self.type, f"message type {self.type:#04x}")

    def is_complete(self, *, uplink: bool) -> bool:
        """Whether it has each mandatory element, and no unknown one that must be understood."""
        mandatory = _IMPERATIVE.get(self.type, ())
        if self.type == Type.SETUP and uplink:
            mandatory = (Ie.BEARER_CAPABILITY, Ie.CALLED_NUMBER)
        elif self.type == Type.START_DTMF:
            mandatory = (Ie.KEYPAD,)
        return all(identifier in self for identifier in mandatory) and not any(
            key < 0x10 and key not in (Ie.BEARER_CAPABILITY, Ie.CAUSE) for key, _ in self.elements
        )


def encode(message: Message) -> bytes:
    data = bytearray([message.transaction << 4 | PROTOCOL, *message.extension, message.type])
    imperative = len(_IMPERATIVE.get(message.type, ()))
    for index, (identifier, value) in enumerate(message.elements):
        if identifier & 0x80:
            data.append(identifier | (value[0] if value else 0))
            continue
        if index >= imperative:
            data.append(identifier)
        if identifier not in _ONE_OCTET:
            data.append(len(value))
        data += value
    return bytes(data)


def decode(data: bytes) -> Message:
    """A broken element is left out (24.008 8.7.1); `is_complete` tells whether that matters."""
    if not data or data[0] & 0x0F != PROTOCOL:
        raise ProtocolError("not a call control message")
    transaction = data[0] >> 4
    position = 2 if transaction & TI_EXTENDED == TI_EXTENDED else 1
    if len(data) <= position:
        raise ProtocolError("a call control message ends before its type")
    kind = data[position] & 0x3F  # above it is the handset's send sequence number
    elements = _elements(data[position + 1 :], _IMPERATIVE.get(kind, ()))
    return Message(kind, tuple(elements), transaction, data[1:position])


def _elements(data: bytes, imperative: tuple[Ie, ...]) -> list[Element]:
    elements: list[Element] = []
    implied = list(imperative)
    position = 0
    while position < len(data):
        identifier: int
        if implied:
            identifier = implied.pop(0)
        else:
            identifier = data[position]
            position += 1
        if identifier & 0xF0 == 0xA0:
            elements.append((identifier, b""))
        elif identifier & 0x80:
            elements.append((identifier & 0xF0, bytes([identifier & 0x0F])))
        else:
            length = 1
            if identifier not in _ONE_OCTET and position < len(data):
                length = data[position]
                position += 1
            value = data[position : position + length]
            position += length
            if len(value) == length >= _SHORTEST.get(identifier, 0):
                elements.append((identifier, value[: _LONGEST.get(identifier)]))
    return elements
