"""The [http] and [log] sections."""

import ipaddress
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from scudif_gateway.secret import Secret
from scudif_media.settings import AnyCase, HostPort, Section

MIN_TOKEN = 16


def _token(token: SecretStr) -> SecretStr:
    text = token.get_secret_value().strip()
    if len(text) < MIN_TOKEN or not all("!" <= character <= "~" for character in text):
        raise ValueError(f"must be at least {MIN_TOKEN} ASCII characters, with no space")
    return SecretStr(text)


class HttpSettings(Section):
    listen: HostPort = ("127.0.0.1", 8324)
    """Where this is not set and the port is taken, any free one is used."""
    token: Annotated[Secret, AfterValidator(_token)] | None = None
    names: tuple[Annotated[str, AnyCase, Field(pattern=r"^[a-z0-9._-]{1,253}$")], ...] = ()
    """The host names under which the console is opened, besides addresses and `localhost`."""

    @property
    def on_loopback(self) -> bool:
        return ipaddress.ip_address(self.listen[0]).is_loopback

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.token or self.on_loopback):
            raise ValueError(f"listening on {self.listen[0]} needs a `token`")
        if self.names and not self.token:
            raise ValueError("`names` needs a `token`")
        return self


class LogSettings(Section):
    level: Annotated[Literal["debug", "info", "warning", "error"], AnyCase] = "info"
    format: Annotated[Literal["text", "json"], AnyCase] = "text"
