"""The bearer capability (24.008 10.5.4.5), alone and in pairs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from scudif_gateway.cc.messages import Element, Ie, Message
from scudif_gateway.events import Mode
from scudif_media.bearers import Multimedia

MODEM_RATES = (33600, 31200, 28800)
"""The user rates of multimedia over 3.1 kHz audio (29.007 9.4)."""
SUBRATES = (56000, 32000)
"""The digital user rates that do not fill a channel of 64 kbit/s."""
SETUP_RATES = (64000, 56000, 33600, 32000, 28800)
"""The user rates that a call can begin with: 31.2 kbit/s is only for the network's MODIFY."""


class Transfer(IntEnum):
    """The information transfer capability."""

    SPEECH = 0
    UDI = 1
    AUDIO = 2
    RDI = 5  # "other ITC", of which octet 5a knows only this one


class Repeat(IntEnum):
    """The repeat indicator (24.008 10.5.4.22)."""

    ALTERNATE = 1
    FALLBACK = 2
    SERVICE_CHANGE = 4


_USER_RATES = {4: 28800, 7: 56000, 8: 64000, 9: 33600, 10: 32000, 11: 31200}
"""By their codes as fixed network user rates."""
_RATE_CODES = {rate: code for code, rate in _USER_RATES.items()}
_RATES_OF: dict[int, tuple[int, ...]] = {
    Transfer.UDI: (64000, 56000, 32000),
    Transfer.RDI: (56000,),
    Transfer.AUDIO: MODEM_RATES,
}
_LAST = 0x80
_FULL_RATE = 0x20
_V34 = 0x40
_OCTET_6D = 4
"""Its place in the group of octet 6."""


@dataclass(frozen=True)
class Capability:
    """It keeps its octets, so that what a handset chose and we do not read is echoed as it was."""

    octets: bytes

    @cached_property
    def _groups(self) -> list[bytes]:
        """Octets 3, 4, 5, 6 and 7, each with its extensions."""
        ends = [index + 1 for index, octet in enumerate(self.octets) if octet & _LAST]
        return [self.octets[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    @property
    def _transfer(self) -> int:
        """With the coding standard and the transfer mode above it, which must both be 0."""
        return self.octets[0] & 0x1F

    @cached_property
    def mode(self) -> Mode | None:
        """None for fax, data and whatever else is neither of the two."""
        if self._transfer == Transfer.SPEECH:
            return Mode.SPEECH
        if self._transfer not in _RATES_OF or len(self._groups) < 3 or len(self._groups[2]) < 2:
            return None
        octet_5, octet_5a = self._groups[2][:2]
        is_h223 = octet_5 & 0x18 == 0x18 and octet_5a & 0x18 == 0x08
        return Mode.MULTIMEDIA if is_h223 else None

    @cached_property
    def rate(self) -> int | None:
        """The fixed network user rate, if it is given and is one that multimedia can have."""
        if self.mode is not Mode.MULTIMEDIA or len(self._groups) < 4:
            return None
        layer_1 = self._groups[3]
        rate = _USER_RATES.get(layer_1[_OCTET_6D] & 0x1F) if len(layer_1) > _OCTET_6D else None
        return rate if rate in _RATES_OF[self._transfer] else None

    @property
    def analogue(self) -> bool:
        return self._transfer == Transfer.AUDIO

    @property
    def service(self) -> tuple[Mode | None, int | None]:
        """What two capabilities must share to name the same service."""
        return self.mode, self.rate

    def downlink(self, rate: int | None = None) -> "Capability":
        """As the network sends it, without what only a handset says; at another `rate` if given."""
        user_rate = rate or self.rate
        if user_rate is None:
            return SPEECH
        _, octet_4, octets_5, layer_1 = self._groups[:4]
        octet_3 = _LAST | _FULL_RATE | self._transfer
        octet_6d = _LAST | layer_1[_OCTET_6D] & 0x60 | _RATE_CODES[user_rate]
        return Capability(bytes([octet_3, *octet_4, *octets_5, *layer_1[:_OCTET_6D], octet_6d]))

    def uplink(self) -> "Capability":
        """As a handset without GSM sends it: octet 6e must follow 6d (24.008 10.5.4.5.1)."""
        if self.rate is None:
            return SPEECH
        *head, octet_6d = self.downlink().octets
        return Capability(bytes([*head, octet_6d & ~_LAST, _LAST]))

    def __str__(self) -> str:
        if self.rate in (None, 64000):
            return self.mode or "other"
        return f"multimedia {self.rate / 1000:g} kbit/s"


SPEECH = Capability(bytes([_LAST | _FULL_RATE | Transfer.SPEECH]))

DEFAULT_OCTETS_6AB = bytes.fromhex("1563")
"""Eight data bits, 9.6 kbit/s, an intermediate rate of 16 kbit/s, and no parity."""


def multimedia(rate: int, octets_6ab: bytes = DEFAULT_OCTETS_6AB) -> Capability:
    """Synchronous, transparent H.223 and H.245, as the network sends it."""
    if rate in MODEM_RATES:
        transfer, modem, other_modem = Transfer.AUDIO, 0x06, _V34  # V.32 stands in below V.34
    else:
        transfer, modem, other_modem = Transfer.RDI if rate == 56000 else Transfer.UDI, 0, 0
    octet_3 = _LAST | _FULL_RATE | transfer
    octet_6d = _LAST | other_modem | _RATE_CODES[rate]
    return Capability(bytes([octet_3, 0xB8, 0x19, 0x88, 0x20, *octets_6ab, modem, octet_6d]))


def on_channel(rate: int, channel_rate: int) -> Multimedia:
    return Multimedia(rate, channel_rate if channel_rate > rate else None)


def modes_of(capabilities: Sequence[Capability]) -> tuple[Mode, ...]:
    return tuple(capability.mode for capability in capabilities if capability.mode)


def may_pair(first: Capability, second: Capability) -> bool:
    """Whether one call can have both (24.008 5.3.6.2.1).

    There is no service change at 32 kbit/s, and a modem call can only fall back to speech.
    """
    return (
        {first.mode, second.mode} == set(Mode)
        and 32000 not in (first.rate, second.rate)
        and not second.analogue
    )


def repeat_indicator(capabilities: Sequence[Capability]) -> list[Element]:
    if len(capabilities) < 2:
        return []
    repeat = Repeat.FALLBACK if capabilities[0].analogue else Repeat.SERVICE_CHANGE
    return [(Ie.REPEAT_INDICATOR, bytes([repeat]))]


def as_elements(capabilities: Sequence[Capability]) -> list[Element]:
    return repeat_indicator(capabilities) + [
        (Ie.BEARER_CAPABILITY, capability.octets) for capability in capabilities
    ]


def compatibility_elements(
    capabilities: Sequence[Capability], identifier: Ie, values: Mapping[Mode, bytes]
) -> list[Element]:
    """The LLC or HLC of a SETUP: one for each capability, empty where it is not applicable."""
    each = [(identifier, values.get(mode, b"")) for mode in modes_of(capabilities)]
    return [*repeat_indicator(capabilities), *each] if any(value for _, value in each) else []


def read_capabilities(message: Message) -> list[Capability]:
    return [Capability(octets) for octets in message.all(Ie.BEARER_CAPABILITY)[:2]]


def read_repeat(message: Message) -> int | None:
    """The repeat indicator of the capabilities. Those of LLC and HLC come after them."""
    for identifier, value in message.elements:
        if identifier == Ie.BEARER_CAPABILITY:
            break
        if identifier == Ie.REPEAT_INDICATOR:
            return value[0]
    return None
