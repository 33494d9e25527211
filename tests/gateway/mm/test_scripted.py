"""Handsets that do what the simulated one does not, with their messages as octets."""

from random import Random

import pytest

from scudif_gateway.iu import ranap
from scudif_gateway.mm import messages as mm
from scudif_gateway.mm.identities import Area, Identity, Kind
from scudif_lab.handset.usim import Usim
from tests.gateway.iu.script import CALLED, SPEECH_BC, ScriptedRnc
from tests.gateway.mm.lab import Lab
from tests.gateway.mm.subscribers import ALICE, BOB, OPC, K

RELEASE = ranap.IuReleaseCommand(83)
IMSI = "080910100000000010"
UPDATE = "050872 00f110fffe 57" + IMSI + "3303575886 c1 e1 7f020000"
"""An attach, with classmark 2, two elements of one octet, and one that is unknown."""
FOLLOW_ON = UPDATE.replace("050872", "05087a")
SERVICE = "052471 03575886" + IMSI


class Handset(ScriptedRnc):
    def __init__(self, lab=None, **settings):
        self.lab = lab or Lab(**settings)
        super().__init__(beside=self.lab)
        self.usim = Usim(ALICE, K, OPC)

    def begin(self, text):
        return self.open(bytes.fromhex(text))

    def respond(self, challenge, sequence=1):
        rand, autn = mm.read_authentication_request(bytes.fromhex(challenge))
        response = self.usim.authenticate(rand, autn)
        return self.send(f"05{response[1] | sequence << 6:02x}{response[2:].hex()}")

    def secure(self, request):
        """Gives what follows COMMON ID."""
        (challenge,) = self.begin(request)
        (self.command,) = self.respond(challenge)
        common_id, *rest = self.send(ranap.SecurityModeComplete())
        assert common_id == ranap.CommonId(ALICE)
        return rest

    def register(self):
        (accept,) = self.secure(UPDATE)
        assert self.send("059b") == [RELEASE]
        self.send(ranap.IuReleaseComplete())
        return accept[-8:]


def test_sequence_numbers_and_unknown_elements_are_passed_over():
    handset = Handset()
    assert handset.iu.vlr.with_tmsi(handset.register()).imsi == ALICE


@pytest.mark.parametrize("ciphering", [True, False])
def test_security_mode_carries_the_vectors_keys(ciphering):
    handset = Handset(ciphering=ciphering)
    handset.register()
    vector = handset.lab.hlr.vectors[0]
    assert handset.command == ranap.SecurityModeCommand(vector.ik, vector.ck if ciphering else None)


def test_a_follow_on_request_keeps_the_connection_for_a_call_with_no_second_challenge():
    handset = Handset()
    (accept,) = handset.secure(FOLLOW_ON)
    assert accept.endswith("a1") and handset.send("059b") == []
    assert handset.send(SERVICE.replace(IMSI, IMSI[:-2] + "20")) == ["0521"]  # as Bob
    assert handset.send("0305" + SPEECH_BC + CALLED)[0] == "83020401a0"
    assert handset.lab.phone.last_call.offer.calling == "7001"


def test_a_follow_on_that_never_comes_is_released():
    handset = Handset()
    handset.secure(FOLLOW_ON)
    handset.send("059b")
    assert handset.answers(10) == [RELEASE]


@pytest.mark.parametrize("identity", ["080a10000000000001", "090310000000000001f0", "01f0"])
def test_an_update_under_an_imei_an_imeisv_or_no_identity_is_asked_for_the_imsi(identity):
    handset = Handset()
    assert handset.begin(UPDATE.replace(IMSI, identity)) == ["051801"]
    assert handset.send("0559" + IMSI)[0].startswith("0512")


def test_a_handset_with_no_imsi_to_give_is_refused():
    handset = Handset()
    handset.begin(UPDATE.replace(IMSI, "01f0"))
    assert handset.send("055901f0") == ["050460", RELEASE]


def test_a_tmsi_that_names_somebody_else_ends_in_the_right_subscribers_challenge():
    handset = Handset()
    tmsi = handset.lab.register(BOB).tmsi
    handset.begin(UPDATE.replace(IMSI, "05f4" + tmsi))
    assert handset.send("055c14") == ["051801"]
    assert isinstance(handset.respond(*handset.send("0599" + IMSI))[0], ranap.SecurityModeCommand)
    assert handset.lab.hlr.received[-1].imsi == ALICE


@pytest.mark.parametrize("length", [0, 4, 7, 8])
def test_a_response_that_is_short_or_wrong_is_rejected(length):
    handset = Handset()
    handset.begin(UPDATE)
    res = handset.lab.hlr.vectors[0].res[: min(length, 7)].ljust(length, b"\0")
    assert handset.send(mm.authentication_response(res).hex()) == ["0511", RELEASE]


def test_a_second_failure_of_synchronisation_is_rejected():
    handset, failure = Handset(), "051c15220e" + "00" * 14
    handset.begin(UPDATE)
    assert handset.send(failure)[0].startswith("0512")
    assert handset.send(failure) == ["0511", RELEASE]


def test_nothing_that_comes_before_authentication_opens_a_call():
    handset = Handset()
    handset.register()
    (challenge,) = handset.begin(SERVICE)
    early = "0305" + SPEECH_BC + CALLED, ranap.SecurityModeComplete(), SERVICE, "051b"
    assert [handset.send(each) for each in early] == [[], [], ["053162"], ["053162"]]
    handset.respond(challenge)
    assert handset.send(early[0]) == [] and not handset.gateway.calls
    assert handset.send(ranap.SecurityModeReject(12)) == ["052211", RELEASE]


def test_a_handset_that_stops_at_any_step_leaves_nothing():
    handset = Handset()
    handset.begin(UPDATE.replace(IMSI, "01f0"))
    handset.begin(UPDATE)
    handset.respond(*handset.begin(UPDATE))
    handset.secure(UPDATE)
    assert handset.answers(60) == [RELEASE] * 4 and handset.lab.is_clean()


def test_until_a_new_tmsi_is_confirmed_both_hold_and_paging_is_by_imsi():
    handset = Handset()
    old = handset.register()
    new = handset.secure(UPDATE)[0][-8:]
    assert handset.iu.vlr.with_tmsi(old) is handset.iu.vlr.with_tmsi(new) is not None
    handset.lab.phone.dial("7001")
    assert handset.answers() == [ranap.Paging(ALICE, None, Area("001-01", 1))]
    assert handset.secure("062707 03575886 05f4" + old)[0].startswith("0305")
    assert handset.iu.vlr.with_tmsi(new) is None


def test_paging_is_repeated_in_the_location_area_and_last_by_imsi_everywhere():
    handset = Handset()
    lab, area = handset.lab, Area("001-01", 7)
    handset.rnc = ranap.Rnc(area, 2)
    tmsi = handset.register()
    lab.register(BOB)
    elsewhere = []
    lab.rnc.on_paging = lambda peer, paging, now: elsewhere.append(paging) or []
    call = lab.phone.dial("7001")
    by_tmsi, by_imsi = ranap.Paging(ALICE, tmsi, area), ranap.Paging(ALICE, None, area)
    assert handset.answers(11) == [by_tmsi, by_tmsi, by_imsi]
    assert elsewhere == [by_imsi] and call.cause == 20


def test_a_detach_in_mid_call_ends_it():
    handset = Handset()
    handset.register()
    handset.secure(SERVICE)
    handset.send("0305" + SPEECH_BC + CALLED)
    assert handset.send("050157" + IMSI) == [RELEASE]
    assert handset.lab.phone.last_call.cause and not handset.iu.vlr.with_imsi(ALICE).attached


def test_damaged_messages_harm_nothing():
    handset, rng = Handset(), Random(1)
    samples = [UPDATE, SERVICE, "0519" + IMSI, "051c15220e" + "00" * 14, "050157" + IMSI, "0514"]

    def damaged():
        data = bytearray.fromhex(rng.choice(samples))
        data[rng.randrange(len(data))] = rng.randrange(256)
        return data[: rng.choice([None, None, rng.randrange(1, len(data))])].hex()

    for _ in range(150):
        handset.begin(rng.choice([UPDATE, UPDATE.replace(IMSI, "01f0"), damaged()]))
        handset.send(damaged())
    handset.answers(60)
    assert handset.lab.is_clean() and not handset.iu.shared.items


@pytest.mark.parametrize(
    ("area", "octets"), [(Area("001-01", 1), "00f1100001"), (Area("310-260", 0x1234), "1300621234")]
)
def test_a_network_code_has_two_digits_or_three(area, octets):
    assert area.encode().hex() == octets and Area.decode(area.encode()) == area


def test_an_imsi_may_have_an_even_number_of_digits():
    assert Identity.decode(bytes.fromhex("01101000000021f3")) == Identity(
        Kind.IMSI, "00101000000123"
    )
