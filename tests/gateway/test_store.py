"""The writer, the commands and the client, against a real server."""

import asyncio
import contextlib
import json
from types import SimpleNamespace

import pytest

from scudif_gateway.call import Refused
from scudif_gateway.cluster import Cluster, ClusterSettings
from scudif_gateway.server import cancel
from scudif_gateway.store import keys, records, takeover
from scudif_gateway.store.client import Client
from scudif_gateway.store.commands import serve_commands
from scudif_gateway.store.embedded import EmbeddedServer
from scudif_gateway.store.presence import Presence
from scudif_gateway.store.writer import Writer
from scudif_lab.processes import until
from scudif_media import control
from tests.gateway.pairs import Pair


@contextlib.asynccontextmanager
async def stored(pair, url):
    async with Client(url) as client:
        writer = Writer(
            client.redis, pair.gateway, Presence(client.redis, "gw", lambda: {"name": "gw"})
        )
        writer.on_change(pair.call.id)
        await writer.write()
        yield client, writer


def test_a_call_is_listed_with_its_media_and_opens_from_its_record(redis_url):
    pair = Pair("iu", "sip").connect()
    call = pair.call

    async def scenario():
        async with stored(pair, redis_url) as (client, writer):
            sides = control.SideStatistics("AMR"), control.SideStatistics("PCMA")
            writer.on_report(control.Statistics(call.id, sides))
            await writer.write()
            (listed,) = await client.calls()
            assert [leg["audio"] for leg in listed["legs"]] == ["AMR", "PCMA"]
            return await client.redis.hgetall(keys.call(call.id))

    record = asyncio.run(scenario())
    pair.gateway.drop(call)
    opened = records.open_record(pair.gateway, record)
    assert (opened, opened.legs) == (call, call.legs)


@pytest.mark.parametrize(
    ("record", "complaint"),
    [({"format": "9"}, "format '9'"), ({"format": "1", "state": "[]"}, "damaged")],
)
def test_a_record_that_cannot_be_read_is_refused_whole(record, complaint):
    gateway = Pair("sip", "sip").gateway
    with pytest.raises(ValueError, match=complaint):
        records.open_record(gateway, record)
    assert not gateway.calls


def test_calls_and_events_are_written_back_when_redis_returns_empty(redis_url):
    pair = Pair("iu", "sip").connect()

    async def scenario():
        async with stored(pair, redis_url) as (client, writer):
            server = EmbeddedServer("test")
            await server.stop()
            writer.on_event({"event": "while down"})
            await writer.write()
            assert not writer.healthy
            await server.start()
            try:
                await writer.write()
                assert [call["id"] for call in await client.calls()] == [pair.call.id]
                assert (await anext(client.events("0")))["event"] == "while down"
            finally:
                await server.stop()

    asyncio.run(scenario())


def test_a_bad_command_is_answered_or_dropped_and_the_next_is_served(redis_url):
    def echo(command):
        return {"said": command["word"]}

    async def scenario():
        async with Client(redis_url) as client:
            serving = asyncio.create_task(serve_commands(client.redis, "gw", {"echo": echo}))
            junk = b"\xff{", "[" * 4000, json.dumps({"id": 5}), "null"
            await client.redis.rpush(keys.commands("gw"), *junk)
            with pytest.raises(Refused, match="no command 'shout'"):
                await client.command("gw", "shout")
            with pytest.raises(Refused, match="missing or wrong field: 'word'"):
                await client.command("gw", "echo")
            assert (await client.command("gw", "echo", word="hi"))["said"] == "hi"
            await cancel(serving)

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ('"command": "count", "number": 1e999', "missing or wrong field"),
        ('"command": "divide", "number": 0', "a fault in the gateway"),
    ],
    ids=["infinite", "our own fault"],
)
def test_no_command_ends_the_service_of_commands(redis_url, fields, complaint):
    handlers = {
        "count": lambda command: {"count": int(command["number"])},
        "divide": lambda command: {"share": 1 / command["number"]},
    }

    async def scenario():
        async with Client(redis_url) as client:
            serving = asyncio.create_task(serve_commands(client.redis, "gw", handlers))
            await client.redis.rpush(keys.commands("gw"), f'{{"id": "a", {fields}}}')
            try:
                assert (await client.command("gw", "count", number=2))["count"] == 2
            finally:
                await cancel(serving)
            return json.loads(await client.redis.lpop(keys.reply("a")))

    assert complaint in asyncio.run(scenario())["error"]


def test_a_call_that_cannot_be_saved_does_not_keep_the_others_from_redis(redis_url, caplog):
    pair = Pair("iu", "sip").connect()
    broken = pair.call
    pair.connect()
    (sound,) = pair.gateway.calls.keys() - {broken.id}
    broken.machine = None

    async def scenario():
        async with stored(pair, redis_url) as (client, _):
            return [call["id"] for call in await client.calls()]

    assert asyncio.run(scenario()) == [sound]
    assert f"call {broken.id} cannot be saved" in caplog.text


def test_calls_are_taken_over_even_if_the_answer_to_their_claim_is_lost(redis_url, monkeypatch):
    dead, living = Pair("sip", "sip").connect(), Pair("sip", "sip")
    living.gateway._rng.seed(99)
    ended, heir, claim = living.connect().call, living.gateway, takeover.claim

    async def claim_unheard(redis, *arguments):
        await claim(redis, *arguments)
        await redis.srem(keys.NODES, "gw")  # as a third node does, which finds nothing to take
        raise TimeoutError

    monkeypatch.setattr(takeover, "claim", claim_unheard)

    async def scenario():
        async with stored(dead, redis_url) as (client, _):
            redis = client.redis
            await redis.delete(keys.node("gw"))
            writer = Writer(redis, heir, Presence(redis, "heir", dict, 30))
            await writer.write()
            heir.drop(ended)  # Redis has yet to hear of it
            edge = SimpleNamespace(node=heir, flush=lambda: None)
            steady = SimpleNamespace(name="heir", address="", steady=True)
            cluster = Cluster(ClusterSettings(lease=30), redis, edge, None, writer, steady)
            watching = asyncio.create_task(cluster.watch_others())
            try:
                await until(lambda: heir.calls, "the take-over")
            finally:
                await cancel(watching)

    asyncio.run(scenario())
    assert list(heir.calls) == [dead.call.id] != [ended.id]
