"""Whole calls with a hostile party, beside a call that must come to no harm.

The input is one octet that chooses the call, and then a list of `Edit`s.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count, product
from unittest.mock import patch

from fuzz import seeds
from fuzz.edits import Edit, damaged, edits
from scudif_gateway.call import Refused
from scudif_gateway.events import Mode
from scudif_gateway.journal import describe_event
from scudif_gateway.node import Node
from scudif_gateway.routing import Route
from scudif_gateway.stack import Packet
from scudif_gateway.store import records
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST, Station
from scudif_lab.world import World
from scudif_media import control, state
from scudif_media.bearers import G711, VideoFormat
from scudif_media.state import to_json
from tests.gateway.mm.lab import Lab
from tests.gateway.mm.subscribers import ALICE, NUMBERS
from tests.gateway.pairs import KINDS, link
from tests.media.path import rig

LONGEST_WAIT = 400
"""No timer of a call that is being cleared runs for longer."""
_CALLS = list(product(KINDS, (0, 1), (SPEECH_FIRST, MULTIMEDIA_FIRST), (False, True)))
_IMS = {"preconditions": True, "srtp": "optional", "dtmf_info": True}
_SIGNALS_IN_A_CALL = 48


class Exchange:
    """A gateway with links `a` of any kind, `b` of SIP, and `c` of Iu."""

    def __init__(self, kind: str, sip_settings: dict) -> None:
        self.world = world = World()
        places = {"a": (kind, 3000), "b": ("sip", 4000), "c": ("iu", 5000)}
        links = {name: link(*place, world.rng) for name, place in places.items()}
        for stack in links["b"]:
            stack.settings = stack.wire.settings = stack.settings.model_copy(update=sip_settings)
        routes = [Route(to="a"), Route(to="b"), Route(prefix="777", to="c")]
        stacks = {name: ours for name, (ours, _) in links.items()}
        self.gateway = world.add(Node(stacks, routes, world.rng))
        self.stations = [world.add(Station(n, peer, world.rng)) for n, (_, peer) in links.items()]
        world.run(2)

    def converse(self, caller: int, service: tuple[Mode, ...], after_step=lambda: None) -> None:
        """A call between `a` and `b` that uses every service, as far as it gets."""
        near = self.stations[caller].dial("5550199", service, "5550100")
        self.world.run(1)
        far = self.stations[1 - caller].last_call or near
        for step in (
            lambda: near.switch(service[1]),
            lambda: far.switch(service[0]),
            lambda: (near.press("5"), far.press("#")),
            lambda: (near.put_on_hold(), far.switch(service[1])),
            lambda: near.put_on_hold(False),
            far.hang_up,
        ):
            after_step()
            if near.active and far.active:
                step()
            self.world.run(1)

    def saved(self) -> list[dict[str, str]]:
        calls = [call for call in self.gateway.calls.values() if call.setup]
        return [records.record(self.gateway, "node", call.id) for call in calls]


@contextmanager
def _under_attack(gateway: Node, data: bytes) -> Iterator[None]:
    """Changed copies of a message come before it. The last may take its place."""
    due, earlier, receive = _by_target(data, _SIGNALS_IN_A_CALL), [], gateway.receive

    def receive_changed(name: str, packet: Packet, now: float) -> str:
        protocol, edit = gateway.stacks[name].protocol, None
        earlier.append(packet)
        for edit in due.pop(len(earlier) - 1, ()):
            model = packet
            if edit.layer >= 0xE0:  # out of its turn
                same_link = [each for each in earlier if each.link == packet.link]
                model = same_link[edit.value % len(same_link)]
            receive(name, Packet(packet.link, edit.signalling(protocol, model.data)), now)
        return "" if edit and edit.kind >= 0xE0 else receive(name, packet, now)

    with patch.object(gateway, "receive", receive_changed):
        yield


def _clear(world: World, gateway: Node) -> None:
    """Hangs up, and checks that every wait comes to an end and every event can be written."""
    for call_id in list(gateway.calls):
        gateway.hang_up(call_id, world.now)
    world.run(LONGEST_WAIT)
    assert not any(gateway.held.values()), gateway.held
    for event in world.sites[gateway].events:
        to_json([event, describe_event(event)]).encode()


def node(data: bytes) -> None:
    """`World` checks after every input that no node has counted a fault."""
    choice = int.from_bytes(data[:1])
    kind, caller, service, ims = _CALLS[choice % len(_CALLS)]
    exchange = Exchange(kind, _IMS if ims else {})
    world, gateway = exchange.world, exchange.gateway
    bystander = exchange.stations[1].dial("7770000", SPEECH_FIRST, "5550111")
    world.run(1)

    def check_records() -> None:
        for record in exchange.saved() if choice >= 0xC0 else ():
            saved = json.loads(record["state"])
            for name, leg in zip(saved["call"]["stacks"], saved["legs"], strict=True):
                state.restore(gateway.stacks[name].leg_type, leg)

    with _under_attack(gateway, data):
        exchange.converse(caller, service, check_records)
    assert bystander.switch(Mode.MULTIMEDIA)
    world.run(1)
    assert bystander.active and bystander.mode is Mode.MULTIMEDIA
    _clear(world, gateway)


def registration(data: bytes) -> None:
    """A handset registers, calls and is called, with the RNC and the HLR both hostile."""
    lab = Lab()
    with _under_attack(lab.gateway, data):
        lab.register(ALICE)
        lab.dial(lab.handsets, "5550199").hang_up()
        lab.run()
        lab.dial(lab.phone, NUMBERS[ALICE])
    _clear(lab.world, lab.gateway)
    assert not lab.iu.accesses


_CIRCUITS = (rig.iu, rig.nb, rig.clearmode)
_PATHS = list(product(_CIRCUITS, VideoFormat, (rig.AMR, G711())))


def media(data: bytes) -> None:
    """The edits go to packets, and by their layer to the handset's H.245 and pictures."""
    circuit, video, audio = _PATHS[int.from_bytes(data[:1]) % len(_PATHS)]
    call = rig.Call(circuit)
    network, gateway = call.network, call.gateway
    check_bystander = _bystander(gateway)
    due, numbers = _by_target(data, 256), count()

    def impair(sent: control.Datagram) -> list[float]:
        if sent.destination[0] != gateway.host:
            return [0.001]
        edit = None
        for edit in due.pop(next(numbers), ()):
            if edit.layer < 0x80:
                port = sent.destination[1] ^ (edit.layer >= 0x78)
                gateway.media.receive(port, edit.rtp(sent.data), sent.source, network.now)
            elif channel := call.handset.media.contexts["call"].sides[0].termination.channel:
                _misbehave(channel.endpoint, edit, network.now)
        return [] if edit and edit.kind >= 0x80 else [0.001]

    network.impair = impair
    if circuit is not rig.clearmode:
        call.speech().network.run(0.2)
    call.multimedia(codec=audio, format=video).network.run(2)
    due.clear()
    check_bystander()
    gateway.crash(down=0.02)
    network.run(0.1)
    assert not any(end.reports(control.Failed) for end in (gateway, call.handset, call.phone))


def _misbehave(endpoint, edit: Edit, now: float) -> None:
    if endpoint and edit.layer < 0xE0:
        messages = seeds.h245()
        message = edit(messages[edit.layer % len(messages)])
        endpoint.terminal.session.link.send(message[:2000] or b"\0")
    elif endpoint:
        endpoint.terminal.send_video(edit(rig.film("h263")[edit.layer % 2]))


def _bystander(gateway: rig.Gateway):
    """Adds a second call to a media gateway, and gives the check that it still carries sound."""
    one, other = gateway.network.peer(), gateway.network.peer()
    gateway.command(control.Add("other", ("audio", "audio")))
    ports = gateway.reports(control.Added)[-1].ports
    for side, peer in enumerate((one, other)):
        gateway.command(control.ToSide("other", side, control.Modify(rig.rtp(peer.audio))))

    def check() -> None:
        frames = rig.tone(440)[:5]
        one.play((gateway.host, ports[0].audio), rig.packed(frames))
        assert rig.unpacked(other.payloads()) == frames
        assert not gateway.reports(control.Failed), gateway.reports(control.Failed)
        gateway.command(control.Subtract("other"))
        gateway.media.reports[:] = [r for r in gateway.media.reports if r.context == "call"]

    return check


def _by_target(data: bytes, targets: int) -> dict[int, list[Edit]]:
    due = defaultdict(list)
    for edit in edits(data[1:]):
        due[edit.target % targets].append(edit)
    return due


# Stored records. One that is damaged but well formed may end its own call, and do no more.


@cache
def _records(kind: str) -> list[dict[str, str]]:
    exchange, saved = Exchange(kind, {}), []
    exchange.converse(0, SPEECH_FIRST, lambda: saved.extend(exchange.saved()))
    return saved


def call_record(data: bytes) -> None:
    choice = int.from_bytes(data[:1])
    kind = KINDS[choice % len(KINDS)]
    record = _records(kind)[choice // len(KINDS) % len(_records(kind))]
    gateway, now = Exchange(kind, {}).gateway, 2_000_000.0
    text = json.dumps(damaged(record["state"], data))
    with suppress(ValueError):
        call = records.open_record(gateway, record | {"state": text})
        gateway.resume(call, now, moved=choice >= 0x80)
    for call_id in list(gateway.calls):
        with suppress(Refused):
            gateway.hang_up(call_id, now)
    for second in range(0, LONGEST_WAIT, 10):
        gateway.tick(now + second)
    assert not any(gateway.held.values()), gateway.held


@cache
def _snapshot(circuit) -> str:
    call = rig.Call(circuit).multimedia()
    call.network.run(1)
    return json.dumps(call.gateway.reports(control.Snapshot)[-1].snapshot)


def media_record(data: bytes) -> None:
    snapshot = _snapshot(_CIRCUITS[int.from_bytes(data[:1]) % len(_CIRCUITS)])
    gateway = rig.Network().gateway()
    gateway.command(control.Restore("call", damaged(snapshot, data)))
    gateway.network.run(0.1)
    gateway.command(control.Subtract("call"))
    assert not gateway.bound
