"""A simulated RNC on real sockets, with Alice's and Bob's handsets."""

import contextlib
from random import SystemRandom

from scudif_lab.handset.settings import HandsetSettings
from scudif_lab.handset.stack import HandsetStack
from scudif_lab.handset.usim import Usim
from scudif_lab.user import Station
from scudif_media import clock
from tests.gateway.mm.subscribers import OPC, K
from tests.gateway.ss7.guest.rig import running, until


class Handsets(Station):
    def __init__(self, **settings):
        rng = SystemRandom()
        super().__init__("handsets", HandsetStack(HandsetSettings(**settings), rng), rng)

    @contextlib.asynccontextmanager
    async def running(self):
        async with running(self) as self.edge:
            await until(lambda: self.stack.ready, "RESET to be acknowledged")
            yield self

    async def idle(self, connections=0):
        self.edge.flush()
        await until(lambda: len(self.stack.connections) == connections, "the release")

    async def register(self, imsi, k=K, sqn=0):
        usim, others = Usim(imsi, k, OPC, sqn), len(self.stack.connections)
        self.stack.update_location(usim, clock.now())
        await self.idle(others)
        return usim

    async def call(self, number, service):
        """From Alice. Gives both parties' ends."""
        caller = self.dial(number, service, calling="1")
        await until(lambda: caller.active or caller.cause, "the answer")
        assert caller.active, caller.cause
        await until(lambda: self.last_call.active, "the called handset")
        return caller, self.last_call

    async def change(self, asker, other, mode):
        assert asker.switch(mode)
        legs = [self.wire_leg(asker), self.wire_leg(other)]
        await until(lambda: all(leg.mode is leg.rab_mode is mode for leg in legs), mode)
