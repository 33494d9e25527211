"""The [bicc] section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from scudif_gateway.routing import Number
from scudif_gateway.ss7.settings import M3uaSettings, PointCode, parse_point_code
from scudif_media.settings import AnyCase, HostPort

CodecName = Literal["amr2", "amr", "alaw", "ulaw", "3g-324.m", "3g-324.m2"]
Cic = Annotated[int, Field(ge=0, le=0xFFFFFFFF)]
MAX_CIRCUITS = 65536


class BiccSettings(M3uaSettings):
    listen: HostPort | None = ("127.0.0.1", 2906)
    point_code: PointCode = parse_point_code("0.23.1")
    peer_point_code: PointCode | None = parse_point_code("0.23.2")
    destinations: dict[Number, PointCode] = Field(default_factory=dict)
    """The point code for each prefix of a called number, where it is not `peer_point_code`."""
    circuits: tuple[Cic, Cic] = (1, 4096)
    """The first and last call instance code of our outgoing calls."""
    reset_at_start: bool = False
    codecs: tuple[Annotated[CodecName, AnyCase], ...] = Field(
        default=("amr2", "amr", "alaw", "ulaw", "3g-324.m", "3g-324.m2"), min_length=1
    )
    """What this node supports. All else is removed from the lists that it receives."""
    max_codecs: int = Field(default=8, ge=4, le=16)

    # Encodings that no specification at hand confirms.
    mume2_codec_id: int = Field(default=0xFE, ge=0x10, le=0xFE)
    mume_bandwidth_unit: int = Field(default=32000, ge=0, le=64000)
    """In bit/s, of the octet that follows a dummy codec. With 0 there is no such octet."""
    bat_compatibility: int = Field(default=0x83, ge=0x80, le=0xFF)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not 0 <= self.circuits[1] - self.circuits[0] < MAX_CIRCUITS:
            raise ValueError(f"circuits must be [first, last], of at most {MAX_CIRCUITS}")
        if 0 < self.mume_bandwidth_unit < 1000:
            raise ValueError("mume_bandwidth_unit is in bit/s: 0, or at least 1000")
        return self
