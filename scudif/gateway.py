"""`scudif run` and `scudif check`."""

import logging
from typing import Annotated

import typer

from scudif.terminal import ConfigOption, JsonOption, console, print_json
from scudif_media.errors import UsageError


def run(
    config: ConfigOption = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log every message.")] = False,
) -> None:
    """Run the gateway. SIGTERM or Ctrl-C ends its calls and stops it."""
    import uvloop

    from scudif_gateway.config import load
    from scudif_gateway.server import Server, stop_signal

    async def serve(server: Server) -> None:
        stop = stop_signal()
        async with server.running():
            stacks = server.status()["stacks"].items()
            places = [f"{name} on {place}" for name, stack in stacks for place in stack["listen"]]
            print(f"ready: {', '.join(places) or server.config.name}", flush=True)
            await stop.wait()

    settings = load(config)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.INFO)
    logging.getLogger("scudif.call").setLevel(logging.DEBUG if verbose else logging.INFO)
    try:
        uvloop.run(serve(Server(settings)))
    except UsageError as error:
        raise UsageError(f"{config}: {error}" if config else str(error)) from None


def check(config: ConfigOption = None, as_json: JsonOption = False) -> None:
    """Check the configuration, the codecs and the peers.

    A peer that is down or a port that is in use is a warning, since either may be so for now.
    """
    from dataclasses import asdict

    import uvloop

    from scudif_gateway.check import check_gateway
    from scudif_gateway.config import load

    settings = load(config)
    try:
        findings = uvloop.run(check_gateway(settings))
    except UsageError as error:
        raise UsageError(f"{config}: {error}" if config else str(error)) from None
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
