"""Valid input for each target, made by the project's own encoders and simulated calls."""

import gzip
from functools import cache
from random import Random

from aiortc.rtp import RtpPacket

from scudif_gateway.bicc import bat
from scudif_gateway.bicc import messages as bicc_messages
from scudif_gateway.bicc.settings import BiccSettings
from scudif_gateway.iu import ranap
from scudif_gateway.mm import gsup
from scudif_gateway.mm import messages as mm
from scudif_gateway.mm.identities import Area, Identity, Kind
from scudif_gateway.mm.vlr import Vlr
from scudif_gateway.ss7 import m3ua, sccp
from scudif_gateway.stack import SharedTable
from scudif_lab.bench.scenario import BUILT_IN
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST
from scudif_media.audio import amr
from scudif_media.bearers import G711, Amr, VideoCodec, VideoFormat
from scudif_media.frames import Picture
from scudif_media.h324 import h245 as h245_codec
from scudif_media.h324.framing import Level
from scudif_media.h324.options import Options
from scudif_media.h324.srp import Frame, Header
from scudif_media.iuup import formats, pdu
from scudif_media.modem.menu import Function, Menu
from scudif_media.rtp import rtcp
from scudif_media.video.payloads import CODECS, Packetiser
from tests.gateway.pairs import KINDS, Pair
from tests.lab.inspect import captures
from tests.media.h324.calls import Call
from tests.media.path import rig

GAP = b"\xa5GAP"
"""Between the packets of one input."""
IMSI = "001010000000001"


def edit_lists(count: int) -> list[bytes]:
    """For the targets whose input is a choice of call, and so many edits."""
    return [bytes([n * 13 % 256]) + Random(n).randbytes(6 * count) for n in range(36)]


@cache
def _signalling() -> list:
    flights = []
    for kind in KINDS:
        for ends, service in ((kind, "sip"), SPEECH_FIRST), (("sip", kind), MULTIMEDIA_FIRST):
            pair = Pair(*ends).connect(service)
            near, far = pair.users
            near.press("5")
            far.switch(service[1])
            pair.world.run(2)
            near.hang_up()
            pair.world.run(2)
            flights += pair.world.flights
    return flights


def sip() -> list[bytes]:
    return [flight.data for flight in _signalling() if flight.protocol == "sip"]


def sdp() -> list[bytes]:
    bodies = [body for each in sip() if (body := each.partition(b"\r\n\r\n")[2])]
    extras = (
        b"a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:" + b"A" * 40 + b"|2^20\r\n"
        b"a=rtcp:5001 IN IP6 ::1\r\na=curr:qos local none\r\na=des:qos mandatory local sendrecv\r\n"
    )
    return [*bodies, bodies[0] + extras]


def digest() -> list[bytes]:
    challenge = b'Digest realm="scudif", nonce="1.a.b", qop="auth,auth-int", algorithm=SHA-256'
    return [challenge, challenge + b', username="a", uri="sip:b", response="00", nc=1, stale=true']


def m3ua_messages() -> list[bytes]:
    return [flight.data for flight in _signalling() if flight.protocol == "m3ua"]


def user_part(user: m3ua.UserPart) -> list[bytes]:
    values = [v for m in m3ua_messages() for v in m3ua.decode(m)[1].every(m3ua.Tag.PROTOCOL_DATA)]
    return [each.data for each in map(m3ua.Transfer.decode, values) if each.user == user]


def ranap_messages() -> list[bytes]:
    return [data for each in user_part(m3ua.UserPart.SCCP) if (data := sccp.decode(each).data)]


def nas() -> list[bytes]:
    return [each.nas for each in map(ranap.decode, ranap_messages()) if hasattr(each, "nas")]


def mm_messages() -> list[bytes]:
    imsi, area = Identity(Kind.IMSI, IMSI), Area("001-01", 1)
    return [
        *(make(imsi) for make in (mm.service_request, mm.paging_response, mm.detach_indication)),
        mm.identity_response(imsi),
        mm.updating_request(Identity(Kind.TMSI, "01020304"), area, mm.Updating.ATTACH),
        mm.updating_accept(area, "01020304", follow_on=True),
        mm.authentication_request(1, bytes(16), bytes(16)),
        mm.authentication_response(bytes(8)),
        mm.authentication_failure(bytes(14)),
    ]


def gsup_messages() -> list[bytes]:
    vector, number = gsup.Vector(*[bytes(16)] * 5).element(), (gsup.Ie.MSISDN, b"\x02\x21\x43")
    return [
        gsup.Message(gsup.Procedure.SEND_AUTH_INFO, gsup.RESULT, IMSI, (vector,)).encode(),
        gsup.Message(gsup.Procedure.INSERT_DATA, gsup.REQUEST, IMSI, (number,)).encode(),
    ]


def application_transports() -> list[bytes]:
    messages = [bicc_messages.decode(each)[1] for each in user_part(m3ua.UserPart.BICC)]
    return [value for each in messages for _, value in each.options if value[:1] == b"\x85"]


def ipbcp() -> list[bytes]:
    bats = [bat.decode(bat.unwrap(each).data, BiccSettings()) for each in application_transports()]
    return [each.tunnelled for each in bats if each.tunnelled]


def iuup() -> list[bytes]:
    """Payloads, behind which the target puts good checksums."""
    tables = [formats.table_for(codec) for codec in (Amr(), Amr((7,)), G711())]
    starts = [b"\xe0\x00" + bytes(pdu.Initialisation(table)) for table in tables]
    barred = b"\xe1\x11" + pdu.encode_barred(frozenset([1]), tables[0])
    return [GAP.join([start, barred, b"\x00\x01" + bytes(31), b"\xe4\x00"]) for start in starts]


def rtp() -> list[bytes]:
    packet = RtpPacket(96, 1, 2, 3, 4, bytes(32))
    plain = packet.serialize()
    packet.csrc, packet.padding_size = [5], 4
    return [plain, packet.serialize(), b"\x90" + plain[1:12] + b"\xbe\xde\0\1\x10a\0\0" + bytes(8)]


def rtcp_packets() -> list[bytes]:
    report = b"\x80\xc8\0\6" + bytes(24)
    return [report + each for each in (rtcp.pli(2, 1), rtcp.fir(2, 1, 3), rtcp.tmmbr(2, 1, 40000))]


def srtp() -> list[bytes]:
    """Before it is protected. The sequence numbers wrap."""
    packets = [RtpPacket(96, 0, n * 20000 % 65536, 0, 4, bytes(8)).serialize() for n in range(6)]
    return [GAP.join(packets), GAP.join([*rtp(), *rtcp_packets()])]


def amr_payloads() -> list[bytes]:
    frames = rig.every_type()
    payloads = [amr.pack(frames[n : n + 2], octet_aligned=n % 2 == 0) for n in range(len(frames))]
    stored = b"#!AMR\n" + b"".join(map(amr.to_storage, frames))
    return [*payloads, *map(amr.to_if2, frames), stored]


def pictures(codec: VideoCodec) -> list[bytes]:
    return [GAP.join(rig.film(codec.value)[:count]) for count in (1, 3)]


def video_payloads(format: VideoFormat) -> list[bytes]:
    """Each packet's first octet has its marker bit, and its step in sequence."""
    codec, packets = CODECS[format], []
    packetiser = Packetiser(format, "packetization-mode=1")
    for data in rig.film(codec.value)[:3]:
        *others, last = packetiser.packetise(Picture(codec, data, 0, not packets))
        packets += [*(b"\x01" + payload for payload in others), b"\x81" + last]
    return [GAP.join(packets)]


@cache
def h223() -> list[bytes]:
    calls = [Call(Options(levels=(level,)), Options(levels=(level,))) for level in Level]
    return [bytes(call.run(0.6).a.wire) for call in calls]


def srp() -> list[bytes]:
    """Frames without their checksums."""
    commands = [
        [Frame(header, n, b"\xff" + each).encode()[:-2] for n, each in enumerate(h245()[:4])]
        for header in (Header.COMMAND, Header.WNSRP_COMMAND)
    ]
    return [GAP.join([*frames, b"\xf7\0", b"\xfb"]) for frames in commands]


@cache
def h245() -> list[bytes]:
    """What two terminals say in a call, and a multiplex entry that is nested."""
    call, said = Call(), []
    for end in call.a, call.b:
        link = end.terminal.session.link
        said.extend(link.messages)
        link.send = lambda message, send=link.send: said.append(message) or send(message)
    call.run(0.6)
    terminal = call.a.terminal
    terminal.send_digit("5", 100)
    terminal.request_intra(call.now)
    terminal.limit_video(20000)
    terminal.prefer_video(VideoCodec.MPEG4, call.now)
    call.run(0.6)
    element = {"type": ("logicalChannelNumber", 1), "repeatCount": ("finite", 2)}
    for _ in range(2):
        element = {"type": ("subElementList", [element, element]), "repeatCount": ("finite", 2)}
    entry = {"multiplexTableEntryNumber": 5, "elementList": [element]}
    others = {
        "multiplexEntrySend": {"sequenceNumber": 9, "multiplexEntryDescriptors": [entry]},
        "roundTripDelayRequest": {"sequenceNumber": 1},
        "requestChannelClose": {"forwardLogicalChannelNumber": 2},
        "sendTerminalCapabilitySet": ("genericRequest", 0),
        "endSessionCommand": ("disconnect", 0),
    }
    return list(dict.fromkeys([*said, *(h245_codec.encode(*m).octets for m in others.items())]))


def v8() -> list[bytes]:
    menus = [Menu(Function.H324, True, 3), Menu(Function.DATA, is_ci=True)]
    return [int((menu.bits() * 8)[:400], 2).to_bytes(50) for menu in menus]


def capture_files() -> list[bytes]:
    octets = h223()[2][:2400]
    rtp = captures.rtp(captures.cut(octets))
    return [
        *(captures.pcap(rtp, link=link, mtu=128) for link in ("vlan", "cooked2")),
        captures.pcapng(captures.rtp(captures.cut(octets), ("::1", 2), ("::1", 4)), mtu=128),
        captures.pcap(captures.tcp(octets), link="raw"),
        captures.pcap(captures.iax_call(octets, octets), order=">"),
        captures.pcapng(captures.iax_trunk({1: octets, 2: octets}, timed=True)),
        gzip.compress(captures.pcap(rtp), mtime=0),
        octets,
    ]


def esl() -> list[bytes]:
    event = b"Event-Name: CHANNEL_ANSWER\nvariable_sip_call_id: a%40b\n\n"
    head = b"Content-Length: %d\nContent-Type: text/event-plain\n\n" % len(event)
    return [b"Content-Type: auth/request\n\n" + head + event]


def esl_replies() -> list[bytes]:
    actions = {"export": "filter_codec_string=H264", "bridge": "sofia/gateway/scudif1/$1"}
    extension = "".join(f'<action application="{a}" data="{d}"/>' for a, d in actions.items())
    xml = (
        '<?xml version="1.0" encoding="ISO-8859-1"?><profile name="a">'
        '<settings><param name="codec-prefs" value="H264"/></settings>'
        "<profile-info><url>sip:a@b</url></profile-info>"
        "<gateway><profile>scudif</profile><status>UP</status></gateway>"
        f'<context name="scudif"><extension>{extension}</extension></context></profile>'
    )
    return [xml.encode(), b'{"rows": [{"name": "G.711"}, {"name": "H264"}]}', b"Version 1.10.12"]


def baresip() -> list[bytes]:
    replies = b'{"event": true, "type": "CALL_CLOSED"}', b'{"token": "0", "data": "no calls"}'
    return [b"".join(b"%d:%b," % (len(each), each) for each in replies)]


def uris() -> list[bytes]:
    return [b"sip:phone@127.0.0.1:5060;transport=tcp", b"<sips:[::1]>", b"a@b.example"]


def registrations() -> list[dict]:
    table = SharedTable()
    Vlr(table, Random(1)).register(IMSI, "+5550100", Area("001-01", 1), 5, 0)
    return list(table.items.values())


def configuration() -> list[bytes]:
    return [
        b'[node]\nname = "a"\nmax_calls = 5\ntrace = "~/t"\n[media]\nports = [2000, 2100]\n'
        b'[redis]\nurl = "redis://127.0.0.1:6379/0"\n[http]\nlisten = "lo:80"\n',
        b'[sip]\nlisten = "[::1]:5060"\npeer = "[::1]:5070"\nallow = ["::1/128"]\n'
        b'users = { a = "b", c = { file = "d" } }\nmax_call_rate = 1.5\n[sip.tls]\nca = "e"\n'
        b'[[route]]\nprefix = "+1"\nfrom = "sip"\nto = "iu"\nstrip = 1\n',
        b'[iu]\nlisten = "127.0.0.1:2905"\npoint_code = "0.23.1"\n[iu.timers]\nt323 = 30\n',
        b'[bicc]\nconnect = "127.0.0.1:2906"\ncircuits = [1, 31]\n[bicc.destinations]\n1 = 2\n'
        b'[clearmode]\naudio_codecs = ["pcma"]\n',
    ]


def scenarios() -> list[bytes]:
    return [path.read_bytes() for path in sorted(BUILT_IN.iterdir())]
