"""A node among others that share a Redis: its lease on its own calls, and its watch on theirs."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable
from ipaddress import IPv4Interface
from typing import Self

from pydantic import Field, TypeAdapter, model_validator
from redis import RedisError
from redis.asyncio import Redis

from scudif_gateway import recovery
from scudif_gateway.edge import Edge
from scudif_gateway.service_address import LIFETIME, ServiceAddress
from scudif_gateway.store import keys, takeover
from scudif_gateway.store.presence import RECENT, Presence, Renewal
from scudif_gateway.store.writer import Writer
from scudif_media import clock
from scudif_media.service import Workers
from scudif_media.settings import Address, Section
from scudif_media.state import to_json

log = logging.getLogger(__name__)

WATCH = 0.1
CLAIM_AT_ONCE = 50
"""Few, so that the calls spread over the living nodes and none of them stalls."""
BACKLOG_TIME = 0.1
"""For what was sent to a paused node about calls that it has lost, to be read and dropped."""

_CONNECTIONS = TypeAdapter(list[tuple[Address, Address]])


class ClusterSettings(Section):
    lease: float = Field(default=1.5, ge=0.5, le=30)
    service_address: IPv4Interface | None = None
    interface: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.service_address is None) != (self.interface is None):
            raise ValueError("`service_address` and `interface` go together")
        return self


class Lease:
    """Runs out only if the process stands still for its whole length, and then needs Redis."""

    def __init__(self, length: float, now: float) -> None:
        self._length = length
        self.until = now + length

    def pulse(self, now: float) -> None:
        if now < self.until:
            self.until = now + self._length

    def confirm(self, asked: float) -> None:
        """Redis, asked at this time, has said which calls are ours."""
        self.until = max(self.until, asked + self._length)


class Cluster:
    def __init__(
        self,
        settings: ClusterSettings,
        redis: Redis,
        edge: Edge,
        workers: Workers,
        writer: Writer,
        presence: Presence,
    ) -> None:
        self._superseded = asyncio.Event()
        """Another node has the service address, and this one's calls."""
        self.address: ServiceAddress | None = None
        if settings.service_address and settings.interface:
            self.address = ServiceAddress(settings.service_address, settings.interface)
        self._lease = Lease(settings.lease, clock.now())
        self._redis, self._edge, self._workers = redis, edge, workers
        self._writer, self._presence = writer, presence
        edge.may_speak = self._may_speak
        writer.on_renewal = self._on_renewal

    async def keep_lease(self) -> None:
        while True:
            self._lease.pulse(clock.now())
            self._workers.extend_lease(self._lease.until)
            await asyncio.sleep(self._presence.interval)

    async def hold_address(self, begin: Callable[[], Awaitable[None]]) -> None:
        """Stands by until the service address is free, then begins, and returns if it is lost."""
        assert self.address
        while not await self._acquire(self.address.ip):
            await asyncio.sleep(WATCH)
        self._presence.address = self.address.ip
        try:
            await self.address.hold()
            log.info("this node holds %s", self.address.ip)
            await self.address.reset(await self._former_connections(self.address.ip))
            await begin()
            while not self._superseded.is_set():
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._superseded.wait(), LIFETIME / 3)
                await self._renew(self.address)
        finally:
            await self.address.release()

    async def _renew(self, address: ServiceAddress) -> None:
        try:
            if self._may_speak():
                await address.hold()
        except OSError as error:
            log.error("the service address cannot be renewed: %s", error)

    async def _former_connections(self, ip: str) -> list[tuple[Address, Address]]:
        try:
            return _CONNECTIONS.validate_json(await self._redis.get(keys.connections(ip)) or "[]")
        except (RedisError, OSError, ValueError):
            return []

    async def claim_all(self, *, late: bool) -> None:
        """The calls that are on the service address."""
        while await self._claim(CLAIM_AT_ONCE, late=late):
            pass

    async def watch_others(self) -> None:
        """Takes the calls of dead nodes, and moves them here."""
        node, unsure = self._edge.node, False
        while True:
            await asyncio.sleep(WATCH)
            room = min(node.max_calls - len(node.calls), CLAIM_AT_ONCE)
            if room > 0 and self._presence.steady and self._may_speak() and not node.draining:
                try:
                    if unsure:
                        await self._adopt_unheard()
                    dead = await takeover.dead_nodes(self._redis)
                    if dead and not await self._claim(room):
                        await self._redis.srem(keys.NODES, *dead)
                    unsure = False
                except (RedisError, OSError):  # the writer reports it
                    unsure = True

    async def _adopt_unheard(self) -> None:
        """A claim whose answer was lost has made calls ours, and no other node will take them."""
        name = self._presence.name
        unheard = await recovery.unknown_calls(self._redis, name, self._writer, recent=True)
        recovery.adopt(unheard, self._edge.node, self._writer, moved=True)
        self._edge.flush()

    async def _acquire(self, ip: str) -> bool:
        name = self._presence.name
        try:
            ours = await self._redis.get(keys.address(ip)) == name
            return (ours or self._presence.steady) and await takeover.acquire_address(
                self._redis, name, ip
            )
        except (RedisError, OSError):
            return False

    async def _claim(self, limit: int, *, late: bool = False) -> bool:
        name, address = self._presence.name, self._presence.address
        orphans = await takeover.claim(self._redis, name, address, limit)
        recovery.adopt(orphans, self._edge.node, self._writer, moved=not address, late=late)
        self._edge.flush()
        return bool(orphans)

    def _may_speak(self) -> bool:
        return clock.now() < self._lease.until and not self._superseded.is_set()

    async def _on_renewal(self, renewal: Renewal) -> None:
        if renewal.superseded:
            log.warning("another node has taken the service address")
            self._presence.address = ""
            self._lease.until = 0.0
            self._workers.extend_lease(0.0)
            self._superseded.set()
        if self._superseded.is_set():
            return
        if self._presence.address and (accepted := self._edge.accepted):
            key = keys.connections(self._presence.address)
            await self._redis.set(key, to_json(accepted), ex=RECENT)
        paused = not self._may_speak()
        if paused and renewal.taken:
            await asyncio.sleep(BACKLOG_TIME)
        self._lease.confirm(renewal.asked)
        self._edge.flush()  # before the workers are let speak, so that they lose the same calls
        if paused:
            log.warning("this node stood still for longer than its lease, and now goes on")
            self._workers.extend_lease(self._lease.until)
