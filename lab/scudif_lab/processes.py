"""Child processes and free ports, for runs on real sockets."""

import asyncio
import contextlib
import ctypes
import signal
import socket
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path
from random import SystemRandom

from scudif_media.settings import Address

LOOPBACK = "127.0.0.1"
_PR_SET_PDEATHSIG = 1
_PORTS = [*range(14002, 15740, 2), *range(15742, 17220, 2)]
"""Below the media ports and the kernel's own, and none that Wireshark takes for a protocol's."""
_MAX_CLAIMS = 32
_claims: list[socket.socket] = []


class Failure(Exception):
    """A run did not go as it should. The text says how."""


def free_addresses(count: int) -> list[Address]:
    """Each is free for UDP and TCP, and so is the next port, where some programs put TLS."""
    found: list[Address] = []
    for port in SystemRandom().sample(_PORTS, 500):
        if len(found) < count and _claim(port) and _is_free(port) and _is_free(port + 1):
            found.append((LOOPBACK, port))
    if len(found) < count:
        raise Failure(f"there are no free ports from {_PORTS[0]} to {_PORTS[-1]}")
    return found


def _claim(port: int) -> bool:
    """Keeps other runs on this host from choosing a port that we have yet to bind."""
    if sys.platform == "linux":
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0scudif-port-{port}")
        except OSError:
            claim.close()
            return False
        _claims.append(claim)
        if len(_claims) > _MAX_CLAIMS:
            _claims.pop(0).close()
    return True


def _is_free(port: int) -> bool:
    try:
        for kind in socket.SOCK_DGRAM, socket.SOCK_STREAM:
            with socket.socket(socket.AF_INET, kind) as probe:
                probe.bind((LOOPBACK, port))
    except OSError:
        return False
    return True


async def until(condition: Callable[[], object], what: str, within: float = 10.0) -> None:
    """Raises Failure, saying `what` was waited for."""
    try:
        async with asyncio.timeout(within):
            while not condition():
                await asyncio.sleep(0.005)
    except TimeoutError:
        raise Failure(f"waited {within:g} s in vain for {what}") from None


@contextlib.asynccontextmanager
async def child(
    command: Sequence[str | Path], log: Path, *, grace: float, env: dict[str, str] | None = None
) -> AsyncIterator[asyncio.subprocess.Process]:
    """Runs a program, with its output in `log`, no longer than the block or this process."""
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    with log.open("wb") as output:
        process = await asyncio.create_subprocess_exec(
            *map(str, command),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=env,
            start_new_session=True,
            preexec_fn=(lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)) if prctl else None,
        )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.terminate()
            try:
                await asyncio.wait_for(process.wait(), grace)
            except TimeoutError:
                process.kill()
                await process.wait()


def last_line(log: Path) -> str:
    lines = log.read_text(errors="replace").strip().splitlines()
    return lines[-1] if lines else "it said nothing"
