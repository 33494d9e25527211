"""The edge's streams, with a stack whose messages are lines."""

import asyncio
import socket
from random import Random

import pytest

from scudif_gateway.edge import Edge
from scudif_gateway.node import Node
from scudif_gateway.stack import Connect, Link, Listener, Packet
from scudif_lab.processes import free_addresses, until
from scudif_lab.user import User
from scudif_media.errors import ProtocolError, UsageError

pytestmark = pytest.mark.realtime


class Lines(User):
    protocol = "sip"

    def __init__(self, address):
        super().__init__("lines", Random(1), None)
        self.address, self.heard = address, []

    @property
    def listeners(self):
        return [Listener("tcp", self.address)]

    def frame(self, buffer):
        if buffer.startswith(b"!"):
            raise ProtocolError("no line starts so")
        return buffer.find(b"\n") + 1 or None

    def receive(self, packet, now):
        self.heard.append(packet.data)
        return []

    def link_down(self, link, now):
        self.heard.append("down")
        return []


class NoMedia:
    async def start(self, on_report):
        pass

    async def close(self):
        pass


def edge_for(stack):
    return Edge(Node({"lines": stack}, [], Random(1)), NoMedia())


def on_edge(scenario):
    async def run():
        stack = Lines(*free_addresses(1))
        edge = edge_for(stack)
        await edge.start()
        try:
            await scenario(edge, stack)
        finally:
            await edge.close()
        return stack

    return asyncio.run(run())


def test_a_stream_is_cut_into_messages_wherever_its_segments_end():
    async def scenario(edge, stack):
        _, writer = await asyncio.open_connection(*stack.address)
        writer.write(b"one\ntwo\nth")
        await until(lambda: len(stack.heard) == 2, "two lines")
        writer.write(b"ree\n")
        writer.close()
        await until(lambda: "down" in stack.heard, "the close")

    assert on_edge(scenario).heard == [b"one\n", b"two\n", b"three\n", "down"]


@pytest.mark.parametrize("junk", [b"!", b"x" * 200_000], ids=["unframed", "endless"])
def test_a_stream_that_cannot_be_read_is_closed_and_counted(junk):
    async def scenario(edge, stack):
        _, writer = await asyncio.open_connection(*stack.address)
        writer.write(junk)
        await until(lambda: stack.heard, "the close")
        writer.close()

    stack = on_edge(scenario)
    assert (stack.heard, stack.counters["dropped"]) == (["down"], 1)


def test_packets_wait_for_their_connection_and_a_refused_one_is_reported():
    async def scenario(edge, stack):
        good, refused = Link("tcp", None, stack.address), Link("tcp", None, *free_addresses(1))
        stack.outbox += [Connect(good), Packet(good, b"early\n"), Connect(refused)]
        edge.flush()
        await until(lambda: len(stack.heard) == 2, "both outcomes")

    assert set(on_edge(scenario).heard) == {b"early\n", "down"}


def test_a_connection_that_never_speaks_is_closed_and_one_that_has_spoken_stays(monkeypatch):
    monkeypatch.setattr("scudif_gateway.connection.MESSAGE_TIMEOUT", 1.0)

    async def scenario(edge, stack):
        _, speaker = await asyncio.open_connection(*stack.address)
        speaker.write(b"one\n")
        silent, writer = await asyncio.open_connection(*stack.address)
        assert await silent.read() == b""
        speaker.write(b"two\n")
        await until(lambda: b"two\n" in stack.heard, "the second line")
        assert stack.counters["dropped"] == 1
        speaker.close()
        writer.close()

    on_edge(scenario)


def test_a_stack_that_has_all_its_connections_leaves_room_for_another_s(monkeypatch):
    monkeypatch.setattr("scudif_gateway.edge.MAX_CONNECTIONS", 2)
    full, other = map(Lines, free_addresses(2))

    async def run():
        edge = Edge(Node({"full": full, "other": other}, [], Random(1)), NoMedia())
        await edge.start()
        ends = [await asyncio.open_connection(*s.address) for s in (full, full, full, other)]
        await until(lambda: full.counters["connections_refused"] == 1, "the refusal")
        ends[-1][1].write(b"one\n")
        await until(lambda: other.heard == [b"one\n"], "the other stack's line")
        for _, writer in ends:
            writer.close()
        await edge.close()

    asyncio.run(run())


def test_an_observer_that_raises_holds_up_neither_messages_nor_other_news(caplog):
    told = []

    def observer(*news):
        told.append(news[0])
        raise RuntimeError("out of order")

    async def scenario(edge, stack):
        edge.on_event = edge.on_change = edge.on_frame = observer
        edge.node.events += [{"event": "one"}, {"event": "two"}]
        edge.node.changed.add("call")
        edge.flush()
        _, writer = await asyncio.open_connection(*stack.address)
        writer.write(b"one\ntwo\n")
        await until(lambda: len(stack.heard) == 2, "two lines")
        assert edge.node.counters["faults"] == 5
        writer.close()

    on_edge(scenario)
    assert told == [{"event": "one"}, {"event": "two"}, "call", "", ""]
    assert "out of order" in caplog.text


def test_a_port_in_use_is_named():
    (address,) = free_addresses(1)
    complaint = f"lines: cannot listen on tcp 127.0.0.1:{address[1]}: Address already in use"
    with socket.create_server(address), pytest.raises(UsageError, match=complaint):
        edge_for(Lines(address)).bind()
