"""The host's interfaces and routes, by netlink.

pyroute2 runs an event loop of its own, so every question is put on another thread.
"""

import ipaddress
import logging
import re
import socket
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

from scudif_media import clock

T = TypeVar("T")

log = logging.getLogger(__name__)

ROUTE_LIFETIME = 10.0
ROUTE_WAIT = 0.02
"""The longest that signalling waits for netlink."""
MAX_ROUTES = 1024

_LOCAL_KEYS = ("listen", "source", "address", "advertise")
"""The keys of a configuration that name an address of this host."""
_INTERFACE = re.compile(r"\s*([A-Za-z][\w.-]{0,14})(:[0-9]+)?\s*")
_LINK_SCOPE = 253
_IFF_UP = 1


class NoNetlink(Exception):
    """This is not Linux, or a sandbox forbids netlink."""


@dataclass(frozen=True)
class Interface:
    name: str
    up: bool
    mtu: int
    addresses: tuple[str, ...]
    """IPv4 first, and none that is link-local."""


@dataclass(frozen=True)
class Path:
    """The route to a peer."""

    source: str
    interface: str
    mtu: int
    via: str | None


def interfaces() -> list[Interface]:
    """Raises NoNetlink."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(ask, _interfaces).result()


def path_to(peer: str) -> Path | None:
    """None if there is no route. Raises NoNetlink."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(ask, lambda netlink: _path(netlink, peer)).result()


@lru_cache(maxsize=16)
def is_wildcard(host: str) -> bool:
    return ipaddress.ip_address(host).is_unspecified


def with_addresses(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """A configuration with its interface names turned into addresses. Raises ValueError."""
    resolved = dict(table)
    for key, value in table.items():
        if isinstance(value, dict) and (not prefix or key == "tls"):
            resolved[key] = with_addresses(value, f"{prefix}{key}.")
        elif prefix and key in _LOCAL_KEYS and isinstance(value, str):
            try:
                resolved[key] = resolve(value)
            except ValueError as error:
                raise ValueError(f"{prefix}{key}: {error}") from None
    return resolved


def resolve(text: str) -> str:
    """`eth0` or `eth0:5060` with the interface's first address. Other text stays as it is."""
    match = _INTERFACE.fullmatch(text)
    if not match or match[1].lower() == "localhost":
        return text
    name, port = match.groups()
    try:
        found = {interface.name: interface for interface in interfaces()}
    except NoNetlink as error:
        raise ValueError(f"{name!r} is not an IP address, and {error}") from None
    interface = found.get(name) or found.get(name.lower())
    if interface is None:
        raise ValueError(f"{name!r} is not an IP address, nor an interface: {', '.join(found)}")
    if not interface.addresses:
        raise ValueError(f"the interface {name} has no address")
    host = interface.addresses[0]
    return f"[{host}]{port}" if port and ":" in host else host + (port or "")


class Sources:
    """Our address on the route to each peer, for `Stack.source_for`.

    A stale answer is given while the new one is fetched. Where netlink is missing or slow, a
    connected socket is asked.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "netlink")
        self._job: Future[None] | None = None
        self._known: dict[str, tuple[float, str]] = {}
        self._has_netlink = True

    def __call__(self, peer: str) -> str:
        expires, source = self._known.get(peer, (0.0, ""))
        if clock.now() >= expires and (self._job is None or self._job.done()):
            self._job = self._thread.submit(self._look_up, peer)
            if not source:
                try:
                    self._job.result(ROUTE_WAIT)
                    source = self._known[peer][1]
                except TimeoutError:
                    pass
        return source or _socket_source(peer)

    def _look_up(self, peer: str) -> None:
        path = None
        try:
            if self._has_netlink:
                path = ask(lambda netlink: _path(netlink, peer))
        except NoNetlink as error:
            self._has_netlink = False
            log.info("routes are read from sockets, since %s", error)
        if len(self._known) >= MAX_ROUTES:
            self._known = {}
        source = path.source if path else _socket_source(peer)
        self._known[peer] = clock.now() + ROUTE_LIFETIME, source


def _socket_source(peer: str) -> str:
    """Connecting a datagram socket sends nothing."""
    family, loopback = (socket.AF_INET6, "::1") if ":" in peer else (socket.AF_INET, "127.0.0.1")
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as sock:
            sock.connect((peer, 9))
            return str(sock.getsockname()[0])
    except OSError:
        return loopback


def ask(question: Callable[[Any], T]) -> T:
    """Puts a question to an `IPRoute`, off the event loop's thread. Raises NoNetlink."""
    from pyroute2 import IPRoute, NetlinkError  # slow to load, and few configurations need it

    try:
        socket.socket(socket.AF_NETLINK, socket.SOCK_RAW).close()
        with IPRoute(groups=0) as netlink:
            return question(netlink)
    except (OSError, AttributeError, NetlinkError) as error:
        raise NoNetlink(f"netlink cannot be used here: {error}") from None


def _interfaces(netlink: Any) -> list[Interface]:
    addresses = sorted(netlink.get_addr(), key=lambda each: each["family"] != socket.AF_INET)
    return [
        Interface(
            link.get("ifname"),
            bool(link["flags"] & _IFF_UP),
            link.get("mtu"),
            tuple(
                each.get("local") or each.get("address")  # they differ on a point-to-point link
                for each in addresses
                if each["index"] == link["index"] and each["scope"] != _LINK_SCOPE
            ),
        )
        for link in list(netlink.get_links())
    ]


def _path(netlink: Any, peer: str) -> Path | None:
    from pyroute2 import NetlinkError

    try:
        (route,) = netlink.route("get", dst=peer)
    except NetlinkError:
        return None
    (link,) = netlink.get_links(route.get("oif"))
    mtu = route.get(("metrics", "mtu")) or link.get("mtu")
    source = route.get("prefsrc") or _socket_source(peer)
    return Path(source, link.get("ifname"), mtu, route.get("gateway"))
