"""Moves calls, and the service address, from one owner to another. Each step is atomic."""

from dataclasses import dataclass
from typing import Any

from redis.asyncio import Redis

from scudif_gateway.store import keys

_CLAIM = f"""
local me, address, limit = ARGV[1], ARGV[2], tonumber(ARGV[3])
local claimed = {{}}
for _, id in ipairs(redis.call('SMEMBERS', '{keys.CALLS}')) do
    if #claimed >= limit then break end
    local key = '{keys.call("")}' .. id
    local owner, place = unpack(redis.call('HMGET', key, 'node', 'address'))
    if not owner then
        redis.call('SREM', '{keys.CALLS}', id)
    elseif owner ~= me and (place or '') == address
        and (address ~= '' or redis.call('EXISTS', '{keys.node("")}' .. owner) == 0) then
        redis.call('HSET', key, 'node', me)
        redis.call('SADD', '{keys.taken("")}' .. owner, id)
        redis.call('EXPIRE', '{keys.taken("")}' .. owner, {keys.TAKEN_LIFETIME})
        table.insert(claimed, {{id, redis.call('EXISTS', '{keys.recent("")}' .. owner)}})
    end
end
return claimed
"""

_ACQUIRE = f"""
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] and redis.call('EXISTS', '{keys.node("")}' .. holder) == 1 then
    return 0
end
redis.call('SET', KEYS[1], ARGV[1])
return 1
"""


@dataclass(frozen=True)
class Orphan:
    """A call whose process has gone."""

    id: str
    record: dict[str, str]
    recent: bool
    """It went so lately that the peers may still be there."""


async def own_calls(redis: Redis, name: str, recent: bool) -> list[Orphan]:
    """What an earlier process of this node left behind."""
    call_ids = [str(call_id) for call_id in await redis.smembers(keys.CALLS)]
    pipe = redis.pipeline()
    for call_id in call_ids:
        pipe.hget(keys.call(call_id), "node")
    owners = zip(call_ids, await pipe.execute(), strict=True)
    return await _fetch(redis, [(id, recent) for id, owner in owners if owner in (name, None)])


async def dead_nodes(redis: Redis) -> list[str]:
    names = [str(name) for name in await redis.smembers(keys.NODES)]
    found = await redis.mget([keys.node(name) for name in names]) if names else []
    return [name for name, status in zip(names, found, strict=True) if status is None]


async def claim(redis: Redis, name: str, address: str, limit: int) -> list[Orphan]:
    """Takes the calls on a service address that we hold or, with none, those of dead nodes."""
    claimed: Any = await redis.eval(_CLAIM, 0, name, address, limit)
    return await _fetch(redis, claimed)


async def acquire_address(redis: Redis, name: str, address: str) -> bool:
    """False while a living node holds it."""
    return bool(await redis.eval(_ACQUIRE, 1, keys.address(address), name))


async def _fetch(redis: Redis, calls: list[tuple[str, bool]]) -> list[Orphan]:
    pipe = redis.pipeline()
    for call_id, _ in calls:
        pipe.hgetall(keys.call(call_id))
    found = zip(calls, await pipe.execute(), strict=True)
    return [Orphan(call_id, record, bool(recent)) for (call_id, recent), record in found]
