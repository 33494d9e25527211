import asyncio
import contextlib
import signal
from types import SimpleNamespace
from urllib.parse import quote

import pytest

from scudif_gateway.store import keys
from scudif_lab.processes import child, free_addresses, until
from scudif_media.settings import format_address
from tests.plugin.kamailio.proxy import Peer, first_of, header, kamailio, write_config
from tests.plugin.site import PATIENCE

pytestmark = [pytest.mark.peer("kamailio"), pytest.mark.realtime]

NUMBER = "sip:5550100@gateway.invalid"

EXISTING_PROXY = """\
#!KAMAILIO
listen=udp:{listen}
auto_aliases=no
loadmodule "tm.so"
loadmodule "sl.so"
loadmodule "rr.so"
loadmodule "pv.so"
loadmodule "siputils.so"
include_file "scudif.cfg"
include_file "scudif_routes.cfg"

request_route {{
    if (has_totag()) {{
        if (loose_route()) {{
            route(SCUDIF_TO_OWNER);
            t_relay();
        }} else t_check_trans();
        exit;
    }}
    if (route(SCUDIF_FROM_GATEWAY)) {{
        sl_send_reply("480", "From A Gateway");
    }} else if (method == "INVITE") {{
        record_route();
        route(SCUDIF_TO_GATEWAY);
    }} else sl_send_reply("200", "OK");
}}
"""

EXISTING_KEMI_PROXY = (
    EXISTING_PROXY.partition('include_file "scudif_routes')[0]
    + """\
modparam("app_python3", "load", "{folder}/own.py")
cfgengine "python"
"""
)

OWN_SCRIPT = """\
import KSR
import scudif_kemi


class Own(scudif_kemi.Gateways):
    def ksr_request_route(self, msg):
        if KSR.is_ACK():
            return KSR.tm.t_check_trans()
        if self.scudif_from_gateway(msg) > 0:
            return KSR.sl.sl_send_reply(480, "From A Gateway")
        if not KSR.is_INVITE():
            return KSR.sl.sl_send_reply(200, "OK")
        KSR.rr.record_route()
        return self.scudif_to_gateway(msg)

    def ksr_reply_route(self, msg):
        return 1

    ksr_onsend_route = ksr_reply_route


mod_init = Own
"""


@contextlib.asynccontextmanager
async def pool(folder, *options, host="127.0.0.1", main=None):
    """A proxy with a caller and two gateways."""
    listen = host, free_addresses(1)[0][1]
    with Peer(listen, host) as caller, Peer(listen, host) as one, Peer(listen, host) as two:
        config = write_config(folder, listen, one.address, two.address, options=options)
        if main:
            config.write_text(main.format(listen=format_address(listen), folder=folder))
            (folder / "own.py").write_text(OWN_SCRIPT)
        async with kamailio(config, listen):
            yield SimpleNamespace(listen=listen, caller=caller, gateways=[one, two])


async def call(site, status=200):
    """The gateway that gets a new call, which it answers with `status`."""
    site.caller.request("INVITE", NUMBER)
    gateway, invite = await first_of(*site.gateways)
    assert f"<sip:{format_address(site.listen)};lr" in header(invite, "Record-Route")[0]
    if status:
        gateway.respond(invite, status)
    return gateway


def other_than(gateway, site):
    return site.gateways[1 - site.gateways.index(gateway)]


async def bye_reaches(site, target, **dialog):
    site.caller.in_call("BYE", target.uri, **dialog)
    gateway, bye = await first_of(*site.gateways)
    gateway.respond(bye, 200)
    await site.caller.expect("SIP/2.0 200")
    return gateway


@pytest.mark.parametrize(
    "main", [None, EXISTING_PROXY, EXISTING_KEMI_PROXY], ids=["whole", "fragment", "class"]
)
def test_calls_are_spread_and_fail_over_on_503_but_not_on_busy(tmp_path, main):
    async def run():
        async with pool(tmp_path, main=main) as site:
            taken = []
            for status in 200, 200, 486, 486:
                taken.append(await call(site, status))
                await site.caller.expect(f"SIP/2.0 {status}")
            assert [taken.count(gateway) for gateway in site.gateways] == [2, 2]

            spare = other_than(await call(site, 503), site)
            spare.respond(await spare.expect("INVITE"), 200)
            await site.caller.expect("SIP/2.0 200")

            spare.request("INVITE", f"sip:nobody@{format_address(site.listen)}")
            await spare.expect("SIP/2.0 480" if main else "SIP/2.0 404")

    asyncio.run(run())


def test_a_cancelled_call_is_not_offered_to_the_next_gateway(tmp_path):
    async def run():
        async with pool(tmp_path) as site:
            site.caller.request("INVITE", NUMBER, call_id="call", branch="same")
            gateway, invite = await first_of(*site.gateways)
            gateway.respond(invite, 180)
            await site.caller.expect("SIP/2.0 180")
            site.caller.request("CANCEL", NUMBER, call_id="call", branch="same")
            await site.caller.expect("SIP/2.0 200")
            gateway.respond(await gateway.expect("CANCEL"), 200)
            gateway.respond(invite, 503)
            assert (await first_of(other_than(gateway, site), site.caller))[0] is site.caller

    asyncio.run(run())


def test_a_gateway_may_use_it_as_an_outbound_proxy(tmp_path):
    async def run():
        async with pool(tmp_path) as site:
            route = f"Route: <sip:{format_address(site.listen)};lr>"
            site.gateways[0].request("INVITE", site.caller.uri, route)
            await site.caller.expect(f"INVITE {site.caller.uri}")

    asyncio.run(run())


def test_a_caller_is_told_when_every_gateway_is_full(tmp_path):
    async def run():
        async with pool(tmp_path) as site:
            last = other_than(await call(site, 503), site)
            last.respond(await last.expect("INVITE"), 503, "Retry-After: 7")
            await site.caller.expect("SIP/2.0 503")

    asyncio.run(run())


def test_a_silent_gateway_is_left_out_until_it_answers_a_probe(tmp_path):
    async def run():
        async with pool(tmp_path) as site:
            silent = await call(site, status=None)
            spare = other_than(silent, site)
            spare.respond(await spare.expect("INVITE"), 200)
            for _ in range(2):
                await site.caller.expect("SIP/2.0 200")
                site.caller.request("INVITE", NUMBER)
                spare.respond(await spare.expect("INVITE"), 200)
            await site.caller.expect("SIP/2.0 200")

            spare.health, log = 503, tmp_path / "kamailio.log"
            states = (silent, "up"), (spare, "down")
            lines = [f"sip:{format_address(peer.address)} is {state}" for peer, state in states]
            async with asyncio.timeout(PATIENCE):
                while not all(line in log.read_text() for line in lines):
                    await asyncio.gather(silent.poll(0.1), spare.poll(0.1))
            assert [await call(site), await call(site)] == [silent, silent]

    asyncio.run(run())


def test_it_is_no_open_relay(tmp_path):
    async def run():
        async with pool(tmp_path, "--allow", "127.0.0.1") as site:
            with Peer(site.listen, "127.0.0.9") as stranger, Peer(site.listen) as bystander:
                for method in "INVITE", "REGISTER", "OPTIONS":
                    stranger.request(method, NUMBER)
                    await stranger.expect("SIP/2.0 403")
                stranger.in_call("INVITE", site.gateways[0].uri)
                await stranger.expect("SIP/2.0 403")

                # Even an admitted caller reaches only gateways.
                site.caller.in_call("INVITE", bystander.uri)
                await site.caller.expect("SIP/2.0 403")
                site.caller.request("INVITE", bystander.uri, f"Route: <{bystander.uri};lr>")
                reached, invite = await first_of(bystander, *site.gateways)
                assert reached is not bystander
                assert not header(invite, "Route")

    asyncio.run(run())


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_a_gateways_call_goes_to_the_registered_phone_or_else_the_peer(tmp_path, host):
    async def run():
        with Peer(None, host) as pbx:
            async with pool(tmp_path, "--peer", pbx.address, host=host) as site:
                phone, gateway, proxy = site.caller, site.gateways[0], format_address(site.listen)
                phone.request("REGISTER", f"sip:1000@{proxy}")
                await phone.expect("SIP/2.0 200")
                gateway.request("INVITE", f"sip:1000@{proxy}")
                await phone.expect(f"INVITE {phone.uri}")
                gateway.request("INVITE", f"sip:2000@{proxy}")
                await pbx.expect(f"INVITE sip:2000@{format_address(pbx.address)}")

    asyncio.run(run())


@pytest.mark.peer("redis-server")
@pytest.mark.parametrize("main", [None, EXISTING_PROXY], ids=["whole", "fragment"])
def test_requests_in_a_call_follow_redis_and_do_without_it(tmp_path, main):
    ((_, port),), password, log = free_addresses(1), 'se;cret=1 #$x%s"', tmp_path / "redis.log"
    url = f"redis://:{quote(password, safe='')}@127.0.0.1:{port}/3"
    server = ["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", ""]
    call_id = "a%sb{c}@host"

    async def run():
        async with contextlib.AsyncExitStack() as running:
            process = await running.enter_async_context(
                child([*server, "--requirepass", password], log, grace=1)
            )
            await until(lambda: "Ready" in log.read_text(), "Redis", PATIENCE)
            site = await running.enter_async_context(pool(tmp_path, "--redis", url, main=main))
            old, new = site.gateways
            async with keys.connect(url) as redis:
                await redis.hset(keys.owner(call_id), "ours", new.uri)
                await redis.hset(keys.owner(call_id), "astray", site.caller.uri)
            assert await bye_reaches(site, old, call_id=call_id) is new
            assert await bye_reaches(site, old, call_id=call_id, to_tag="astray") is old
            assert await bye_reaches(site, old, call_id="unknown") is old
            process.send_signal(signal.SIGSTOP)
            assert await bye_reaches(site, old, call_id=call_id) is old
            process.kill()
            await process.wait()
            assert await bye_reaches(site, old, call_id=call_id) is old

    asyncio.run(run())


def test_it_starts_while_redis_is_down_from_a_folder_of_any_name(tmp_path):
    async def run():
        folder = tmp_path / 'a "b" \\n $x #!define é\nlisten=1'
        async with pool(folder, "--redis", f"unix://{tmp_path}/none.sock") as site:
            assert await bye_reaches(site, site.gateways[1]) is site.gateways[1]

    asyncio.run(run())
