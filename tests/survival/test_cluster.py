"""Two nodes behind Kamailio, on a Redis that Sentinel watches."""

import asyncio
import signal
from contextlib import AsyncExitStack

import pytest
from redis import RedisError

from scudif_gateway.events import Mode
from scudif_gateway.store.client import Client
from scudif_lab.processes import free_addresses
from scudif_lab.rig import cs_stack
from scudif_media import clock
from scudif_media.settings import format_address
from tests.plugin.kamailio.proxy import kamailio, write_config
from tests.survival.site import PATIENCE, Call, Gateway, caller_on, phone_at, redis_server

pytestmark = [
    pytest.mark.realtime,
    pytest.mark.peer("redis-server"),
    pytest.mark.usefixtures("runtime_folder"),
]


class Cluster:
    """The trunk calls the first node. Both send their SIP calls to `next_hop`."""

    def __init__(self, folder, url, proxied=False):
        self.url = url
        self.proxy, self.phone_address, trunk, *own = free_addresses(7)
        self.sips, trunks = own[:2], own[2:]
        next_hop = self.proxy if proxied else self.phone_address
        self.nodes = [
            Gateway(
                folder,
                name,
                {
                    "redis": {"url": url},
                    "cluster": {},
                    "media": {"ports": [first, first + 999]},
                    "sip": {"listen": format_address(sip), "peer": format_address(next_hop)},
                    "clearmode": {"listen": format_address(cs), "peer": format_address(trunk)},
                },
            )
            for name, first, sip, cs in zip("ab", (22000, 23000), self.sips, trunks, strict=True)
        ]
        self.phone = phone_at(self.phone_address, self.proxy if proxied else self.sips[0])
        self.trunk = caller_on(cs_stack("clearmode", trunks[0], trunk))

    async def call(self, cleanup):
        await asyncio.gather(*(node.start(cleanup) for node in self.nodes))
        for party in self.phone, self.trunk:
            await cleanup.enter_async_context(party.running())
        self.client = await cleanup.enter_async_context(Client(self.url))
        call = await Call.make(self.trunk, self.phone)
        await asyncio.sleep(1.5)  # a node takes calls once Redis has heard it for a whole lease
        return call

    async def owner_is(self, name):
        async with asyncio.timeout(2 * PATIENCE):
            while await self._owners() != [name]:
                await asyncio.sleep(0.1)

    async def _owners(self):
        try:
            return [call["node"] for call in await self.client.calls()]
        except (RedisError, OSError):
            return None


@pytest.mark.peer("kamailio")
def test_another_node_takes_the_calls_of_a_paused_one_and_then_of_a_dead_one(tmp_path):
    (redis,) = free_addresses(1)
    url = f"redis://{format_address(redis)}"

    async def scenario():
        async with AsyncExitStack() as cleanup:
            await cleanup.enter_async_context(redis_server(tmp_path, redis[1], "--save", ""))
            site = Cluster(tmp_path, url, proxied=True)
            options = "--peer", site.phone_address, "--redis", url
            config = write_config(tmp_path, site.proxy, *site.sips, options=options)
            await cleanup.enter_async_context(kamailio(config, site.proxy))
            call = await site.call(cleanup)
            first, second = site.nodes

            first.signal(signal.SIGSTOP)
            await call.recovers("node paused")
            await site.owner_is("b")
            senders = listen_to(site.phone)
            first.signal(signal.SIGCONT)
            await first.says("was taken over by another node")
            await call.change(Mode.SPEECH, by="far")
            await call.change(Mode.MULTIMEDIA)
            assert {port // 1000 for port in senders} == {23}
            await site.owner_is("b")

            second.signal(signal.SIGKILL)
            await call.recovers("node killed")
            await site.owner_is("a")
            await call.change(Mode.SPEECH, by="far")
            await call.hang_up()

    asyncio.run(scenario())


def listen_to(party):
    """The ports from which media comes to a party from now on."""
    ports, gateway = set(), party.edge.media._gateway._gateway
    receive = gateway.receive_all

    def note(own_ports, packets, now):
        ports.update(source[1] for _, source in packets)
        receive(own_ports, packets, now)

    gateway.receive_all = note
    return ports


def test_redis_emptied_slow_failed_over_or_stopped_drops_no_call(tmp_path):
    master, replica, sentinel = (address[1] for address in free_addresses(3))
    watch = tmp_path / "sentinel.conf"
    watch.write_text(
        f"sentinel monitor calls 127.0.0.1 {master} 1\n"
        "sentinel down-after-milliseconds calls 5000\n"
    )

    async def scenario():
        async with AsyncExitStack() as cleanup:
            start = cleanup.enter_async_context
            quick = "--save", "", "--repl-diskless-sync-delay", "0"
            first = await start(redis_server(tmp_path, master, *quick))
            second = await start(
                redis_server(tmp_path, replica, *quick, "--replicaof", "127.0.0.1", master)
            )
            await start(redis_server(tmp_path, sentinel, watch, "--sentinel"))
            site = Cluster(tmp_path, f"redis+sentinel://127.0.0.1:{sentinel}/calls")
            call = await site.call(cleanup)

            await site.client.redis.flushall()
            await site.owner_is("a")

            first.send_signal(signal.SIGSTOP)
            paused = clock.now()
            await call.change(Mode.SPEECH)
            await asyncio.sleep(paused + 3.5 - clock.now())
            first.send_signal(signal.SIGCONT)
            await site.owner_is("a")

            first.kill()
            await call.change(Mode.MULTIMEDIA)
            await site.owner_is("a")
            assert (await site.client.calls())[0]["mode"] == "multimedia"

            second.kill()
            await asyncio.sleep(2)
            await call.change(Mode.SPEECH)
            await call.hang_up()
            assert not any("taken over" in node.log.read_text() for node in site.nodes)

    asyncio.run(scenario())
