"""H.245 messages in aligned PER, by pycrate. Its codecs keep global state: use one thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pycrate_asn1dir.H245 import MULTIMEDIA_SYSTEM_CONTROL
from pycrate_asn1rt.codecs import ASN1CodecPER
from pycrate_core.charpy import Charpy

from scudif_media.asn1 import contained
from scudif_media.errors import ProtocolError

_PDU = MULTIMEDIA_SYSTEM_CONTROL.MultimediaSystemControlMessage

Value = Any
"""pycrate's form: a SEQUENCE is a dictionary, a CHOICE a (name, value) pair, and NULL is 0."""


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
_CATEGORIES = {name: category for category, kind in _PDU._cont.items() for name in kind._cont}


def _allow_nesting(method: str) -> None:
    """pycrate keeps a value in its type's object, so a nested MultiplexElement overwrites the one
    around it. This puts the outer values back when the inner one is done."""
    choice = MULTIMEDIA_SYSTEM_CONTROL.MultiplexElement._cont["type"]
    elements = choice._cont["subElementList"]
    element = elements._cont
    original = getattr(choice, method)

    def nested(*arguments: object) -> object:
        outer = elements._val, element._val
        result = original(*arguments)
        elements._val, element._val = outer
        return result

    setattr(choice, method, nested)


_allow_nesting("_from_per")
_allow_nesting("_to_per")


_encode_open = vars(ASN1CodecPER)["encode_unconst_open"]


def _encode_extension(extension: object) -> object:
    """pycrate pads for a SEQUENCE's extension before it has written the bitmap that comes first.
    An extension always starts on an octet, so it is shown an offset of 0."""
    ASN1CodecPER._off.append(0)
    fields = _encode_open.__func__(ASN1CodecPER, extension)
    ASN1CodecPER._off.pop()
    return fields


@contextmanager
def _own_codec() -> Iterator[None]:
    """Cures faults of pycrate's for one call, and leaves the library as others expect it.

    RANAP's open types go through the same method as our extensions, and do need the padding.
    """
    ASN1CodecPER.encode_unconst_open = _encode_extension
    try:
        with contained():
            yield
    finally:
        ASN1CodecPER.encode_unconst_open = _encode_open


def encode(name: str, value: Value) -> Message:
    category = _CATEGORIES[name]
    with _own_codec():
        _PDU.set_val((category, (name, value)))
        return Message(category, name, value, _PDU.to_aper())


def decode(octets: bytes) -> Message:
    """The first message in the octets. Its own `octets` tell where the next one starts."""
    rest = Charpy(octets)
    try:
        with _own_codec():
            _PDU.from_aper(rest)
        category, content = _PDU.get_val()
        name, value = content if isinstance(content, tuple) else (category, content)
    except Exception as error:  # pycrate lets errors of every kind out
        raise ProtocolError(f"bad H.245 message: {type(error).__name__}") from error
    return Message(category, name, value, octets[: len(octets) - rest.len_bit() // 8])
