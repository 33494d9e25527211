"""Looks at and steers the calls of every node that shares a Redis."""

import asyncio
import json
import secrets
from collections.abc import AsyncIterator
from typing import Any, Self

from scudif_gateway.call import Refused
from scudif_gateway.store import keys, records
from scudif_media.state import Plain, to_json

REPLY_TIMEOUT = 5
CHANGE_TIMEOUT = 120.0


class Client:
    """Methods raise Refused with the node's reason, and RedisError if Redis is out of reach."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.redis = keys.connect(url)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.redis.aclose()

    async def nodes(self) -> list[Plain]:
        """The nodes that are alive."""
        names = sorted(str(name) for name in await self.redis.smembers(keys.NODES))
        found = await self.redis.mget([keys.node(name) for name in names]) if names else []
        return [json.loads(status) for status in found if status]

    async def calls(self) -> list[Plain]:
        """The calls of living nodes, oldest first."""
        alive = {node["name"] for node in await self.nodes()}
        pipe = self.redis.pipeline()
        for call_id in await self.redis.smembers(keys.CALLS):
            pipe.hmget(keys.call(str(call_id)), ["node", "summary", "statistics"])
        calls = []
        for node, summary, statistics in await pipe.execute():
            if node in alive and summary:
                call = json.loads(summary) | {"node": node}
                for leg, media in zip(call["legs"], json.loads(statistics or "[]"), strict=False):
                    leg.update(media)
                calls.append(call)
        return sorted(calls, key=lambda call: call["started"])

    async def shared(self, stack: str) -> dict[str, Plain]:
        return await records.shared(self.redis, stack)

    async def latest_event_id(self) -> str:
        newest: Any = await self.redis.xrevrange(keys.EVENTS, count=1)
        return str(newest[0][0]) if newest else "0"

    async def events(self, after: str | None = None) -> AsyncIterator[Plain]:
        """Events for ever: from now, after a `latest_event_id`, or with "0" all that are kept."""
        after = after or await self.latest_event_id()
        while True:
            batch: Any = await self.redis.xread({keys.EVENTS: after}, 500, keys.BLOCK * 1000)
            for entry_id, fields in batch[0][1] if batch else ():
                after = entry_id
                yield json.loads(fields["json"])

    async def switch(self, call_id: str, mode: str) -> Plain:
        """Changes a call to `speech` or `multimedia`, and returns the `change` event."""
        before = await self.latest_event_id()
        await self._command_call(call_id, "switch", mode=mode)
        try:
            async with asyncio.timeout(CHANGE_TIMEOUT):
                async for event in self.events(before):
                    if event.get("call") != call_id:
                        continue
                    if event["event"] == "change" and event["by"] == "operator":
                        return event
                    if event["event"] == "ended":
                        raise Refused(f"call {call_id} ended: {event['reason']}")
        except TimeoutError:
            pass
        raise Refused(f"call {call_id} did not report the end of its change")

    async def hang_up(self, call_id: str) -> None:
        await self._command_call(call_id, "hangup")

    async def command(self, node: str, command: str, **fields: object) -> Plain:
        command_id = secrets.token_hex(8)
        message = to_json({"id": command_id, "command": command, **fields})
        pipe = self.redis.pipeline()
        pipe.rpush(keys.commands(node), message)
        pipe.expire(keys.commands(node), REPLY_TIMEOUT)
        await pipe.execute()
        for _ in range(REPLY_TIMEOUT // keys.BLOCK):
            if popped := await self.redis.blpop([keys.reply(command_id)], keys.BLOCK):
                reply: Plain = json.loads(popped[1])
                if not reply["ok"]:
                    raise Refused(reply["error"])
                return reply
        await self.redis.lrem(keys.commands(node), 1, message)
        raise Refused(f"node {node} does not answer")

    async def _command_call(self, call_id: str, command: str, **fields: object) -> None:
        node = await self.redis.hget(keys.call(call_id), "node")
        if node is None:
            raise Refused(f"there is no call {call_id}")
        await self.command(str(node), command, call=call_id, **fields)
