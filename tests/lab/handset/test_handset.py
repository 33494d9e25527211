"""The simulated handset and RNC, where the gateway's tests do not reach."""

import pytest

from scudif_gateway.iu import ranap
from scudif_lab.handset.settings import HandsetSettings, Traits
from scudif_lab.handset.stack import HandsetStack
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST, Station
from scudif_lab.world import World
from scudif_media.bearers import Amr
from scudif_media.control import BearerFailed, PlayDigit, ToSide
from tests.gateway.iu.network import MULTIMEDIA, SPEECH, Network
from tests.gateway.iu.script import ADDRESS, IMSI, Script
from tests.gateway.ss7 import wire

VIDEO_BC, SPEECH_BC = "0409a1b819882015630088", "0401a0"


class ScriptedMsc(Script):
    def __init__(self, traits_for=lambda number: None):
        world = World()
        super().__init__(world, wire.server())
        self.rnc = HandsetStack(HandsetSettings(), world.rng, traits_for)
        self.handset = world.add(Station("handset", self.rnc, world.rng))
        self.greeting = self.answers()
        self.was_ready = self.rnc.ready
        self.broadcast(ranap.ResetAcknowledge())

    def await_setup(self, modes=SPEECH_FIRST):
        self.call = self.handset.dial("1", modes)
        self.answers()
        self.connection = self.stack.accepted[-1]
        return self.send("0521")[0]

    def connect(self):
        self.await_setup()
        self.send(ranap.RabAssignmentRequest(1, Amr(), ADDRESS))
        self.send("8307")
        return self

    @property
    def leg(self):
        return self.handset.wire_leg(self.call)


def test_the_rnc_is_ready_once_its_reset_is_acknowledged():
    msc = ScriptedMsc()
    assert (msc.greeting, msc.was_ready, msc.rnc.ready) == ([ranap.Reset(113)], False, True)


def test_uplink_messages_are_numbered_modulo_four():
    msc = ScriptedMsc()
    messages = [msc.await_setup(), *(msc.send("8334")[0] for _ in range(4))]
    assert [int(each[2:4], 16) >> 6 for each in messages] == [1, 2, 3, 0, 1]


@pytest.mark.parametrize(
    ("capabilities", "modes"),
    [
        ("", SPEECH_FIRST),
        ("d4" + VIDEO_BC + SPEECH_BC, MULTIMEDIA_FIRST),
        (SPEECH_BC, (SPEECH,)),
        (VIDEO_BC, (MULTIMEDIA,)),
    ],
)
def test_call_proceeding_may_leave_swap_or_cut_the_capabilities(capabilities, modes):
    msc = ScriptedMsc()
    msc.await_setup()
    msc.send("8302" + capabilities)
    msc.send("8307")
    assert msc.call.modes == modes


def test_a_network_that_cannot_read_two_capabilities_is_asked_for_the_first():
    msc = ScriptedMsc()
    msc.await_setup(MULTIMEDIA_FIRST)
    (again,) = msc.send("833d 02e2e4 c0")
    assert again[4:].startswith("040aa1b819882015630008805e")


def test_llc_hlc_and_the_reverse_direction_are_traits():
    traits = Traits(low_layer=b"\x88\x90\xa6", high_layer=b"\x91\xe0", reverse_direction=True)
    msc = ScriptedMsc(lambda number: traits)
    assert "d47c007c038890a6d47d007d0291e0" in msc.await_setup()
    msc.send("8307")
    msc.call.switch(MULTIMEDIA)
    assert msc.answers()[0].endswith("7c038890a67d0291e0a3")


def test_a_number_can_have_traits_of_its_own():
    msc = ScriptedMsc(lambda number: Traits(answers_paging=False) if number == "1000" else None)
    assert msc.broadcast(ranap.Paging(IMSI)) == []
    assert len(msc.broadcast(ranap.Paging(IMSI[:-1] + "1"))) == 1


def test_a_setup_for_a_service_that_the_handset_lacks_is_refused_with_88():
    msc = ScriptedMsc()
    msc.broadcast(ranap.Paging(IMSI))
    msc.connection = msc.stack.accepted[-1]
    assert msc.send("0305 0407a3b88120156380") == ["832a0802e0d8"]


@pytest.mark.parametrize("offer", [SPEECH_FIRST, MULTIMEDIA_FIRST], ids=str)
def test_the_backup_capability_guides_the_handsets_choice(offer):
    subscriber = {"imsi": IMSI, "number": "1000", "single_numbering": True}
    assert Network(subscribers=[subscriber]).terminate(offer).leg.modes == offer


def test_t324_answers_for_a_slow_user_whose_consent_then_changes_nothing():
    network = Network().in_speech()
    network.handset.habits.decides_after = 20
    network.theirs.switch(MULTIMEDIA)
    network.run(15.1)
    assert network.theirs.refusals == [58]
    network.handset.habits.decides_after = 0
    network.run(10)
    assert network.modes is SPEECH


def test_a_user_plane_that_does_not_initialise_fails_the_rab():
    msc = ScriptedMsc().connect()
    msc.leg.receive(ranap.RabAssignmentRequest(1, Amr((7,)), None), msc.world.now)
    msc.leg.on_media(BearerFailed("no acknowledgement"), msc.world.now)
    assert msc.answers() == [ranap.RabAssignmentResponse(1, failure=28)]
    assert msc.leg.ordered.codec == Amr()


def test_a_key_that_the_network_does_not_acknowledge_is_given_up_after_t336():
    msc = ScriptedMsc().connect()
    msc.call.press("1")
    msc.call.press("2")
    assert [each[4:] for each in msc.answers(9.9) + msc.answers(0.2)] == ["2c31", "2c32"]


def test_in_multimedia_a_key_goes_in_the_user_plane():
    network = Network().in_multimedia()
    network.mine.press("9", 80)
    network.run()
    commands = network.world.sites[network.handset].commands
    assert [each.order for each in commands if isinstance(each, ToSide)][-1] == PlayDigit("9", 80)


def test_coverage_can_come_and_go_by_itself():
    network = Network(Traits(loses_coverage_after=5, regains_coverage_after=5)).in_multimedia()
    modes = []
    for _ in range(4):
        modes.append(network.modes)
        network.run(5)
    assert modes == [MULTIMEDIA, SPEECH, MULTIMEDIA, MULTIMEDIA]


def test_a_call_that_the_network_rejects_or_never_answers_ends():
    rejected = Network(subscribers=[{"imsi": "001019999999999", "number": "9"}]).originate()
    assert rejected.mine.cause == 21
    assert rejected.is_clean()
    msc = ScriptedMsc()
    call = msc.handset.dial("1")
    msc.answers(30)
    assert (call.cause, msc.handset.calls) == (102, {})
