"""`run`, `check`, `calls`, `switch` and `hangup`, around a real gateway process."""

import asyncio
import contextlib
import json
import socket
from random import Random

import pytest

from scudif_gateway.events import Mode
from scudif_lab.phone import BuiltinPhone
from scudif_lab.player import HANDSET, Player
from scudif_lab.processes import child, free_addresses, until
from scudif_lab.rig import cs_stack, running_station
from scudif_lab.user import Station
from tests.cli.running import SCUDIF, scudif, scudif_meanwhile

pytestmark = [pytest.mark.realtime, pytest.mark.usefixtures("runtime_folder")]


class Site:
    """A gateway as `scudif run` starts it, with a handset and a phone."""

    def __init__(self, folder):
        self.sip, phone, iu = free_addresses(3)
        self.config, self.log = folder / "gateway.toml", folder / "gateway.log"
        self.config.write_text(
            f'[sip]\nlisten = "127.0.0.1:{self.sip[1]}"\npeer = "127.0.0.1:{phone[1]}"\n'
            f'[iu]\nlisten = "127.0.0.1:{iu[1]}"\n'
        )
        self.phone = BuiltinPhone(phone, self.sip)
        self.handset = Station("handset", cs_stack("iu", iu, None), Random(1))

    @contextlib.asynccontextmanager
    async def running(self):
        async with child([*SCUDIF, "run", "-c", self.config], self.log, grace=10) as self.process:
            await until(lambda: "ready" in self.log.read_text(), "the gateway", 60)
            player = Player("handset", HANDSET)
            async with self.phone.running(), running_station(self.handset, lambda name: player):
                await until(lambda: self.handset.stack.ready, "the Iu link")
                yield

    async def call(self):
        call = self.handset.dial("5550199", calling="5550100")
        await until(lambda: call.active, "the answer")
        return call


def test_an_operator_lists_changes_and_ends_calls_and_then_stops_the_gateway(
    tmp_path, runtime_folder
):
    site = Site(tmp_path)

    async def day():
        async with site.running():
            call = await site.call()
            (listed,) = json.loads((await scudif_meanwhile("calls", "--json")).stdout)
            assert (listed["calling"], listed["called"]) == ("5550100", "5550199")
            assert (listed["phase"], listed["mode"]) == ("active", "speech")

            site.phone.station.habits.refuses = (Mode.MULTIMEDIA,)
            refused = await scudif_meanwhile("switch", listed["id"], "video")
            assert (refused.returncode, "#58" in refused.stderr) == (1, True)

            site.phone.station.habits.refuses = ()
            changed = await scudif_meanwhile("switch", listed["id"][:4], "VIDEO", "-c", site.config)
            assert changed.returncode == 0, changed.stderr
            assert call.mode is site.phone.station.last_call.mode is Mode.MULTIMEDIA
            assert " video " in (await scudif_meanwhile("calls")).stdout

            assert (await scudif_meanwhile("hangup", "nosuchcall")).returncode == 2
            assert (await scudif_meanwhile("hangup", listed["id"])).returncode == 0
            await until(lambda: call.cause == site.phone.station.last_call.cause == 16, "clearing")

            call = await site.call()
            site.process.terminate()
            assert await asyncio.wait_for(site.process.wait(), 10) == 0
            assert call.cause == site.phone.station.last_call.cause == 41

    asyncio.run(day())
    assert not list(runtime_folder.iterdir())
    assert "Traceback" not in site.log.read_text()


def test_run_exits_if_it_cannot_bind(tmp_path):
    site = Site(tmp_path)
    with socket.socket(type=socket.SOCK_DGRAM) as squatter:
        squatter.bind(site.sip)
        result = scudif("run", "-c", site.config)
    assert result.returncode == 2
    assert result.stderr == (
        f"scudif: {site.config}: sip: cannot listen on udp 127.0.0.1:{site.sip[1]}: "
        "Address already in use\n"
    )


def test_check_tries_the_codecs_and_the_peer(tmp_path):
    site = Site(tmp_path)

    async def check_with_phone():
        async with site.phone.running():
            return await scudif_meanwhile("check", "-c", site.config)

    result = asyncio.run(check_with_phone())
    assert result.returncode == 0
    assert "AMR" in result.stdout and "answers OPTIONS with 200" in result.stdout
    findings = json.loads(scudif("check", "-c", site.config, "--json").stdout)
    assert [f["text"].endswith("does not answer OPTIONS") for f in findings if not f["ok"]] == [
        True
    ]


def test_a_bad_configuration_gets_one_line_and_status_2(tmp_path):
    (tmp_path / "a.toml").write_text("[media]\nworker = 2\n")
    result = scudif("run", "-c", "a.toml", cwd=tmp_path)
    assert result.returncode == 2
    assert result.stderr == "scudif: a.toml: media.worker: unknown key; did you mean 'workers'?\n"


def test_calls_says_when_no_gateway_runs():
    result = scudif("calls")
    assert (result.returncode, "no gateway is running" in result.stderr) == (1, True)
