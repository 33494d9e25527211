"""Keeps Redis up to date with a node. No call waits for it, and none ends when Redis does."""

import asyncio
import contextlib
import json
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import asdict
from itertools import chain

from redis import RedisError
from redis.asyncio import Redis

from scudif_gateway.node import Node
from scudif_gateway.store import keys, records
from scudif_gateway.store.presence import Presence, Renewal
from scudif_media import clock, control
from scudif_media.state import Plain, to_json

log = logging.getLogger(__name__)

GATHER = 0.02
"""Changes within this time are written together."""
RECORD_LIFETIME = 3600
"""The records of a node that never comes back go by themselves."""
MAX_EVENTS = 10_000
_CALLS_AT_ONCE = 50

Command = tuple[str | int | list[int], ...]

_UNLESS_TAKEN = f"""
if redis.call('EXISTS', KEYS[1]) == 1 then return 0 end
for _, command in ipairs(cjson.decode(ARGV[1])) do
    local last = command[#command]
    if type(last) == 'table' then command[#command] = ARGV[3 + last[1]] end
    redis.call(unpack(command))
end
for event in string.gmatch(ARGV[2], '[^\\n]+') do
    redis.call('XADD', '{keys.EVENTS}', '*', 'json', event)
end
redis.call('XTRIM', '{keys.EVENTS}', 'MAXLEN', '~', {MAX_EVENTS})
return 1
"""
"""So a node that was paused cannot write over the record of a call that is now another's.

It takes the commands as JSON, the events as lines, and then the commands' long texts, which are
JSON themselves and would be dear to quote. A command that ends in `[N]` ends in the Nth of those.
"""


class Writer:
    def __init__(self, redis: Redis, node: Node, presence: Presence) -> None:
        self.healthy = True
        self.on_renewal: Callable[[Renewal], Awaitable[None]] | None = None
        self._redis = redis
        self._script = redis.register_script(_UNLESS_TAKEN)
        self._node = node
        self._presence = presence
        self._events: deque[Plain] = deque(maxlen=MAX_EVENTS)
        self._dialogs: dict[str, list[tuple[str, str, str]]] = {}
        """Those that Redis has an owner for, by call."""
        self._changed: set[str] = set()
        self._changed_media: set[str] = set()
        self._statistics: dict[str, str] = {}
        self._texts: list[str] = []
        self._wake = asyncio.Event()
        self._next_refresh = 0.0
        for stack in node.stacks.values():
            stack.shared.on_change = self._wake.set

    def on_event(self, event: Plain) -> None:
        self._events.append(event | {"node": self._presence.name})
        self._wake.set()

    def on_change(self, call_id: str) -> None:
        self._changed.add(call_id)
        self._wake.set()

    def on_report(self, report: control.Report) -> None:
        if report.context not in self._node.calls:
            return
        if isinstance(report, control.Snapshot):
            self._changed_media.add(report.context)
            self._wake.set()
        elif isinstance(report, control.Statistics):  # it can wait for the next heartbeat
            self._statistics[report.context] = to_json([asdict(s) for s in report.sides])

    @property
    def in_charge_of(self) -> set[str]:
        """The calls whose records it keeps, or has yet to remove."""
        return self._dialogs.keys() | self._changed

    def inherit(self, call_id: str, record: dict[str, str]) -> None:
        """Takes charge of another process's record, which goes if the node lacks its call."""
        with contextlib.suppress(ValueError, TypeError):
            dialogs = json.loads(record.get("dialogs", "[]"))
            self._dialogs[call_id] = [(reference, tag, uri) for reference, tag, uri in dialogs]
        self.on_change(call_id)

    def disown(self, call_ids: Iterable[str]) -> None:
        """Drops calls that are another node's now, and tells neither their peers nor Redis."""
        for call_id in call_ids:
            if call := self._node.calls.get(call_id):
                log.warning("call %s was taken over by another node", call_id)
                self._node.drop(call)
                self._node.command(control.Subtract(call_id))
            self._node.changed.discard(call_id)
            self._changed.discard(call_id)
            self._dialogs.pop(call_id, None)

    async def run(self) -> None:
        while True:
            await self.write()
            loop = asyncio.get_running_loop()
            heartbeat = loop.call_later(max(self._presence.due - clock.now(), 0), self._wake.set)
            await self._wake.wait()
            heartbeat.cancel()
            await asyncio.sleep(GATHER if self.healthy else self._presence.interval)
            self._wake.clear()

    async def write(self) -> None:
        """Writes all that is pending. If that fails, every call is written again next time."""
        try:
            await self._heartbeat()
            await self._write_some()
            while self._changed:
                await self._heartbeat()
                await self._write_some()
        except (RedisError, OSError) as error:
            if self.healthy:
                log.warning("Redis is out of reach; calls go on without it: %s", error)
            self.healthy = False
            self._presence.due = self._next_refresh = 0.0
            self._changed_media.clear()
            self._statistics.clear()
            if len(self._changed) > MAX_EVENTS:  # mostly ended calls, whose records will expire
                self._changed.clear()
                self._dialogs = {id: d for id, d in self._dialogs.items() if id in self._node.calls}
        else:
            if not self.healthy:
                log.info("Redis is back, and has every call again")
            self.healthy = True

    async def sign_off(self) -> None:
        await self.write()
        if self.healthy:
            with contextlib.suppress(RedisError, OSError):
                await self._presence.leave()

    async def _heartbeat(self) -> None:
        if clock.now() < self._presence.due:
            return
        renewal = await self._presence.renew()
        self.disown(list(self._node.calls) if renewal.superseded else renewal.taken)
        if renewal.taken:
            await self._redis.srem(keys.taken(self._presence.name), *renewal.taken)
        if not renewal.known or renewal.asked >= self._next_refresh:
            self._next_refresh = renewal.asked + RECORD_LIFETIME / 3
            self._changed.update(call.id for call in self._node.calls.values() if call.setup)
            self._changed_media.update(self._node.snapshots)
            for stack in self._node.stacks.values():
                stack.shared.changed.update(stack.shared.items)
        if self.on_renewal:
            await self.on_renewal(renewal)

    async def _write_some(self) -> None:
        call_ids = [self._changed.pop() for _ in range(min(len(self._changed), _CALLS_AT_ONCE))]
        ended = [call_id for call_id in call_ids if call_id not in self._node.calls]
        commands = list(chain(*map(self._call_commands, call_ids)))
        events: list[Plain] = []
        shared = [(name, key) for name, s in self._node.stacks.items() for key in s.shared.changed]
        commands += [self._shared_command(name, key) for name, key in shared]
        if not self._changed:  # so that whoever reads an event finds its record
            commands += self._media_commands()
            events = list(self._events)
            self._events.clear()
        texts, self._texts = self._texts, []
        written = not (commands or events)
        try:
            fence = [keys.taken(self._presence.name)]
            arguments = [to_json(commands), "\n".join(map(to_json, events)), *texts]
            written = written or await self._script(fence, arguments)
        finally:
            if not written:
                self._presence.due = self._next_refresh = 0.0
                self._changed.update(call_ids)
                self._events = deque([*events, *self._events], maxlen=MAX_EVENTS)
                for name, key in shared:
                    self._node.stacks[name].shared.changed.add(key)
        for call_id in ended if written else ():
            self._dialogs.pop(call_id, None)

    def _call_commands(self, call_id: str) -> list[Command]:
        key = keys.call(call_id)
        if call_id not in self._node.calls:
            owners = [
                ("HDEL", keys.owner(ref), tag) for ref, tag, _ in self._dialogs.get(call_id, ())
            ]
            return [("DEL", key), ("SREM", keys.CALLS, call_id), *owners]
        try:
            record = records.record(self._node, self._presence.name, call_id)
        except Exception:
            log.exception("call %s cannot be saved", call_id)
            return []
        state = "state", self._apart(record.pop("state"))
        commands: list[Command] = [
            ("HSET", key, "address", self._presence.address, *chain(*record.items()), *state),
            ("EXPIRE", key, RECORD_LIFETIME),
            ("SADD", keys.CALLS, call_id),
        ]
        # By tag, since a proxy that fails over offers one Call-ID to several nodes.
        self._dialogs[call_id] = records.dialogs(self._node.calls[call_id])
        for reference, tag, uri in self._dialogs[call_id]:
            owner = keys.owner(reference)
            commands += [("HSET", owner, tag, uri), ("EXPIRE", owner, RECORD_LIFETIME)]
        return commands

    def _media_commands(self) -> list[Command]:
        fields = [(id, "media", self._node.snapshots.get(id)) for id in self._changed_media]
        fields += [(id, "statistics", text) for id, text in self._statistics.items()]
        self._changed_media.clear()
        self._statistics.clear()
        return [
            ("HSET", keys.call(call_id), field, self._apart(text))
            for call_id, field, text in fields
            if text and call_id in self._node.calls
        ]

    def _apart(self, text: str) -> list[int]:
        self._texts.append(text)
        return [len(self._texts) - 1]

    def _shared_command(self, name: str, key: str) -> Command:
        table = self._node.stacks[name].shared
        table.changed.discard(key)
        if key in table.items:
            return "HSET", keys.shared(name), key, to_json(table.items[key])
        return "HDEL", keys.shared(name), key
