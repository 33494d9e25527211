import asyncio

import pytest

from scudif_gateway.events import Mode
from scudif_gateway.store import keys
from scudif_media.settings import format_address
from tests.plugin.kamailio.proxy import kamailio, write_config
from tests.plugin.site import PATIENCE, Site

pytestmark = [pytest.mark.peer("kamailio"), pytest.mark.realtime]


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_calls_go_both_ways_and_each_end_changes_the_service(tmp_path, transport):
    async def run():
        async with Site(tmp_path, transport=transport).running() as site:
            redis = site.gateway.client.redis
            options = "--peer", site.phone_address, "--redis", site.gateway.client.url
            async with kamailio(
                write_config(tmp_path, site.pbx, site.sip, options=options), site.pbx
            ):
                for caller in site.handset, site.phone.station:
                    handset, phone, answered = await site.dial(caller, "5550199")
                    call_id = site.phone.station.wire_leg(phone).reference
                    assert call_id in answered["references"]
                    (owner,) = await redis.hvals(keys.owner(call_id))
                    assert format_address(site.sip) in owner

                    first, second = (handset, phone) if caller is site.handset else (phone, handset)
                    await site.change(first, Mode.MULTIMEDIA)
                    await site.change(second, Mode.SPEECH)
                    await site.hang_up(first)
                    async with asyncio.timeout(PATIENCE):
                        while await redis.exists(keys.owner(call_id)):
                            await asyncio.sleep(0.05)
            lookups = (await redis.info("commandstats"))["cmdstat_hget"]
            assert lookups["calls"] >= 4  # Kamailio's, for two re-INVITEs and their ACKs

    asyncio.run(run())
