"""Takes the operator's commands for one node from Redis, and answers them there."""

import asyncio
import json
import logging
from collections.abc import Callable

from redis import RedisError
from redis.asyncio import Redis

from scudif_gateway.call import Refused
from scudif_gateway.store import keys
from scudif_media.state import Plain, to_json

log = logging.getLogger(__name__)

Handler = Callable[[Plain], Plain | None]
"""Carries out a command and gives more fields for the reply, or raises Refused."""

REPLY_LIFETIME = 60
MAX_COMMAND = 4096


async def serve_commands(redis: Redis, node_name: str, handlers: dict[str, Handler]) -> None:
    while True:
        try:
            popped = await redis.blpop([keys.commands(node_name)], keys.BLOCK)
            if popped and (command := _parse(str(popped[1]))):
                key = keys.reply(command["id"])
                pipe = redis.pipeline()
                pipe.rpush(key, to_json(_carry_out(command, handlers)))
                pipe.expire(key, REPLY_LIFETIME)
                await pipe.execute()
        except (RedisError, OSError):
            await asyncio.sleep(keys.BLOCK)  # the writer reports it


def _parse(text: str) -> Plain | None:
    try:
        command = json.loads(text) if len(text) <= MAX_COMMAND else None
    except (ValueError, RecursionError):
        command = None
    if isinstance(command, dict) and isinstance(command.get("id"), str) and command["id"].isascii():
        return command
    log.warning("dropped a command that is not a JSON object with an id: %.80r", text)
    return None


def _carry_out(command: Plain, handlers: dict[str, Handler]) -> Plain:
    name = str(command.get("command"))
    try:
        if name not in handlers:
            raise Refused(f"this node has no command {name!r}")
        return {"ok": True} | (handlers[name](command) or {})
    except Refused as refusal:
        return {"ok": False, "error": str(refusal)}
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        return {"ok": False, "error": f"{name} has a missing or wrong field: {error}"}
    except Exception:
        log.exception("the command %s failed", name)
        return {"ok": False, "error": f"{name} met a fault in the gateway"}
