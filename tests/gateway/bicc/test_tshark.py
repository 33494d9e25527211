"""BICC's encodings, judged by tshark and by vectors built from the specifications."""

import pytest

from scudif_gateway.bicc import bat, ipbcp, messages
from scudif_gateway.bicc.bat import Action, Bat
from scudif_gateway.bicc.messages import Kind, Message, Name
from scudif_gateway.bicc.settings import BiccSettings
from scudif_gateway.events import AmrType, Change, Mode, Origin, Service
from scudif_lab.user import SPEECH_FIRST, Habits
from scudif_media.bearers import Amr
from tests.gateway.bicc.network import read
from tests.gateway.bicc.scripted import (
    ALAW,
    AMR2,
    MUME,
    MUME2,
    ULAW,
    Script,
    offering,
    transport,
    tunnel,
)
from tests.gateway.ss7 import tshark

FIELDS = {
    "cic": "bicc.cic",
    "type": "isup.message_type",
    "called": "isup.called",
    "calling": "isup.calling",
    "nature": "isup.calling_party_nature_of_address_indicator",
    "medium": "isup.transmission_medium_requirement",
    "status": "isup.called_partys_status_indicator",
    "in-band": "isup.inband_information_ind",
    "notification": "isup.notification_indicator",
    "cause": "isup.cause_indicator",
    "range": "isup.range_indicator",
    "action": "bicc.bat_ase_bat_ase_action_indicator_field",
    "etsi": "bat_ase.ETSI_codec_type_subfield",
    "itu": "bat_ase.ITU_T_codec_type_subfield",
    "12.2": "bat_ase.acs.12_2",
    "active": "bat_ase.acs",
    "supported": "bat_ase.scs",
    "bearer": "bat_ase.char",
    "tunnelling": "bat_ase.bearer_control_tunneling",
    "ipbcp": "sdp.ipbcp.command",
    "port": "sdp.media.port",
    "signal": "bat_ase.signal_type",
    "duration": "bat_ase.duration",
    "reason": "bat_ase.Comp_Report_Reason",
    "element": "bat_ase.Comp_Report_ident",
}


def say_everything():
    """Has the stack send every kind of message that it can."""
    script = Script(Habits(answers_after=1, early_media=True), reset_at_start=True, circuits=(1, 9))
    script.say(Message(Kind.GRA, variable=b"\x08\0\0"))
    script.dial(calling="+4930")
    script.say(Bat(action=Action.FORWARD_NOTIFY_SELECTED, codec=AMR2))
    script.say(Bat(tunnelled=tunnel("Accepted")))
    script.say(Message(Kind.ANM))
    user, success = script.user, Bat(action=Action.SUCCESSFUL_MODIFICATION)
    for change in (
        Change(mode=Mode.MULTIMEDIA, origin=Origin.NETWORK),
        Change(mode=Mode.SPEECH, codec=Amr((0, 2))),
    ):
        user.switch(change)
        script.wait()
        script.say(success)
    user.switch(Change(mode=Mode.SPEECH, negotiate=True, available=Service(modes=SPEECH_FIRST)))
    script.wait()
    script.say(Bat(action=Action.MID_CALL_NEGOTIATION, codecs=(ALAW,)))
    script.say(Bat(action=Action.MODIFY_TO_SELECTED, codec=ALAW))
    script.say(Bat(action=Action.MID_CALL_NEGOTIATION, codecs=(ULAW,)))
    script.say(success)
    script.say(Bat(action=Action.MODIFY_CODEC, codec=MUME))
    user.press("#", 120)
    user.put_on_hold()
    user.put_on_hold(False)
    script.say(Bat(action=Action.START_SIGNAL_NOTIFY, signal=1))
    script.say(Bat(action=Action.STOP_SIGNAL_NOTIFY))
    script.say(Bat(action=Action.START_SIGNAL_NOTIFY, signal=70))
    script.say(Message(Kind.APM, options=(transport(raw=b"\x70\x81\x85"),)))
    script.say(bytes.fromhex("01000000 7f 00"))
    user.hang_up(17)
    script.wait()
    script.cic = 70000
    script.say(offering(AMR2, MUME))
    script.say(Bat(tunnelled=tunnel("Request")))
    script.wait(1)
    script.say(Message(Kind.GRS, variable=b"\x01"))
    script.say(Message(Kind.CGB, b"\0", b"\x01\x03"))
    script.say(Message(Kind.CGU, b"\0", b"\x01\x03"))
    script.say(Message(Kind.REL, variable=b"\x82\x90"))
    script.say(Message(Kind.ANM))
    return [f.data for f in script.world.flights if f.source[1] == 2906 and read(f)]


@pytest.mark.peer("tshark")
def test_tshark_reads_every_message_as_we_mean_it(tmp_path):
    capture = tshark.write(tmp_path / "bicc.pcapng", say_everything())
    packets = tshark.read(capture, "bicc", *FIELDS.values())
    iam = {"type": "1", "cic": "1", "called": "100", "calling": "4930", "nature": "4"}
    iam |= {"medium": "0", "action": "0x02", "bearer": "0x04", "tunnelling": "1"}
    expected = [
        {"type": "23", "range": "9"},
        iam | {"etsi": "0x06,0x05,0xff,0xfe", "itu": "0x01,0x02"},
        {"type": "65", "ipbcp": "Request", "port": "20004"},
        {"action": "0x08"},
        {"action": "0x0b", "etsi": "0xfe"},
        {"action": "0x0b", "etsi": "0x06", "active": "0x05", "12.2": "0x00", "supported": "0xff"},
        {"action": "0x0e", "itu": "0x01,0x02"},
        {"action": "0x10"},
        {"action": "0x0c"},
        {"action": "0x0f", "itu": "0x02,0x02"},
        {"action": "0x0d"},
        {"action": "0x12", "signal": "0x0b", "duration": "120"},
        {"type": "44", "notification": "121"},
        {"type": "44", "notification": "122"},
        {"action": "0x15"},
        {"action": "0x17"},
        {"action": "0x16"},
        {"reason": "0x01", "element": "0x70"},
        {"type": "47", "cause": "97"},
        {"type": "12", "cause": "17"},
        {"cic": "70000", "action": "0x05", "etsi": "0x06,0x06,0xff"},
        {"ipbcp": "Accepted"},
        {"type": "6", "status": "0x0001", "in-band": "1"},
        {"type": "9"},
        {"type": "41", "range": "2"},
        {"type": "26"},
        {"type": "27"},
        {"type": "16"},
        {"type": "18"},
    ]
    readings = [
        {name: packet.get(FIELDS[name]) for name in wanted}
        for packet, wanted in zip(packets, expected, strict=True)
    ]
    assert readings == expected


def test_the_constructed_vectors_are_read_and_written_alike(data):
    lines = (data / "signalling" / "constructed_vectors.txt").read_text().splitlines()
    readings = {}
    for name, text in (line.split() for line in lines if line.startswith(("iam", "apm"))):
        cic, message = messages.decode(bytes.fromhex(text))
        assert messages.encode(cic, message).hex() == text
        parameter = message.option(Name.APPLICATION_TRANSPORT)
        readings[name] = bat.decode(bat.unwrap(parameter).data, BiccSettings())
        assert bat.encode(readings[name], BiccSettings()) == parameter
    modes = (0, 2, 4, 7)
    amr = AmrType(active=modes, supported=modes, optimisable=False, max_modes=4)
    assert readings["iam"].codecs == (MUME, MUME2, amr, ALAW)
    request = ipbcp.Ipbcp(ipbcp.Type.REQUEST, ("127.0.0.1", 4000))
    assert ipbcp.decode(readings["apm_ipbcp"].tunnelled) == request
    assert ipbcp.encode(request) == readings["apm_ipbcp"].tunnelled
