"""How call control commands the user plane, as an MSC server does its media gateway (23.153 5.8).

A call is a context with two terminations, sides 0 and 1. Commands for one context are carried out
in order. Commands and reports are plain data, since they cross to a worker process.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, Protocol

from scudif_media.bearers import Bearer
from scudif_media.settings import Address
from scudif_media.state import Plain

PortNeed = Literal["none", "audio", "audio+video"]

KEYS = "0123456789*#ABCD"
"""DTMF's keys, in the order of RFC 4733's events and of BICC's signal types."""


@dataclass(frozen=True)
class Ports:
    """One side's even RTP ports, each with RTCP on the next. They last as long as the call."""

    host: str = ""
    audio: int = 0
    video: int = 0


# Orders: what a leg tells its own termination.


@dataclass(frozen=True)
class Reserve:
    """Get ready for a new bearer, while the present one goes on. Answered by `Reserved`.

    If the peer initialises the user plane for it, it takes over at once. A `Modify` that names its
    codec confirms it; one that names the old codec goes back to the old one, as it was.
    """

    bearer: Bearer
    kind: Literal["reserve"] = "reserve"


@dataclass(frozen=True)
class Modify:
    """Use this bearer from now on. Answered by `BearerUp` or `BearerFailed`.

    What did not change is not disturbed: a new address or stream mode restarts neither the user
    plane nor H.245. The audio port's SSRC, sequence and timestamp run on through every change.
    """

    bearer: Bearer
    kind: Literal["modify"] = "modify"


@dataclass(frozen=True)
class PlayDigit:
    """Send a DTMF digit to the peer: by RFC 4733, by H.245 user input, or else as a tone."""

    key: str
    ms: int
    kind: Literal["play-digit"] = "play-digit"


@dataclass(frozen=True)
class PlayRingback:
    """Start or stop ringing tone to the peer, in place of the other side's sound."""

    on: bool
    kind: Literal["play-ringback"] = "play-ringback"


@dataclass(frozen=True)
class SendIntra:
    """The peer asked in signalling for a whole picture."""

    kind: Literal["send-intra"] = "send-intra"


@dataclass(frozen=True)
class RunModem:
    """Hold V.8 with the peer on G.711, while no sound crosses. Answered by `ModemFound`.

    With no role, it stops at once and is not answered.
    """

    role: Literal["caller", "answerer"] | None
    kind: Literal["run-modem"] = "run-modem"


Order = Reserve | Modify | PlayDigit | PlayRingback | SendIntra | RunModem


# Notices: what a termination tells its own leg.


@dataclass(frozen=True)
class Reserved:
    kind: Literal["reserved"] = "reserved"


@dataclass(frozen=True)
class BearerUp:
    """The bearer of the last `Modify` can carry media: any initialisation is complete."""

    kind: Literal["bearer-up"] = "bearer-up"


@dataclass(frozen=True)
class BearerFailed:
    """Initialisation failed, or H.245 did not come up or gave up."""

    reason: str
    kind: Literal["bearer-failed"] = "bearer-failed"


@dataclass(frozen=True)
class DigitHeard:
    key: str
    ms: int
    kind: Literal["digit-heard"] = "digit-heard"


@dataclass(frozen=True)
class IntraWanted:
    """We need a whole picture from a peer that agreed to no RTCP feedback: ask in signalling."""

    kind: Literal["intra-wanted"] = "intra-wanted"


@dataclass(frozen=True)
class Noted:
    """One arrow of the call's ladder."""

    protocol: str
    text: str
    sent: bool
    kind: Literal["noted"] = "noted"


@dataclass(frozen=True)
class ModemFound:
    """What V.8 found on the line: no modem, an H.324 modem with V.34, or any other."""

    modem: Literal["none", "h324", "other"]
    reason: str
    kind: Literal["modem-found"] = "modem-found"


Notice = Reserved | BearerUp | BearerFailed | DigitHeard | IntraWanted | Noted | ModemFound


# Commands, to a media gateway.


@dataclass(frozen=True)
class Add:
    """Make a context and bind its ports. Answered by `Added` or `Failed`."""

    context: str
    needs: tuple[PortNeed, PortNeed]
    tap: bool = False
    """Report every packet in `Tapped`."""
    kind: Literal["add"] = "add"


@dataclass(frozen=True)
class Restore:
    """Carry on from a `Snapshot`. Answered by `Added` or `Failed`.

    A context that is still running knows better than its snapshot, and goes on as it is.
    """

    context: str
    snapshot: Plain
    port: int = 0
    """One of its ports, which tells the worker that has them."""
    moved: bool = False
    """It comes from another node, and takes any free ports in place of its own."""
    kind: Literal["restore"] = "restore"


@dataclass(frozen=True)
class ToSide:
    context: str
    side: int
    order: Order
    kind: Literal["to-side"] = "to-side"


@dataclass(frozen=True)
class Subtract:
    """End a context and free its ports. Not answered."""

    context: str
    kind: Literal["subtract"] = "subtract"


@dataclass(frozen=True)
class Tap:
    """Start or stop reporting every packet in `Tapped`."""

    context: str
    on: bool
    kind: Literal["tap"] = "tap"


PREVIEW_TIME = 5.0


@dataclass(frozen=True)
class Preview:
    """For the next PREVIEW_TIME seconds, report what each peer shows in `Previewed`."""

    context: str
    kind: Literal["preview"] = "preview"


Command = Add | Restore | ToSide | Subtract | Tap | Preview


# Reports, from a media gateway.


@dataclass(frozen=True)
class Added:
    context: str
    ports: tuple[Ports, Ports]
    kind: Literal["added"] = "added"


@dataclass(frozen=True)
class Failed:
    """The context could not be made, or is lost."""

    context: str
    reason: str
    lost: bool = False
    """It went with its worker, through no fault of its own, and may be restored."""
    kind: Literal["failed"] = "failed"


@dataclass(frozen=True)
class FromSide:
    context: str
    side: int
    notice: Notice
    kind: Literal["from-side"] = "from-side"


@dataclass(frozen=True)
class Snapshot:
    """The context's state. Sent when bearers, RFCIs or H.245 change, never for a mere packet."""

    context: str
    text: str
    """As JSON, which is how it is stored."""
    kind: Literal["snapshot"] = "snapshot"

    @property
    def snapshot(self) -> Plain:
        return dict(json.loads(self.text))


@dataclass(frozen=True)
class SideStatistics:
    audio: str = ""
    video: str = ""
    """The codecs in use, for people."""
    counters: dict[str, int] = field(default_factory=dict)
    """Totals such as `packets_in`, `packets_out`, `lost` and `dropped`."""


@dataclass(frozen=True)
class Statistics:
    """Sent every few seconds."""

    context: str
    sides: tuple[SideStatistics, SideStatistics]
    kind: Literal["statistics"] = "statistics"


@dataclass(frozen=True)
class Datagram:
    time: float
    source: Address
    destination: Address
    data: bytes


@dataclass(frozen=True)
class Tapped:
    context: str
    datagrams: tuple[Datagram, ...]
    kind: Literal["tapped"] = "tapped"


@dataclass(frozen=True)
class Previewed:
    context: str
    side: int
    time: float
    jpeg: bytes
    kind: Literal["previewed"] = "previewed"


Report = Added | Failed | FromSide | Snapshot | Statistics | Tapped | Previewed


class Sockets(Protocol):
    """The UDP ports of a media gateway, real or simulated."""

    def open(self, port: int) -> bool:
        """False if the port is taken."""

    def close(self, port: int) -> None: ...

    def send(self, port: int, data: bytes, destination: Address) -> None: ...


class MediaService(Protocol):
    """A running media gateway: in worker processes, or in this one."""

    async def start(self, on_report: Callable[[Report], None]) -> None:
        """Returns when calls can be served. Raises UsageError if they never can."""

    def send(self, command: Command) -> None: ...

    async def close(self) -> None: ...
