"""The bench on a simulated clock and network, with the built-in phone and real media."""

import asyncio

from scudif_gateway.sip.settings import SipSettings
from scudif_lab.bench.endpoints import Endpoint
from scudif_lab.bench.faults import read_faults
from scudif_lab.bench.phone import USER, Phone
from scudif_lab.bench.scenario import select
from scudif_lab.bench.stage import Stage
from scudif_lab.bench.steps import Director
from scudif_lab.bench.trial import Circumstances
from scudif_lab.world import HOST, World


class SimulatedStage(Stage):
    def __init__(self, cs="iu", faults=(), user=USER):
        self.world = world = World(parties=self._party)
        sip = SipSettings(listen=(HOST, 5060), peer=(HOST, 5070))
        super().__init__(cs, sip, user, ((HOST, 3000), (HOST, 3002)), world.rng)
        self.phone = Phone(sip.peer, sip, read_faults(faults), world.rng)
        for node in self.gateway, self.party, self.phone.station:
            world.add(node)
        self.from_phone = lambda data: data
        """May rewrite each SIP message of the phone's, or lose it."""
        world.tamper = self._tamper
        world.run(0.1)

    def now(self):
        return self.world.now

    async def pause(self, seconds):
        self.world.run(seconds)
        site = self.world.sites[self.gateway]
        self.events += site.events
        for report in site.reports:
            self.on_report(report)
        site.events.clear()
        site.reports.clear()

    def capture(self):
        return b""

    def play(self, name, endpoint=None, **circumstances):
        """With an `endpoint`, the phone is a stranger that only that can steer."""
        (scenario,) = select([name])
        given = Circumstances(address="sip:5550100@127.0.0.1:5060", **circumstances)
        self.director = Director(self, endpoint or self.phone, given)
        return asyncio.run(self.director.play(scenario, lambda step: None))

    def play_stranger(self, name, **circumstances):
        return self.play(name, Endpoint(), **circumstances)

    def _party(self, name):
        return self.track if name == "3g" else self.phone.track

    def _tamper(self, flight):
        if flight.source == self.settings.peer:
            flight.data = self.from_phone(flight.data)
        elif self.world.media_ports.get(flight.source[1]) is self.party:
            flight.data = self.radio.carry(flight.data)
        return flight.data is not None
