"""The names of what is kept in Redis, and how to reach it."""

from typing import Any
from urllib.parse import unquote, urlsplit

from redis.asyncio import Redis, Sentinel
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from scudif_media.settings import parse_address

FORMAT = 1
"""The version of a call's record."""

NODES = "scudif:nodes"
CALLS = "scudif:calls"
EVENTS = "scudif:events"

BLOCK = 1
"""The longest blocking read, in seconds."""
TIMEOUT = 3.0
TAKEN_LIFETIME = 86400


def node(name: str) -> str:
    return f"scudif:node:{name}"


def recent(node_name: str) -> str:
    return f"scudif:recent:{node_name}"


def taken(node_name: str) -> str:
    return f"scudif:taken:{node_name}"


def address(ip: str) -> str:
    return f"scudif:address:{ip}"


def connections(ip: str) -> str:
    return f"scudif:connections:{ip}"


def shared(stack: str) -> str:
    return f"scudif:shared:{stack}"


def call(call_id: str) -> str:
    return f"scudif:call:{call_id}"


def owner(reference: str) -> str:
    return f"scudif:owner:{reference}"


def commands(node_name: str) -> str:
    return f"scudif:commands:{node_name}"


def reply(command_id: str) -> str:
    return f"scudif:reply:{command_id}"


def connect(url: str) -> Redis:
    """Raises ValueError for a URL that is none of Redis's."""
    options: dict[str, Any] = {
        "protocol": 2,
        "socket_timeout": TIMEOUT,
        "socket_connect_timeout": TIMEOUT,
        "retry": Retry(NoBackoff(), 0),
    }
    text: dict[str, Any] = {"decode_responses": True, "encoding_errors": "replace"}
    parts = urlsplit(url)
    if parts.scheme != "redis+sentinel":
        return Redis.from_url(url, **options, **text)
    sentinels = [parse_address(each) for each in parts.netloc.rpartition("@")[2].split(",")]
    master, _, database = parts.path.strip("/").partition("/")
    if not master:
        raise ValueError("the URL names no master")
    for key, value in ("username", parts.username), ("password", parts.password):
        text[key] = unquote(value) if value else None
    sentinel = Sentinel(sentinels, sentinel_kwargs=options, **options, **text)
    redis: Redis = sentinel.master_for(master, db=int(database or 0))
    return redis


def without_secrets(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
