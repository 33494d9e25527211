"""Every fuzz target: what takes the input, what it may raise, and its seeds."""

import asyncio
import io
import json
import re
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from random import Random
from unittest.mock import Mock, patch

from aiortc.rtp import RtpPacket

from fuzz import calls, lanes, operators, seeds
from fuzz.edits import damaged
from fuzz.seeds import GAP
from scudif_gateway import config
from scudif_gateway.bicc import bat, ipbcp
from scudif_gateway.bicc import messages as bicc_messages
from scudif_gateway.bicc.settings import BiccSettings
from scudif_gateway.cc import capability, elements
from scudif_gateway.cc import messages as cc_messages
from scudif_gateway.iu import ranap
from scudif_gateway.mm import gsup, vlr
from scudif_gateway.mm import messages as mm
from scudif_gateway.sip import digest, formats, identity, info, message, sdes, sdp
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_gateway.ss7 import m3ua, sccp
from scudif_gateway.stack import SharedTable
from scudif_lab import baresip
from scudif_lab.bench import scenario
from scudif_lab.bench.target import Target as Uri
from scudif_lab.inspect.reading import Reading
from scudif_lab.processes import Failure
from scudif_media import state
from scudif_media.audio import amr
from scudif_media.audio.codecs import Decoder
from scudif_media.bearers import Amr, Multimedia, VideoCodec, VideoFormat
from scudif_media.errors import ProtocolError, UsageError
from scudif_media.frames import G711Frame, Picture, VideoWant
from scudif_media.h324 import codes, h245, srp
from scudif_media.h324.terminal import Terminal
from scudif_media.iuup import formats as iuup_formats
from scudif_media.iuup import link, pdu
from scudif_media.modem.line import ModemLine
from scudif_media.modem.menu import MenuReader
from scudif_media.rtp import packet, rtcp, srtp
from scudif_media.video import QCIF, PictureAssembler, VideoBridge, payloads
from scudif_media.video.depacketiser import Depacketiser
from scudif_plugin.freeswitch import check, frames
from tests.media.h324.calls import Call


@dataclass(frozen=True)
class Target:
    take: Callable[[bytes], object]
    seeds: Callable[[], list[bytes]]
    refusals: tuple[type[Exception], ...] = (ProtocolError,)
    runs: int = 300
    """How many inputs the test suite gives it."""

    def run(self, data: bytes) -> bool:
        """False if the input was refused. Any exception from here is a finding."""
        try:
            self.take(data)
        except self.refusals:
            return False
        return True


def _each(value: object, *readers: Callable) -> None:
    for read in readers:
        with suppress(ProtocolError):
            read(value)


def _sip(data: bytes) -> None:
    _each(data, partial(message.frame, limit=2048))
    parsed, fault = message.parse(data)
    bytes(parsed.received_from(("::1", 5060)).response(400, "tag", fault.headers if fault else ()))
    if not fault:
        called = partial(identity.called, username=None)
        _each(parsed, sdp.carried_by, info.read, called, identity.calling, identity.is_private)


def _sdp(data: bytes) -> None:
    lines = sdp.parse(data).lines
    for line in lines:
        sdes.agreed(line, line)
        for each in line.formats:
            _each(each, formats.name_of, formats.speech_codec)
            _each(each.fmtp, *(partial(payloads.configuration_in, f) for f in VideoFormat))
    sdp.write(lines, "::1", 1, 1)


@cache
def _agent() -> SipStack:
    keys = {"users": {"a": "b"}, "digest_algorithms": ("md5", "sha-256")}
    return SipStack(SipSettings(username="a", password="b", **keys), Random(1))


def _digest(data: bytes) -> None:
    value = data.decode(errors="replace")
    headers = ("Authorization", value), ("WWW-Authenticate", value)
    both = message.Message(method="INVITE", status=401, headers=headers)
    digest.credentials(message.Message(method="INVITE", headers=()), both, _agent().settings)
    _each(both, partial(digest.Guard(_agent().wire).check, host="::1", now=0))


def _m3ua(data: bytes) -> None:
    m3ua.frame(data)
    for _, value in m3ua.decode(data)[1]:
        _each(value, m3ua.Transfer.decode, m3ua.Parameters.decode)


def _sccp(data: bytes) -> None:
    decoded = sccp.decode(data)
    for address in decoded.called, decoded.calling:
        _each(address, lambda octets: sccp.SccpAddress.decode(octets).encode())


def _cc(data: bytes) -> None:
    decoded = cc_messages.decode(data)
    _each(decoded, elements.is_private, elements.read_cause, elements.is_in_band)
    _each(decoded, elements.has_enicm, elements.select_codec_type, capability.read_repeat)
    if decoded.is_complete(uplink=True) and decoded.all(cc_messages.Ie.FACILITY):
        elements.read_hold_notification(decoded)
    for each in capability.read_capabilities(decoded):
        _each(each, lambda c: (c.service, c.analogue), lambda c: c.mode and c.downlink())


def _mm(data: bytes) -> None:
    if re.search("(SERVICE|UPDATING) REQUEST|PAGING RESPONSE|DETACH", mm.name_of(data)):
        mm.read_request(data)
    _each(data, mm.status_for, mm.secrets_in, mm.read_updating_accept, mm.read_identity_response)
    _each(data, mm.read_authentication_request, mm.read_authentication_response, mm.read_auts)


def _gsup(data: bytes) -> None:
    gsup.without_secrets(gsup.wrap(data or b"\0"))
    decoded = gsup.Message.decode(data)
    _each(decoded, lambda each: each.number, lambda each: each.vectors, gsup.Message.encode)


def _bicc(data: bytes) -> None:
    decoded = bicc_messages.decode(data)[1]
    if decoded.kind in (bicc_messages.Kind.ACM, bicc_messages.Kind.CPG):
        bicc_messages.meaning(decoded)
    for value in decoded.variable, *(value for _, value in decoded.options):
        _each(value, bicc_messages.decode_cause, bicc_messages.decode_number)


def _bat(data: bytes, settings: BiccSettings = BiccSettings()) -> None:  # noqa: B008
    if segment := bat.unwrap(data):
        str(bat.decode(segment.data, settings))


def _iuup(data: bytes) -> None:
    peer = link.Link()
    for piece in data.split(GAP):
        frame = pdu._frame(int.from_bytes(piece[:2]), piece[2:])
        _each(frame, pdu.decode_data)
        with suppress(ProtocolError):
            control = pdu.Control.parse(frame)
            peer.receive(control, lambda t: Amr() if iuup_formats.carries(t, Amr()) else None, 0)


def _srtp(data: bytes) -> None:
    """Each piece comes as it is, which must be refused, and then from a peer that has the key."""
    suite, key = list(srtp._PROFILES)[len(data) % 2], bytes(30)
    verifier, peer = srtp.Verifier(suite, key), srtp.Protector(suite, key, 4)
    for count, piece in enumerate(data.split(GAP)[:50]):
        if count % 4 == 3:
            verifier = state.restore(srtp.Verifier, state.save(verifier))
        for protect, verify in (peer.rtp, verifier.rtp), (peer.rtcp, verifier.rtcp):
            with suppress(ProtocolError):
                raise AssertionError(f"{verify(piece).hex()} was taken unsigned")
            with suppress(ProtocolError):
                assert verify(protect(piece)) == piece


def _amr(data: bytes) -> None:
    decoder = Decoder()
    for read in (
        lambda octets: amr.unpack(octets, octet_aligned=False)[1],
        lambda octets: amr.unpack(octets, octet_aligned=True)[1],
        lambda octets: [amr.from_if2(octets)],
        amr.read_storage,
    ):
        _each(data, lambda octets, read=read: [decoder.decode(each) for each in read(octets)[:3]])


def _video_payload(format: VideoFormat, data: bytes) -> None:
    depacketiser, sequence, timestamp = Depacketiser(format), 0, 0
    for count, piece in enumerate(filter(None, data.split(GAP))):
        sequence, marker = sequence + (piece[0] + 8) % 16 - 8 & 0xFFFF, piece[0] >> 7
        depacketiser.receive(RtpPacket(96, marker, sequence, timestamp, 1, piece[1:]), count / 50)
        timestamp += 9000 * marker
    depacketiser.poll(1000)


def _bitstream(codec: VideoCodec, data: bytes) -> None:
    """Each picture is cut from a channel, and is both sent on as it is and transcoded."""
    assembler = PictureAssembler(codec) if codec is not VideoCodec.VP8 else None
    wants = VideoWant(codec), VideoWant(VideoCodec.H263, 4000, QCIF)
    bridges = [VideoBridge() for _ in wants]
    for count, piece in enumerate(data.split(GAP)[:4]):
        now = count / 10
        if assembler:
            assembler.receive(piece, now)
        for bridge, want in zip(bridges, wants, strict=True):
            bridge.put(Picture(codec, piece, now, not count), now)
            for picture in bridge.poll(now, want):
                for format in (f for f, c in payloads.CODECS.items() if c is picture.codec):
                    payloads.Packetiser(format, "packetization-mode=1").packetise(picture)


def _h223(data: bytes) -> None:
    terminal = Terminal(Multimedia(), 1)
    for at in range(0, len(data), 800):
        terminal.receive(data[at : at + 800], at / 8000)
        terminal.transmit(800, at / 8000)


def _srp(data: bytes) -> None:
    reassembler = srp.Reassembler()
    for now, piece in enumerate(data.split(GAP)):
        frame = srp.Frame.decode(piece + codes.crc16(piece))
        if frame.segment:
            reassembler.take(frame, now, Counter())
        if reassembler.early:
            reassembler.expire(now, Counter())


def _h245_session(data: bytes) -> None:
    """The messages come from the peer of a terminal, before or after the two have set up."""
    call = Call()
    call.a.talks = call.b.talks = False
    call.run(0.3 * (len(data) % 2))
    for piece in filter(None, data.split(GAP)):
        call.b.terminal.session.link.send(piece[:1000])
    call.a.talks = True
    call.run(0.3)


def _v8(data: bytes) -> None:
    reader, lines = MenuReader(), [ModemLine.start("caller"), ModemLine.start("answerer")]
    for octet in data:
        str(reader.take(f"{octet:08b}"))
    for line in lines:
        line.hear(G711Frame("alaw", data[:160].ljust(160)))
        line.tick("alaw")


def _in_file(read: Callable[[Path], object], data: bytes) -> None:
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        read(Path(file.name))


def _esl(data: bytes) -> None:
    stream = io.BytesIO(data)
    while stream.tell() < len(data):
        frames.parse_event(frames.read_frame(stream).body)


def _esl_replies(data: bytes) -> None:
    """FreeSWITCH gives this to every question of `scudif plugin freeswitch check`."""

    async def api(*words: str) -> str:
        return data.decode(errors="replace")

    asyncio.run(check.check_pbx(Mock(api=api)))


def _baresip(data: bytes) -> None:
    async def ask() -> None:
        reader = asyncio.StreamReader()
        reader.feed_data(data)
        reader.feed_eof()
        await baresip.Control(reader, Mock()).command("listcalls")

    asyncio.run(ask())


def _stored_registrations(data: bytes) -> None:
    table = SharedTable()
    table.items.update(enumerate(damaged(json.dumps(seeds.registrations()), data)))
    register = vlr.Vlr(table, Random(1))
    register.load()
    register.expire(vlr.LIFETIME * 2)


def _configuration(path: Path) -> None:
    """The input is not to choose which of this host's files are read."""
    with (
        patch("scudif_gateway.secret.read_text", return_value="secret"),
        patch("scudif_gateway.network.resolve", lambda text: text.replace("lo:", "127.0.0.1:")),
    ):
        loaded = config.load(path)
    assert loaded.name and loaded.routes and loaded.make_stacks(Random(1))


TARGETS = {
    "sip": Target(_sip, seeds.sip),
    "sdp": Target(_sdp, seeds.sdp),
    "digest": Target(_digest, seeds.digest),
    "m3ua": Target(_m3ua, seeds.m3ua_messages),
    "sccp": Target(_sccp, partial(seeds.user_part, m3ua.UserPart.SCCP)),
    "ranap": Target(lambda data: str(ranap.decode(data)), seeds.ranap_messages, ()),
    "cc": Target(_cc, seeds.nas),
    "mm": Target(_mm, seeds.mm_messages),
    "gsup": Target(_gsup, seeds.gsup_messages),
    "bicc": Target(_bicc, partial(seeds.user_part, m3ua.UserPart.BICC)),
    "bat": Target(_bat, seeds.application_transports),
    "ipbcp": Target(ipbcp.decode, seeds.ipbcp),
    "iuup": Target(_iuup, seeds.iuup, ()),
    "rtp": Target(packet.parse, seeds.rtp),
    "rtcp": Target(partial(rtcp.parse, our_ssrc=1), seeds.rtcp_packets),
    "srtp": Target(_srtp, seeds.srtp, (), 50),
    "amr": Target(_amr, seeds.amr_payloads, ()),
    **{
        f"rtp-{f.lower()}": Target(partial(_video_payload, f), partial(seeds.video_payloads, f), ())
        for f in VideoFormat
        if f is not VideoFormat.H263_2000  # which is read as H263-1998 is
    },
    **{
        c.value: Target(partial(_bitstream, c), partial(seeds.pictures, c), (), 20)
        for c in VideoCodec
    },
    "h223": Target(_h223, seeds.h223, (), 15),
    "h223-lane": Target(lanes.h223, lanes.seeds, (), 100),
    "srp": Target(_srp, seeds.srp),
    "h245": Target(lambda data: str(h245.decode(data)), seeds.h245),
    "h245-session": Target(_h245_session, seeds.h245, (), 15),
    "v8": Target(_v8, seeds.v8, (), 50),
    "capture": Target(
        partial(_in_file, lambda path: list(Reading(path).calls())),
        seeds.capture_files,
        (UsageError,),
        25,
    ),
    "esl": Target(_esl, seeds.esl, (ProtocolError, EOFError)),
    "esl-replies": Target(_esl_replies, seeds.esl_replies, (), 100),
    "baresip": Target(_baresip, seeds.baresip, (Failure,), 100),
    "uri": Target(lambda data: Uri.parse(data.decode(errors="replace")), seeds.uris, (UsageError,)),
    "http": Target(operators.http, operators.http_seeds, (), 32),
    "command": Target(operators.command, operators.command_seeds, (), 27),
    "event": Target(operators.event, partial(seeds.edit_lists, 3), ()),
    "configuration": Target(partial(_in_file, _configuration), seeds.configuration, (UsageError,)),
    "scenario": Target(partial(_in_file, scenario.load), seeds.scenarios, (UsageError,)),
    "call-record": Target(calls.call_record, partial(seeds.edit_lists, 1), (), 30),
    "media-record": Target(calls.media_record, partial(seeds.edit_lists, 1), (), 30),
    "vlr-record": Target(_stored_registrations, partial(seeds.edit_lists, 1), ()),
    "node": Target(calls.node, partial(seeds.edit_lists, 30), (), 16),
    "registration": Target(calls.registration, partial(seeds.edit_lists, 12), (), 4),
    "media": Target(calls.media, partial(seeds.edit_lists, 80), (), 4),
}
