"""Input past a limit of size, nesting or rate is refused, and leaves little behind."""

import gc
import sys
from collections import Counter
from types import FunctionType, ModuleType

import pytest

from scudif_gateway.bicc import messages as bicc
from scudif_gateway.causes import Cause
from scudif_gateway.events import Mode
from scudif_gateway.iu import ranap
from scudif_gateway.sip import sdp, wire
from scudif_gateway.sip.message import Rejected
from scudif_gateway.ss7 import m3ua, sccp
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


def test_ranap_that_is_cut_short_is_not_understood():
    whole = ranap.encode(ranap.DirectTransfer(b"abc"))
    for size in range(len(whole)):
        assert isinstance(ranap.decode(whole[:size]), ranap.NotUnderstood)


def _only(pair, passes):
    """Loses the caller's messages, except for those that pass."""
    pair.world.tamper = lambda flight: flight.destination[1] != 3000 or passes(flight.data)


def test_connections_that_bring_no_setup_are_bounded_and_take_no_call_s_place(monkeypatch):
    monkeypatch.setattr("scudif_gateway.stack.MAX_UNROUTED", 5)
    pair = Pair("iu", "sip")
    gateway, iu = pair.gateway, pair.gateway.stacks["a"]
    gateway.max_calls = 1
    _only(pair, lambda data: _carried(data)[:1] == bytes([sccp.Kind.CR]))
    for _ in range(4):
        pair.dial().world.run(0.1)
    _only(pair, lambda data: True)
    pair.connect()
    _only(pair, lambda data: _carried(data)[:1] == bytes([sccp.Kind.CR]))
    for _ in range(10):
        pair.dial().world.run(0.1)
    assert (len(gateway.calls), len(iu.connections), len(iu.unrouted)) == (6, 6, 5)
    _only(pair, lambda data: not _carried(data))
    pair.world.run(120)
    assert (len(gateway.calls), len(iu.connections), len(iu.unrouted)) == (1, 1, 0)


def test_refused_calls_whose_release_is_never_confirmed_are_bounded(monkeypatch):
    monkeypatch.setattr("scudif_gateway.stack.MAX_UNROUTED", 5)
    pair = Pair("bicc", "sip")
    pair.gateway.drain()
    _only(pair, lambda data: _carried(data)[4:5] == bytes([bicc.Kind.IAM]))
    for _ in range(10):
        pair.dial().world.run(0.1)
        assert pair.users[0].cause == Cause.CONGESTION
    assert len(pair.gateway.calls) == 5


def test_refused_invites_that_are_never_acknowledged_are_bounded(monkeypatch):
    monkeypatch.setattr("scudif_gateway.stack.MAX_UNROUTED", 5)
    pair = Pair("sip", "sip")
    pair.gateway.drain()
    _only(pair, lambda data: data.startswith(b"INVITE"))
    for _ in range(10):
        pair.dial().world.run(0.1)
        assert pair.users[0].finished
    assert len(pair.gateway.calls) == 5


def test_sccp_connections_past_their_limit_are_refused(monkeypatch):
    monkeypatch.setattr("scudif_gateway.ss7.sccp_stack.MAX_CONNECTIONS", 2)
    pair = Pair("iu", "sip").connect().connect()
    pair.dial().world.run(2)
    assert pair.users[0].finished and len(pair.gateway.stacks["a"].connections) == 2


def _carried(data):
    values = m3ua.decode(data)[1].every(m3ua.Tag.PROTOCOL_DATA)
    return m3ua.Transfer.decode(values[0]).data if values else b""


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
