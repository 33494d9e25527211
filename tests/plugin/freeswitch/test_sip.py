"""Our SIP leg takes the place of each party in the recordings, and FreeSWITCH says what it said."""

import re
from dataclasses import dataclass

import pytest

from scudif_gateway.events import Change, ChangeDone, ChangeFailed, ChangeRequested, Mode, Released
from scudif_gateway.sip.message import Message, parse
from tests.gateway.sip.bench import Bench, m_lines, service

RECORDINGS = [
    *(f"{version}/0{number}" for version in ("1.10.12", "1.11.1") for number in (3, 4, 5, 6, 8)),
    *(f"sip/{mode}_addA" for mode in ("default", "pass", "bypass", "proxy")),
    *(f"sip/{mode}_rzero" for mode in ("pass", "bypass", "bypass-nosoa")),
    *(f"sip/pass_{case}" for case in ("addB", "inact", "r488", "vidA")),
    "sip/bstuckA",
    "sip/bypass_r488B",
    "sip/hdr_bypass",
    "sip/reneg_default",
    "sip/stuck_cancel",
]
DIALOGS_OWN = {"via", "from", "to", "call-id", "cseq", "content-length"}


@dataclass
class Exchange:
    from_pbx: bool
    request: Message
    response: Message | None = None


def dialogs(path):
    """Each dialog's INVITEs and BYEs, with their final responses."""
    parts = re.split(r"(?m)^=== \S+ (.*)\n", path.read_text())[1:]
    found = {}
    for direction, text in zip(parts[::2], parts[1::2], strict=True):
        message, _ = parse((text.rstrip("\n") + "\n\n").replace("\n", "\r\n").encode())
        if message.method in ("INVITE", "BYE") and not 0 < message.status < 200:
            exchanges = found.setdefault(message.call_id, {})
            key = message.from_tag, message.sequence
            exchange = exchanges.setdefault(key, Exchange(direction.startswith("FS"), message))
            exchange.response = message if message.status else exchange.response
    return [list(exchanges.values()) for exchanges in found.values()]


def content(message):
    headers = [
        f"{name}: {value}" for name, value in message.headers if name.lower() not in DIALOGS_OWN
    ]
    return message.body.decode(), *headers


def mode_in(message, present=Mode.SPEECH):
    """An inactive line starts no video, and ends none."""
    video = re.search(r"(?s)m=video [1-9].*", message.body.decode())
    if video and "a=inactive" in video[0]:
        return present
    return Mode.MULTIMEDIA if video else Mode.SPEECH


def set_up(bench, first):
    if first.from_pbx:
        invite = bench.request("INVITE", *content(first.request))
        bench.proceed()
        bench.do("answer", service(*bench.leg.modes))
        bench.ack(invite)
    else:
        mode = mode_in(first.request)
        bench.respond(bench.dial(service(mode, mode.other)), 200, *content(first.response))
    assert bench.leg.mode is mode_in(first.request if first.from_pbx else first.response)


def take_offer(bench, offer):
    before = bench.leg.mode
    invite = bench.request("INVITE", *content(offer))
    for event in bench.events():
        assert isinstance(event, ChangeRequested)
        bench.do("accept_change", event.change)
    assert bench.said()[-1] == "200"
    assert len(m_lines(bench.last(200))) == len(m_lines(offer))
    bench.ack(invite)
    assert bench.leg.mode is mode_in(offer, before)


def make_offer(bench, mode, response):
    bench.do("request_change", Change(mode=mode))
    invite = bench.last("INVITE")
    bench.respond(invite, 100)
    if response and response.status != 487:
        bench.respond(invite, response.status, *content(response))
    else:  # FreeSWITCH has lost it
        bench.wait(bench.stack.settings.change_timeout + 0.1)
        bench.respond(bench.last("CANCEL"), 200)
        bench.respond(invite, 487)
    granted = mode is Mode.SPEECH or (response and mode_in(response) is mode)
    assert [type(event) for event in bench.events()] == [ChangeDone if granted else ChangeFailed]
    assert bench.leg.mode is (mode if granted else mode.other)


@pytest.mark.parametrize("name", RECORDINGS)
def test_the_leg_follows_each_recorded_dialog(data, name):
    (path,) = (data / "freeswitch").glob(f"{name}*.sip")
    changes = 0
    for first, *later in dialogs(path):
        bench = Bench()
        set_up(bench, first)
        for exchange in later:
            bench.forget_the_past()
            request, before = exchange.request, bench.leg.mode
            if request.method == "BYE":
                if exchange.from_pbx:
                    bench.request("BYE", *content(request))
                    stated = re.search(r"cause=(\d+)", request.get("Reason"))
                    assert bench.events() == [Released(int(stated[1]) if stated else 16)]
                break
            if exchange.from_pbx:
                take_offer(bench, request)
            elif mode_in(request, before) is not before:
                make_offer(bench, before.other, exchange.response)
            changes += 1
            assert (bench.bearer.video is not None) == (bench.leg.mode is Mode.MULTIMEDIA)
            assert bench.bearer.audio
    assert changes


@pytest.mark.parametrize("name", ["amr_default_oa_first", "xcode_passmix"])
def test_amr_is_taken_in_the_packing_that_freeswitch_offers(data, name):
    _, (first, *_) = dialogs(data / f"freeswitch/sip/{name}.sip")
    bench = Bench()
    set_up(bench, first)
    assert bench.bearer.audio.octet_aligned is (b"octet-align=1" in first.request.body)
    assert bench.bearer.audio.codec.modes == (7,)
