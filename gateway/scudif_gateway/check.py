"""Tries what a configuration relies on, without starting the gateway."""

import asyncio
import secrets
import socket
from dataclasses import dataclass
from random import SystemRandom

from redis import RedisError

from scudif_gateway import sctp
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
        findings += [_check_listener(name, listener) for listener in stack.listeners]
    probes = [_check_redis(config.redis.address)]
    for kind in config.kinds:
        section = getattr(config, kind)
        routed = [route.peer for route in config.route if route.to == kind and route.peer]
        if isinstance(section, AgentSettings):
            hops = [section.peer, *section.backup_peers, *routed]
            probe = _ask_options if section.transport == "udp" else _connect
            hops = [section.outbound_proxy] if section.outbound_proxy else hops
            probes += [probe(kind, peer) for peer in dict.fromkeys(hops)]
        elif isinstance(section, M3uaSettings) and section.connect:
            probes.append(_connect(kind, section.connect, section.transport))
    return findings + await asyncio.gather(*probes)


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
