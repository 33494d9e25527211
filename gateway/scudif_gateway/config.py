"""The gateway's configuration. docs/configuration.md describes every key."""

import socket
from pathlib import Path
from random import Random
from typing import Annotated, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from scudif_gateway import config_file, network
from scudif_gateway.bicc.settings import BiccSettings
from scudif_gateway.bicc.stack import BiccStack
from scudif_gateway.cluster import ClusterSettings
from scudif_gateway.host_settings import HttpSettings, LogSettings
from scudif_gateway.iu.settings import IuSettings
from scudif_gateway.routing import Route
from scudif_gateway.secret import Secret
from scudif_gateway.sip.clearmode import ClearmodeSettings, ClearmodeStack
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_gateway.stack import Stack
from scudif_gateway.store import keys
from scudif_media.settings import Address, FilePath, MediaSettings, Section

KINDS = ("sip", "iu", "bicc", "clearmode")
"""The kinds of leg, each with a section of that name."""


def _redis_url(url: SecretStr) -> SecretStr:
    scheme, colon, rest = url.get_secret_value().strip().partition(":")
    text = scheme.lower() + colon + rest
    try:
        keys.connect(text)  # no connection is made yet
    except ValueError:
        forms = (
            "redis://HOST:PORT/DB, rediss://, unix://PATH or redis+sentinel://IP:PORT,.../MASTER"
        )
        raise ValueError(f"must be {forms}") from None
    return SecretStr(text)


class NodeSettings(Section):
    name: str | None = Field(default=None, pattern=r"^[A-Za-z0-9_.:-]{1,80}$")
    max_calls: int = Field(default=1000, ge=1)
    trace: FilePath | None = None
    call_records: FilePath | None = None


class RedisSettings(Section):
    url: Annotated[Secret, AfterValidator(_redis_url)] | None = None

    @property
    def address(self) -> str:
        """Empty for the embedded server."""
        return self.url.get_secret_value() if self.url else ""


class Config(Section):
    node: NodeSettings = NodeSettings()
    redis: RedisSettings = RedisSettings()
    cluster: ClusterSettings | None = None
    http: HttpSettings = HttpSettings()
    log: LogSettings = LogSettings()
    media: MediaSettings = MediaSettings()
    sip: SipSettings = SipSettings()
    iu: IuSettings = IuSettings()
    bicc: BiccSettings = BiccSettings()
    clearmode: ClearmodeSettings = ClearmodeSettings()
    route: tuple[Route, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _interfaces_stand_for_addresses(cls, data: object) -> object:
        return network.with_addresses(data) if isinstance(data, dict) else data

    @model_validator(mode="after")
    def _routes_name_kinds(self) -> Self:
        for number, route in enumerate(self.route, 1):
            for key, kind in ("from", route.source), ("to", route.to):
                if kind is not None and kind not in KINDS:
                    raise ValueError(f"route[{number}].{key}: must be one of {', '.join(KINDS)}")
        return self

    @model_validator(mode="after")
    def _a_cluster_is_complete(self) -> Self:
        if self.cluster and not self.redis.url:
            raise ValueError("cluster: needs redis.url, the server that the nodes share")
        if self.cluster and self.cluster.service_address and not self.node.name:
            raise ValueError("cluster.service_address: needs node.name, different on each node")
        return self

    @property
    def kinds(self) -> list[str]:
        """The stacks to run: those with a section or a route, made up to two by SIP and Iu."""
        named = self.model_fields_set.union(*((route.source, route.to) for route in self.route))
        kinds = [kind for kind in KINDS if kind in named]
        if not any(route.source == route.to for route in self.route):
            kinds += [kind for kind in ("sip", "iu") if kind not in kinds][: max(2 - len(kinds), 0)]
        return sorted(kinds, key=KINDS.index)

    @property
    def routes(self) -> tuple[Route, ...]:
        """With none configured, a call goes to the first stack that it did not come from.

        A handset's call to another handset stays on Iu.
        """
        local = Route.model_validate({"from": "iu", "to": "iu", "subscribers_only": True})
        onward = tuple(Route(to=kind) for kind in self.kinds)
        return self.route or (*onward, *([local] if "iu" in self.kinds else []))

    @property
    def name(self) -> str:
        return self.node.name or f"{socket.gethostname()}:{self.socket_name}"

    @property
    def socket_name(self) -> str:
        """Tells this gateway from others on the host: no two can share a first address."""
        section = getattr(self, self.kinds[0])
        address: Address = section.listen or section.connect
        return str(address[1]) if address[0] == "127.0.0.1" else f"{address[0]}:{address[1]}"

    def make_stacks(self, rng: Random) -> dict[str, Stack]:
        return {kind: self._make_stack(kind, rng) for kind in self.kinds}

    def _make_stack(self, kind: str, rng: Random) -> Stack:
        if kind == "sip":
            return SipStack(self.sip, rng)
        if kind == "clearmode":
            return ClearmodeStack(self.clearmode, rng)
        if kind == "bicc":
            return BiccStack(self.bicc, rng)
        from scudif_gateway.iu.stack import IuStack  # RANAP's definitions take a second to load

        return IuStack(self.iu, rng)


def load(path: Path | None) -> Config:
    """Raises UsageError."""
    return config_file.load(Config, path) if path else Config()
