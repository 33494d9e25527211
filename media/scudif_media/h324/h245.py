"""H.245 messages, to and from aligned PER."""

from dataclasses import dataclass
from typing import Any

from pycrate_asn1dir.H245 import MULTIMEDIA_SYSTEM_CONTROL

from scudif_media.per import compile_type

_DEFINITION = MULTIMEDIA_SYSTEM_CONTROL.MultimediaSystemControlMessage
_PDU = compile_type(_DEFINITION)

Value = Any
"""In the form that `per` describes. That of a decoded message is shared, and never changed."""


@dataclass(frozen=True)
class Message:
    category: str
    """`request`, `response`, `command` or `indication`."""
    name: str
    value: Value
    octets: bytes

    def __str__(self) -> str:
        """A line for a ladder. It holds no text of the peer's."""
        words = [self.name[0].upper() + self.name[1:]]
        if isinstance(self.value, tuple):
            words.append(self.value[0])
        elif isinstance(self.value, dict):
            words += [self.value[key][0] for key in _CHOICES_SHOWN if key in self.value]
            words += [str(self.value[key]) for key in _NUMBERS_SHOWN if key in self.value]
        return " ".join(words)


_CHOICES_SHOWN = ("type", "decision", "cause")
_NUMBERS_SHOWN = ("forwardLogicalChannelNumber", "logicalChannelNumber")
_CATEGORIES = {name: group for group, kind in _DEFINITION._cont.items() for name in kind._cont}

_KEY_OCTETS, _LONGEST_RECENT, _MAX_RECENT = 24, 512, 256
_recent: dict[bytes, Message] = {}
"""By how they start. A model of handset says much the same in every call."""


def encode(name: str, value: Value) -> Message:
    category = _CATEGORIES[name]
    return Message(category, name, value, _PDU.encode((category, (name, value))))


def decode(octets: bytes) -> Message:
    """The first message. Its own `octets` tell where the next one starts. Raises ProtocolError."""
    start = octets[:_KEY_OCTETS]
    if (known := _recent.get(start)) and octets.startswith(known.octets):
        return known
    (category, content), size = _PDU.decode(octets)
    name, value = content if isinstance(content, tuple) else (category, content)
    message = Message(category, name, value, octets[:size])
    if size <= _LONGEST_RECENT:
        if len(_recent) >= _MAX_RECENT:
            _recent.clear()
        _recent[start] = message
    return message
