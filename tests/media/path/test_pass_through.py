"""H.223 between two circuits."""

import itertools
from functools import partial
from random import Random

import pytest

from scudif_media import control
from scudif_media.bearers import Multimedia, StreamMode
from tests.media.path.rig import (
    AMR,
    MULTIMEDIA,
    Network,
    clearmode,
    decoded,
    iu,
    joined,
    nb,
    pitch,
    rtp,
    steps,
    terminal,
)


class Transit:
    """Two handsets, and the gateway between them."""

    def __init__(self, *circuits):
        self.network = Network()
        self.circuits = circuits
        self.gateway = self.network.gateway("audio", "audio")
        self.ends = [terminal(self.network, hz=hz) for hz in (440, 1000)]

    def bearer(self, side, remote, codec, **more):
        if self.circuits[side] is clearmode and codec == AMR:
            return rtp(remote)
        return self.circuits[side](remote, codec, **more)

    def change(self, side, codec, **more):
        end = self.ends[side]
        self.gateway.modify(side, self.bearer(side, end.audio(0), codec, **more))
        end.modify(0, self.bearer(side, self.gateway.audio(side), codec, initiates=True))

    def h245(self, side):
        return [n for n in self.gateway.notices(side, control.Noted) if n.protocol != "IuUP"]

    def assert_video_call(self):
        for end in self.ends:
            end.party.forget()
        self.network.run(1.2)
        for end, far in itertools.permutations(self.ends):
            assert pitch(end.party.heard[-20:]) == far.party.hz
            first = [picture.intra for picture in end.party.seen].index(True)
            assert decoded(end.party.seen[first:])


@pytest.mark.parametrize(
    "circuits", list(itertools.combinations_with_replacement([iu, nb, clearmode], 2))
)
def test_two_handsets_hold_their_own_h245_session_although_they_change_apart(circuits):
    call = Transit(*circuits)
    for codec in (AMR, MULTIMEDIA):
        for side in (0, 1):
            call.change(side, codec)
            call.network.run(0.2)
    call.assert_video_call()
    assert call.h245(0) == call.h245(1) == []


def test_a_user_may_take_long_to_follow_and_the_way_back_starts_no_session_either():
    call = Transit(iu, clearmode)
    call.change(0, AMR)
    call.change(1, AMR)
    call.gateway.modify(0, iu(call.ends[0].audio(0), MULTIMEDIA))
    call.network.run(29)
    call.change(0, MULTIMEDIA)
    call.change(1, MULTIMEDIA)
    call.assert_video_call()
    call.change(1, AMR)
    call.network.run(1)
    call.change(0, AMR)
    call.network.run(0.5)
    assert call.h245(0) == call.h245(1) == []
    assert pitch(call.ends[0].party.heard[-20:]) == 1000


def test_a_reserve_on_the_other_side_is_waited_for():
    gateway, one, other = joined(rtp, rtp, needs=("audio", "audio+video"))
    gateway.order(1, control.Reserve(clearmode(other.audio)))
    gateway.modify(0, clearmode(one.audio))
    one.network.run(0.2)
    assert set(one.payloads()) == {b"\xff" * 160}
    gateway.modify(1, rtp(other.audio))
    one.network.run(0.1)
    assert b"\x87\xb2" in one.payloads()[-1]


def test_a_circuit_that_never_follows_is_heard_with_a_still_picture():
    call = Transit(iu, nb)
    call.change(1, AMR)
    call.gateway.modify(0, iu(call.ends[0].audio(0), MULTIMEDIA))
    call.network.run(35)
    call.change(0, MULTIMEDIA)
    call.network.run(1.6)
    assert pitch(call.ends[0].party.heard[-20:]) == 1000
    assert decoded(call.ends[0].party.seen)


def test_two_rates_are_joined_by_two_terminals_of_ours():
    call = Transit(iu, clearmode)
    call.change(0, MULTIMEDIA)
    call.change(1, Multimedia(56000))
    call.network.run(0.8)
    call.assert_video_call()
    assert call.h245(0) and call.h245(1)


def test_a_call_that_passes_through_goes_on_from_a_snapshot():
    call = Transit(iu, nb)
    for side in (0, 1):
        call.change(side, MULTIMEDIA)
    call.network.run(1)
    call.gateway.crash()
    call.network.run(0.2)
    call.assert_video_call()
    assert call.h245(0) == []


def test_packets_of_any_size_and_order_pass_untouched_and_a_lost_one_keeps_its_place():
    gateway, trunk, rnc = joined(clearmode, partial(iu, codec=MULTIMEDIA))
    rng = Random(1)
    chunks = [rng.randbytes(size) for size in (133, 640, 0, 160, 1, 187, 160, 319, 160, 160)]
    packets = [trunk.rtp(chunk, len(chunk), payload_type=97) for chunk in chunks]
    for at in (0, 1, 3, 2, 4, 5, 5, 7, 8, 9):
        trunk.send(gateway.audio(0), packets[at])
        trunk.network.run(0.02)
    trunk.network.run(0.1)
    chunks[6] = b"\xff" * 160
    assert b"".join(rnc.payloads()) == b"".join(chunks)
    assert set(steps(rnc.packets())) == {160}


@pytest.mark.parametrize("mode", StreamMode)
def test_the_stream_mode_holds_for_what_passes_through(mode):
    gateway, one, other = joined(partial(clearmode, stream_mode=mode), clearmode)
    one.play(gateway.audio(0), [bytes(160)], payload_type=97)
    other.play(gateway.audio(1), [bytes(160)], payload_type=97)
    assert (bool(one.packets()), bool(other.packets())) == (mode.sends, mode.receives)
