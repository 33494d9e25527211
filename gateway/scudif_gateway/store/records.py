"""A call's record: a summary for people and programs, and the state that another process needs."""

import json
from contextlib import suppress

from redis.asyncio import Redis

from scudif_gateway.call import Call
from scudif_gateway.node import Node
from scudif_gateway.store import keys
from scudif_media.state import Plain, to_json


def summary(call: Call) -> Plain:
    assert call.setup
    return {
        "id": call.id,
        "calling": call.setup.calling,
        "called": call.setup.called,
        "phase": str(call.phase),
        "mode": str(call.mode),
        "change": str(call.machine.state),
        "started": call.started,
        "answered": call.answered,
        "legs": [
            {
                "kind": name,
                "reference": leg.reference,
                "mode": str(leg.mode),
                "modes": [str(mode) for mode in leg.modes],
            }
            for name, leg in zip(call.stacks, call.legs, strict=True)
        ],
    }


def dialogs(call: Call) -> list[tuple[str, str, str]]:
    """For each SIP leg: its Call-ID, our tag, and the URI at which this node takes its requests."""
    return [
        (leg.reference, *ours)
        for leg in call.legs
        if leg.reference and (ours := leg.return_address)
    ]


def record(node: Node, node_name: str, call_id: str) -> dict[str, str]:
    return {
        "format": str(keys.FORMAT),
        "node": node_name,
        "summary": to_json(summary(node.calls[call_id])),
        "dialogs": to_json(dialogs(node.calls[call_id])),
        "state": node.dump_call(call_id),
    }


async def shared(redis: Redis, stack: str) -> dict[str, Plain]:
    """A stack's `SharedTable`, less any entry that is not JSON."""
    items = {}
    for key, text in (await redis.hgetall(keys.shared(stack))).items():
        with suppress(ValueError):
            items[str(key)] = json.loads(text)
    return items


def open_record(node: Node, record: dict[str, str], *, late: bool = False) -> Call:
    """Gives a node the call in a stored record. Raises ValueError if it cannot be read."""
    if record.get("format") != str(keys.FORMAT):
        raise ValueError(f"the record has format {record.get('format')!r}, not {keys.FORMAT}")
    try:
        call = node.restore_call(json.loads(record["state"]), late=late)
    except (KeyError, TypeError) as error:
        raise ValueError(f"the record is damaged: {error!r}") from None
    if "media" in record:
        node.snapshots[call.id] = record["media"]
    return call
