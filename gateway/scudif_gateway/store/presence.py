"""A node's heartbeat in Redis, by which the others know that its calls have an owner."""

from collections.abc import Callable
from dataclasses import dataclass

from redis.asyncio import Redis

from scudif_gateway.store import keys
from scudif_media import clock
from scudif_media.state import Plain, to_json

LIFETIME = 5.0
"""Of a node that is in no cluster."""
BEATS = 5
"""In a lifetime."""
RECENT = 60
"""How long after a node's death its calls are worth going on with, in seconds."""


@dataclass(frozen=True)
class Renewal:
    asked: float
    known: bool
    """If not, Redis has been emptied, or has not heard from us for a whole lifetime."""
    taken: set[str]
    """The calls that other nodes have taken from us."""
    superseded: bool
    """Another node holds our service address."""


class Presence:
    def __init__(
        self, redis: Redis, name: str, status: Callable[[], Plain], lifetime: float = LIFETIME
    ) -> None:
        self.name = name
        self.lifetime = lifetime
        self.address = ""
        """The service address, while we hold it."""
        self.due = 0.0
        self.lived_lately: bool | None = None
        """Whether an earlier process of this node did. None until Redis has first heard us."""
        self._redis = redis
        self._status = status
        self._renewed = 0.0
        self._steady_since = 0.0

    @property
    def interval(self) -> float:
        return self.lifetime / BEATS

    @property
    def steady(self) -> bool:
        """Redis has heard us for a whole lifetime, so a node that it has not heard is dead."""
        fresh = clock.now() < self._renewed + self.lifetime / 2
        return fresh and self._renewed >= self._steady_since + self.lifetime

    async def renew(self) -> Renewal:
        asked, address = clock.now(), self.address
        self.due = asked + self.interval
        pipe = self._redis.pipeline()
        status = to_json(self._status())
        pipe.set(keys.node(self.name), status, px=round(self.lifetime * 1000), get=True)
        pipe.smembers(keys.taken(self.name))
        pipe.sadd(keys.NODES, self.name)
        pipe.set(keys.recent(self.name), 1, ex=RECENT, get=True)
        if address:
            pipe.set(keys.address(address), self.name, nx=True, get=True)
        known, taken, _, recent, *holder = await pipe.execute()
        if self.lived_lately is None:
            self.lived_lately = bool(recent)
        if not known or clock.now() > self._renewed + self.lifetime / 2:
            self._steady_since = clock.now()
        self._renewed = clock.now()
        superseded = bool(address) and holder[0] not in (None, self.name)
        return Renewal(asked, bool(known), set(taken), superseded)

    async def leave(self) -> None:
        pipe = self._redis.pipeline()
        pipe.delete(keys.node(self.name), keys.recent(self.name), keys.commands(self.name))
        pipe.srem(keys.NODES, self.name)
        await pipe.execute()
