"""Input past a limit of size, nesting or rate is refused, and leaves little behind."""

import gc
import sys
from collections import Counter
from types import FunctionType, ModuleType

import pytest
from pycrate_asn1rt.codecs import ASN1CodecPER

from scudif_gateway.events import Mode
from scudif_gateway.iu import ranap
from scudif_gateway.sip import sdp, wire
from scudif_gateway.sip.message import Rejected
from scudif_media.h324 import h245, receiver
from tests.gateway.pairs import KINDS, Pair
from tests.gateway.sip.bench import Bench
from tests.media.h324.calls import Call


def test_an_sdp_of_too_many_lines_is_refused():
    body = b"v=0\r\n" + b"a=x\r\n" * (sdp.MAX_TEXT_LINES - 1)
    assert sdp.parse(body).lines == ()
    with pytest.raises(Rejected, match="more than 500 lines"):
        sdp.parse(body + b"a=x\r\n")


def test_the_challenges_that_strangers_draw_are_remembered_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(wire, "MAX_ECHO_OCTETS", 100_000)
    bench = Bench(users={"a": "b"})
    bench.call_id = "x" * 10_000
    invites = [bench.write("INVITE") for _ in range(20)]
    for invite in [*invites, invites[-1], invites[0]]:
        bench.receive(invite)
    challenges = [sent.get("WWW-Authenticate") for sent in bench.sent]
    assert challenges[20] == challenges[19] and challenges[21] != challenges[0]


def test_h245_beyond_its_rate_is_not_decoded_and_the_session_goes_on():
    call = Call().up()
    call.b.talks = False
    vendor = {"vendor": ("object", (1, 2)), "productNumber": bytes(200)}
    message = h245.encode("vendorIdentification", vendor).octets
    for _ in range(5 * 50):
        call.b.terminal.session.link.send(message)
        call.step()
    decoded = call.a.ladder(sent=False).count("VendorIdentification") * len(message)
    assert receiver.H245_BURST < decoded <= receiver.H245_BURST + 5.5 * receiver.H245_RATE
    assert call.a.terminal.counters["excess_messages"]
    call.b.terminal.session.link.messages.clear()
    call.run(2).carries_media()


def _nested_entry(depth):
    leaf = element = {"type": ("logicalChannelNumber", 1), "repeatCount": ("finite", 1)}
    for _ in range(depth):
        element = leaf | {"type": ("subElementList", [element, leaf])}
    entries = [{"multiplexTableEntryNumber": 15, "elementList": [element]}]
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(20 * limit)
    try:
        value = {"sequenceNumber": 9, "multiplexEntryDescriptors": entries}
        return h245.encode("multiplexEntrySend", value).octets
    finally:
        sys.setrecursionlimit(limit)


@pytest.mark.parametrize(
    ("depth", "answer"), [(20, "MultiplexEntrySendReject"), (300, "FunctionNotSupported")]
)
def test_a_multiplex_entry_that_is_nested_too_deeply_costs_only_itself(depth, answer):
    call = Call().up()
    call.b.terminal.session.link.send(_nested_entry(depth))
    call.run(1.5)
    assert call.a.ladder(sent=True)[-1].startswith(answer)
    call.carries_media()


def test_h245_that_is_not_understood_writes_nothing_to_the_log(caplog):
    caplog.set_level("INFO")
    h245.decode(b"\x80\x01\x00")
    assert not caplog.records


def test_broken_ranap_leaves_nothing_in_the_codec():
    whole = ranap.encode(ranap.DirectTransfer(b"abc"))
    for size in range(len(whole)):
        assert isinstance(ranap.decode(whole[:size]), ranap.NotUnderstood)
    assert not ASN1CodecPER._off


def _census(root):
    """How many objects of each type it can reach."""
    seen, waiting = {}, [root]
    while waiting:
        each = waiting.pop()
        if id(each) not in seen and not isinstance(each, type | ModuleType | FunctionType):
            seen[id(each)] = each
            waiting += gc.get_referents(each)
    return Counter(type(each).__name__ for each in seen.values())


@pytest.mark.parametrize(
    ("kind", "outgoing"), [*((kind, False) for kind in KINDS), ("iu", True), ("bicc", True)]
)
def test_calls_with_changes_leave_nothing_in_the_node(kind, outgoing):
    pair = Pair("sip", kind) if outgoing else Pair(kind, "sip")
    sizes = []
    for number in range(7):
        first, second = pair.connect().users[:: 1 if number % 2 else -1]
        for asker, mode in (first, Mode.MULTIMEDIA), (second, Mode.SPEECH):
            assert asker.switch(mode)
            pair.world.run(1)
            assert pair.modes == [mode, mode]
        first.hang_up()
        pair.world.run(40)
        if number in (1, 6):
            sizes.append(_census(pair.gateway))
    assert not any(pair.gateway.held.values()) and not pair.world.sites[pair.gateway].media.contexts
    assert (sizes[1] - sizes[0]).total() < 5, sizes[1] - sizes[0]
