"""Tries what a configuration relies on, without starting the gateway."""

import asyncio
import ipaddress
import os
import secrets
import socket
from dataclasses import dataclass
from pathlib import Path
from random import SystemRandom

from redis import RedisError

from scudif_gateway import network, sctp
from scudif_gateway.config import Config
from scudif_gateway.edge import bind
from scudif_gateway.journal import printable
from scudif_gateway.sip.settings import AgentSettings
from scudif_gateway.ss7.settings import M3uaSettings
from scudif_gateway.stack import Listener
from scudif_gateway.store import keys
from scudif_gateway.tls import make_context
from scudif_media.check import check_codecs
from scudif_media.settings import Address, format_address

PEER_TIMEOUT = 2.0
MIN_MTU = 1328
"""A SIP message that UDP may carry (1300 octets, RFC 3261 18.1.1), with its IPv4 headers."""


@dataclass(frozen=True)
class Finding:
    ok: bool
    subject: str
    text: str


async def check_gateway(config: Config) -> list[Finding]:
    """Raises UsageError for what would stop `scudif run` at any time."""
    findings = [Finding(True, "configuration", f"legs {', '.join(config.kinds)}")]
    findings += [Finding(True, "codecs", line) for line in check_codecs()]
    for name, stack in config.make_stacks(SystemRandom()).items():
        if stack.tls:
            make_context(name, stack.tls, server=False)
        if stack.sctp:
            sctp.require(name)
        own = [each for each in stack.listeners if each.address[0] != _service_address(config)]
        findings += [_check_listener(name, listener) for listener in own]
    findings.append(_check_http(config))
    if path := config.node.call_records:
        findings.append(_check_records(path))
    peers: list[tuple[str, Address]] = []
    probes = [_check_redis(config.redis.address)]
    for kind in config.kinds:
        section = getattr(config, kind)
        routed = [route.peer for route in config.route if route.to == kind and route.peer]
        if isinstance(section, AgentSettings):
            hops = [section.peer, *section.backup_peers, *routed]
            probe = _ask_options if section.transport == "udp" else _connect
            hops = [section.outbound_proxy] if section.outbound_proxy else hops
            probes += [probe(kind, peer) for peer in dict.fromkeys(hops)]
            peers += [(kind, peer) for peer in hops]
        elif isinstance(section, M3uaSettings) and section.connect:
            probes.append(_connect(kind, section.connect, section.transport))
            peers.append((kind, section.connect))
        elif isinstance(section, M3uaSettings):
            hosts = [each for each in section.peers if each.num_addresses == 1]
            peers += [(kind, (str(each.network_address), 0)) for each in hosts]
    if hlr := config.iu.hlr:
        probes.append(_connect("hlr", hlr.connect))
    findings += await asyncio.to_thread(check_network, config, peers)
    return findings + await asyncio.gather(*probes)


def check_network(config: Config, peers: list[tuple[str, Address]]) -> list[Finding]:
    """The addresses that we bind, and the route to each peer."""
    bound = {kind: getattr(config, kind).listen for kind in config.kinds}
    hosts = {kind: address[0] for kind, address in bound.items() if address}
    hosts["media"] = config.media.address
    try:
        interfaces = network.interfaces()
        findings = [
            _check_address(name, host, interfaces)
            for name, host in hosts.items()
            if host != _service_address(config)
        ]
        if config.cluster and (wanted := config.cluster.interface):
            up = any(each.name == wanted and each.up for each in interfaces)
            text = f"{wanted}, for the service address, is {'up' if up else 'down or missing'}"
            findings.append(Finding(up, "cluster", text))
        for kind, peer in dict.fromkeys((kind, address[0]) for kind, address in peers):
            findings.append(
                _check_route(kind, peer, {key: hosts.get(key) for key in (kind, "media")})
            )
    except network.NoNetlink as error:
        return [Finding(False, "network", f"addresses and routes are not checked: {error}")]
    return findings


def _service_address(config: Config) -> str | None:
    """It may be on another node at present."""
    address = config.cluster and config.cluster.service_address
    return str(address.ip) if address else None


def _check_address(name: str, host: str, interfaces: list[network.Interface]) -> Finding:
    if network.is_wildcard(host):
        return Finding(True, name, "is on every interface")
    for each in interfaces:
        if any(
            host == ours or (_is_loopback(host) and ours == "127.0.0.1") for ours in each.addresses
        ):
            return Finding(
                each.up, name, f"{host} is on {each.name}{'' if each.up else ', which is down'}"
            )
    return Finding(False, name, f"{host} is not an address of this host")


def _check_route(kind: str, peer: str, bound: dict[str, str | None]) -> Finding:
    path = network.path_to(peer)
    if path is None:
        return Finding(False, kind, f"there is no route to {peer}")
    via = f" via {path.via}" if path.via else ""
    text = (
        f"the route to {peer} is{via} on {path.interface}, from {path.source}, with MTU {path.mtu}"
    )
    for name, host in bound.items():
        if host and _is_loopback(host) and not _is_loopback(peer):
            return Finding(False, kind, f"{text}, but [{name}] is on {host}, out of its reach")
    if path.mtu < (least := MIN_MTU + (20 if ":" in peer else 0)):
        return Finding(False, kind, f"{text}: below {least}, SIP and video are fragmented")
    return Finding(True, kind, text)


def _is_loopback(host: str) -> bool:
    return ipaddress.ip_address(host).is_loopback


def _check_http(config: Config) -> Finding:
    finding = _check_listener("http", Listener("tcp", config.http.listen))
    if finding.ok or "listen" in config.http.model_fields_set:
        return finding
    return Finding(True, "http", "the default port is taken, so any free one will be used")


def _check_records(path: Path) -> Finding:
    ok = os.access(path if path.exists() else path.parent, os.W_OK) and not path.is_dir()
    return Finding(ok, "call records", f"{path} {'can' if ok else 'cannot'} be written")


def _check_listener(name: str, listener: Listener) -> Finding:
    where = f"{listener.transport} {format_address(listener.address)}"
    try:
        bind(listener).close()
    except OSError as error:
        return Finding(False, name, f"cannot listen on {where}: {error.strerror}")
    return Finding(True, name, f"can listen on {where}")


async def _check_redis(url: str) -> Finding:
    if not url:
        return Finding(True, "redis", "embedded")
    where = keys.without_secrets(url)
    try:
        async with keys.connect(url) as redis:
            version = (await redis.info("server"))["redis_version"]
    except (RedisError, OSError) as error:
        return Finding(False, "redis", f"{where} is out of reach: {error}")
    return Finding(True, "redis", printable(f"{where} is version {version}"))


async def _connect(kind: str, peer: Address, transport: str = "tcp") -> Finding:
    try:
        async with asyncio.timeout(PEER_TIMEOUT):
            if transport == "sctp":
                (await sctp.connect(peer)).close()
            else:
                (await asyncio.open_connection(*peer))[1].close()
    except OSError:
        return Finding(False, kind, f"peer {format_address(peer)} takes no connection")
    return Finding(True, kind, f"peer {format_address(peer)} takes a connection")


async def _ask_options(kind: str, peer: Address) -> Finding:
    there, token = format_address(peer), secrets.token_hex(8)
    family = socket.AF_INET6 if ":" in peer[0] else socket.AF_INET
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.connect(peer)
            here = format_address(sock.getsockname()[:2])
            lines = (
                f"OPTIONS sip:{there} SIP/2.0",
                f"Via: SIP/2.0/UDP {here};rport;branch=z9hG4bK{token}",
                f"From: <sip:check@{here}>;tag={token}",
                f"To: <sip:{there}>",
                f"Call-ID: {token}",
                "CSeq: 1 OPTIONS",
                "Max-Forwards: 70",
                "Content-Length: 0",
            )
            sock.send("\r\n".join((*lines, "", "")).encode())
            async with asyncio.timeout(PEER_TIMEOUT):
                reply = await asyncio.get_running_loop().sock_recv(sock, 2048)
    except OSError:
        return Finding(False, kind, f"peer {there} does not answer OPTIONS")
    status = reply.split(b"\r\n")[0].decode(errors="replace").removeprefix("SIP/2.0 ")
    return Finding(True, kind, f"peer {there} answers OPTIONS with {printable(status[:80])}")
