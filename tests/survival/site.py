"""Real gateway processes that can be killed, and parties that tell whether their media flows."""

import asyncio
import contextlib
import itertools
import os
import signal
from pathlib import Path
from random import SystemRandom

from scudif_gateway.events import Mode
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_lab.player import HANDSET, PHONE, Player
from scudif_lab.processes import child, until
from scudif_lab.rig import running_station, to_toml
from scudif_lab.user import MULTIMEDIA_FIRST, Station
from scudif_media import clock
from tests.cli.running import SCUDIF

PATIENCE = 20


class Gateway:
    def __init__(self, folder, name, sections, prefix=()):
        self.name, self.folder, self.prefix = name, folder, prefix
        self.config = folder / f"{name}.toml"
        self.config.write_text(to_toml({"node": {"name": name}} | sections))
        self.lives = itertools.count(1)

    async def start(self, cleanup):
        self.log = self.folder / f"{self.name}.{next(self.lives)}.log"
        command = [*self.prefix, *SCUDIF, "run", "-c", self.config]
        self.process = await cleanup.enter_async_context(child(command, self.log, grace=10))
        cleanup.callback(self.signal, signal.SIGCONT)
        await self.says("ready", 60)

    async def says(self, text, within=PATIENCE):
        await until(lambda: text in self.log.read_text(), f"{text!r} in {self.log}", within)

    @property
    def workers(self):
        pid = self.process.pid
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return [
            int(c) for c in children if b"scudif_media" in Path(f"/proc/{c}/cmdline").read_bytes()
        ]

    def signal(self, number):
        """To the whole node, which is a process group of our own making."""
        if self.process.returncode is None:
            os.killpg(self.process.pid, number)


class Party(Station):
    def __init__(self, stack, identity):
        super().__init__("party", stack, SystemRandom())
        self.identity, self.players = identity, []

    @contextlib.asynccontextmanager
    async def running(self, host="127.0.0.1"):
        def new_player(name):
            self.players.append(Player(name, self.identity, bit_rate=36000))
            return self.players[-1]

        async with running_station(self, new_player, host) as self.edge:
            yield


def phone_at(address, peer):
    return Party(SipStack(SipSettings(listen=address, peer=peer), SystemRandom()), PHONE)


def caller_on(stack):
    return Party(stack, HANDSET)


class Call:
    @classmethod
    async def make(cls, caller, callee, modes=MULTIMEDIA_FIRST):
        self = cls()
        await until(lambda: caller.stack.ready, "the link")
        earlier = len(callee.players)
        self.near = caller.dial("5550199", modes, "5550100")
        await until(lambda: self.near.active, "the answer", PATIENCE)
        self.far = callee.last_call
        await until(lambda: caller.players and len(callee.players) > earlier, "the players")
        self.players = caller.players[-1], callee.players[-1]
        await self.flows()
        return self

    def is_heard(self, since):
        pairs = itertools.permutations(self.players)
        return all(one.heard(other.identity, since).matching > 5 for one, other in pairs)

    def is_flowing(self, since):
        pairs = itertools.permutations(self.players)
        seen = all(one.seen(other.identity, since).different > 1 for one, other in pairs)
        return self.is_heard(since) and (seen or self.near.mode is Mode.SPEECH)

    async def flows(self, since=None):
        """Waits for sound both ways, and moving pictures if any are due. Returns when they came."""
        since = since or clock.now()
        async with asyncio.timeout(PATIENCE):
            while not self.is_flowing(since):
                assert self.near.active and self.far.active, (self.near.cause, self.far.cause)
                await asyncio.sleep(0.1)
        pairs = list(itertools.permutations(self.players))
        firsts = [one.heard(other.identity, since).first for one, other in pairs]
        return max(firsts + [one.seen(other.identity, since).first or 0 for one, other in pairs])

    async def recovers(self, failure):
        """Prints how long that took: `pytest -s` shows it, and no test depends on it."""
        lost = clock.now()
        back = await self.flows(lost + 0.3)
        print(f"\n{failure}: sound and picture within {back - lost:.2f} s")

    async def change(self, mode, by="near"):
        await until(lambda: getattr(self, by).switch(mode), "a moment to ask")
        await self.settles()
        assert self.near.mode is mode

    async def settles(self):
        def settled():
            return not (self.near.asking or self.far.asking) and self.near.mode is self.far.mode

        await until(settled, "both parties to be in one mode", PATIENCE)
        await asyncio.sleep(0.2)
        await self.flows()

    async def hang_up(self):
        self.near.hang_up()
        await until(lambda: self.far.cause == 16, "the hang-up to arrive", PATIENCE)


@contextlib.asynccontextmanager
async def redis_server(folder, port, *options):
    log = folder / f"redis-{port}.log"
    command = ["redis-server", *options, "--port", port, "--bind", "127.0.0.1", "--dir", folder]
    async with child(command, log, grace=1) as process:
        marks = "Ready to accept", "ready to accept", "+monitor"
        await until(lambda: any(mark in log.read_text() for mark in marks), "Redis", PATIENCE)
        yield process
