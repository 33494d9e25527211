"""Writes sipp scenarios from steps, and runs them."""

import asyncio
import contextlib
from itertools import count
from xml.sax.saxutils import quoteattr

from scudif_lab.processes import child, until
from tests.gateway.sip.sockets import PATIENCE, is_bound

AUDIO = "m=audio [media_port] RTP/AVP 8"
VIDEO = "m=video [media_port+2] RTP/AVP 34"
NO_VIDEO = "m=video 0 RTP/AVP 34"

_CONTACT = "Contact: <sip:sipp@[local_ip]:[local_port];transport=[transport]>"
_versions = count(1)


def _message(start, headers, media, attributes=""):
    lines = [start, *headers, _CONTACT, *["Content-Type: application/sdp"] * bool(media)]
    lines += ["Content-Length: [len]", ""]
    if media:
        lines += ["v=0", f"o=- 1 {next(_versions)} IN IP4 [local_ip]", "s=-"]
        lines += ["c=IN IP4 [local_ip]", "t=0 0", *media]
    text = "\n".join(lines)
    return f"<send {attributes}><![CDATA[\n\n{text}\n\n]]></send>"


def send(method, number, *headers, media=(), branch="", first=False, callee=False):
    """A request. A `callee` takes the dialog from what `KEEP_INVITE` kept."""
    parties = [
        "From: <sip:123@[local_ip]>;tag=sipp[call_number]",
        "To: <sip:555@[remote_ip]>" + ("" if first else "[peer_tag_param]"),
    ]
    if callee:
        parties = ["From:[$to];tag=sipp[call_number]", "To:[$from]"]
    via = f"Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-{branch or method}"
    common = [f"{via}{number}-[call_number]", *parties, "Call-ID: [call_id]", "Max-Forwards: 70"]
    start = f"{method} sip:555@[remote_ip]:[remote_port] SIP/2.0"
    repeat = "" if method == "ACK" else 'retrans="500"'
    return _message(start, [*common, f"CSeq: {number} {method}", *headers], media, repeat)


def reply(status, *headers, media=(), kept=False, tag=False):
    """A response to the last request, or to the INVITE that `KEEP_INVITE` kept."""
    to = ("To:[$to]" if kept else "[last_To:]") + ";tag=sipp[call_number]" * tag
    echoed = ["Via:[$via]", "CSeq:[$cseq]"] if kept else ["[last_Via:]", "[last_CSeq:]"]
    common = [*echoed, "From:[$from]" if kept else "[last_From:]", to, "[last_Call-ID:]"]
    return _message(f"SIP/2.0 {status} Status", [*common, *headers], media)


def keep(header):
    return f'<ereg regexp=".*" search_in="hdr" header="{header}:" assign_to="{header.lower()}"/>'


KEEP_INVITE = "".join(map(keep, ["Via", "CSeq", "From", "To"]))


def expect(what, *patterns, keeping="", attributes=""):
    """The scenario fails unless this comes next, and matches every pattern."""
    checks = "".join(
        f'<ereg regexp={quoteattr(pattern)} search_in="msg" check_it="true" assign_to="seen"/>'
        for pattern in patterns
    )
    kind = "response" if isinstance(what, int) else "request"
    return f'<recv {kind}="{what}" {attributes}><action>{checks}{keeping}</action></recv>'


@contextlib.asynccontextmanager
async def sipp(folder, own, other, steps, *options):
    """Runs one call, which must have succeeded by the end of the block."""
    text = "\n".join(steps)
    names = ",".join(n for n in ("seen", "via", "cseq", "from", "to") if f'_to="{n}"' in text)
    scenario, errors = folder / "scenario.xml", folder / "errors.log"
    used = f'<Reference variables="{names}"/>' if names else ""
    scenario.write_text(f'<?xml version="1.0"?>\n<scenario name="test">\n{text}\n{used}</scenario>')
    command = ["sipp", f"{other[0]}:{other[1]}", "-sf", scenario, "-i", own[0], "-p", own[1]]
    command += ["-mi", own[0], "-ci", own[0], "-m", 1, "-nostdin"]
    command += ["-trace_err", "-error_file", errors, *options]
    async with child(command, folder / "sipp.log", grace=1.0) as process:
        if steps[0].startswith("<recv"):
            await until(lambda: is_bound(own) or process.returncode, "sipp", PATIENCE)
        yield
        status = await asyncio.wait_for(process.wait(), PATIENCE)
    assert status == 0, (errors if errors.exists() else folder / "sipp.log").read_text()
