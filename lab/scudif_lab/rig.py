"""A real gateway process, and simulated parties that reach it over loopback."""

import asyncio
import contextlib
import json
import os
import sys
import tempfile
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path
from random import SystemRandom

from redis import RedisError

from scudif_gateway.bicc.settings import BiccSettings
from scudif_gateway.bicc.stack import BiccStack
from scudif_gateway.edge import Edge
from scudif_gateway.server import cancel, clear_calls
from scudif_gateway.sip.clearmode import ClearmodeSettings, ClearmodeStack
from scudif_gateway.stack import Stack
from scudif_gateway.store.client import Client
from scudif_lab.handset.settings import HandsetSettings
from scudif_lab.processes import LOOPBACK, Failure, child, last_line, until
from scudif_lab.user import Station
from scudif_media.frames import LocalParty
from scudif_media.service import InProcess
from scudif_media.settings import Address, MediaSettings, format_address
from scudif_media.state import Plain

CS_KINDS = {"iu": "handset", "bicc": "MSC", "clearmode": "ISDN gateway"}
"""Each kind of CS leg, and what stands at its far end."""

START_TIMEOUT = 60.0
STATION_PORTS = (30202, 31999)


def cs_section(kind: str, gateway: Address, station: Address) -> Plain:
    """The gateway's side of a CS link, as its configuration has it."""
    peer = {"peer": format_address(station)} if kind == "clearmode" else {}
    return {"listen": format_address(gateway)} | peer


def cs_stack(kind: str, gateway: Address, station: Address) -> Stack:
    """The simulated side of the same link."""
    rng = SystemRandom()
    if kind == "clearmode":
        return ClearmodeStack(
            ClearmodeSettings(listen=station, peer=gateway, audio_codecs=("pcma",)), rng
        )
    if kind == "bicc":
        ours = BiccSettings().point_code
        return BiccStack(
            BiccSettings(connect=gateway, point_code=ours + 1, peer_point_code=ours), rng
        )
    from scudif_lab.handset.stack import HandsetStack  # RANAP's definitions take a second to load

    return HandsetStack(HandsetSettings(connect=gateway), rng)


@contextlib.asynccontextmanager
async def running_station(
    station: Station, party: Callable[[str], LocalParty], host: str = LOOPBACK
) -> AsyncIterator[Edge]:
    edge = Edge(station, InProcess(MediaSettings(address=host, ports=STATION_PORTS), party))
    station.user.on_act = edge.flush
    await edge.start()
    try:
        yield edge
    finally:
        await clear_calls(edge)
        await edge.close()


class GatewayProcess:
    """`scudif run`, with an embedded Redis of its own, watched as any client would watch it."""

    def __init__(self, sections: Mapping[str, Plain], on_event: Callable[[Plain], None]) -> None:
        self._sections = sections
        self._on_event = on_event
        self.client: Client

    @contextlib.asynccontextmanager
    async def running(self, log: Path) -> AsyncIterator[None]:
        """The process loads while the caller goes on; `ready` waits for it."""
        with tempfile.TemporaryDirectory(prefix="scudif-") as name:
            self._folder, self._log = Path(name), log
            config = self._folder / "scudif.toml"
            config.write_text(to_toml(self._sections), encoding="utf-8")
            command = [sys.executable, "-P", "-m", "scudif", "run", "-c", str(config)]
            env = os.environ | {"SCUDIF_RUNTIME_DIR": name}
            async with contextlib.AsyncExitStack() as self._cleanup:
                self._cleanup.push_async_callback(self._stop_redis)
                process = child(command, log, grace=10.0, env=env)
                self._process = await self._cleanup.enter_async_context(process)
                yield

    async def ready(self) -> None:
        def started() -> bool:
            if self._process.returncode is not None:
                raise Failure(f"the gateway did not start: {last_line(self._log)}")
            return "\nready" in "\n" + self._log.read_text(errors="replace")

        await until(started, "the gateway to start", START_TIMEOUT)
        (socket,) = self._folder.glob("*.sock")
        self.client = await self._cleanup.enter_async_context(Client(f"unix://{socket}"))
        self._cleanup.push_async_callback(cancel, asyncio.create_task(self._watch()))

    async def _stop_redis(self) -> None:
        """It outlives a gateway that was killed, to wait for one that will not come."""
        for socket in self._folder.glob("*.sock"):
            with contextlib.suppress(RedisError, OSError):
                async with Client(f"unix://{socket}") as client:
                    await client.redis.shutdown(nosave=True)

    async def _watch(self) -> None:
        async for event in self.client.events("0"):
            self._on_event(event)


def to_toml(sections: Mapping[str, Plain]) -> str:
    lines = []
    for name, keys in sections.items():
        lines.append(f"[{name}]")
        lines += [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
    return "\n".join(lines) + "\n"
