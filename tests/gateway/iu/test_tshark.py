"""What tshark makes of every kind of message that either side sends."""

import pytest

from scudif_gateway.cc import elements
from scudif_gateway.cc.messages import Type
from scudif_gateway.events import Change, Service
from scudif_gateway.iu import ranap
from scudif_gateway.mm import messages as mm
from scudif_lab.handset.settings import Traits
from scudif_lab.user import MULTIMEDIA_FIRST
from scudif_media.bearers import Amr, Multimedia
from tests.gateway.iu.network import MULTIMEDIA, SPEECH, Network
from tests.gateway.iu.script import IMSI
from tests.tshark import field_rows

pytestmark = pytest.mark.peer("tshark")

FIELDS = {
    "info": "_ws.col.Info",
    "expert": "_ws.expert.message",
    "malformed": "_ws.malformed",
    "cc": "gsm_a.dtap.msg_cc_type",
    "procedure": "ranap.procedureCode",
    "transfer": "gsm_a.dtap.itc",
    "adaption": "gsm_a.dtap.other_rate_adaption",
    "rate": "gsm_a.dtap.fixed_network_user_rate",
    "modem": "gsm_a.dtap.other_modem_type",
    "repeat": "gsm_a.dtap.repeat_indicator",
    "enicm": "gsm_a.dtap.enicm",
    "cause": "gsm_a.dtap.cause",
    "called": "gsm_a.dtap.cld_party_bcd_num",
    "calling": "gsm_a.dtap.clg_party_bcd_num",
    "progress": "gsm_a.dtap.progress_description",
    "key": "gsm_a.dtap.keypad_information",
    "hold": "gsm_ss.callOnHold_Indicator",
    "imsi": "e212.imsi",
    "plane": "ranap.userPlaneMode",
    "max_rate": "ranap.MaxBitrate",
    "sdu": "ranap.maxSDU_Size",
    "subflows": "ranap.subflowSDU_Size",
    "nsap": "nsap.ipv4_addr",
    "ip": "ranap.transportLayerAddress_ipv4",
    "wish": "ranap.AlternativeRABConfigurationRequest",
}


def play(network, *steps):
    for step in steps:
        step()
        network.run()


def say(network, *messages):
    for text in messages:
        network.mobile.send_ranap(ranap.DirectTransfer(bytes.fromhex(text)), network.now)


def every_procedure():
    subscriber = {"imsi": IMSI, "number": "1000", "service_numbers": {"+491": MULTIMEDIA_FIRST}}
    traits = Traits(low_layer=b"\x88\x90\xa6", high_layer=b"\x91\xe0", reverse_direction=True)
    network = Network(traits, subscribers=[subscriber | {"single_numbering": True}])
    network.gateway.habits.answers_after = 3
    play(
        network.originate(),
        lambda: say(network, "0318", "031c"),
        lambda: network.run(2),
        lambda: network.mine.switch(MULTIMEDIA),
        lambda: network.mobile.lose_coverage(network.now),
        lambda: network.mobile.regain_coverage(network.now),
        lambda: network.theirs.switch(Change(mode=SPEECH, codec=Amr((0, 7)))),
        lambda: setattr(traits, "rab_fails", (MULTIMEDIA,)),
        lambda: network.mine.switch(MULTIMEDIA),
        lambda: setattr(traits, "rab_fails", ()),
        lambda: network.mine.press("5"),
        lambda: network.mine.put_on_hold(),
        lambda: network.mine.press("#"),
        lambda: network.mobile.send_ranap(ranap.ErrorIndication(97), network.now),
        lambda: network.mine.put_on_hold(False),
        lambda: network.theirs.put_on_hold(),
        lambda: network.mine.hang_up(),
        lambda: network.terminate(MULTIMEDIA_FIRST),
        lambda: network.mobile.lose_radio(network.now),
        lambda: network.terminate(Service(modes=MULTIMEDIA_FIRST, multimedia=Multimedia(33600))),
        lambda: network.leg.modify_rate(31200, network.now),
        lambda: network.mobile.lose_coverage(network.now),
        lambda: network.originate(calling="2"),
    )
    network.iu.settings = network.iu.settings.model_copy(update={"transport_address": "ip"})
    for rate in 56000, 32000, 28800:
        network.terminate(Service(modes=(MULTIMEDIA,), multimedia=Multimedia(rate)), "+491")
        play(network, network.theirs.hang_up)
    network.originate(number="+4930")
    network.leg.cc.send(Type.PROGRESS, elements.IN_BAND, now=network.now)
    network.leg.flush(network.now)
    network.rnc.send_connectionless(
        network.rnc.msc, ranap.ErrorIndication(97, True, network.rnc.rnc), network.now
    )
    network.leg.send_mm(mm.encode(mm.Type.MM_STATUS, mm.Reject.MESSAGE_TYPE_UNKNOWN), network.now)
    network.run()
    return network


@pytest.fixture(scope="module")
def packets(tmp_path_factory):
    path = tmp_path_factory.mktemp("iu") / "calls.pcapng"
    every_procedure().world.write_capture(path)
    rows = field_rows(path, FIELDS.values(), "-Y", "ranap")
    return [dict(zip(FIELDS, row, strict=True)) for row in rows]


def column(packets, info, *fields):
    rows = [each for each in packets if each["info"].strip().endswith(info)]
    return [" ".join(row[field] for field in fields).strip() for row in rows]


def test_every_message_is_there_and_none_is_faulted(packets):
    assert [each for each in packets if each["expert"] or each["malformed"]] == []
    types = {int(each["cc"], 16) for each in packets if each["cc"]}
    assert types == set(Type) - {Type.EMERGENCY_SETUP}
    procedures = {int(each["procedure"]) for each in packets}
    assert procedures == {0, 1, 9, 10, 11, 14, 15, 19, 20, 22, 29}


def test_capabilities_have_the_meaning_that_we_intend(packets):
    setups = column(packets, "Setup", "repeat", "transfer", "adaption", "rate", "modem")
    assert setups[:6] == [
        "4,4,4 0x00,0x01 1 8 0",  # service change: speech, then H.223 on UDI at 64 kbit/s
        "0x01 1 8 0",  # the backup capability
        "2 0x02,0x00 1 9 2",  # fallback: 3.1 kHz audio at 33.6 kbit/s with V.34, then speech
        "0x05 1 7 0",  # RDI at 56 kbit/s
        "0x01 1 10 0",  # 32 kbit/s
        "0x02 1 4 2",  # 28.8 kbit/s
    ]
    assert column(packets, "Modify", "rate") == ["8", "", "8", "", "8", "11"]  # 11 is 31.2 kbit/s
    assert column(packets, "Modify Reject", "transfer", "cause") == ["0x00 0x3a"]
    assert set(column(packets, "Call Confirmed", "enicm")) == {"1"}


def test_the_other_elements_have_theirs(packets):
    assert column(packets, "Setup", "calling", "called")[:2] == ["5550100", "5550100 1000"]
    assert column(packets, "Alerting", "progress")[0] == "8"
    assert column(packets, "Start DTMF", "key") == ["'5'", "'#'"]
    assert column(packets, "notifySS", "hold") == ["1"]
    for message in "Paging", "Paging Response", "CommonID", "CM Service Request":
        assert column(packets, message, "imsi")[0] == IMSI


def test_rab_assignments_have_theirs(packets):
    requests = column(packets, "RAB-AssignmentRequest", "plane", "max_rate", "sdu", "nsap", "ip")
    assert requests[:3] == [
        "1 12200 244 127.0.0.1",  # support mode
        "0 64000,12200 640,244",  # transparent mode, with speech as the alternative
        "1 12200,64000 244,640",  # after the downgrade
    ]
    assert "0 33600 640 127.0.0.1" in requests
    assert requests[-1] == "1 12200 244  127.0.0.1"
    assert "81,42,39,0,103,53,0,0,60,0,0,0" in column(packets, "RAB-AssignmentRequest", "subflows")
    assert column(packets, "RAB-ModifyRequest", "wish") == ["0", "0"]
