"""Several RNCs: resets, their own settings, and what each may ask for."""

import pytest

from scudif_gateway.events import Service
from scudif_gateway.iu import ranap
from scudif_gateway.iu.rab import Transparent
from scudif_gateway.iu.settings import IuSettings
from scudif_gateway.iu.stack import IuStack
from scudif_lab.handset.settings import HandsetSettings, Traits
from scudif_lab.handset.stack import HandsetStack
from scudif_lab.user import Station
from scudif_media.bearers import Multimedia
from scudif_media.control import Modify
from tests.gateway.iu.network import MULTIMEDIA, Network
from tests.gateway.iu.script import ADDRESS, RNC, VIDEO_BC, ScriptedRnc

RESET = ranap.Reset(113)
FIRST, SECOND = {"point_code": "0.23.5"}, {"point_code": "0.23.6"}


def test_an_rnc_that_sends_no_reset_is_sent_ours_until_it_answers():
    rnc = ScriptedRnc(resets=False, rncs=[FIRST])
    assert rnc.greeting == rnc.answers(5) == rnc.answers(10) == [RESET]
    assert rnc.iu.ready
    rnc.broadcast(ranap.ResetAcknowledge(RNC))
    assert rnc.answers(100) == []


def test_resets_that_cross_are_one():
    rnc = ScriptedRnc(resets=False, rncs=[FIRST])
    assert rnc.broadcast(ranap.Reset(113, RNC)) == [ranap.ResetAcknowledge()]
    assert rnc.answers(100) == []


def test_an_rnc_whose_first_word_is_a_call_is_not_reset():
    rnc = ScriptedRnc(resets=False).call()
    assert rnc.answers(100) == [] and rnc.theirs.active


def test_no_reset_follows_a_restore():
    rnc = ScriptedRnc(rncs=[FIRST]).call()
    world, (call_id,) = rnc.world, rnc.gateway.calls
    stack = IuStack(IuSettings(rncs=[FIRST]), world.rng)
    restarted = Station("far", stack, world.rng)
    restarted.restore_call(rnc.gateway.save_call(call_id))
    world.cut(rnc.gateway)
    del world.sites[rnc.gateway]
    world._listeners.clear()
    world.add(restarted)
    restarted.last_call.hang_up()
    assert rnc.answers(4) == ["832502e290"]
    rnc.send("032d")
    rnc.send(ranap.IuReleaseComplete())
    world.cut(restarted)
    assert rnc.answers(30) == [] and stack.ready


def test_reset_resource_clears_just_the_connections_that_it_names():
    rnc = ScriptedRnc()
    calls = [rnc.call(identifier=number).theirs for number in (1, 5, 6, 9)]
    other = ScriptedRnc(beside=rnc).call(identifier=1).theirs
    ranges = (1, 1), (4, 7), (100, 100)
    answers = rnc.broadcast(ranap.ResetResource(ranges, RNC))
    assert answers == [ranap.ResetResourceAcknowledge(ranges)]
    assert [call.cause for call in (*calls, other)] == [41, 41, 41, None, None]
    assert len(rnc.iu.connections) == 2


@pytest.mark.parametrize("reset", [ranap.Reset(113, RNC), ranap.ResetResource(((7, 7),), RNC)])
def test_either_reset_ends_a_location_update(reset):
    rnc = ScriptedRnc()
    rnc.open(bytes.fromhex("050870 00f1100001 4f 05f401020304"), identifier=7)
    assert rnc.iu.accesses
    rnc.broadcast(reset)
    assert not (rnc.iu.accesses or rnc.iu.connections)


def test_a_reset_of_the_packet_domain_clears_nothing():
    rnc = ScriptedRnc().call()
    packet_domain = ranap.encode(RESET).replace(b"\x00\x03\x00\x01\x00", b"\x00\x03\x00\x01\x80")
    assert rnc.broadcast(packet_domain) == [ranap.ErrorIndication(100)]
    assert rnc.theirs.active


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        (ranap.IuReleaseRequest(46), ranap.IuReleaseCommand(15)),
        (ranap.RabReleaseRequest(1, 46), "832502e2a9"),
    ],
)
def test_a_release_request_clears_its_own_call_alone(request_, answer):
    rnc = ScriptedRnc()
    other = rnc.call().theirs
    assert rnc.call(identifier=2).send(request_) == [answer]
    assert (rnc.theirs.cause, other.cause) == (41, None)


def test_relocation_is_refused_and_the_call_goes_on():
    rnc = ScriptedRnc().call()
    assert rnc.send(ranap.RelocationRequired(43)) == [ranap.RelocationPreparationFailure(44)]
    assert rnc.send(ranap.RelocationCancel(10)) == [ranap.RelocationCancelAcknowledge()]
    assert rnc.theirs.active


def test_only_listed_rncs_are_served():
    listed = ScriptedRnc(rncs=[FIRST])
    stranger = ScriptedRnc(beside=listed)
    assert stranger.open() == stranger.broadcast(RESET) == []
    listed.gateway.dial("1000")
    assert listed.answers() and not stranger.answers(20)
    assert listed.iu.counters["from_strangers"]


def test_each_rnc_has_its_own_form_of_address():
    network = Network(rncs=[FIRST, SECOND | {"transport_address": "ip"}])
    world, sent = network.world, []
    second = HandsetStack(HandsetSettings(**SECOND), world.rng)
    for station in network.handset, world.add(Station("second", second, world.rng)):
        world.run(1)
        station.dial("1")
        world.run_until(lambda: b"\x7f\x00\x00\x01" in world.flights[-1].data)
        sent.append(world.flights[-1].data)
    assert [b"\x35\x00\x01\x7f" in data for data in sent] == [True, False]


@pytest.mark.parametrize("repeat", [False, True])
def test_a_modification_repeats_our_address_by_a_setting(repeat):
    rnc = ScriptedRnc(rncs=[FIRST | {"repeat_address": repeat}]).call()
    (request,) = rnc.send("0317" + VIDEO_BC[2:])
    assert (request.address is not None) == repeat
    moved = ADDRESS[0], 4010
    rnc.send(ranap.RabAssignmentResponse(1, moved if repeat else None))
    assert rnc.gateway.wire_leg(rnc.theirs).ordered.remote == (moved if repeat else ADDRESS)


@pytest.mark.parametrize(
    ("setting", "rate", "codec"),
    [("i460", 64000, Multimedia(32000)), ("own", 32000, Multimedia(32000, 32000))],
)
def test_the_bearer_of_a_lower_digital_rate_is_a_setting(setting, rate, codec):
    network = Network(Traits(), subrate_bearer=setting)
    network.terminate(Service(modes=(MULTIMEDIA,), multimedia=Multimedia(32000)))
    assert network.mobile.rab.configuration == Transparent(rate)
    assert network.orders(Modify)[-1].bearer.codec == network.mobile.ordered.codec == codec
