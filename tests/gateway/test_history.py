"""What is kept of each call for the console, and its bounds."""

import base64
from types import SimpleNamespace

import pytest

from scudif_gateway import history
from scudif_gateway.call import Refused
from scudif_gateway.history import Histories
from scudif_gateway.trace import Frame
from scudif_media import control
from tests.gateway.pairs import Pair

HERE = "127.0.0.1", 1


class Watched(Pair):
    def __init__(self, calls):
        super().__init__("sip", "bicc")
        self.histories = Histories(SimpleNamespace(node=self.gateway, flush=lambda: None))
        self._told = 0
        self.callers = [self.stations[0].dial(str(100 + n)) for n in range(calls)]
        self.run()
        self.ids = list(self.gateway.calls)

    def run(self):
        self.world.run(1)
        events = self.world.sites[self.gateway].events
        for event in list(events)[self._told :]:
            self.histories.on_event(event)
        self._told = len(events)

    def ask(self, command, call, **fields):
        return self.histories.handlers[command]({"call": call, **fields})

    def packets(self, call, media):
        found, first = [], 0
        while first is not None:
            page = self.ask("packets", call, media=media, first=first)
            found += [base64.b64decode(packet[-1]) for packet in page["packets"]]
            first = page["next"]
        return found


def test_packets_sent_at_one_tick_are_each_labelled_with_their_own_call():
    pair = Pair("bicc", "sip")
    pair.stations[1].stack.receive = lambda packet, now: []  # so the INVITEs are repeated
    for number in "100", "200":
        pair.stations[0].dial(number)
    pair.world.run(0.3)
    pair.gateway.tick(pair.world.now + 0.5)
    labels = {packet.data.split(b"@")[0]: packet.call for packet in pair.gateway.stacks["b"].outbox}
    calls = pair.gateway.calls.values()
    assert labels == {f"INVITE sip:{call.setup.called}".encode(): call.id for call in calls}
    assert len(labels) == 2


def test_a_retransmission_that_reaches_no_call_is_known_by_its_call_id():
    node = Watched(2)
    reference = node.gateway.calls[node.ids[1]].legs[0].reference
    repeated = f"INVITE sip:1@a SIP/2.0\r\ni: {reference}\r\n\r\n".encode()
    for data in repeated, b"OPTIONS sip:a SIP/2.0\r\nCall-ID: other\r\n\r\n":
        node.histories.on_frame("", Frame(0, "udp", HERE, HERE, data))
    assert [node.packets(call, media=False) for call in node.ids] == [[], [repeated]]


def test_media_is_kept_only_when_asked_for_and_then_only_the_newest(monkeypatch):
    monkeypatch.setattr(history, "MAX_MEDIA", 1200 * (2 + history.FRAME_OVERHEAD))
    node = Watched(1)
    (call,) = node.ids
    payloads = [number.to_bytes(2) for number in range(2000)]
    tapped = control.Tapped(call, tuple(control.Datagram(0, HERE, HERE, data) for data in payloads))
    node.histories.on_report(tapped)
    assert node.packets(call, media=True) == []
    node.ask("capture", call, on=True)
    assert node.gateway.commands == [control.Tap(call, True)]
    node.histories.on_report(tapped)
    assert node.packets(call, media=True) == payloads[-1200:]


def test_only_a_few_calls_have_their_media_captured_at_once():
    node = Watched(history.MAX_TAPPED + 1)
    for call in node.ids[:-1]:
        node.ask("capture", call, on=True)
    with pytest.raises(Refused, match="being captured already"):
        node.ask("capture", node.ids[-1], on=True)
    node.ask("capture", node.ids[0], on=False)
    node.ask("capture", node.ids[-1], on=True)
    assert node.ask("history", node.ids[-1])["capturing"]


def test_only_the_last_ended_calls_are_remembered(monkeypatch):
    monkeypatch.setattr(history, "MAX_ENDED", 2)
    node = Watched(3)
    seen = node.ask("history", node.ids[2])["message_count"]
    for caller in node.callers:
        caller.hang_up()
        node.run()
    assert [call["call"] for call in node.ask("recent", None)["calls"]] == node.ids[1:]
    assert node.ask("history", node.ids[2], after=seen)["messages"][0]["text"].startswith("BYE")
    with pytest.raises(Refused, match="there is no call"):
        node.ask("history", node.ids[0])
