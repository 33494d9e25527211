"""Stacks on M3UA joined back to back on a simulated clock."""

from random import Random

from scudif_gateway.ss7.sccp_stack import SccpStack
from scudif_gateway.ss7.settings import M3uaSettings
from scudif_gateway.stack import Connect, Disconnect, Link, Packet
from scudif_media.clock import earliest
from tests.gateway.legless import Legless

SERVER = ("127.0.0.1", 2905)


class Recorder(Legless, SccpStack):
    """An SCCP user that accepts connections and keeps what it is told."""

    def __init__(self, **settings):
        super().__init__(M3uaSettings(**settings), Random(settings["point_code"]))
        self.accepts = True
        self.unitdata, self.data, self.closed, self.accepted = [], [], [], []

    def on_unitdata(self, peer, data, now):
        self.unitdata.append((peer, data))
        return []

    def on_connect(self, connection, data, now):
        if self.accepts:
            connection.accept(now)
            self.accepted.append(connection)
        return self.on_data(connection, data, now) if data else []

    def on_data(self, connection, data, now):
        self.data.append(data)
        return []

    def on_closed(self, connection, now):
        self.closed.append(connection)
        return []


def server(**settings):
    return Recorder(**{"listen": SERVER, "point_code": 185} | settings)


def client(**settings):
    return Recorder(**{"connect": SERVER, "point_code": 189, "peer_point_code": 185} | settings)


class Wire:
    """One server and its clients. `log` holds every message as (sender, octets)."""

    def __init__(self, server, *clients):
        self.server, self.clients = server, list(clients)
        self.now = 1000.0
        self.listening = True
        self.passes = lambda sender, data: True
        self.log, self.attempts = [], []
        self.ends = {}
        for stack in self.stacks:
            stack.start(self.now)
        self.run()

    @property
    def stacks(self):
        return [self.server, *self.clients]

    def timers(self):
        held = [c for stack in self.stacks for c in getattr(stack, "connections", {}).values()]
        return [*self.stacks, *held]

    def reached(self, legs):
        """Takes the legs that a stack returns."""

    def run(self, seconds=0.0):
        end = self.now + seconds
        while True:
            self.flush()
            due = earliest(*(timer.deadline for timer in self.timers()))
            if due is None or due > end:
                break
            self.now = max(self.now, due)
            for timer in self.timers():
                if timer.deadline is not None and timer.deadline <= self.now:
                    self.reached(timer.tick(self.now) or [])
        self.now = end

    def flush(self):
        while busy := [stack for stack in self.stacks if stack.outbox]:
            for stack in busy:
                self._carry(stack, stack.outbox.pop(0))

    def cut(self, stack):
        for owner, link in list(self.ends):
            if owner is stack:
                self._close(owner, link)

    def _carry(self, stack, item):
        if isinstance(item, Connect):
            self._open(stack, item.link)
        elif isinstance(item, Disconnect):
            self._close(stack, item.link)
        elif (stack, item.link) in self.ends and self.passes(stack, item.data):
            self.log.append((stack, item.data))
            other, link = self.ends[stack, item.link]
            assert other.frame(item.data) == len(item.data)
            self.reached(other.receive(Packet(link, item.data), self.now))

    def _open(self, stack, link):
        self.attempts.append(self.now)
        if not self.listening:
            self.reached(stack.link_down(link, self.now))
            return
        accepted = Link(link.transport, link.remote, ("127.0.0.1", 40000 + len(self.attempts)))
        self.ends[stack, link] = self.server, accepted
        self.ends[self.server, accepted] = stack, link
        self.reached(self.server.link_up(accepted, self.now))
        self.reached(stack.link_up(link, self.now))

    def _close(self, stack, link):
        if far := self.ends.pop((stack, link), None):
            del self.ends[far]
            self.reached(stack.link_down(link, self.now))
            self.reached(far[0].link_down(far[1], self.now))
