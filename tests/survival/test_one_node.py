"""kill -9 of a worker and of the signalling process, with a call on each kind of leg."""

import asyncio
import os
import shutil
import signal
from contextlib import AsyncExitStack
from pathlib import Path

import pytest

import scudif_media
from scudif_gateway.events import Mode
from scudif_lab.processes import free_addresses, until
from scudif_lab.rig import CS_KINDS, cs_section, cs_stack
from scudif_lab.user import SPEECH_FIRST
from scudif_media import clock
from scudif_media.settings import format_address
from tests.survival.site import PATIENCE, Call, Gateway, caller_on, phone_at, redis_server

pytestmark = pytest.mark.realtime


def test_calls_outlive_a_worker_and_the_signalling_process(tmp_path, runtime_folder):
    sip, phone_address, trunk, *listeners = free_addresses(6)
    links = {kind: (kind, ours, trunk) for kind, ours in zip(CS_KINDS, listeners, strict=True)}
    sections = {kind: cs_section(*link) for kind, link in links.items()}
    sections["sip"] = {"listen": format_address(sip), "peer": format_address(phone_address)}
    sections["media"] = {"ports": [24000, 24999]}  # or another test takes the dead worker's
    gateway = Gateway(tmp_path, "gw", sections)
    phone = phone_at(phone_address, sip)

    async def scenario():
        async with AsyncExitStack() as cleanup:
            await gateway.start(cleanup)
            await cleanup.enter_async_context(phone.running())
            calls = []
            for link in links.values():
                caller = caller_on(cs_stack(*link))
                await cleanup.enter_async_context(caller.running())
                calls.append(await Call.make(caller, phone))

            (worker,) = gateway.workers
            os.kill(worker, signal.SIGKILL)
            await asyncio.gather(*(call.recovers("worker killed") for call in calls))

            phone.habits.decides_after = 1.0
            for call in calls:
                call.near.switch(Mode.SPEECH)
            await asyncio.sleep(0.5)
            gateway.process.kill()
            # The phone is about to stop its video, and a BICC bearer is inactive during a change.
            iu, _, clearmode = calls
            killed = clock.now() + 0.3
            await until(
                lambda: iu.is_heard(killed) and clearmode.is_heard(killed), "sound", PATIENCE
            )
            await gateway.start(cleanup)
            assert not gateway.workers  # it has taken on the one that was left running
            await asyncio.gather(*(call.settles() for call in calls))
            assert {call.near.mode for call in calls} == {Mode.SPEECH}

            phone.habits.decides_after = 0
            await asyncio.gather(*(call.change(Mode.MULTIMEDIA, by="far") for call in calls))
            await asyncio.gather(*(call.hang_up() for call in calls))

    asyncio.run(scenario())
    assert not list(runtime_folder.iterdir())  # a clean stop ends the embedded Redis
    assert not any("Traceback" in log.read_text() for log in tmp_path.glob("*.log"))


@pytest.mark.usefixtures("runtime_folder")
def test_a_worker_that_another_version_left_is_replaced_and_its_call_goes_on(tmp_path):
    sip, phone_address, ours, trunk = free_addresses(4)
    sections = {
        "clearmode": cs_section("clearmode", ours, trunk),
        "sip": {"listen": format_address(sip), "peer": format_address(phone_address)},
        "media": {"ports": [24000, 24999]},
    }
    other = tmp_path / "other"
    shutil.copytree(Path(scudif_media.__file__).parent, other / "scudif_media")
    with (other / "scudif_media/control.py").open("a") as source:
        source.write("# another version\n")
    gateway = Gateway(tmp_path, "gw", sections, prefix=("env", f"PYTHONPATH={other}"))
    phone, caller = phone_at(phone_address, sip), caller_on(cs_stack("clearmode", ours, trunk))

    async def scenario():
        async with AsyncExitStack() as cleanup:
            await gateway.start(cleanup)
            await cleanup.enter_async_context(phone.running())
            await cleanup.enter_async_context(caller.running())
            call = await Call.make(caller, phone)
            await asyncio.sleep(0.3)
            gateway.process.kill()
            gateway.prefix = ()
            await gateway.start(cleanup)
            await gateway.says("is of another version")
            assert gateway.workers
            await call.flows()
            await call.change(Mode.SPEECH, by="far")
            await call.hang_up()

    asyncio.run(scenario())


@pytest.mark.peer("redis-server")
@pytest.mark.usefixtures("runtime_folder")
def test_a_node_that_starts_without_redis_takes_its_calls_on_when_that_returns(tmp_path):
    sip, phone_address, ours, trunk, (_, port) = free_addresses(5)
    sections = {
        "clearmode": cs_section("clearmode", ours, trunk),
        "sip": {"listen": format_address(sip), "peer": format_address(phone_address)},
        "media": {"ports": [24000, 24999]},
        "redis": {"url": f"redis://127.0.0.1:{port}"},
    }
    gateway = Gateway(tmp_path, "gw", sections)
    phone, caller = phone_at(phone_address, sip), caller_on(cs_stack("clearmode", ours, trunk))

    async def scenario():
        async with AsyncExitStack() as cleanup:
            async with redis_server(tmp_path, port, "--save", "3600 1"):  # it saves as it stops
                await gateway.start(cleanup)
                await cleanup.enter_async_context(phone.running())
                await cleanup.enter_async_context(caller.running())
                call = await Call.make(caller, phone, SPEECH_FIRST)
                await asyncio.sleep(0.2)
                gateway.process.kill()
            await gateway.start(cleanup)
            await gateway.says("Redis is out of reach")
            await cleanup.enter_async_context(redis_server(tmp_path, port))
            await gateway.says("restored")
            await call.flows()
            await call.hang_up()

    asyncio.run(scenario())
