"""One end of a call, in a network namespace of its own: `party.py KIND ADDRESS GATEWAY`.

It says so on a line once it has heard and seen the other end.
"""

import asyncio
import sys
from random import Random

from scudif_gateway.edge import Edge
from scudif_gateway.events import Mode
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_lab.player import HANDSET, PHONE, Player
from scudif_lab.processes import until
from scudif_lab.rig import cs_stack
from scudif_lab.user import Station
from scudif_media.service import InProcess
from scudif_media.settings import MediaSettings
from tests.cli.lab import PATIENCE, change, eventually


async def take_part(kind, host, gateway):
    if kind == "sip":
        settings = SipSettings(listen=(host, 5060), peer=(gateway, 5060), allow=[gateway])
        stack, mine, theirs = SipStack(settings, Random(1)), PHONE, HANDSET
    else:
        stack, mine, theirs = cs_stack(kind, (gateway, 2905), None), HANDSET, PHONE
    station, player = Station(kind, stack, Random(2)), Player(kind, mine)
    edge = Edge(station, InProcess(MediaSettings(address=host), lambda name: player))
    station.user.on_act = edge.flush
    await edge.start()
    print("started", flush=True)
    if kind != "sip":
        await until(lambda: stack.ready, "the link", PATIENCE)
        call = station.dial("5550199", calling="5550100")
        await eventually(lambda: player.heard(theirs).matching >= 25)
        await change(call, Mode.MULTIMEDIA)
    await eventually(lambda: player.heard(theirs).matching >= 25)
    await eventually(lambda: player.seen(theirs).different >= 5)
    print("heard and saw the other end", flush=True)
    await until(lambda: not station.calls, "the end", PATIENCE)


if __name__ == "__main__":
    asyncio.run(take_part(*sys.argv[1:]))
