"""The [sip] section, and what it shares with [clearmode]."""

import ipaddress
from typing import Annotated, Literal, Self

from pydantic import Field, IPvAnyNetwork, StringConstraints, model_validator

from scudif_gateway.secret import Secret
from scudif_gateway.stack import TlsSettings
from scudif_media.settings import AnyCase, HostPort, IpAddress, Section

Name = Annotated[str, StringConstraints(pattern=r"^[\w.+@~*!-]+$", max_length=128)]
Domain = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9._:\[\]-]+$", max_length=253)]
AudioName = Annotated[Literal["amr", "amr-octet-aligned", "pcma", "pcmu"], AnyCase]
VideoName = Annotated[Literal["h263", "h263-1998", "h263-2000", "mpeg4", "h264", "vp8"], AnyCase]
Algorithm = Annotated[Literal["sha-256", "md5"], AnyCase]


class AgentSettings(Section):
    """docs/sip.md describes each key."""

    listen: HostPort
    peer: HostPort
    transport: Annotated[Literal["udp", "tcp", "tls"], AnyCase] = "udp"
    tls: TlsSettings | None = None
    advertise: IpAddress | None = None
    domain: Domain | None = None
    outbound_proxy: HostPort | None = None
    backup_peers: tuple[HostPort, ...] = ()
    probe_interval: float = Field(default=0, ge=0, le=3600)

    username: Name | None = None
    password: Secret | None = None
    registration: int = Field(default=0, ge=0, le=86400)

    allow: tuple[IPvAnyNetwork, ...] = ()
    users: dict[Name, Secret] = Field(default_factory=dict)
    digest_algorithms: tuple[Algorithm, ...] = Field(default=("md5",), min_length=1)
    """Those of our challenges. Older phones give up on seeing SHA-256, even beside MD5."""
    max_message_size: int = Field(default=16384, ge=2048, le=65535)
    max_call_rate: float = Field(default=500, gt=0)

    audio_codecs: tuple[AudioName, ...] = Field(
        default=("amr", "amr-octet-aligned", "pcma", "pcmu"), min_length=1
    )
    change_timeout: float = Field(default=20, gt=0, le=300)
    dtmf_info: bool = False
    preconditions: bool = False
    session_expires: int = Field(default=1800, ge=0, le=86400)
    srtp: Annotated[Literal["off", "optional", "required"], AnyCase] = "off"
    symmetric_rtp: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        hosts = [self.listen[0], *([self.tls.listen[0]] if self.tls and self.tls.listen else [])]
        for host in hosts:
            if not (ipaddress.ip_address(host).is_loopback or self.allow or self.users):
                raise ValueError(
                    f"listening on {host} needs `allow` or `users`, to say who may call"
                )
        named = [self.peer] if "peer" in self.model_fields_set else []
        for peer in filter(None, [*named, *self.backup_peers, self.outbound_proxy]):
            if (":" in peer[0]) != (":" in self.listen[0]):
                raise ValueError(f"the peer {peer[0]} and `listen` differ in IP version")
        if (self.username is None) != (self.password is None):
            raise ValueError("`username` and `password` go together")
        if self.registration and not self.username:
            raise ValueError("`registration` needs `username` and `password`")
        if 0 < self.session_expires < 90:
            raise ValueError("`session_expires` is 0 or at least 90 (RFC 4028 4)")
        return self


class SipSettings(AgentSettings):
    listen: HostPort = ("127.0.0.1", 5060)
    peer: HostPort = ("127.0.0.1", 5070)
    video_codecs: tuple[VideoName, ...] = ("h263-1998", "h263", "mpeg4", "h264", "vp8", "h263-2000")
    inactive_video: Annotated[Literal["pause", "remove"], AnyCase] = "pause"
