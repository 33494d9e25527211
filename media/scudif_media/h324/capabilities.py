"""What a terminal can receive and what a channel carries, to and from H.245's values."""

from dataclasses import dataclass, field
from typing import Literal

from scudif_media.bearers import VideoCodec
from scudif_media.h324.adaptation import Layer
from scudif_media.h324.framing import Level
from scudif_media.h324.h245 import Value

AMR = "amr"
AMR_BIT_RATE = 12200
PROTOCOL = (0, 0, 8, 245, 0, 7)
PICTURE_CLOCK = 30000 / 1001

_GENERIC = {
    AMR: (0, 0, 8, 245, 1, 1, 1),
    "amr-wb": (0, 0, 8, 245, 1, 1, 10),
    VideoCodec.MPEG4.value: (0, 0, 8, 245, 1, 0, 0),
    VideoCodec.H264.value: (0, 0, 8, 241, 0, 0, 1),
}
_GENERIC_NAMES = {("standard", oid): name for name, oid in _GENERIC.items()}
_MEDIA: dict[str, Literal["audio", "video"]] = {
    "audioData": "audio",
    "audioMode": "audio",
    "receiveAudioCapability": "audio",
    "receiveAndTransmitAudioCapability": "audio",
    "videoData": "video",
    "videoMode": "video",
    "receiveVideoCapability": "video",
    "receiveAndTransmitVideoCapability": "video",
}
_PROFILE, _OBJECT, _CONFIG = range(3)
_SIMPLE_PROFILE_LEVEL_0 = 8
_SIZES = {"qcifMPI": (176, 144), "sqcifMPI": (128, 96), "cifMPI": (352, 288)}
_H263_OPTIONS = (
    "unrestrictedVector",
    "arithmeticCoding",
    "advancedPrediction",
    "pbFrames",
    "temporalSpatialTradeOffCapability",
)


@dataclass(frozen=True)
class Format:
    """A codec and its limits: a capability, or the content of a channel."""

    medium: Literal["audio", "video", "other"]
    codec: str
    """`amr`, a `VideoCodec`'s value, or else H.245's own name for it."""
    bit_rate: int | None = None
    size: tuple[int, int] = _SIZES["qcifMPI"]
    interval: int = 2
    """The least time between pictures, in ticks of `PICTURE_CLOCK`."""
    config: bytes = b""
    """MPEG-4's decoder configuration."""


AMR_FORMAT = Format("audio", AMR, AMR_BIT_RATE)


def read_format(kind: str, content: Value) -> Format:
    """Reads a DataType, Capability or ModeElementType."""
    medium = _MEDIA.get(kind)
    if medium is None:
        return Format("other", kind)
    name, value = content
    if name in ("h263VideoCapability", "h263VideoMode"):
        key = next((key for key in _SIZES if key in value), "qcifMPI")
        rate = 100 * value.get("maxBitRate", value.get("bitRate"))
        return Format(medium, VideoCodec.H263.value, rate, _SIZES[key], value.get(key, 2))
    if not name.startswith("generic"):
        return Format(medium, name)
    identifier = value["capabilityIdentifier"]
    codec = _GENERIC_NAMES.get(identifier, name) if identifier[0] == "standard" else name
    configs = [
        parameter["parameterValue"][1]
        for parameter in value.get("nonCollapsing", ())
        if parameter["parameterIdentifier"] == ("standard", _CONFIG)
        and parameter["parameterValue"][0] == "octetString"
    ]
    rate = 100 * value.get("maxBitRate", 0) or None
    return Format(medium, codec, rate, config=configs[0] if configs else b"")


def _parameter(number: int, kind: str, value: Value) -> Value:
    return {"parameterIdentifier": ("standard", number), "parameterValue": (kind, value)}


def write_format(media: Format, *, channel: bool) -> Value:
    """An AudioCapability or VideoCapability. For a channel, MPEG-4 says more."""
    rate = max(1, (media.bit_rate or 64000) // 100)
    if media.codec == VideoCodec.H263:
        key = next(key for key, size in _SIZES.items() if size == media.size)
        options = dict.fromkeys(_H263_OPTIONS, False)
        return "h263VideoCapability", {key: media.interval, "maxBitRate": rate, **options}
    generic = {"capabilityIdentifier": ("standard", _GENERIC[media.codec]), "maxBitRate": rate}
    if media.codec == AMR:
        frames_per_sdu = _parameter(0, "unsignedMin", 1)
        return "genericAudioCapability", {**generic, "collapsing": [frames_per_sdu]}
    parameters = [_parameter(_PROFILE, "unsignedMax", _SIMPLE_PROFILE_LEVEL_0)]
    if channel:
        parameters.append(_parameter(_OBJECT, "unsignedMax", 1))
    if media.config:
        parameters.append(_parameter(_CONFIG, "octetString", media.config))
    return "genericVideoCapability", {**generic, "nonCollapsing": parameters}


@dataclass(frozen=True)
class Channel:
    """One direction of a logical channel."""

    number: int
    format: Format
    layer: Layer | None
    """None for one that is not supported, such as those of H.223 Annex C."""
    segmentable: bool


def read_channel(number: int, parameters: Value) -> Channel:
    """Reads the forward or the reverse parameters of an OpenLogicalChannel."""
    media = read_format(*parameters["dataType"])
    kind, multiplex = parameters.get("multiplexParameters", ("none", 0))
    if kind != "h223LogicalChannelParameters":
        return Channel(number, media, None, segmentable=False)
    name, al3 = multiplex["adaptationLayerType"]
    layer = Layer(3, al3["controlFieldOctets"]) if name == "al3" else _LAYERS.get(name)
    return Channel(number, media, layer, multiplex["segmentableFlag"])


_LAYERS = {
    "al1Framed": Layer(1),
    "al2WithoutSequenceNumbers": Layer(2),
    "al2WithSequenceNumbers": Layer(2, 1),
}
_LAYER_NAMES = {layer: name for name, layer in _LAYERS.items()}


def write_channel(media: Format | None, layer: Layer) -> Value:
    """Forward or reverse parameters. With no media, the direction is only AL3's return path."""
    al3 = {"controlFieldOctets": layer.header, "sendBufferSize": 0}
    multiplex = {
        "adaptationLayerType": ("al3", al3) if layer.number == 3 else (_LAYER_NAMES[layer], 0),
        "segmentableFlag": media is None or media.medium == "video",
    }
    data = (f"{media.medium}Data", write_format(media, channel=True)) if media else ("nullData", 0)
    return {"dataType": data, "multiplexParameters": ("h223LogicalChannelParameters", multiplex)}


@dataclass
class Capabilities:
    """What a terminal can receive. The defaults stand for what it has not said."""

    formats: dict[int, Format] = field(default_factory=dict)
    """By their numbers in the capability table."""
    user_input: tuple[str, ...] = ()
    audio_layers: tuple[int, ...] = (2,)
    video_layers: tuple[int, ...] = (2,)
    max_al2_sdu: int = 160
    max_al3_sdu: int = 160
    nsrp: bool = True

    def find(self, codec: str) -> Format | None:
        return next((media for media in self.formats.values() if media.codec == codec), None)

    def update(self, capability_set: Value) -> None:
        """Takes in a TerminalCapabilitySet, which need only hold what has changed.

        The descriptors are not read: a real handset leaves its DTMF out of them.
        """
        kind, h223 = capability_set.get("multiplexCapability", ("none", 0))
        if kind == "h223Capability":
            self.audio_layers = tuple(n for n in (1, 2, 3) if h223[f"audioWithAL{n}"])
            self.video_layers = tuple(n for n in (1, 2, 3) if h223[f"videoWithAL{n}"])
            self.max_al2_sdu = h223["maximumAl2SDUSize"]
            self.max_al3_sdu = h223["maximumAl3SDUSize"]
            self.nsrp = h223.get("nsrpSupport", False)
        for entry in capability_set.get("capabilityTable", ()):
            number = entry["capabilityTableEntryNumber"]
            self.formats.pop(number, None)
            kind, content = entry.get("capability", ("none", 0))
            if not kind.startswith("receive"):
                continue
            if "UserInput" in kind:
                self.user_input = tuple(dict.fromkeys((*self.user_input, content[0])))[:16]
            elif len(self.formats) < 256:
                self.formats[number] = read_format(kind, content)

    def write(self, sequence: int, levels: tuple[Level, ...]) -> Value:
        """The TerminalCapabilitySet. One format of each medium can be used at a time."""
        table: list[tuple[str, Value]] = [
            (f"receive{media.medium.title()}Capability", write_format(media, channel=False))
            for media in self.formats.values()
        ]
        table += [("receiveUserInputCapability", (name, 0)) for name in self.user_input]
        alternatives: dict[str, list[int]] = {}
        for number, (kind, _) in enumerate(table, 1):
            alternatives.setdefault(kind, []).append(number)
        simultaneous = list(alternatives.values())
        return {
            "sequenceNumber": sequence,
            "protocolIdentifier": PROTOCOL,
            "multiplexCapability": ("h223Capability", self._write_h223(levels)),
            "capabilityTable": [
                {"capabilityTableEntryNumber": number, "capability": capability}
                for number, capability in enumerate(table, 1)
            ],
            "capabilityDescriptors": [
                {"capabilityDescriptorNumber": 0, "simultaneousCapabilities": simultaneous}
            ],
        }

    def _write_h223(self, levels: tuple[Level, ...]) -> Value:
        layers = {"video": self.video_layers, "audio": self.audio_layers, "data": ()}
        return {
            "transportWithI-frames": False,
            **{f"{use}WithAL{n}": n in layers[use] for use in layers for n in (1, 2, 3)},
            "maximumAl2SDUSize": self.max_al2_sdu,
            "maximumAl3SDUSize": self.max_al3_sdu,
            "maximumDelayJitter": 200,
            "h223MultiplexTableCapability": ("basic", 0),
            "maxMUXPDUSizeCapability": True,
            "nsrpSupport": self.nsrp,
            "mobileOperationTransmitCapability": {
                "modeChangeCapability": False,
                "h223AnnexA": Level.ONE in levels,
                "h223AnnexADoubleFlag": False,
                "h223AnnexB": Level.TWO in levels,
                "h223AnnexBwithHeader": Level.TWO_WITH_HEADER in levels,
            },
        }


def read_vendor(identification: Value) -> str:
    """A VendorIdentification as printable text."""
    kind, vendor = identification["vendor"]
    if kind == "object":
        # LG writes text where the identifier belongs, and its first octet reads as two arcs.
        codes = [40 * vendor[0] + vendor[1], *vendor[2:]] if len(vendor) > 1 else []
        is_text = len(codes) > 2 and all(32 <= code < 127 for code in codes)
        name = bytes(codes) if is_text else ".".join(map(str, vendor[:16])).encode()
    else:
        name = b""
    parts = (name, *(identification.get(key, b"") for key in ("productNumber", "versionNumber")))
    texts = ("".join(chr(code) for code in part if 32 <= code < 127).strip() for part in parts)
    return " ".join(text for text in texts if text)
