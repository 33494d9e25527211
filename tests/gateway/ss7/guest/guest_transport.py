"""M3UA over SCTP: through osmo-stp, and between our own client and server."""

import asyncio
from random import Random

import uvloop

from scudif_gateway.bicc.settings import BiccSettings
from scudif_gateway.bicc.stack import BiccStack
from scudif_gateway.events import Mode
from scudif_gateway.node import Node
from scudif_lab.user import Station
from scudif_media import clock
from tests.gateway.ss7.guest.rig import STP, running, stp, until
from tests.gateway.ss7.wire import client, server

A, B = "0.23.1", "0.23.2"


def msc(point_code, peer, **settings):
    settings |= {"point_code": point_code, "peer_point_code": peer}
    stack = BiccStack(BiccSettings(connect=STP, transport="sctp", **settings), Random(point_code))
    return Station(point_code, stack, stack.rng)


async def linked(*stations):
    await until(lambda: all(each.stack.reachable for each in stations), "the links")


async def call(a, edge):
    caller = a.dial("200")
    edge.flush()
    await until(lambda: caller.active, "the answer")
    return caller


async def change(user, other, mode):
    assert user.switch(mode)
    await until(lambda: user.mode is other.mode is mode, mode)


def test_a_bicc_call_crosses_the_stp_and_outlives_its_restart(tmp_path):
    async def run():
        a, b = msc(A, B, registration=True), msc(B, A, registration=True)
        async with running(a) as edge, running(b):
            async with stp(tmp_path):
                await linked(a, b)
                caller = await call(a, edge)
                await change(caller, b.last_call, Mode.MULTIMEDIA)
            await until(lambda: not a.stack.ready and not b.stack.ready, "the links to fail")
            async with stp(tmp_path):
                await linked(a, b)
                await change(b.last_call, caller, Mode.SPEECH)
                caller.hang_up()
                await until(lambda: not a.calls and not b.calls, "the release")
        assert not a.stack.counters["m3ua_errors"] and not b.stack.counters["m3ua_errors"]

    uvloop.run(run())


def test_an_audit_shows_that_a_peer_has_not_registered(tmp_path):
    async def run():
        a = msc(A, B, registration=True)
        async with stp(tmp_path), running(a):
            await until(lambda: a.stack.ready and not a.stack.reachable, "DUNA")

    uvloop.run(run())


def test_static_routing_contexts_and_the_stps_news_of_a_peer(tmp_path):
    async def run():
        static = [
            {"context": 10, "port": 2906, "point_code": A},
            {"context": 20, "port": 2907, "point_code": B},
        ]
        a = msc(A, B, routing_context=10, source="127.0.0.1:2906")
        async with stp(tmp_path, static), running(a) as edge:
            for _ in range(2):
                b = msc(B, A, routing_context=20, source="127.0.0.1:2907")
                async with running(b):
                    await linked(a, b)
                    (await call(a, edge)).hang_up()
                    await until(lambda: not a.calls, "the release")
                await until(lambda: a.stack.ready and not a.stack.reachable, "DUNA")

    uvloop.run(run())


def test_messages_stay_whole_and_in_order_under_back_pressure():
    async def run():
        msc, rnc = server(transport="sctp"), client(transport="sctp")
        async with (
            running(Node({"iu": msc}, [], msc.rng)),
            running(Node({"iu": rnc}, [], rnc.rng)) as edge,
        ):
            await until(lambda: rnc.reachable, "the link")
            peer = rnc.peer_at(rnc.reachable[0])
            sent = [number.to_bytes(2) * 125 for number in range(800)]
            for data in sent:
                rnc.send_unitdata(peer, data, clock.now())
            edge.flush()
            await asyncio.sleep(0)
            (connection,) = edge._connections.values()
            assert connection._transport.get_write_buffer_size(), "the kernel took it all"
            await until(lambda: len(msc.unitdata) == len(sent), "every message")
            assert [data for _, data in msc.unitdata] == sent

    uvloop.run(run())
