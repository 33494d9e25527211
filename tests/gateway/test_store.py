"""The writer, the commands and the client, against a real server."""

import asyncio
import contextlib
import json

import pytest

from scudif_gateway.call import Refused
from scudif_gateway.server import cancel
from scudif_gateway.store import keys, records
from scudif_gateway.store.client import Client
from scudif_gateway.store.commands import serve_commands
from scudif_gateway.store.embedded import EmbeddedServer
from scudif_gateway.store.presence import Presence
from scudif_gateway.store.writer import Writer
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
