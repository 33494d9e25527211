"""The [iu] section of the configuration."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from scudif_gateway.cc.capability import DEFAULT_OCTETS_6AB, SETUP_RATES
from scudif_gateway.events import Mode
from scudif_gateway.ss7.settings import M3uaSettings, PointCode
from scudif_media.bearers import ALL_AMR_MODES
from scudif_media.settings import AnyCase, HostPort, Section

MAX_RNCS = 64


def _setup_rate(rate: int) -> int:
    if rate not in SETUP_RATES:
        raise ValueError(f"must be one of {', '.join(map(str, SETUP_RATES))}")
    return rate


Seconds = Annotated[float, Field(gt=0, le=3600)]
Rate = Annotated[int, AfterValidator(_setup_rate)]
Number = Annotated[str, Field(pattern=r"^\+?[0-9]{1,20}$")]
AddressForm = Annotated[Literal["nsap", "ip"], AnyCase]
Services = Annotated[
    tuple[Annotated[Mode, AnyCase], ...],
    Field(min_length=1),
    AfterValidator(lambda modes: tuple(dict.fromkeys(modes))),
]
AmrModes = Annotated[
    tuple[Annotated[int, Field(ge=0, le=7)], ...],
    Field(min_length=1),
    AfterValidator(lambda modes: tuple(sorted(set(modes)))),
]


class IuTimers(Section):
    t301: Seconds = 180
    t303: Seconds = 30
    t305: Seconds = 30
    t308: Seconds = 10
    t310: Seconds = 30
    t313: Seconds = 30
    t322: Seconds = 10
    t323: Seconds = 30
    paging: Seconds = 10
    rab_assignment: Seconds = 10


class Subscriber(Section):
    imsi: Annotated[str, Field(pattern=r"^[0-9]{6,15}$")]
    number: Number
    services: Services = (Mode.SPEECH, Mode.MULTIMEDIA)
    single_numbering: bool = False
    """Calls to `number` leave the choice of service to the handset (29.007 9.2.2.2)."""
    service_numbers: dict[Number, Services] = Field(default_factory=dict)
    """More numbers, each with the services that it stands for (29.007 9.2.2.1)."""
    multimedia_rate: Rate | None = None

    @property
    def numbers(self) -> list[str]:
        return [self.number, *self.service_numbers]


class RncSettings(Section):
    """What is left out is as [iu] has it."""

    point_code: PointCode
    transport_address: AddressForm | None = None
    repeat_address: bool | None = None


class HlrSettings(Section):
    connect: HostPort
    name: str = Field(default="scudif", pattern=r"^[A-Za-z0-9_.:-]{1,30}$")
    """What the HLR knows this VLR by. Each of its clients needs its own."""


class IuSettings(M3uaSettings):
    listen: HostPort | None = ("127.0.0.1", 2905)
    point_code: PointCode = 185
    subscribers: tuple[Subscriber, ...] = ()
    """With none and no HLR, any IMSI may call and any number is paged."""
    hlr: HlrSettings | None = None
    ciphering: bool = True
    network: Annotated[str, Field(pattern=r"^[0-9]{3}-[0-9]{2,3}$")] | None = None
    """The country and network codes that a cell must have."""
    rncs: tuple[RncSettings, ...] = Field(default=(), max_length=MAX_RNCS)
    """With none, every point code is served."""
    timers: IuTimers = IuTimers()
    amr_modes: AmrModes = ALL_AMR_MODES
    multimedia_rates: tuple[Rate, ...] = SETUP_RATES
    """The user rates that the radio network has bearers for."""
    multimedia_rate: Rate = 64000
    """What a handset is offered when the caller has no rate of its own."""
    network_initiated_change: bool = True
    refused_downgrade: Annotated[Literal["clear", "revert"], AnyCase] = "clear"
    single_capability: Annotated[Literal["preferred", "speech"], AnyCase] = "preferred"
    """What a handset that cannot read a SETUP with two capabilities is offered next."""
    transport_address: AddressForm = "nsap"
    repeat_address: bool = False
    """A RAB modification names our address again, which asks for a new transport bearer."""
    subrate_bearer: Annotated[Literal["i460", "own"], AnyCase] = "i460"
    """56 and 32 kbit/s ride in a RAB of 64 kbit/s, or have one of their own rate."""
    octets_6ab: Annotated[str, AnyCase, Field(pattern=r"^([0-7][0-9a-f]){2}$")] = (
        DEFAULT_OCTETS_6AB.hex()
    )

    @property
    def peer_point_codes(self) -> list[int]:
        return [*super().peer_point_codes, *(rnc.point_code for rnc in self.rncs)]

    def of_rnc(self, point_code: int) -> Self:
        """The settings with that RNC's own in their place."""
        for rnc in self.rncs:
            if rnc.point_code == point_code:
                return self.model_copy(
                    update=rnc.model_dump(exclude_none=True, exclude={"point_code"})
                )
        return self

    @model_validator(mode="after")
    def _each_rnc_once(self) -> Self:
        if len({rnc.point_code for rnc in self.rncs} - {self.point_code}) < len(self.rncs):
            raise ValueError("each of rncs needs a point code of its own")
        return self

    @model_validator(mode="after")
    def _each_subscriber_once(self) -> Self:
        imsis = [subscriber.imsi for subscriber in self.subscribers]
        numbers = [each.lstrip("+") for one in self.subscribers for each in one.numbers]
        for kind, names in ("IMSI", imsis), ("number", numbers):
            seen = set()
            for name in names:
                if name in seen:
                    raise ValueError(f"subscribers has the {kind} {name} twice")
                seen.add(name)
        return self
