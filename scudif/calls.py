"""`scudif calls`, `switch`, `hangup` and `drain`: clients of the gateways' Redis."""

import asyncio
import time
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scudif.nodes import NodeOption, find_node, with_gateways
from scudif.terminal import ConfigOption, JsonOption, fail, print_json, print_table
from scudif_gateway.causes import describe
from scudif_media.errors import UsageError

if TYPE_CHECKING:
    from scudif_gateway.store.client import Client

CallArgument = Annotated[
    str, typer.Argument(metavar="CALL", help="A call's id, or enough of its start to tell it.")
]


class Service(StrEnum):
    SPEECH = "speech"
    VIDEO = "video"


def calls(config: ConfigOption = None, as_json: JsonOption = False) -> None:
    """List the live calls."""
    found = [call for _, call in with_gateways(config, _all_calls)]
    if as_json:
        print_json(found)
    elif not found:
        print("no calls")
    else:
        print_table(["call", "from", "to", "state", "mode", "legs", "time"], map(_row, found))


def switch(
    call: CallArgument,
    service: Annotated[Service, typer.Argument(case_sensitive=False, metavar="speech|video")],
    config: ConfigOption = None,
) -> None:
    """Change a call to speech or video, and wait until both parties have."""

    async def change(clients: list["Client"]) -> None:
        client, call_id = await _find(clients, call)
        event = await client.switch(
            call_id, "speech" if service is Service.SPEECH else "multimedia"
        )
        if not event["done"]:
            fail(f"call {call_id} was not changed to {service}: {describe(event['cause'])}")
        print(f"call {call_id} is in {service} ({event['seconds'] * 1000:.0f} ms)")

    with_gateways(config, change)


def hangup(call: CallArgument, config: ConfigOption = None) -> None:
    """End a call."""

    async def end(clients: list["Client"]) -> None:
        client, call_id = await _find(clients, call)
        await client.hang_up(call_id)
        print(f"call {call_id} is ended")

    with_gateways(config, end)


def drain(
    undo: Annotated[bool, typer.Option("--undo", help="Take new calls again.")] = False,
    wait: Annotated[bool, typer.Option("--wait", help="Return when no call is left.")] = False,
    node: NodeOption = None,
    config: ConfigOption = None,
) -> None:
    """Make a node refuse new calls, while the rest go on."""

    async def stop_calls(clients: list["Client"]) -> None:
        client, name = await find_node(clients, node, config, "drain", "gateway")
        left = (await client.command(name, "drain", on=not undo))["calls"]
        state = "takes new calls" if undo else "takes no new calls"
        print(f"node {name} {state}, and has {left} live", flush=True)
        if wait and not undo and left:
            while left:
                await asyncio.sleep(1)
                left = sum(each["calls"] for each in await client.nodes() if each["name"] == name)
            print(f"node {name} has no calls")

    with_gateways(config, stop_calls)


async def _all_calls(clients: list["Client"]) -> list[tuple["Client", dict[str, Any]]]:
    return [(client, call) for client in clients for call in await client.calls()]


async def _find(clients: list["Client"], start: str) -> tuple["Client", str]:
    found = [(client, call["id"]) for client, call in await _all_calls(clients)]
    found = [(client, id) for client, id in found if start and id.startswith(start.lower())]
    if len(found) != 1:
        raise UsageError(f"{len(found) or 'no'} calls have an id that starts with {start!r}")
    return found[0]


def _row(call: dict[str, Any]) -> list[str]:
    seconds = max(int(time.time() - (call["answered"] or call["started"])), 0)
    return [
        call["id"],
        call["calling"] or "-",
        call["called"],
        call["phase"] if call["change"] == "steady" else "changing",
        "video" if call["mode"] == "multimedia" else "speech",
        " > ".join(map(_leg, call["legs"])),
        f"{seconds // 60}:{seconds % 60:02}",
    ]


def _leg(leg: dict[str, Any]) -> str:
    codecs = ", ".join(filter(None, (leg.get("audio"), leg.get("video"))))
    return f"{leg['kind']} ({codecs})" if codecs else str(leg["kind"])
