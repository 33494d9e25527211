"""Small changes to a valid message, at any of its layers. Any six octets describe one."""

import json
import re
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from random import Random

from scudif_gateway.iu import ranap
from scudif_gateway.ss7 import m3ua, sccp
from scudif_media.errors import ProtocolError
from scudif_media.iuup import pdu
from scudif_media.rtp.packet import HEADER

_LAYOUT = struct.Struct("BBHBB")
_NUMBERS = (0, 1, -1, 127, 128, 255, 256, 65535, 65536, 2**31, 2**32, 2**64, "9" * 4400, "nan")
_WORDS = (
    *(bytes([octet]) for octet in b'\0\xff\x80\n\r \t"\\<>[]{};,:=@%/.-*'),
    *(text.encode() for text in ("\r\n", "\r\n\r\n", "\r\n ", "\u0663", "\xb2", "\u2028", "1e999")),
)
_VALUES = (None, True, 0, -1, 2**64, 0.5, 1e308, "NaN", "", "\ud800", "ff", [], {}, [[]], [0, 0])

Change = Callable[[bytes], bytes]


@dataclass(frozen=True)
class Edit:
    target: int
    """Which message."""
    kind: int
    place: int
    value: int
    layer: int

    def __call__(self, data: bytes) -> bytes:
        at, value = self.place % (len(data) + 1), self.value
        head, tail = data[:at], data[at:]
        match self.kind % 12:
            case 0 | 1:
                return head + bytes(octet ^ 1 << value % 8 for octet in tail[:1]) + tail[1:]
            case 2 | 3:
                return head + bytes([value]) + tail[1:]
            case 4:
                return head + tail[1 + value % 16 :]
            case 5:
                return head
            case 6:
                return head + tail[: 1 + value % 16] * (1 + value // 16) ** 2 + tail
            case 7:
                return head + _WORDS[value % len(_WORDS)] + tail
            case 8:
                return self._at(rb"[0-9]+", data, lambda _: _pick(_NUMBERS, value))
            case 9:
                return self._at(rb"[^\n]*\n", data, lambda line: line * (value % 2 * 2))
            case 10:
                return self._at(rb"[\w.-]+", data, lambda _: _pick(data.split() or [b""], value))
        return data  # a repeat

    def _at(self, pattern: bytes, data: bytes, change: Change) -> bytes:
        """Changes one match, or else flips a bit."""
        if not (found := list(re.finditer(pattern, data))):
            return replace(self, kind=0)(data)
        match = found[self.place % len(found)]
        return data[: match.start()] + change(match[0]) + data[match.end() :]

    def signalling(self, protocol: str, data: bytes) -> bytes:
        """The outer layers' lengths are put right, so that the change reaches the inner one."""
        with suppress(ProtocolError, ValueError, OverflowError):
            if protocol == "sip" and self.layer % 2:
                return _in_body(data, self)
            if protocol == "m3ua" and self.layer % 8:
                return _in_transfer(data, self, self.layer % 8)
        return self(data)

    def rtp(self, data: bytes) -> bytes:
        head, payload = data[: HEADER.size], data[HEADER.size :]
        with suppress(ProtocolError):
            if self.layer % 4 > 1:
                frame = pdu.Control.parse(payload)
                return head + bytes(replace(frame, payload=self(frame.payload)[:1400]))
        return head + self(payload) if self.layer % 4 else self(data)

    def json(self, tree: object) -> None:
        """Replaces or removes one value, anywhere in it."""
        if places := _places(tree):
            parent, key = places[self.place % len(places)]
            if self.kind % 4 == 0:
                del parent[key]
            else:
                value = _VALUES[self.value % len(_VALUES)]
                parent[key] = value.copy() if isinstance(value, list | dict) else value


def edits(data: bytes) -> list[Edit]:
    whole = data[: len(data) - len(data) % _LAYOUT.size]
    return [Edit(*fields) for fields in _LAYOUT.iter_unpack(whole)]


def mutate(data: bytes, rng: Random) -> bytes:
    for edit in edits(rng.randbytes(_LAYOUT.size * rng.randint(1, 3))):
        data = edit(data)
    return data


def damaged(text: str, data: bytes) -> object:
    """JSON, after the first three edits that follow the input's first octet."""
    tree = json.loads(text)
    for edit in edits(data[1:])[:3]:
        edit.json(tree)
    return tree


def _pick(choices, value: int) -> bytes:
    choice = choices[value % len(choices)]
    return choice if isinstance(choice, bytes) else str(choice).encode()


def _places(tree: object) -> list:
    keys = range(len(tree)) if isinstance(tree, list) else tree if isinstance(tree, dict) else ()
    return [place for key in keys for place in [(tree, key), *_places(tree[key])]]


def _in_body(message: bytes, change: Change) -> bytes:
    head, gap, body = message.partition(b"\r\n\r\n")
    if not body:
        return change(message)
    body = change(body)
    return re.sub(rb"(?<=Content-Length: )[0-9]+", b"%d" % len(body), head) + gap + body


def _in_transfer(data: bytes, change: Change, depth: int) -> bytes:
    kind, parameters = m3ua.decode(data)
    whole = parameters.require(m3ua.Tag.PROTOCOL_DATA)
    transfer = m3ua.Transfer.decode(whole)
    label, inner = whole[: -len(transfer.data)], transfer.data
    is_deeper = transfer.user == m3ua.UserPart.SCCP and depth > 1
    inner = _in_sccp(inner, change, depth) if is_deeper else change(inner)
    return m3ua.encode(kind, (m3ua.Tag.PROTOCOL_DATA, label + inner))


def _in_sccp(data: bytes, change: Change, depth: int) -> bytes:
    message = sccp.decode(data)
    carried = ranap.decode(message.data)
    if depth > 3 and isinstance(carried, ranap.DirectTransfer | ranap.InitialUe):
        message.data = ranap.encode(replace(carried, nas=change(carried.nas)[:200]))
    else:
        message.data = change(message.data)
    return sccp.encode(message)
