"""`scudif subscribers`: the handsets that have registered."""

import time
from typing import TYPE_CHECKING, Any

from scudif.nodes import with_gateways
from scudif.terminal import ConfigOption, JsonOption, print_json, print_table

if TYPE_CHECKING:
    from scudif_gateway.store.client import Client


def subscribers(config: ConfigOption = None, as_json: JsonOption = False) -> None:
    """List the handsets that are registered and switched on."""
    found = with_gateways(config, _attached)
    if as_json:
        print_json(found)
    elif not found:
        print("no subscribers are registered")
    else:
        print_table(["IMSI", "number", "TMSI", "area", "RNC", "last seen"], map(_row, found))


async def _attached(clients: list["Client"]) -> list[dict[str, Any]]:
    from scudif_gateway.mm.vlr import read_registrations
    from scudif_gateway.ss7.settings import format_point_code

    records = [record for client in clients for record in (await client.shared("iu")).values()]
    return [
        {
            "imsi": each.imsi,
            "number": each.number,
            "tmsi": next(iter(each.tmsis), None),
            "network": each.area.network,
            "location_area": each.area.code,
            "rnc": format_point_code(each.rnc),
            "seen": each.seen,
        }
        for each in sorted(read_registrations(records), key=lambda each: each.imsi)
        if each.attached
    ]


def _row(found: dict[str, Any]) -> list[str]:
    minutes, seconds = divmod(max(int(time.time() - found["seen"]), 0), 60)
    return [
        found["imsi"],
        found["number"] or "-",
        found["tmsi"] or "-",
        f"{found['network']}-{found['location_area']}",
        found["rnc"],
        f"{minutes} min ago" if minutes else f"{seconds} s ago",
    ]
