"""Keeps Redis up to date with a node. No call waits for it, and none ends when Redis does."""

import asyncio
import contextlib
import json
import logging
from collections import deque
from collections.abc import Callable
from dataclasses import asdict

from redis import RedisError
from redis.asyncio import Redis
from redis.asyncio.client import Pipeline

from scudif_gateway.node import Node
from scudif_gateway.store import keys, records
from scudif_media import clock, control
from scudif_media.state import Plain

log = logging.getLogger(__name__)

GATHER = 0.02
"""Changes within this time are written together."""
HEARTBEAT = 1.0
NODE_LIFETIME = 5
RECORD_LIFETIME = 3600
"""The records of a node that never comes back go by themselves."""
MAX_EVENTS = 10_000
_CALLS_AT_ONCE = 50


class Writer:
    def __init__(self, redis: Redis, node: Node, name: str, status: Callable[[], Plain]) -> None:
        self.healthy = True
        self._redis = redis
        self._node = node
        self._name = name
        self._status = status
        self._events: deque[Plain] = deque(maxlen=MAX_EVENTS)
        self._media: dict[str, dict[str, str]] = {}
        self._dialogs: dict[str, list[tuple[str, str, str]]] = {}
        """Those that Redis has an owner for, by call."""
        self._changed: set[str] = set()
        self._changed_media: set[tuple[str, str]] = set()
        self._wake = asyncio.Event()
        self._next_heartbeat = self._next_refresh = 0.0

    def on_event(self, event: Plain) -> None:
        self._events.append(event | {"node": self._name})
        self._wake.set()

    def on_change(self, call_id: str) -> None:
        self._changed.add(call_id)
        if call_id not in self._node.calls:
            self._media.pop(call_id, None)
        self._wake.set()

    def on_report(self, report: control.Report) -> None:
        match report:
            case control.Snapshot(snapshot=snapshot):
                self._keep(report.context, "media", snapshot)
            case control.Statistics(sides=sides):
                self._keep(report.context, "statistics", [asdict(side) for side in sides])

    async def run(self) -> None:
        while True:
            await self.write()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT):
                    await self._wake.wait()
            await asyncio.sleep(GATHER if self.healthy else HEARTBEAT)
            self._wake.clear()

    async def write(self) -> None:
        """Writes all that is pending. If that fails, every call is written again next time."""
        try:
            await self._heartbeat()
            while self._changed or self._changed_media or self._events:
                await self._write_some()
        except (RedisError, OSError) as error:
            if self.healthy:
                log.warning("Redis is out of reach; calls go on without it: %s", error)
            self.healthy = False
            self._next_heartbeat = self._next_refresh = 0.0
            if len(self._changed) > MAX_EVENTS:  # mostly ended calls, whose records will expire
                self._changed.clear()
                self._dialogs = {id: d for id, d in self._dialogs.items() if id in self._node.calls}
        else:
            if not self.healthy:
                log.info("Redis is back, and has every call again")
            self.healthy = True

    async def forget_earlier_life(self) -> None:
        """Removes the calls that a crash of this node left behind."""
        for call_id in await self._redis.smembers(keys.CALLS):
            node, dialogs = await self._redis.hmget(keys.call(str(call_id)), ["node", "dialogs"])
            if node in (self._name, None):
                self._dialogs[str(call_id)] = json.loads(dialogs or "[]")
                self._changed.add(str(call_id))

    async def sign_off(self) -> None:
        await self.write()
        with contextlib.suppress(RedisError, OSError):
            pipe = self._redis.pipeline()
            pipe.delete(keys.node(self._name), keys.commands(self._name))
            pipe.srem(keys.NODES, self._name)
            await pipe.execute()

    def _keep(self, call_id: str, field: str, data: object) -> None:
        if call_id in self._node.calls:
            self._media.setdefault(call_id, {})[field] = records.encode(data)
            self._changed_media.add((call_id, field))
            self._wake.set()

    async def _heartbeat(self) -> None:
        now = clock.now()
        if now < self._next_heartbeat:
            return
        self._next_heartbeat = now + HEARTBEAT
        status = records.encode(self._status())
        pipe = self._redis.pipeline()
        pipe.set(keys.node(self._name), status, ex=NODE_LIFETIME, get=True)
        pipe.sadd(keys.NODES, self._name)
        known, _ = await pipe.execute()
        if not known or now >= self._next_refresh:  # emptied, or the records are growing old
            self._next_refresh = now + RECORD_LIFETIME / 3
            self._changed.update(call.id for call in self._node.calls.values() if call.setup)
            self._changed_media.update((id, f) for id, kept in self._media.items() for f in kept)

    async def _write_some(self) -> None:
        call_ids = [self._changed.pop() for _ in range(min(len(self._changed), _CALLS_AT_ONCE))]
        pipe = self._redis.pipeline()
        for call_id in call_ids:
            self._write_call(pipe, call_id)
        ended = [call_id for call_id in call_ids if call_id not in self._node.calls]
        events: list[Plain] = []
        if not self._changed:  # so that whoever reads an event finds its record
            while self._changed_media:
                call_id, field = self._changed_media.pop()
                if call_id in self._media:
                    pipe.hset(keys.call(call_id), field, self._media[call_id][field])
            events = list(self._events)
            self._events.clear()
        for event in events:
            pipe.xadd(keys.EVENTS, {"json": records.encode(event)}, maxlen=MAX_EVENTS)
        try:
            await pipe.execute()
        except BaseException:
            self._changed.update(call_ids)
            self._events = deque([*events, *self._events], maxlen=MAX_EVENTS)
            raise
        for call_id in ended:
            self._dialogs.pop(call_id, None)

    def _write_call(self, pipe: Pipeline, call_id: str) -> None:
        key = keys.call(call_id)
        if call_id not in self._node.calls:
            pipe.delete(key)
            pipe.srem(keys.CALLS, call_id)
            for reference, tag, _ in self._dialogs.get(call_id, ()):
                pipe.hdel(keys.owner(reference), tag)
            return
        try:
            record = records.record(self._node, self._name, call_id)
        except ValueError:
            log.exception("call %s cannot be saved", call_id)
            return
        pipe.hset(key, items=[word for item in record.items() for word in item])
        pipe.expire(key, RECORD_LIFETIME)
        pipe.sadd(keys.CALLS, call_id)
        # By tag, since a proxy that fails over offers one Call-ID to several nodes.
        self._dialogs[call_id] = records.dialogs(self._node.calls[call_id])
        for reference, tag, uri in self._dialogs[call_id]:
            pipe.hset(keys.owner(reference), tag, uri)
            pipe.expire(keys.owner(reference), RECORD_LIFETIME)
