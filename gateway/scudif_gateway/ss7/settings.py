"""The settings that every M3UA link has."""

import ipaddress
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, IPvAnyNetwork, model_validator

from scudif_media.settings import AnyCase, HostPort, Section

NETWORK_INDICATORS = ("international", "international-spare", "national", "national-spare")


def parse_point_code(value: object) -> int:
    """Reads a 14-bit ITU point code: `0.23.1`, `0-23-1`, `185` or `0xb9`."""
    text = str(value).strip().lower()
    if parts := re.fullmatch(r"([0-7])[.-]([0-9]{1,3})[.-]([0-7])", text):
        zone, area, point = map(int, parts.groups())
        if area <= 0xFF:
            return zone << 11 | area << 3 | point
    elif re.fullmatch(r"[0-9]{1,5}|0x[0-9a-f]{1,4}", text):
        number = int(text, 16 if text.startswith("0x") else 10)
        if number < 1 << 14:
            return number
    raise ValueError(f'{value!r} is not a point code from "0.0.0" to "7.255.7", or up to 16383')


def format_point_code(code: int) -> str:
    return f"{code >> 11}.{code >> 3 & 0xFF}.{code & 7}"


PointCode = Annotated[int, BeforeValidator(parse_point_code)]


class M3uaSettings(Section):
    """A section that extends this one gives `listen` and `point_code` their defaults."""

    listen: HostPort | None = None
    connect: HostPort | None = None
    """Makes us the client, in place of `listen`."""
    transport: Annotated[Literal["tcp", "sctp"], AnyCase] = "tcp"
    source: HostPort | None = None
    """What an SCTP client binds to, for an STP that knows its peers by address and port."""
    peers: tuple[IPvAnyNetwork, ...] = ()
    """The addresses and networks that may connect. With none, only loopback may."""
    point_code: PointCode
    peer_point_code: PointCode | None = None
    """Whom we call before anybody has spoken."""
    network_indicator: Annotated[
        Literal["international", "international-spare", "national", "national-spare"], AnyCase
    ] = "international"
    routing_context: int | None = Field(default=None, ge=0, le=0xFFFFFFFF)
    registration: bool = False
    """A client registers its point code, and is given its routing context (RFC 4666 4.4)."""

    @model_validator(mode="before")
    @classmethod
    def _connect_replaces_listen(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("connect") is not None:
            return {"listen": None} | data
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.listen is None) == (self.connect is None):
            raise ValueError("needs either listen or connect, and not both")
        if self.listen and not self.peers and not self.admits(self.listen[0]):
            raise ValueError("listens beyond loopback, so peers must list who may connect")
        if self.listen and self.registration:
            raise ValueError("registration is for a client, which has connect")
        if self.source and (self.listen or self.transport != "sctp"):
            raise ValueError('source is for a client, with connect and transport = "sctp"')
        return self

    @property
    def peer_point_codes(self) -> list[int]:
        """The peers that are known before they have spoken."""
        return [] if self.peer_point_code is None else [self.peer_point_code]

    def admits(self, host: str) -> bool:
        address = ipaddress.ip_address(host)
        address = getattr(address, "ipv4_mapped", None) or address
        if not self.peers:
            return address.is_loopback
        return any(address in network for network in self.peers)
