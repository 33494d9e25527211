"""SCCP messages and addresses (Q.713), for protocol classes 0 to 2."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from scudif_gateway.ss7 import parts
from scudif_media.errors import ProtocolError

SSN_MANAGEMENT = 1
SSN_RANAP = 142
MAX_ADDRESS = 32


class Kind(IntEnum):
    CR = 0x01
    CC = 0x02
    CREF = 0x03
    RLSD = 0x04
    RLC = 0x05
    DT1 = 0x06
    UDT = 0x09
    UDTS = 0x0A
    ERR = 0x0F
    IT = 0x10
    XUDT = 0x11
    XUDTS = 0x12


@dataclass(frozen=True, kw_only=True)
class SccpAddress:
    """3.4. We translate no global title, so one is kept as it came and sent back so."""

    point_code: int | None = None
    ssn: int | None = None
    title: bytes = b""
    title_form: int = 0
    """The global title indicator."""
    route_on_ssn: bool = True
    national: bool = False

    def encode(self) -> bytes:
        indicator = self.national << 7 | self.route_on_ssn << 6 | self.title_form << 2
        body = b""
        if self.point_code is not None:
            indicator |= 1
            body += (self.point_code & 0x3FFF).to_bytes(2, "little")
        if self.ssn is not None:
            indicator |= 2
            body += bytes([self.ssn])
        return bytes([indicator]) + body + self.title

    @classmethod
    def decode(cls, data: bytes) -> "SccpAddress":
        if not 0 < len(data) <= MAX_ADDRESS:
            raise ProtocolError(f"an SCCP address of {len(data)} octets")
        indicator = data[0]
        ssn_at = 3 if indicator & 1 else 1
        title_at = ssn_at + bool(indicator & 2)
        if len(data) < title_at:
            raise ProtocolError("an SCCP address is cut short")
        form = indicator >> 2 & 0x0F
        return cls(
            point_code=int.from_bytes(data[1:3], "little") & 0x3FFF if indicator & 1 else None,
            ssn=data[ssn_at] if indicator & 2 else None,
            title=data[title_at:] if form else b"",
            title_form=form,
            route_on_ssn=bool(indicator & 0x40),
            national=bool(indicator & 0x80),
        )


@dataclass(kw_only=True, slots=True)
class Message:
    """Each kind uses the fields that its layout names."""

    kind: Kind
    destination: int = 0
    source: int = 0
    """The two local references."""
    protocol_class: int = 0
    cause: int = 0
    more: int = 0
    hops: int = 15
    sequencing: int = 0
    """With the credit, in IT. Class 2 uses neither."""
    called: bytes = b""
    calling: bytes = b""
    data: bytes = field(default=b"", repr=False)
    segmentation: bytes = b""


class _Layout(NamedTuple):
    fixed: tuple[str, ...]
    variable: tuple[str, ...] = ()
    optional: tuple[str, ...] | None = None


_KINDS = {int(kind): kind for kind in Kind}
_WIDTHS = {"destination": 3, "source": 3, "sequencing": 3}
_NAMES = {"called": 0x03, "calling": 0x04, "data": 0x0F, "segmentation": 0x10}
_UNITDATA = ("called", "calling", "data")
_LAYOUTS = {
    Kind.CR: _Layout(("source", "protocol_class"), ("called",), ("calling", "data")),
    Kind.CC: _Layout(("destination", "source", "protocol_class"), (), ("called", "data")),
    Kind.CREF: _Layout(("destination", "cause"), (), ("called", "data")),
    Kind.RLSD: _Layout(("destination", "source", "cause"), (), ("data",)),
    Kind.RLC: _Layout(("destination", "source")),
    Kind.DT1: _Layout(("destination", "more"), ("data",)),
    Kind.UDT: _Layout(("protocol_class",), _UNITDATA),
    Kind.UDTS: _Layout(("cause",), _UNITDATA),
    Kind.ERR: _Layout(("destination", "cause")),
    Kind.IT: _Layout(("destination", "source", "protocol_class", "sequencing")),
    Kind.XUDT: _Layout(("protocol_class", "hops"), _UNITDATA, ("segmentation",)),
    Kind.XUDTS: _Layout(("cause", "hops"), _UNITDATA, ("segmentation",)),
}


def encode(message: Message) -> bytes:
    layout, data = _LAYOUTS[message.kind], message.kind.to_bytes()
    for name in layout.fixed:
        data += getattr(message, name).to_bytes(_WIDTHS.get(name, 1), "little")
    options = None
    if layout.optional is not None:
        options = [(_NAMES[n], value) for n in layout.optional if (value := getattr(message, n))]
    return data + parts.join([getattr(message, name) for name in layout.variable], options)


def decode(data: bytes) -> Message:
    if not data or data[0] not in _KINDS:
        raise ProtocolError(f"SCCP message type {data[:1].hex()!r} is not known")
    message = Message(kind=_KINDS[data[0]])
    layout, at = _LAYOUTS[message.kind], 1
    for name in layout.fixed:
        start, at = at, at + _WIDTHS.get(name, 1)
        setattr(message, name, int.from_bytes(data[start:at], "little"))
    _, variable, options = parts.split(data, at, len(layout.variable), layout.optional is not None)
    for name, value in zip(layout.variable, variable, strict=True):
        setattr(message, name, value)
    for name in layout.optional or ():
        setattr(message, name, dict(options).get(_NAMES[name], b""))
    return message
