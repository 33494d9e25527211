"""Whole calls between a handset on 3.1 kHz multimedia and a G.711 line (29.007 9.4)."""

import json

import numpy as np
import pytest

from scudif_gateway import modem
from scudif_gateway.bicc.settings import BiccSettings
from scudif_gateway.bicc.stack import BiccStack
from scudif_gateway.causes import Cause
from scudif_gateway.events import Mode, Service
from scudif_gateway.iu.settings import IuSettings
from scudif_gateway.iu.stack import IuStack
from scudif_gateway.journal import describe_event
from scudif_gateway.node import Node
from scudif_gateway.routing import Route
from scudif_gateway.sip.clearmode import ClearmodeSettings, ClearmodeStack
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_lab.handset.settings import HandsetSettings, Traits
from scudif_lab.handset.stack import HandsetStack
from scudif_lab.user import MULTIMEDIA_FIRST, Habits, Station
from scudif_lab.world import World
from scudif_media import control, state
from scudif_media.audio.codecs import Decoder, g711_encode
from scudif_media.bearers import G711
from scudif_media.context import Record
from scudif_media.frames import G711Frame
from tests.gateway.bicc.network import msc
from tests.media.modem import lines
from tests.media.modem.lines import AGREED, H324, V34, Playing, SpandspTone, SpandspV8, sine

SPEECH, MULTIMEDIA = Mode.SPEECH, Mode.MULTIMEDIA
HERE, THERE = ("127.0.0.1", 5060), ("127.0.0.1", 5070)
ALAW = (G711("alaw"),)


class Party:
    """Puts a modem, or a sound, behind a station."""

    def __init__(self, device):
        self.device = device
        self.heard = []
        self._read = 0
        self._decoder = Decoder()

    def speak(self, now):
        fresh = self._read < len(self.heard)
        sound = self.device.step(self.heard[self._read] if fresh else lines.SILENCE)
        self._read += fresh
        return G711Frame("alaw", g711_encode("alaw", sound))

    def hear(self, frame, now):
        self.heard.append(self._decoder.decode(frame).copy())

    def show(self, want, intra, now):
        return None

    def see(self, picture, now):
        return True

    def hears(self, hertz):
        """It was the loudest thing of the last half second."""
        sound = np.concatenate([lines.SILENCE] * 25 + self.heard)[-4000:]
        return abs(2 * np.argmax(abs(np.fft.rfft(sound))) - hertz) < 10


class Network:
    """With no `device` on the line, there is no media."""

    def __init__(self, kind, device=None, *, traits=None, modem=True, video=False):
        self.parties = {"handset": Party(Playing(sine(700, 12))), "line": Party(device)}
        self.world = world = World(parties=self.parties.get if device else None)
        rng = world.rng
        habits = Habits(modes=MULTIMEDIA_FIRST if video else (SPEECH,), codecs=ALAW)
        stack, settings = {
            "sip": (SipStack, SipSettings),
            "clearmode": (ClearmodeStack, ClearmodeSettings),
        }.get(kind, (None, None))
        wire = stack(settings(listen=HERE, peer=THERE), rng) if stack else None
        stacks = {"iu": IuStack(IuSettings(), rng), kind: wire or BiccStack(BiccSettings(), rng)}
        routes = [Route(to=kind, modem=modem), Route(to="iu", modem=modem)]
        self.gateway = world.add(Node(stacks, routes, rng))
        rnc = HandsetStack(HandsetSettings(), rng)
        rnc.traits = traits or Traits()
        self.handset = world.add(Station("handset", rnc, rng))
        if stack:
            far = stack(settings(listen=THERE, peer=HERE, audio_codecs=("pcma",)), rng)
            self.line = world.add(Station("line", far, rng, habits))
        else:
            self.line = msc(world, "line", habits=habits)
        world.run(0.2)

    def call(self, direction, modes=MULTIMEDIA_FIRST):
        if direction == "originating":
            self.handset.dial("200", Service(modes=modes, analogue=True))
        else:
            self.line.dial("1000", Service(modes=(SPEECH,), codecs=ALAW))
        self.world.run_until(lambda: self.events("answered"), within=3)
        self.mobile = self.handset.last_call
        return self

    def wait_for(self, name):
        self.world.run_until(lambda: self.events(name), within=20)
        self.world.run(0.1)
        return self.events(name)[0]

    def events(self, name):
        return [e for e in self.world.sites[self.gateway].events if e["event"] == name]

    def arrows(self):
        messages = [e for e in self.events("message") if e["protocol"] == "V.8"]
        return [f"{'>' if e['sent'] else '<'} {e['text'].split()[0]}" for e in messages]


both_ways = pytest.mark.parametrize("direction", ["originating", "terminating"])
every_line = pytest.mark.parametrize("kind", ["bicc", "clearmode", "sip"])


@both_ways
@every_line
def test_with_a_person_on_the_line_the_call_falls_back_after_the_timer(kind, direction):
    network = Network(kind, Playing(sine(440, 12))).call(direction)
    network.world.run(3)
    assert network.mobile.mode is MULTIMEDIA
    assert not network.parties["line"].hears(700)
    change = network.wait_for("change")
    assert change["done"] and 3 <= change["time"] - network.events("answered")[0]["time"] < 4.5
    assert network.mobile.mode is SPEECH
    assert network.arrows()[0] == ("> CI" if direction == "originating" else "> ANSam")
    network.world.run(0.7)
    assert network.parties["line"].hears(700) and network.parties["handset"].hears(440)


@both_ways
@pytest.mark.parametrize("kind", ["bicc", "sip"])
def test_an_h324_modem_completes_v8_and_the_call_falls_back_with_the_reason(kind, direction):
    spandsp = SpandspV8(calling=direction == "terminating")
    network = Network(kind, spandsp).call(direction)
    assert network.wait_for("change")["done"] and network.mobile.mode is SPEECH
    assert spandsp.reports[-1] == (AGREED, H324, V34)
    assert [arrow[2:] for arrow in network.arrows()[-4:]] == ["ANSam", "CM", "JM", "CJ"]
    assert "H.324 modem is on the line, but the gateway has no V.34" in describe_event(
        network.events("modem")[0]
    )


@pytest.mark.parametrize(
    ("direction", "device", "reason"),
    [
        ("originating", lambda: SpandspTone(lines.ANS), "without V.8"),
        ("originating", lambda: SpandspV8(calling=False, function=lines.DATA), "is data"),
        ("terminating", lambda: SpandspV8(calling=True, function=lines.DATA), "is data"),
        ("terminating", lambda: SpandspV8(calling=True, modulations=lines.V32), "no V.34"),
    ],
)
def test_any_other_modem_clears_the_call(direction, device, reason):
    network = Network("sip", device()).call(direction)
    assert reason in network.wait_for("ended")["reason"]
    assert (
        network.mobile.cause == Cause.INCOMPATIBLE_DESTINATION and network.line.last_call.finished
    )
    assert not network.events("change")


@both_ways
@pytest.mark.parametrize(
    ("device", "cause"),
    [
        (lambda calling: Playing(), Cause.INCOMPATIBLE_DESTINATION),
        (SpandspV8, Cause.BEARER_NOT_IMPLEMENTED),
    ],
    ids=["person", "modem"],
)
def test_without_an_agreed_fallback_the_call_is_cleared(direction, device, cause):
    device = device(calling=direction == "terminating")
    network = Network("bicc", device, traits=Traits(confirms="multimedia"))
    ended = network.call(direction, (MULTIMEDIA,)).wait_for("ended")
    assert ended["cause"] == cause and "fallback to speech was not agreed" in ended["reason"]


@both_ways
def test_a_fallback_that_the_handset_rejects_clears_the_call(direction):
    network = Network("sip", Playing(), traits=Traits(modify="reject")).call(direction)
    network.wait_for("ended")
    assert not network.events("change")[0]["done"]
    assert network.mobile.finished and network.line.last_call.finished


def modem_orders(network):
    commands = network.world.sites[network.gateway].commands
    orders = [command.order for command in commands if isinstance(command, control.ToSide)]
    return [order.role for order in orders if isinstance(order, control.RunModem)]


@pytest.mark.parametrize("kind", ["bicc", "clearmode"])
def test_a_trunk_that_answers_in_g711_is_a_line_whatever_its_route_says(kind):
    assert modem_orders(Network(kind, modem=False).call("originating")) == ["caller"]


@pytest.mark.parametrize(
    ("direction", "network", "traits", "mode"),
    [
        ("originating", {"modem": False}, Traits(), SPEECH),
        ("originating", {"video": True}, Traits(), MULTIMEDIA),
        ("terminating", {"modem": False}, Traits(), SPEECH),
        ("terminating", {}, Traits(confirms="speech"), SPEECH),
    ],
)
def test_no_modem_runs_where_none_is_needed(direction, network, traits, mode):
    network = Network("sip", traits=traits, **network).call(direction)
    network.world.run(1)
    assert network.mobile.active and network.mobile.mode is mode
    assert not modem_orders(network)


def test_the_operators_switch_stops_the_handshake():
    network = Network("sip", Playing()).call("terminating")
    network.gateway.switch(*network.gateway.calls, SPEECH, network.world.now)
    network.world.run(1)
    assert network.mobile.mode is SPEECH and network.parties["line"].hears(700)
    network.world.run(4)
    assert len(network.events("change")) == 1 and not network.events("modem")


def test_a_worker_that_never_reports_does_not_hold_the_call_up():
    network = Network("sip").call("originating")
    change = network.wait_for("change")
    assert change["done"] and change["time"] - network.events("answered")[0]["time"] > modem.TIMEOUT


def test_a_call_and_its_media_are_restored_in_mid_handshake():
    spandsp = SpandspV8(calling=False)
    network = Network("sip", spandsp).call("originating")
    world, gateway = network.world, network.gateway
    world.run_until(lambda: "> CM" in network.arrows())
    [call] = gateway.calls.values()
    saved = json.loads(json.dumps(gateway.save_call(call.id)))
    site = world.sites[gateway]
    snapshot = [each for each in site.reports if isinstance(each, control.Snapshot)][-1].snapshot
    assert state.restore(Record, snapshot).sides[1].modem
    gateway.drop(call)
    gateway.restore_call(saved)
    site.media.command(control.Subtract(call.id), world.now)
    site.media.command(control.Restore(call.id, json.loads(json.dumps(snapshot))), world.now)
    assert network.wait_for("modem")["found"] == "h324"
    assert network.mobile.mode is SPEECH
