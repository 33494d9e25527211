"""What is said of a call. These fields are the keys of `scudif inspect --json`.

Times are seconds from the start of the file.
"""

from dataclasses import dataclass, field
from typing import Literal

Side = Literal["a", "b"]


@dataclass
class Arrow:
    time: float
    sender: Side
    name: str
    text: str
    octets: str


@dataclass
class Capability:
    medium: str
    codec: str
    bit_rate: int | None


@dataclass
class Terminal:
    """What the sender said of itself, and can receive."""

    vendor: str = ""
    type: int | None = None
    capabilities: list[Capability] = field(default_factory=list)
    user_input: list[str] = field(default_factory=list)
    audio_layers: list[int] = field(default_factory=list)
    video_layers: list[int] = field(default_factory=list)
    max_al2_sdu: int | None = None
    max_al3_sdu: int | None = None


@dataclass
class ChannelReport:
    number: int
    medium: str
    codec: str
    layer: str
    opened: float
    first_sdu: float | None = None
    sdus: int = 0
    octets: int = 0
    crc_errors: int = 0
    frames: int = 0
    """AMR frames of every type, or pictures."""
    sid_frames: int = 0
    size: tuple[int, int] | None = None
    file: str | None = None


@dataclass
class Carrier:
    transport: str
    source: str
    destination: str
    detail: str
    counters: dict[str, int]
    """Of the whole flow so far, with any speech and earlier calls."""


@dataclass
class StreamReport:
    """One direction of a call."""

    side: Side
    start: float
    """The first flag."""
    end: float
    rate: int
    level: str = ""
    bit_order: str = ""
    control: str = ""
    carrier: Carrier | None = None
    terminal: Terminal = field(default_factory=Terminal)
    multiplex_table: dict[int, str] = field(default_factory=dict)
    channels: list[ChannelReport] = field(default_factory=list)
    counters: dict[str, int] = field(default_factory=dict)
    time_to_first_picture: float | None = None
    """From the call's first flag, in either direction, until the receiver has a picture."""


@dataclass
class CallReport:
    number: int
    start: float
    streams: list[StreamReport] = field(default_factory=list)
    ladder: list[Arrow] = field(default_factory=list)
    arrows_omitted: int = 0
