"""From what a user says of the endpoint to the gateway's SIP settings."""

import contextlib
import ipaddress
import socket
import threading
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from scudif_gateway import config_file, network
from scudif_gateway.sip import headers
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.wire import default_port
from scudif_lab.processes import Failure, free_addresses
from scudif_media.errors import ProtocolError, UsageError
from scudif_media.settings import Address, format_address, parse_address

TRANSPORTS = ("udp", "tcp", "tls")
REGISTRATION = 120
"""Seconds. It is left to lapse after the run."""
_LOOKUP_TIME = 10.0
_FLAGS = {"username": "--user", "domain": "--target"}


@dataclass(frozen=True)
class Target:
    user: str
    host: str
    port: int | None
    transport: str | None

    @classmethod
    def parse(cls, text: str, flag: str = "--target") -> "Target":
        """Raises UsageError. The text is not repeated, since it may hold a password."""
        bare = text.strip().removeprefix("<").removesuffix(">")
        has_scheme = bare.lower().startswith(("sip:", "sips:", "tel:")) or "//" in bare
        try:
            uri = headers.parse_uri(bare if has_scheme else f"sip:{bare}")
            if uri.scheme not in ("sip", "sips") or not uri.host or uri.port == 0 or "//" in bare:
                raise ProtocolError("it is no SIP URI")
        except ProtocolError:
            raise UsageError(f"{flag} must be a SIP URI, as sip:phone@192.0.2.7:5060") from None
        if uri.password:
            raise UsageError(f"{flag} may not hold a password; see --password-file")
        transport = "tls" if uri.scheme == "sips" else uri.parameters.get("transport")
        if transport not in (None, *TRANSPORTS):
            raise UsageError(f"{flag}: the transport must be one of {', '.join(TRANSPORTS)}")
        return cls(uri.user or "", uri.host, uri.port, transport)

    @property
    def domain(self) -> str:
        return f"{self.host}:{self.port}" if self.port else self.host

    def __str__(self) -> str:
        return f"sip:{self.user}@{self.domain}" if self.user else f"sip:{self.domain}"

    def locate(self, transport: str) -> Address:
        """By its A or AAAA record, IPv4 first. Raises Failure."""
        found: list[str] = []

        def look_up() -> None:
            with contextlib.suppress(OSError, UnicodeError):
                records = socket.getaddrinfo(self.host.strip("[]"), None, type=socket.SOCK_DGRAM)
                found.extend(str(record[4][0]) for record in sorted(records))

        thread = threading.Thread(target=look_up, daemon=True)  # a lookup takes no deadline
        thread.start()
        thread.join(_LOOKUP_TIME)
        if not found:
            raise Failure(f"{self.host} cannot be reached: the name has no address")
        return found[0], self.port or default_port(transport)


def read_address(text: str, flag: str) -> Address:
    """HOST:PORT, where the host may be an interface. Raises UsageError."""
    try:
        return parse_address(network.resolve(text))
    except ValueError as error:
        raise UsageError(f"{flag}: {error}") from None


@dataclass(frozen=True, kw_only=True)
class Access:
    """How the endpoint is reached."""

    target: Target | None
    proxy: Target | None
    listen: Address | None
    transport: str
    ca: Path | None
    user: str | None
    password: str | None
    register: bool

    def settings(self, spare: Address) -> SipSettings:
        """With no target, the peer is at the `spare` address. Raises UsageError and Failure."""
        hop = self.proxy or self.target
        peer = hop.locate(self.transport) if hop else spare
        listen = self._listen(peer)
        known = ipaddress.ip_address(listen[0]).is_loopback
        if not (known or hop):
            raise UsageError("--listen beyond loopback needs --target, to say who may call")
        values = {
            "listen": listen,
            "peer": peer,
            "allow": [] if known else [peer[0]],
            "transport": self.transport,
            "domain": self.target and self.target.domain,
            "outbound_proxy": peer if self.proxy else None,
            "tls": {"ca": self.ca, "server_name": hop.host.strip("[]")} if hop else None,
            "username": self.user,
            "password": self.password,
            "registration": REGISTRATION if self.register else 0,
        }
        try:
            return SipSettings.model_validate(values)
        except ValidationError as error:
            key, _, cause = config_file.explain(SipSettings, error).partition(": ")
            raise UsageError(f"{_FLAGS.get(key, key)}: {cause}".removesuffix(": ")) from None

    def _listen(self, peer: Address) -> Address:
        host, port = self.listen or ("0.0.0.0", 0)
        if network.is_wildcard(host):
            host = network.Sources()(peer[0])
        if ipaddress.ip_address(host).is_loopback > ipaddress.ip_address(peer[0]).is_loopback:
            where = format_address(peer)
            if self.listen and not network.is_wildcard(self.listen[0]):
                raise UsageError(f"--listen is on loopback, from where {where} cannot be reached")
            raise Failure(f"{where} cannot be reached: there is no route to it")
        return host, port or free_addresses(1)[0][1]
