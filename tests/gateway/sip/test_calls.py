"""Whole calls through a gateway, between a simulated ISDN gateway and a simulated phone."""

import json
from random import Random

import pytest

from scudif_gateway.events import Change
from scudif_gateway.node import Node
from scudif_gateway.routing import Route
from scudif_gateway.sip.clearmode import ClearmodeSettings, ClearmodeStack
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_lab.user import MULTIMEDIA_FIRST, Habits, Station
from scudif_lab.world import World
from scudif_media.bearers import G711, Amr
from tests.gateway.sip.bench import MULTIMEDIA, SPEECH
from tests.tshark import field_rows


class Net:
    def __init__(self, seed=1, host="127.0.0.1", phone=None, **sip):
        def ends(own, other):
            return {"listen": (host, own), "peer": (host, other)}

        world = self.world = World(seed)
        stacks = {
            "sip": SipStack(SipSettings(**ends(5060, 5070), **sip), world.rng),
            "cs": ClearmodeStack(ClearmodeSettings(**ends(5062, 5074)), world.rng),
        }
        self.gateway = world.add(Node(stacks, [Route(to="sip"), Route(to="cs")], world.rng))
        stack = SipStack(SipSettings(**ends(5070, 5060), **sip), world.rng)
        self.phone = world.add(Station("phone", stack, world.rng, phone))
        stack = ClearmodeStack(ClearmodeSettings(**ends(5074, 5062)), world.rng)
        self.isdn = world.add(Station("isdn", stack, world.rng))

    def call(self, *service):
        caller = self.isdn.dial("555", *service, calling="123")
        self.world.run_until(lambda: caller.active)
        self.world.run(10)
        return caller, self.phone.last_call

    def switch(self, user, change):
        assert user.switch(change)
        self.world.run(30)

    def modes(self):
        return {
            leg.mode for node in self.world.sites for c in node.calls.values() for leg in c.legs
        }

    def ends_clean(self, user):
        user.hang_up()
        self.world.run(100)
        return not any(node.calls or node.deadline for node in self.world.sites)


def eventful_call(net):
    caller, callee = net.call()
    for user, mode in (
        (caller, MULTIMEDIA),
        (caller, SPEECH),
        (callee, MULTIMEDIA),
        (callee, SPEECH),
    ):
        net.switch(user, mode)
        assert net.modes() == {mode}
    for held in True, False:
        callee.put_on_hold(held)
        net.world.run(20)
        assert caller.held == held
    assert net.ends_clean(caller)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"transport": "tcp"},
        {"host": "::1"},
        {"srtp": "required", "preconditions": True, "session_expires": 90},
        {"username": "a", "password": "b", "users": {"a": "b"}, "digest_algorithms": ["sha-256"]},
    ],
    ids=["udp", "tcp", "ipv6", "ims", "digest"],
)
def test_a_call_changes_service_from_either_side(settings):
    eventful_call(Net(**settings))


@pytest.mark.parametrize("seed", range(10))
def test_loss_and_reordering_only_delay_a_call(seed):
    net, rng = Net(seed, phone=Habits(early_media=True)), Random(seed)

    def tamper(flight):
        flight.delay = rng.uniform(0.001, 0.3)
        return rng.random() > 0.1

    net.world.tamper = tamper
    eventful_call(net)


@pytest.mark.parametrize("seed", range(8))
def test_both_ends_asking_at_once_settle_on_the_mode(seed):
    net = Net(seed)
    net.world.delay = 0.05
    caller, callee = net.call()
    for mode in MULTIMEDIA, SPEECH:
        caller.switch(mode)
        net.world.run(seed * 0.015)
        callee.switch(mode)
        net.world.run(30)
        assert (net.modes(), caller.refusals, callee.refusals) == ({mode}, [], [])


def test_refused_video_falls_back_at_set_up_and_is_refused_later():
    net = Net(phone=Habits(modes=(SPEECH,), refuses=(MULTIMEDIA,)))
    caller, _ = net.call(MULTIMEDIA_FIRST)
    net.switch(caller, MULTIMEDIA)
    assert (net.modes(), caller.refusals) == ({SPEECH}, [58])


def test_clearmode_alone_stays_multimedia_towards_an_audio_only_phone():
    net = Net(phone=Habits(modes=(SPEECH,)))
    caller, callee = net.call((MULTIMEDIA,))
    assert (caller.mode, callee.mode, caller.active) == (MULTIMEDIA, SPEECH, True)


def test_codec_and_mode_set_changes_cross_the_gateway_both_ways():
    net = Net()
    caller, callee = net.call()
    (call,) = net.gateway.calls.values()
    for user, codec in (
        (caller, G711("alaw")),
        (callee, Amr()),
        (callee, Amr((2,))),
        (caller, Amr()),
    ):
        net.switch(user, Change(mode=SPEECH, codec=codec))
        assert [leg.codec for leg in (*call.legs, caller, callee)] == [codec] * 4


def test_a_call_goes_on_in_fresh_stacks_in_the_middle_of_a_change():
    net = Net(phone=Habits(decides_after=2))
    caller, _ = net.call()
    caller.switch(MULTIMEDIA)
    net.world.run(1)
    (call,) = net.gateway.calls.values()
    saved = json.dumps(net.gateway.save_call(call.id))
    net.gateway.drop(call)
    stacks = net.gateway.stacks
    stacks.update({name: type(old)(old.settings, Random(9)) for name, old in stacks.items()})
    net.gateway.restore_call(json.loads(saved))
    net.world.run(5)
    assert net.modes() == {MULTIMEDIA}
    assert net.ends_clean(caller)


@pytest.mark.peer("tshark")
def test_tshark_reads_our_messages_as_we_mean_them(tmp_path):
    account = {"username": "a", "password": "b", "users": {"a": "b"}}
    account["digest_algorithms"] = "md5", "sha-256"
    net = Net(phone=Habits(early_media=True), srtp="required", preconditions=True, **account)
    eventful_call(net)
    net.world.write_capture(tmp_path / "call.pcapng")
    names = [
        *(
            "_ws.malformed",
            "sip.Method",
            "sip.Status-Code",
            "sdp.mime.type",
            "sip.RAck.CSeq.method",
        ),
        *("sip.auth.algorithm", "sdp.crypto.crypto_suite", "sip.reason_cause_q850", "sip.pai.user"),
    ]
    rows = field_rows(tmp_path / "call.pcapng", names, "-Y", "sip")
    assert len(rows) == len(net.world.flights)
    columns = [set(",".join(column).split(",")) - {""} for column in zip(*rows, strict=True)]
    assert columns == [
        set(),
        {"INVITE", "ACK", "PRACK", "BYE"},
        {"100", "180", "200", "401"},
        {"AMR", "PCMA", "PCMU", "CN", "telephone-event", "CLEARMODE"}
        | {"H263", "H263-1998", "H263-2000", "MP4V-ES", "H264", "VP8"},
        {"INVITE"},
        {"MD5", "SHA-256"},
        {"AES_CM_128_HMAC_SHA1_80", "AES_CM_128_HMAC_SHA1_32"},
        {"16"},
        {"123"},
    ]
