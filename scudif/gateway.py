"""`scudif run` and `scudif check`."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scudif.terminal import ConfigOption, JsonOption, console, print_json
from scudif_gateway.journal import start_logging
from scudif_media.errors import UsageError

if TYPE_CHECKING:
    from scudif_gateway.server import Server

VerboseOption = Annotated[bool, typer.Option("--verbose", "-v", help="Log every message.")]


def run(config: ConfigOption = None, verbose: VerboseOption = False) -> None:
    """Run the gateway. SIGTERM or Ctrl-C ends its calls and stops it."""
    import asyncio

    import uvloop

    from scudif_gateway.config import load
    from scudif_gateway.server import Server, stop_signal

    async def serve() -> None:
        stop = stop_signal()
        while not stop.is_set():  # a node that has lost its service address stands by again
            await serve_once(Server(settings), stop)

    async def serve_once(server: Server, stop: asyncio.Event) -> None:
        async with serving(server) as url:
            stacks = server.status()["stacks"].items()
            places = [f"{name} on {place}" for name, stack in stacks for place in stack["listen"]]
            what = ("standing by for " if server.standby else "") + ", ".join(places)
            print(f"ready: {what or server.config.name}; console at {url}", flush=True)
            await server.wait(stop)

    settings = load(config)
    start_logging("debug" if verbose else settings.log.level, settings.log.format)
    with naming(config):
        uvloop.run(serve())


@asynccontextmanager
async def serving(server: "Server") -> AsyncIterator[str]:
    """Runs a gateway with its HTTP server, and gives the console's URL."""
    from scudif.console.api import add_console
    from scudif_gateway import web

    app = web.make_app(server)
    with web.listen(server.config.http) as sock:
        async with server.running():
            add_console(app, server.config.http, server.redis_url)
            async with web.serving(app, sock) as url:
                yield url


@contextmanager
def naming(config: Path | None) -> Iterator[None]:
    """Says which file a setting that does not work is in."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{config}: {error}" if config else str(error)) from None


def check(config: ConfigOption = None, as_json: JsonOption = False) -> None:
    """Check the configuration, the codecs, the host's network and the peers.

    A peer that is down or a port that is in use is a warning, since either may be so for now.
    """
    from dataclasses import asdict

    import uvloop

    from scudif_gateway.check import check_gateway
    from scudif_gateway.config import load

    settings = load(config)
    with naming(config):
        findings = uvloop.run(check_gateway(settings))
    if as_json:
        print_json([asdict(finding) for finding in findings])
        return
    for finding in findings:
        console.print(
            "ok     " if finding.ok else "warning",
            style="green" if finding.ok else "yellow",
            end=" ",
        )
        console.print(f"{finding.subject}: {finding.text}")
