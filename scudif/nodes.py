"""How a command finds the running gateways, through their Redis."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from scudif.terminal import fail
from scudif_media.errors import UsageError

if TYPE_CHECKING:
    from scudif_gateway.config import Config
    from scudif_gateway.store.client import Client

T = TypeVar("T")

NodeOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which node, if several are running.")
]


def redis_of(settings: "Config") -> str:
    """The URL of the server that a configuration names, or else of its embedded one."""
    from scudif_gateway.store.embedded import EmbeddedServer

    return settings.redis.address or EmbeddedServer(settings.socket_name).url


async def find_node(
    clients: list["Client"], name: str | None, config: Path | None, command: str, what: str
) -> tuple["Client", str]:
    """The named node, else the configuration's own, else the only one that has the command."""
    from scudif_gateway.config import load

    name = name or (load(config).name if config else None)
    found = [
        (client, node["name"])
        for client in clients
        for node in await client.nodes()
        if command in node.get("commands", ()) and name in (None, node["name"])
    ]
    if not found:
        fail(f"no {what} named {name} is running" if name else f"no {what} is running")
    if len(found) > 1:
        raise UsageError(f"choose one with --node: {', '.join(name for _, name in found)}")
    return found[0]


def with_gateways(config: Path | None, job: Callable[[list["Client"]], Awaitable[T]]) -> T:
    """Runs a job on the configuration's Redis, or else on every embedded one of this user's."""
    from redis import RedisError

    from scudif_gateway.call import Refused
    from scudif_gateway.config import load
    from scudif_gateway.store import embedded, keys
    from scudif_gateway.store.client import Client

    settings = load(config)
    urls = [redis_of(settings)] if config else embedded.running_servers()

    async def run() -> T:
        async with AsyncExitStack() as cleanup:
            clients = []
            for client in [await cleanup.enter_async_context(Client(url)) for url in urls]:
                try:
                    if await client.nodes():
                        clients.append(client)
                except (RedisError, OSError):
                    if settings.redis.address:
                        raise
            if not clients:
                where = f"with {config}" if config else "here; name its configuration with -c"
                fail(f"no gateway is running {where}")
            return await job(clients)

    try:
        return asyncio.run(run())
    except Refused as refusal:
        fail(str(refusal))
    except (RedisError, OSError) as error:
        fail(f"Redis at {keys.without_secrets(urls[0])} is out of reach: {error}")
