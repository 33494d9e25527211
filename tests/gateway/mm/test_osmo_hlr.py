"""A real gateway process and the real osmo-hlr. M3UA is over TCP, so any kernel will do."""

import asyncio
import json
import subprocess
import sys

import pytest
import uvloop

from scudif_gateway.events import Mode
from scudif_lab import processes
from scudif_lab.user import SPEECH_FIRST
from scudif_media import clock
from tests.gateway.mm.handsets import Handsets
from tests.gateway.mm.osmocom import own_host, program, provision
from tests.gateway.mm.subscribers import ALICE, BOB, NUMBERS, STRANGER
from tests.gateway.ss7 import tshark

pytestmark = [pytest.mark.realtime, pytest.mark.peer("osmo-hlr"), pytest.mark.peer("tshark")]

SCUDIF = sys.executable, "-m", "scudif"
CONFIG = """
node.trace = "trace.pcapng"
sip.listen = "127.0.0.1:{sip}"
iu.listen = "127.0.0.1:{iu}"
iu.hlr.connect = "{host}:4222"
"""


async def subscribers(config, *flags):
    command = *SCUDIF, "subscribers", "-c", config, *flags
    return await asyncio.to_thread(subprocess.check_output, command, text=True, timeout=100)


@pytest.mark.timeout(300)
def test_osmo_hlr_serves_the_gateway(tmp_path, runtime_folder):
    host, (iu, sip) = own_host(), processes.free_addresses(2)
    config, log = tmp_path / "scudif.toml", tmp_path / "scudif.log"
    config.write_text(CONFIG.format(sip=sip[1], iu=iu[1], host=host))

    async def with_the_hlr(handsets, console):
        await provision(console)
        stranger, impostor = (
            await handsets.register(STRANGER),
            await handsets.register(BOB, bytes(16)),
        )
        assert stranger.refusal == "LOCATION UPDATING REJECT (#2)"
        assert impostor.refusal == "AUTHENTICATION REJECT"
        alice, bob = await handsets.register(ALICE), await handsets.register(BOB, sqn=9000)
        assert bob.tmsi and bob.sqn > 9000
        assert "VLR number: scudif" in await console(f"subscriber imsi {ALICE} show")
        await console(f"subscriber imsi {ALICE} update msisdn 7011")
        listed = json.loads(await subscribers(config, "--json"))
        expected = [(ALICE, "7011", alice.tmsi), (BOB, "7002", bob.tmsi)]
        assert [(each["imsi"], each["number"], each["tmsi"]) for each in listed] == expected
        return await handsets.call(NUMBERS[BOB], SPEECH_FIRST)

    async def run():
        async with processes.child([*SCUDIF, "run", "-v", "-c", config], log, grace=10):
            await processes.until(lambda: "ready" in log.read_text(), "the gateway", 100)
            async with Handsets(connect=iu).running() as handsets:
                async with program("osmo-hlr", tmp_path, host) as console:
                    caller, called = await with_the_hlr(handsets, console)
                assert called.offer.calling == "7011"
                assert (await handsets.register(STRANGER)).refusal.endswith("(#17)")
                await handsets.change(caller, called, Mode.MULTIMEDIA)
                caller.hang_up()
                await handsets.idle()
                handsets.stack.switch_off(handsets.stack.usims[BOB], clock.now())
                await handsets.idle()
                table = await subscribers(config)
                assert ALICE in table and "0.23.5" in table and BOB not in table

    uvloop.run(run())
    fields = "gsup.ik", "gsup.ck", "gsup.res", "gsup.auts", "ranap.key", "gsm_a.dtap.autn"
    shown = " or ".join(fields)
    packets = tshark.read(
        tmp_path / "trace.pcapng", shown, *fields, options=("-d", "tcp.port==4222,gsm_ipa")
    )
    for field in fields:
        assert set("".join(packet.get(field, "") for packet in packets)) - {","} == {"0"}, field
