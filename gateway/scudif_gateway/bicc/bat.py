"""Bearer association transport: the BAT ASE (Q.765.5) in its envelope (Q.765)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum

from scudif_gateway.bicc.codecs import Codec, Codecs, Dummy, name_of
from scudif_gateway.bicc.settings import BiccSettings
from scudif_gateway.events import AmrType
from scudif_media.bearers import ALL_AMR_MODES, G711
from scudif_media.errors import ProtocolError


class Action(IntEnum):
    NONE = 0
    CONNECT_BACKWARD = 1
    CONNECT_FORWARD = 2
    FORWARD = 3
    FORWARD_NOTIFY = 4
    FORWARD_SELECTED = 5
    FORWARD_NOTIFY_SELECTED = 6
    CONNECTED = 8
    SELECTED_CODEC = 10
    MODIFY_CODEC = 11
    SUCCESSFUL_MODIFICATION = 12
    MODIFICATION_FAILURE = 13
    MID_CALL_NEGOTIATION = 14
    MODIFY_TO_SELECTED = 15
    NEGOTIATION_FAILURE = 16
    START_SIGNAL_NOTIFY = 17
    START_SIGNAL = 18
    STOP_SIGNAL_NOTIFY = 19
    STOP_SIGNAL = 20
    START_SIGNAL_ACKNOWLEDGE = 21
    START_SIGNAL_REJECT = 22
    STOP_SIGNAL_ACKNOWLEDGE = 23


class Element(IntEnum):
    ACTION = 1
    BNC_ID = 2
    IWF_ADDRESS = 3
    CODEC_LIST = 4
    CODEC = 5
    COMPATIBILITY_REPORT = 6
    BNC_CHARACTERISTICS = 7
    BEARER_CONTROL = 8
    TUNNELLING = 9
    BCU_ID = 10
    SIGNAL = 11
    REDIRECTION_CAPABILITY = 12
    SIGNAL_TYPE = 14
    DURATION = 15


class Instruction(IntEnum):
    """What to do about an element that is not known, by rising severity."""

    NONE = 0
    DISCARD_ELEMENT = 1
    DISCARD_DATA = 2
    RELEASE = 3


IP_RTP = 4
_ACTIONS, _ELEMENTS = frozenset(Action), frozenset(Element)
_MAX_REPORTED = 8
_MAX_AMR_TYPES = 16
"""In a list that is received: what we send on or back must fit one parameter."""
_ITU, _ETSI = 1, 2
_SPEECH_TYPES = {"alaw": (_ITU, 1), "ulaw": (_ITU, 2), "amr": (_ETSI, 5), "amr2": (_ETSI, 6)}
_MUME = 0xFF


@dataclass(kw_only=True)
class Bat:
    """The elements of one message."""

    action: Action = Action.NONE
    codec: Codec | None = None
    codecs: Codecs | None = None
    """Without those that we do not know."""
    foreign_codec: bool = False
    """There was a single codec, which we do not know."""
    bearer: int | None = None
    """The bearer network connection characteristics."""
    tunnelling: bool = False
    tunnelled: bytes = b""
    signal: int | None = None
    duration: int | None = None
    report: bytes = b""
    """A compatibility report."""
    instruction: Instruction = Instruction.NONE
    notify: bytes = b""
    """The identifiers of unknown elements whose sender wants to be told."""

    def __str__(self) -> str:
        words = [self.action.name.lower().replace("_", " ")] if self.action else []
        if self.codec:
            words.append(name_of(self.codec).upper())
        elif self.codecs:
            words.append(" ".join(name_of(codec).upper() for codec in self.codecs))
        return ", ".join(words) or ("compatibility report" if self.report else "")

    def compatibility_report(self) -> "Bat":
        reason = 2 if self.instruction is Instruction.DISCARD_DATA else 1
        diagnostics = b"".join(bytes([identifier, 0, 0]) for identifier in self.notify)
        return Bat(report=bytes([reason]) + diagnostics)


# The envelope: an application transport parameter.

_CONTEXT = 0x85
_RELEASE_IF_UNKNOWN = 0x81
_NEW_SEQUENCE = 0x40


@dataclass(frozen=True)
class Segment:
    first: bool
    remaining: int
    data: bytes


def unwrap(parameter: bytes) -> Segment | None:
    """None if it is for another application."""
    if parameter[:1] != bytes([_CONTEXT]):
        return None
    try:
        segmentation = parameter[2]
        at = 3 if segmentation & 0x80 else 4
        for _ in "originating", "destination":  # addresses
            at += 1 + parameter[at]
    except IndexError:
        raise ProtocolError("an application transport parameter is cut short") from None
    return Segment(bool(segmentation & _NEW_SEQUENCE), segmentation & 0x3F, parameter[at:])


def encode(bat: Bat, settings: BiccSettings) -> bytes:
    """The whole parameter. Nothing that we send needs more than one segment."""

    def element(identifier: Element, content: bytes | int | None) -> bytes:
        if content is None:
            return b""
        content = bytes([content]) if isinstance(content, int) else content
        size = 1 + len(content)
        length = [0x80 | size] if size < 0x80 else [size & 0x7F, 0x80 | size >> 7]
        return bytes([identifier, *length, settings.bat_compatibility]) + content

    def single(codec: Codec | None) -> bytes:
        return element(Element.CODEC, _encode_codec(codec, settings) if codec else None)

    duration = None if bat.duration is None else bat.duration.to_bytes(2, "little")
    signal = element(Element.SIGNAL_TYPE, bat.signal) + element(Element.DURATION, duration)
    elements = (
        element(Element.ACTION, bat.action or None),
        single(bat.codec),
        element(Element.CODEC_LIST, b"".join(map(single, bat.codecs or ())) or None),
        element(Element.BNC_CHARACTERISTICS, bat.bearer),
        element(Element.TUNNELLING, 1 if bat.tunnelling else None),
        element(Element.BEARER_CONTROL, bat.tunnelled or None),
        element(Element.SIGNAL, signal or None),
        element(Element.COMPATIBILITY_REPORT, bat.report or None),
    )
    return bytes([_CONTEXT, _RELEASE_IF_UNKNOWN, 0x80 | _NEW_SEQUENCE, 0, 0]) + b"".join(elements)


def decode(data: bytes, settings: BiccSettings) -> Bat:
    """Takes the data of all segments."""
    bat = Bat()
    for identifier, compatibility, content in _elements(data):
        if identifier not in _ELEMENTS:
            _note_unknown(bat, identifier, compatibility)
        elif not content and identifier != Element.CODEC_LIST:
            raise ProtocolError(f"BAT element {identifier} is empty")
        elif identifier == Element.ACTION and content[0] not in _ACTIONS:
            _note_unknown(bat, identifier, compatibility)
        else:
            _read(bat, Element(identifier), content, settings)
    return bat


def _read(bat: Bat, element: Element, content: bytes, settings: BiccSettings) -> None:
    match element:
        case Element.ACTION:
            bat.action = Action(content[0])
        case Element.CODEC:
            bat.codec = _decode_codec(content, settings)
            bat.foreign_codec = bat.codec is None
        case Element.CODEC_LIST:
            singles = (value for name, _, value in _elements(content) if name == Element.CODEC)
            bat.codecs = _bounded(filter(None, (_decode_codec(each, settings) for each in singles)))
        case Element.BNC_CHARACTERISTICS:
            bat.bearer = content[0]
        case Element.TUNNELLING:
            bat.tunnelling = bool(content[0] & 1)
        case Element.BEARER_CONTROL:
            bat.tunnelled = content
        case Element.COMPATIBILITY_REPORT:
            bat.report = content
        case Element.SIGNAL:
            inner = {name: value for name, _, value in _elements(content)}
            bat.signal = next(iter(inner.get(Element.SIGNAL_TYPE, b"")), None)
            bat.duration = int.from_bytes(inner.get(Element.DURATION, b"")[:2], "little") or None


def _bounded(codecs: Iterable[Codec]) -> Codecs:
    """Without repeats. Only AMR has so many forms that the least preferred may have to go."""
    distinct = dict.fromkeys(codecs)
    excess = set([codec for codec in distinct if isinstance(codec, AmrType)][_MAX_AMR_TYPES:])
    return tuple(codec for codec in distinct if codec not in excess)


def _elements(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Each one's identifier, compatibility octet and content."""
    at = 0
    while at < len(data):
        head = data[at : at + 3]
        if len(head) < 3:
            raise ProtocolError("a BAT element is cut short")
        if head[1] & 0x80:  # the top bit marks a length's last octet
            start, size = at + 2, head[1] & 0x7F
        else:
            start, size = at + 3, head[1] | (head[2] & 0x0F) << 7
        at = start + size
        if not size or at > len(data):
            raise ProtocolError("a BAT element has a wrong length")
        yield head[0], data[start], data[start + 1 : at]


def _note_unknown(bat: Bat, identifier: int, compatibility: int) -> None:
    # Bearer control ends here, so what is to be passed on falls under "pass-on not possible".
    bits = compatibility if compatibility & 0x03 else compatibility >> 4
    bat.instruction = max(bat.instruction, Instruction(bits & 0x03 or Instruction.RELEASE))
    if bits & 0x04 and len(bat.notify) < _MAX_REPORTED:
        bat.notify += bytes([identifier])


def _encode_codec(codec: Codec, settings: BiccSettings) -> bytes:
    if isinstance(codec, Dummy):
        unit = settings.mume_bandwidth_unit
        bandwidth = [-(-codec.rate // unit)] if unit else []
        return bytes([_ETSI, settings.mume2_codec_id if codec.network else _MUME, *bandwidth])
    head = bytes(_SPEECH_TYPES[name_of(codec)])
    if isinstance(codec, G711):
        return head
    sets = [sum(1 << mode for mode in modes) for modes in (codec.active, codec.supported)]
    return head + bytes([*sets, codec.optimisable << 3 | codec.max_modes % 8])


def _decode_codec(content: bytes, settings: BiccSettings) -> Codec | None:
    codec_type, configuration = tuple(content[:2]), content[2:]
    if codec_type in ((_ETSI, _MUME), (_ETSI, settings.mume2_codec_id)):
        rate = configuration[0] * settings.mume_bandwidth_unit if configuration else 0
        return Dummy(content[1] != _MUME, rate or 64000) if rate in (0, 32000, 64000) else None
    match next((name for name, known in _SPEECH_TYPES.items() if known == codec_type), None):
        case "alaw":
            return G711("alaw")
        case "ulaw":
            return G711("ulaw")
        case None:
            return None
        case name:
            return _decode_amr(configuration, amr2=name == "amr2")


def _decode_amr(configuration: bytes, *, amr2: bool) -> AmrType | None:
    """Each of the three octets is optional. With none, every mode may be used."""
    sets = [tuple(m for m in ALL_AMR_MODES if octet >> m & 1) for octet in configuration[:2]]
    active = sets[0] if sets else ALL_AMR_MODES
    options = configuration[2] if len(configuration) > 2 else 0 if sets else 0x08
    if not active:
        return None
    return AmrType(
        active=active,
        supported=tuple(sorted(set(active).union(*sets))),
        amr2=amr2,
        optimisable=bool(options & 0x08),
        max_modes=options & 0x07 or 8,
    )
