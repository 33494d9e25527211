"""Goes on with the calls that a dead process left in Redis."""

import logging
from collections.abc import Iterable

from scudif_gateway.causes import Cause
from scudif_gateway.node import Node
from scudif_gateway.store import records
from scudif_gateway.store.takeover import Orphan
from scudif_gateway.store.writer import Writer
from scudif_media import clock

log = logging.getLogger(__name__)


def adopt(orphans: Iterable[Orphan], node: Node, writer: Writer, *, moved: bool) -> None:
    """`moved`: that process had other addresses."""
    for orphan in orphans:
        writer.inherit(orphan.id, orphan.record)
        if orphan.id in node.calls:
            continue
        try:
            call = records.open_record(node, orphan.record)
        except ValueError as error:
            log.error("call %s cannot be restored: %.200r", orphan.id, str(error))
            continue
        node.resume(call, clock.now(), moved=moved)
        if not orphan.recent and call.id in node.calls:
            node.hang_up(call.id, clock.now(), Cause.TEMPORARY_FAILURE, by="gateway")
