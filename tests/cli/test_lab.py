"""`scudif lab`, `dial` and `drain`, and what a running gateway tells its host."""

import asyncio
import json
import re
import socket
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from scudif_gateway.events import Mode
from scudif_lab.baresip import Baresip
from scudif_lab.player import PHONE
from scudif_lab.processes import free_addresses, until
from scudif_media import clock
from scudif_media.settings import format_address
from tests.cli.lab import PATIENCE, Lab, change, eventually
from tests.cli.running import scudif, scudif_meanwhile

pytestmark = [pytest.mark.realtime, pytest.mark.usefixtures("runtime_folder")]


async def echoed(phone, *, picture):
    start = clock.now()
    await eventually(lambda: phone.heard(PHONE, start, clock.now()).matching >= 25)
    if picture:
        await eventually(lambda: phone.seen(phone.identity, start, clock.now()).different >= 5)


@pytest.mark.parametrize("cs", ["iu", "bicc", "clearmode"])
def test_a_caller_gets_their_own_sound_and_picture_and_the_special_numbers_work(tmp_path, cs):
    async def session():
        async with Lab(tmp_path, "--cs", cs).running() as lab, lab.phone.running():
            call = await lab.call("+4930123456")
            await echoed(lab.phone, picture=False)
            await change(call, Mode.MULTIMEDIA)
            await echoed(lab.phone, picture=True)
            await change(call, Mode.SPEECH)
            call.hang_up()

            assert (await lab.call("9001")).cause == 17
            for number in "9003", "9004":
                call = await lab.call(number)
                await change(call, Mode.MULTIMEDIA)
                assert call.active and call.refusals and call.mode is Mode.SPEECH
            assert ("9006 loses coverage" in lab.log.read_text()) == (cs == "iu")

    asyncio.run(session())


@pytest.mark.peer("baresip")
def test_baresip_gets_its_own_sound_and_picture_and_sees_coverage_go_and_return(tmp_path):
    lab = Lab(tmp_path)
    phone = Baresip(tmp_path / "baresip", lab.peer, "2001")

    async def session():
        async with lab.running(), phone.running():
            await phone.command("dial", f"sip:9007@{format_address(lab.sip)}")
            await echoed(phone, picture=True)
            for line in "speech by network: done", "multimedia by network: done":
                await until(lambda line=line: line in lab.log.read_text(), line, PATIENCE)
            await echoed(phone, picture=True)

    asyncio.run(session())


@pytest.mark.peer("sipp")
@pytest.mark.timeout(300)
def test_sipp_completes_200_calls_with_two_changes_each_at_10_percent_loss(tmp_path, data):
    scenario = data.parent / "peers/sipp/uac_add_drop_video.xml"
    lab = Lab(tmp_path)
    command = ["sipp", format_address(lab.sip), "-sf", scenario, "-s", "1234", "-nostdin"]
    command += ["-i", "127.0.0.1", "-ci", "127.0.0.1", "-p", str(lab.peer[1])]
    command += ["-m", "200", "-r", "20", "-l", "25", "-d", "200", "-lost", "10"]
    # By default sipp itself gives up on an INVITE sooner than RFC 3261 does.
    command += ["-max_invite_retrans", "8", "-max_non_invite_retrans", "12", "-max_retrans", "12"]

    async def session():
        async with lab.running():
            options = {"capture_output": True, "text": True, "cwd": tmp_path, "timeout": 200}
            return await asyncio.to_thread(subprocess.run, command, **options)

    result = asyncio.run(session())
    assert re.findall(r"Successful call.*\| +(\d+)", result.stdout)[-1] == "200", result.stderr
    assert lab.log.read_text().count("by sip: done") == 400


def test_two_labs_coexist_and_dial_says_how_each_call_went(tmp_path):
    one, other = Lab(tmp_path, "--cs", "bicc"), Lab(tmp_path, "--cs", "clearmode")

    async def session():
        async with one.running(), one.phone.running():
            async with other.running():
                assert one.url != other.url
                unsure = await scudif_meanwhile("dial", "2001")
                assert unsure.returncode == 2
                names = unsure.stderr.split("--node: ")[1].strip().split(", ")
                (name,) = [name for name in names if name.endswith(f":{one.sip[1]}")]
                done = await scudif_meanwhile("dial", "2001", "--video", "--node", name)
            assert (done.returncode, done.stdout.endswith("answered in video\n")) == (0, True)
            assert one.phone.station.last_call.offer.called == "2001"
            await echoed(one.phone, picture=True)

            one.phone.station.habits.modes = (Mode.SPEECH,)
            declined = await scudif_meanwhile("dial", "2001", "--video")
            assert declined.stdout.endswith("answered in speech: the phone declined video\n")

            one.phone.station.habits.rejects = 17
            busy = await scudif_meanwhile("dial", "2001")
            assert (busy.returncode, busy.stderr.endswith("sip: #17 user busy\n")) == (1, True)

    asyncio.run(session())


def test_a_draining_gateway_turns_new_calls_away_and_accounts_for_the_rest(tmp_path):
    config = '[node]\ncall_records = "calls.jsonl"\n[log]\nformat = "JSON"\n'
    lab = Lab(tmp_path, "--cs", "bicc", config=config)
    probe = tmp_path / "probe.toml"
    probe.write_text(f'[sip]\npeer = "{format_address(lab.sip)}"\n[bicc]\n')

    async def session():
        async with lab.running(), lab.phone.running():
            call = await lab.call("1234")
            assert (await lab.http("healthz")).status == 200
            assert (await scudif_meanwhile("drain")).stdout.endswith(
                "no new calls, and has 1 live\n"
            )
            health = await lab.http("healthz")
            assert (health.status, json.loads(health.body)["status"]) == (503, "draining")
            assert (await lab.call("1234")).cause == 42
            assert "OPTIONS with 503" in (await scudif_meanwhile("check", "-c", probe)).stdout
            await change(call, Mode.MULTIMEDIA)
            assert call.mode is Mode.MULTIMEDIA

            waiting = asyncio.create_task(scudif_meanwhile("drain", "--wait"))
            await until(lambda: lab.log.read_text().count("calls are refused") == 2, "it", PATIENCE)
            call.hang_up()
            assert (await waiting).stdout.endswith("has no calls\n")
            await scudif_meanwhile("drain", "--undo")
            assert (await lab.call("1234")).active
            return (await lab.http("metrics")).body.decode()

    families = text_string_to_metric_families(asyncio.run(session()))
    values = {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}
    assert values["scudif_calls", "speech"] == values["scudif_redis_up",] == 1
    assert values["scudif_calls_ended_total", "gateway", "42"] == 1
    assert values["scudif_changes_total", "sip", "multimedia", "done"] == 1
    assert values["scudif_media_total", "sip", "packets_in"] > 0

    refused, changed, _ = map(json.loads, (tmp_path / "calls.jsonl").read_text().splitlines())
    assert (refused["cause"], refused["answered"]) == (42, None)
    assert [(each["mode"], each["by"]) for each in changed["changes"]] == [("multimedia", "sip")]
    lines = [json.loads(line) for line in lab.log.read_text().splitlines() if line[0] == "{"]
    story = [line["event"]["event"] for line in lines if line.get("call") == changed["call"]]
    assert story == ["started", "answered", "change", "ended"]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["lab", "--sip-listen", "5060"], "--sip-listen: '5060' is not HOST:PORT"),
        (["lab", "--sip-listen", "0.0.0.0:5060"], "needs --sip-peer"),
        (["dial", "12;rm"], "a number is up to 32"),
    ],
)
def test_wrong_use_gets_one_line_and_status_2(arguments, complaint):
    result = scudif(*arguments)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert complaint in result.stderr


def test_a_busy_http_port_that_was_asked_for_stops_the_start(tmp_path):
    (address,) = free_addresses(1)
    (tmp_path / "a.toml").write_text(f'[http]\nlisten = "{format_address(address)}"\n[bicc]\n')
    with socket.create_server(address):
        result = scudif("run", "-c", tmp_path / "a.toml")
    assert (result.returncode, "http: cannot listen on" in result.stderr) == (2, True)
