"""A simulated handset and a gateway, with a scripted party in the place of the second leg."""

from scudif_gateway.events import Mode
from scudif_gateway.iu.settings import IuSettings
from scudif_gateway.iu.stack import IuStack
from scudif_lab.handset.settings import HandsetSettings, Traits
from scudif_lab.handset.stack import HandsetStack
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST, Station
from scudif_lab.world import World
from scudif_media import control

SPEECH, MULTIMEDIA = Mode.SPEECH, Mode.MULTIMEDIA


class Network:
    """`mine` is the call as the handset's user sees it, and `theirs` as the far party does."""

    def __init__(self, traits=None, *, world=None, **settings):
        self.world = world = world or World()
        self.iu = IuStack(IuSettings(**settings), world.rng)
        self.gateway = world.add(Station("far", self.iu, world.rng))
        self.rnc = HandsetStack(HandsetSettings(), world.rng)
        self.traits = self.rnc.traits = traits or Traits()
        self.handset = world.add(Station("handset", self.rnc, world.rng))
        world.run_until(lambda: self.rnc.ready)
        self.read = 0

    def originate(self, service=SPEECH_FIRST, number="5550100", calling=""):
        self.handset.dial(number, service, calling)
        self.run()
        return self

    def terminate(self, service=SPEECH_FIRST, number="1000", calling="5550100"):
        self.gateway.dial(number, service, calling)
        self.run()
        return self

    def in_multimedia(self):
        self.originate(MULTIMEDIA_FIRST).news()
        return self

    def in_speech(self):
        self.originate().news()
        return self

    def run(self, seconds=1.0):
        self.world.run(seconds)

    @property
    def now(self):
        return self.world.now

    @property
    def mine(self):
        return self.handset.last_call

    @property
    def theirs(self):
        return self.gateway.last_call

    @property
    def leg(self):
        return self.gateway.wire_leg(self.theirs)

    @property
    def mobile(self):
        return self.handset.wire_leg(self.mine)

    @property
    def modes(self):
        """The mode of every party, if they all agree."""
        modes = {self.mine.mode, self.mobile.mode, self.mobile.rab_mode, self.leg.mode}
        modes |= {self.theirs.mode, self.leg.cc.actual.mode, self.mobile.cc.actual.mode}
        return modes.pop() if len(modes) == 1 else modes

    def news(self):
        """The gateway's messages since the last look: `>` for those that it sent."""
        lines = [line.removeprefix("wire ") for line in self.world.ladder(self.gateway)]
        news, self.read = lines[self.read :], len(lines)
        return news

    def orders(self, *kinds):
        """What the gateway's Iu leg has told its termination."""
        return [
            command.order
            for command in self.world.sites[self.gateway].commands
            if isinstance(command, control.ToSide)
            and isinstance(command.order, kinds)
            and getattr(getattr(command.order, "bearer", None), "kind", "") != "local"
        ]

    def is_clean(self):
        stacks = self.iu, self.rnc
        return not (
            self.gateway.calls
            or self.handset.calls
            or self.iu.paged
            or any(stack.legs or stack.connections for stack in stacks)
        )
