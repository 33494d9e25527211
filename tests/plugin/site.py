"""A real gateway with a simulated handset and phone, and a PBX of the test's own between them."""

import asyncio
import contextlib
from random import SystemRandom

from typer.testing import CliRunner

from scudif.cli import app
from scudif_gateway.events import Mode
from scudif_lab.phone import BuiltinPhone
from scudif_lab.player import HANDSET, PHONE, Player
from scudif_lab.processes import free_addresses, until
from scudif_lab.rig import GatewayProcess, cs_section, cs_stack, running_station
from scudif_lab.user import Station
from scudif_media import clock
from scudif_media.settings import format_address

PATIENCE = 20


def scudif(*arguments):
    """Runs the command. Wrong use comes out as UsageError."""
    words = [format_address(word) if isinstance(word, tuple) else str(word) for word in arguments]
    return CliRunner().invoke(app, words, catch_exceptions=False)


class Site:
    def __init__(self, folder, **sip):
        self.sip, self.pbx, self.phone_address, iu = free_addresses(4)
        self.folder, self.events = folder, []
        self.phone = BuiltinPhone(self.phone_address, self.pbx)
        self.player = Player("3G HANDSET", HANDSET)
        self.handset = Station("handset", cs_stack("iu", iu, iu), SystemRandom())
        sections = {
            "node": {"trace": str(folder / "call.pcapng")},
            "sip": {"listen": format_address(self.sip), "peer": format_address(self.pbx), **sip},
            "iu": cs_section("iu", iu, iu),
        }
        self.gateway = GatewayProcess(sections, self.events.append)

    @contextlib.asynccontextmanager
    async def running(self):
        async with self.gateway.running(self.folder / "gateway.log"), self.phone.running():
            await self.gateway.ready()
            async with running_station(self.handset, lambda name: self.player):
                await until(lambda: self.handset.stack.ready, "the Iu link", PATIENCE)
                yield self

    async def expect(self, kind):
        """The gateway's next event, other than those of the ladder."""

        def arrived():
            while self.events and self.events[0]["event"] in ("message", "started", "codec-change"):
                del self.events[0]
            return self.events

        await until(arrived, f"the event {kind}", PATIENCE)
        event = self.events.pop(0)
        assert event["event"] == kind, event
        return event

    async def dial(self, caller, number, *service):
        """Gives the handset's end of the call, the phone's, and the `answered` event."""
        caller.dial(number, *service, calling="5550100")
        answered = await self.expect("answered")
        ends = self.handset.last_call, self.phone.station.last_call
        await until(lambda: all(end.active for end in ends), "both ends", PATIENCE)
        await self.converse(ends[0].mode)
        return *ends, answered

    async def change(self, end, mode):
        await until(lambda: end.switch(mode), "a moment for the change", PATIENCE)
        event = await self.expect("change")
        assert (event["mode"], event["done"]) == (mode, True)
        await self.converse(mode)

    async def converse(self, mode):
        """Waits until each end has decoded the other's tune, and in multimedia its picture."""
        start = clock.now()
        ends = self.handset.last_call, self.phone.station.last_call
        await until(lambda: all(end.mode is mode for end in ends), f"{mode} at both ends", PATIENCE)
        async with asyncio.timeout(PATIENCE):
            for sink, source in (self.player, PHONE), (self.phone, HANDSET):
                while sink.heard(source, start, clock.now()).matching < 10:
                    await asyncio.sleep(0.1)
                while (
                    mode is Mode.MULTIMEDIA and sink.seen(source, start, clock.now()).different < 3
                ):
                    await asyncio.sleep(0.1)

    async def hang_up(self, end):
        end.hang_up()
        assert (await self.expect("ended"))["cause"] == 16
        await until(lambda: not self.handset.calls and not self.phone.station.calls, "the release")
