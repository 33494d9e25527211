"""The [iu] section of the configuration."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from scudif_gateway.cc.capability import DEFAULT_OCTETS_6AB, SETUP_RATES
from scudif_gateway.events import Mode
from scudif_gateway.ss7.settings import M3uaSettings, PointCode
from scudif_media.bearers import ALL_AMR_MODES
from scudif_media.settings import AnyCase, HostPort, Section


def _setup_rate(rate: int) -> int:
    if rate not in SETUP_RATES:
        raise ValueError(f"must be one of {', '.join(map(str, SETUP_RATES))}")
    return rate


Seconds = Annotated[float, Field(gt=0, le=3600)]
Rate = Annotated[int, AfterValidator(_setup_rate)]
Number = Annotated[str, Field(pattern=r"^\+?[0-9]{1,20}$")]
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


class IuSettings(M3uaSettings):
    listen: HostPort | None = ("127.0.0.1", 2905)
    point_code: PointCode = 185
    subscribers: tuple[Subscriber, ...] = ()
    """With none, any IMSI may call and any number is paged."""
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
    transport_address: Annotated[Literal["nsap", "ip"], AnyCase] = "nsap"
    octets_6ab: Annotated[str, AnyCase, Field(pattern=r"^([0-7][0-9a-f]){2}$")] = (
        DEFAULT_OCTETS_6AB.hex()
    )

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
