"""The names of what is kept in Redis, and how to reach it."""

from urllib.parse import urlsplit

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

FORMAT = 1
"""The version of a call's record."""

NODES = "scudif:nodes"
CALLS = "scudif:calls"
EVENTS = "scudif:events"

BLOCK = 1
"""The longest blocking read, in seconds."""
TIMEOUT = 3.0


def node(name: str) -> str:
    return f"scudif:node:{name}"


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
    redis: Redis = Redis.from_url(
        url,
        protocol=2,
        decode_responses=True,
        encoding_errors="replace",
        socket_timeout=TIMEOUT,
        socket_connect_timeout=TIMEOUT,
        retry=Retry(NoBackoff(), 0),
    )
    return redis


def without_secrets(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
