"""Goes on with the calls that a dead process left in Redis."""

import logging
from collections.abc import Iterable

from redis.asyncio import Redis

from scudif_gateway.causes import Cause
from scudif_gateway.node import Node
from scudif_gateway.store import records, takeover
from scudif_gateway.store.takeover import Orphan
from scudif_gateway.store.writer import Writer
from scudif_media import clock

log = logging.getLogger(__name__)


async def unknown_calls(redis: Redis, name: str, writer: Writer, *, recent: bool) -> list[Orphan]:
    """The calls that Redis has under this node's name, and that this process has never had."""
    known = writer.in_charge_of
    ours = await takeover.own_calls(redis, name, recent)
    known |= writer.in_charge_of
    return [orphan for orphan in ours if orphan.id not in known]


def adopt(
    orphans: Iterable[Orphan], node: Node, writer: Writer, *, moved: bool, late: bool = False
) -> None:
    """`moved`: that process had other addresses. `late`: the node has started without them."""
    for orphan in orphans:
        writer.inherit(orphan.id, orphan.record)
        if orphan.id in node.calls:
            continue
        try:
            call = records.open_record(node, orphan.record, late=late)
        except ValueError as error:
            log.error("call %s cannot be restored: %.200r", orphan.id, str(error))
            continue
        reset = late and not all(leg.movable for leg in call.legs)
        if not reset:
            node.resume(call, clock.now(), moved=moved)
        if (reset or not orphan.recent) and call.id in node.calls:
            node.hang_up(call.id, clock.now(), Cause.TEMPORARY_FAILURE, by="gateway")
