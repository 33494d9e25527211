"""How the simulated RNC connects, and how each of its handsets behaves."""

from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from scudif_gateway.events import Mode
from scudif_gateway.ss7.settings import M3uaSettings, PointCode
from scudif_media.settings import HostPort


class HandsetSettings(M3uaSettings):
    connect: HostPort | None = ("127.0.0.1", 2905)
    point_code: PointCode = 189
    peer_point_code: PointCode | None = 185
    rnc_id: int = Field(default=1, ge=0, le=4095)
    location_area: int = Field(default=1, ge=1, le=0xFFFD)
    number: str = Field(default="1000", pattern=r"^[0-9]+$")
    """Whose handset places a call that names no caller."""


@dataclass(kw_only=True)
class Traits:
    """What a handset and its cell are like. They may be altered in mid-call."""

    imsi: str | None = None
    """For calls that it places. By default it is the one that an open lab gives its number."""
    answers_paging: bool = True
    confirms: Literal["offered", "swapped", "speech", "multimedia", "none"] = "offered"
    """The capabilities in its CALL CONFIRMED."""
    knows_repeat_indicator: bool = True
    """If not, it answers a SETUP that has two capabilities with STATUS #100."""
    enicm: bool = True
    dual_mode: bool = False
    """It lists GSM's speech versions at set-up, without which osmo-msc 1.9 takes no call."""
    rate: int | None = None
    """The multimedia user rate that it asks for, whatever the call or the network says."""
    low_layer: bytes | None = None
    high_layer: bytes | None = None
    """The LLC and HLC of multimedia in its SETUP."""
    reverse_direction: bool = False
    """Its MODIFY has the reverse call setup direction element."""
    modify: Literal["ask", "reject", "ignore"] = "ask"
    """What it does with the network's MODIFY. `ask` leaves a change of mode to its user."""
    rab_fails: tuple[Mode, ...] = ()
    """The modes that the RNC has no bearer for."""
    loses_coverage_after: float | None = None
    """Seconds from the start of multimedia until the cell cannot carry it, once in a call."""
    regains_coverage_after: float | None = None
    """Seconds from the loss."""
