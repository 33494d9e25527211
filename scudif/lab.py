"""`scudif lab` and `scudif dial`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scudif.demo import Cs
from scudif.gateway import VerboseOption, naming, serving
from scudif.nodes import NodeOption, find_node, with_gateways
from scudif.terminal import ConfigOption, fail
from scudif_gateway.causes import describe
from scudif_gateway.journal import start_logging
from scudif_media.errors import UsageError

if TYPE_CHECKING:
    from scudif_gateway.config import Config
    from scudif_gateway.store.client import Client

ANSWER_TIMEOUT = 240.0
"""Longer than any leg lets a phone ring."""


def lab(
    cs: Annotated[
        Cs | None,
        typer.Option(case_sensitive=False, help="The circuit-switched leg.", show_default="iu"),
    ] = None,
    sip_listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where to call.", show_default="127.0.0.1:5060"),
    ] = None,
    sip_peer: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Your phone or PBX.", show_default="127.0.0.1:5070"),
    ] = None,
    config: ConfigOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Run a gateway with simulated handsets, which answer any number and echo sound and picture."""
    import uvloop

    from scudif_gateway.server import Server, stop_signal
    from scudif_lab.handsets import Handsets
    from scudif_lab.processes import Failure
    from scudif_media.settings import format_address

    async def run(settings: "Config", kind: str) -> None:
        stop = stop_signal()
        section = getattr(settings, kind)
        handsets = Handsets(kind, section.listen, getattr(section, "peer", section.listen))
        server = Server(settings)
        server.handlers["dial"] = handsets.on_dial
        async with serving(server) as url, handsets.running():
            print("Every number answers, and sends your sound and picture back. But:")
            for number, special in handsets.special.items():
                print(f"  {number} {special.text}")
            print(f"`scudif dial NUMBER` calls {format_address(settings.sip.peer)}.")
            sip = format_address(settings.sip.listen)
            print(f"ready: call sip:1234@{sip} over {kind}; console at {url}", flush=True)
            await server.wait(stop)

    settings, kind = _configure(config, cs, {"listen": sip_listen, "peer": sip_peer})
    start_logging("debug" if verbose else settings.log.level, settings.log.format)
    try:
        with naming(config):
            uvloop.run(run(settings, kind))
    except Failure as failure:
        fail(str(failure))


def _configure(
    path: Path | None, cs: Cs | None, flags: dict[str, str | None]
) -> tuple["Config", str]:
    """The file's settings, with the flags over them and a CS link of the lab's own."""
    from scudif_gateway import config_file, network
    from scudif_gateway.config import Config
    from scudif_lab.handsets import lab_sections
    from scudif_lab.processes import free_addresses
    from scudif_media.settings import parse_address

    data = config_file.read_toml(path) if path else {}
    kind = str(cs or next((kind for kind in Cs if kind in data), Cs.IU))
    given: dict[str, Any] = {}
    for key, text in flags.items():
        try:
            if text is not None:
                given[key] = parse_address(network.resolve(text) if key == "listen" else text)
                if given[key][1] == 0:
                    raise ValueError("the port cannot be 0")
        except ValueError as error:
            raise UsageError(f"--sip-{key}: {error}") from None
    with naming(path):
        sections = lab_sections(data, kind, given, *free_addresses(2))
    return config_file.validate(Config, sections, path), kind


def dial(
    number: Annotated[str, typer.Argument(help="What the lab's SIP peer is asked for.")],
    video: Annotated[bool, typer.Option("--video", help="Start with video.")] = False,
    node: NodeOption = None,
    config: ConfigOption = None,
) -> None:
    """Make a handset of `scudif lab` call out, and wait for the answer. The call then goes on."""
    import asyncio

    from scudif_gateway.numbers import NUMBER_RULE, is_number

    if not is_number(number):
        raise UsageError(f"{number!r}: {NUMBER_RULE}")

    async def call(clients: list["Client"]) -> None:
        client, name = await find_node(clients, node, config, "dial", "lab")
        before = await client.latest_event_id()
        mode = "multimedia" if video else "speech"
        calling = (await client.command(name, "dial", number=number, mode=mode))["calling"]
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT):
                await _follow(client, before, name, calling, mode)
        except TimeoutError:
            fail(f"node {name} did not say how the call went")

    with_gateways(config, call)


async def _follow(client: "Client", before: str, node: str, calling: str, mode: str) -> None:
    call_id = None
    async for event in client.events(before):
        ours = event["node"] == node and event.get("calling") == calling
        if ours and event["event"] == "started" and not call_id:
            call_id = event["call"]
            print(f"call {call_id} from {calling} to {event['called']} is calling", flush=True)
        if event.get("call") != call_id:
            continue
        if event["event"] == "answered":
            video = event["mode"] == "multimedia" and await _has_video(client, event["call"])
            declined = ": the phone declined video" if mode == "multimedia" and not video else ""
            print(f"call {call_id} is answered in {'video' if video else 'speech'}{declined}")
            return
        if event["event"] == "ended":
            fail(f"call {call_id} was ended by {event['by']}: {describe(event['cause'])}")


async def _has_video(client: "Client", call_id: str) -> bool:
    """A handset is answered in the mode that it asked for, and only then falls back."""
    calls = [call for call in await client.calls() if call["id"] == call_id]
    return all(leg["mode"] == "multimedia" for call in calls for leg in call["legs"])
