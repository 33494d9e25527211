"""What a leg tells its call. None of it names a wire format."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

from scudif_media.bearers import Multimedia, SpeechCodec
from scudif_media.control import Noted, Order


class Mode(StrEnum):
    SPEECH = "speech"
    MULTIMEDIA = "multimedia"

    @property
    def other(self) -> "Mode":
        return Mode.MULTIMEDIA if self is Mode.SPEECH else Mode.SPEECH


class Origin(StrEnum):
    """Who wants a change."""

    USER = "user"
    NETWORK = "network"  # 23.172 4.2.5
    OPERATOR = "operator"


@dataclass(frozen=True, kw_only=True)
class AmrType:
    """AMR as codec negotiation in the core network knows it (23.153 5.2)."""

    active: tuple[int, ...]
    supported: tuple[int, ...]
    amr2: bool = True
    optimisable: bool = True
    """Another active set may be chosen from the supported one, of up to `max_modes`."""
    max_modes: int = 8
    kind: Literal["amr-type"] = "amr-type"


@dataclass(frozen=True, kw_only=True)
class Service:
    """What a party offers at set-up, or agrees to in its answer."""

    modes: tuple[Mode, ...]
    """The preferred or selected mode first."""
    codecs: tuple[SpeechCodec, ...] = ()
    """Speech codecs that need no transcoder, the preferred or selected one first."""
    multimedia: Multimedia | None = None
    """The multimedia bearer of a CS party."""
    analogue: bool = False
    """That bearer is 3.1 kHz audio (29.007 9.4), which can only fall back, not change."""
    network_upgrade: bool = True
    """The party takes a network's change to multimedia: ENICM, or 3G-324.M2."""
    negotiated: bool = False
    """`codecs` come from the core network's negotiation: passing them on adds none."""
    amr_types: tuple[AmrType, ...] = ()
    """What that negotiation said of the AMR among them."""


@dataclass(frozen=True, kw_only=True)
class Change:
    """A new mode; or, with the present mode, new speech codecs (23.153 5.8)."""

    mode: Mode
    origin: Origin = Origin.USER
    codec: SpeechCodec | None = None
    """The speech codec to select, where the party names one."""
    available: Service | None = None
    """A new list of what is available, where the party gives one."""
    negotiate: bool = False
    """`available` is an offer, which may add codecs and be cut down (23.153 5.8.3)."""


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The peer calls. Numbers are digits, `*` and `#`, after a `+` if international."""

    called: str
    calling: str = ""
    service: Service
    private: bool = False
    """The calling number is not to be shown."""
    ready: bool = True
    """If not, the call gets its route and ports, but nobody is rung before `Ready` (RFC 3312)."""
    low_layer: tuple[tuple[Mode, bytes], ...] = ()
    high_layer: tuple[tuple[Mode, bytes], ...] = ()
    """The caller's compatibility information for each mode (Q.931), for the called terminal."""
    hops: int = 70
    """How many more SIP hops the call may take, so that a loop ends (RFC 7332 3)."""


@dataclass(frozen=True)
class Ready:
    """The caller's bearer, which its `Setup` said was not ready, is now."""


@dataclass(frozen=True)
class Progress:
    """The called peer is being reached."""

    alerting: bool
    early_media: bool
    service: Service | None = None
    """What the peer will answer with, where it has said so already."""


@dataclass(frozen=True)
class Answered:
    """The called peer answered, and the leg is active."""

    service: Service


@dataclass(frozen=True)
class Connected:
    """The calling peer has acknowledged our answer, and the leg is active."""


@dataclass(frozen=True)
class ChangeRequested:
    """The peer asks. The leg waits for `accept_change` or `refuse_change`."""

    change: Change


@dataclass(frozen=True)
class ChangeDone:
    """Ends a `request_change` or an `accept_change`: the leg has changed, bearer and all."""

    change: Change


@dataclass(frozen=True)
class ChangeFailed:
    """Ends a `request_change` or an `accept_change`: the leg is as it was before."""

    cause: int


@dataclass(frozen=True)
class Held:
    """The peer holds the call, or retrieves it."""

    held: bool


@dataclass(frozen=True)
class Digit:
    """The peer sent DTMF in signalling."""

    key: str
    ms: int


@dataclass(frozen=True)
class Released:
    """The leg is clearing, for any reason but `release`. It gives no more events but notes."""

    cause: int


Event = (
    Setup
    | Ready
    | Progress
    | Answered
    | Connected
    | ChangeRequested
    | ChangeDone
    | ChangeFailed
    | Held
    | Digit
    | Released
    | Noted
    | Order
)
