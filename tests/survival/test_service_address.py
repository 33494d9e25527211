"""An active node and its standby, each in a network namespace, with a handset on Iu."""

import asyncio
import os
import signal
import subprocess
import sys
from contextlib import AsyncExitStack
from pathlib import Path
from random import SystemRandom

import pytest

from scudif_gateway.events import Mode
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_lab import rig
from scudif_lab.player import PHONE
from tests.conftest import missing
from tests.survival.site import Call, Gateway, Party, caller_on, redis_server

SERVICE, PARTIES = "192.0.2.10", "192.0.2.1"

NETWORK = f"""
mount -t tmpfs none /run
ip link set lo up
ip link add lan up type bridge
ip address add {PARTIES}/24 dev lan
for node in a b; do
    ip netns add $node
    ip link add to-$node up master lan type veth peer name eth0 netns $node
    ip -n $node link set lo up
    ip -n $node link set eth0 up
done
exec "$@"
"""


@pytest.mark.realtime
@pytest.mark.peer("redis-server")
@pytest.mark.peer("ip")
def test_the_standby_takes_the_address_and_the_calls(tmp_path, runtime_folder, pytestconfig):
    if os.geteuid():
        missing("network namespaces need root")
    scenario = [sys.executable, "-m", "tests.survival.test_service_address", tmp_path]
    command = ["unshare", "--net", "--mount", "sh", "-ec", NETWORK, "sh", *scenario]
    assert subprocess.run(command, cwd=pytestconfig.rootpath, timeout=110).returncode == 0


async def scenario(folder):
    runtime = Path(os.environ["SCUDIF_RUNTIME_DIR"])
    sections = {
        "redis": {"url": f"unix://{runtime}/redis"},
        "cluster": {"service_address": f"{SERVICE}/24", "interface": "eth0"},
        "media": {"address": SERVICE},
        "sip": {"listen": f"{SERVICE}:5060", "peer": f"{PARTIES}:5060", "allow": [PARTIES]},
        "iu": {"listen": f"{SERVICE}:2905", "peers": [PARTIES]},
    }
    first, second = (
        Gateway(
            folder,
            n,
            sections,
            ["ip", "netns", "exec", n, "env", f"SCUDIF_RUNTIME_DIR={runtime}/{n}"],
        )
        for n in "ab"
    )
    settings = SipSettings(listen=(PARTIES, 5060), peer=(SERVICE, 5060), allow=[SERVICE])
    phone = Party(SipStack(settings, SystemRandom()), PHONE)
    handset = caller_on(rig.cs_stack("iu", (SERVICE, 2905), None))
    async with AsyncExitStack() as cleanup:
        options = "--save", "", "--unixsocket", runtime / "redis"
        await cleanup.enter_async_context(redis_server(folder, 6379, *options))
        await first.start(cleanup)
        await first.says(f"holds {SERVICE}")
        await second.start(cleanup)
        for party in phone, handset:
            await cleanup.enter_async_context(party.running(PARTIES))
        call = await Call.make(handset, phone)
        await asyncio.sleep(1.5)  # a node takes over once Redis has heard it for a whole lease

        first.signal(signal.SIGSTOP)
        await call.recovers("active node paused")
        first.signal(signal.SIGCONT)
        await first.says("another node has taken the service address")
        await call.change(Mode.SPEECH)
        await call.change(Mode.MULTIMEDIA, by="far")
        await rig.until(lambda: first.log.read_text().count("ready") == 2, "a standby", 30)
        await asyncio.sleep(1.5)

        second.signal(signal.SIGKILL)
        await call.recovers("active node killed")
        await call.change(Mode.SPEECH, by="far")
        await call.hang_up()


if __name__ == "__main__":
    asyncio.run(scenario(Path(sys.argv[1])))
