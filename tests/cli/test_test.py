"""`scudif test`, as a user runs it."""

import asyncio
import contextlib
import json
import signal
import socket
import sys
import time
from random import SystemRandom
from xml.etree import ElementTree

import pytest

from scudif_gateway.sip.digest import Guard
from scudif_gateway.sip.settings import SipSettings
from scudif_lab.bench import scenarios
from scudif_lab.bench.phone import Phone
from scudif_lab.processes import free_addresses
from scudif_media.settings import format_address
from tests.cli.running import SCUDIF, scudif, scudif_meanwhile


@pytest.fixture
def own(tmp_path):
    """Writes a scenario whose limits a loaded machine can keep."""

    def write(name, *steps):
        path = tmp_path / f"{name}.scenario"
        path.write_text("\n".join(["gap: 20s", "first-picture: 20s", *steps]))
        return path

    return write


@contextlib.asynccontextmanager
async def desk_phone(**settings):
    """The built-in phone as a stranger, with the flags that reach it. It is a registrar too."""
    here, bench = free_addresses(2)
    phone = Phone(here, SipSettings(listen=bench), frozenset(), SystemRandom())
    stack = phone.station.stack
    if settings:
        stack.__init__(SipSettings(listen=here, peer=bench, **settings), stack.rng)
    guard, serve = Guard(stack.wire), stack._on_request

    def on_request(request, link, now):
        if request.method != "REGISTER":
            return serve(request, link, now)
        guard.check(request, link.remote[0], now)
        stack._reply(request, link, 200, ())
        return None

    stack._on_request = on_request
    phone.flags = "--target", f"sip:desk@localhost:{here[1]}", "--listen", format_address(bench)
    async with phone.running():
        yield phone


async def start(*arguments):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), asyncio.subprocess.PIPE)
    return await asyncio.create_subprocess_exec(*SCUDIF, "test", *map(str, arguments), **pipes)


def verdicts(output):
    return {result["name"]: result["verdict"] for result in json.loads(output)}


def test_the_list_is_one_name_a_line():
    done = scudif("test", "--list")
    assert done.returncode == 0 and done.stdout.split() == done.stdout.splitlines() == scenarios()


def test_a_mistake_in_a_file_is_told_before_any_call(own):
    done = scudif("test", "glare", own("mine", "call in speech", "3g adds vidoe"))
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.endswith("mine.scenario: line 4: after '3g adds' comes video, not 'vidoe'\n")


def test_a_place_that_cannot_be_written_is_told_before_any_call(tmp_path):
    done = scudif("test", "--junit", tmp_path)
    assert (done.returncode, done.stdout) == (2, "") and "cannot write there" in done.stderr


@pytest.mark.realtime
def test_a_fault_fails_the_run_and_leaves_evidence(tmp_path):
    out, junit = tmp_path / "new/out", tmp_path / "junit.xml"
    names = "setup-busy", "change-3g-adds-video"
    done = scudif("test", *names, "--fault", "stale-version", "--out", out, "--junit", junit)
    assert done.returncode == 1 and "1 pass, 1 fail" in done.stdout
    assert "expected a rising version in each changed SDP" in done.stdout
    assert ElementTree.parse(junit).find(".//failure/..").get("name") == names[1]
    assert {path.stem for path in out.iterdir()} == {"report", *names}


@pytest.mark.realtime
@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_target_that_cannot_be_reached_ends_the_whole_run_soon(transport, tmp_path):
    with socket.socket() as stream, socket.socket(type=socket.SOCK_DGRAM) as datagrams:
        (address,) = free_addresses(1)
        stream.bind(address)
        datagrams.bind(address)
        started, uri = time.monotonic(), f"sip:phone@{format_address(address)}"
        flags = "--target", uri, "--transport", transport, "--cs", "bicc", "--out", tmp_path
        done = scudif("test", *flags)
    assert done.returncode == 1 and time.monotonic() - started < 40
    assert (
        "cannot be reached" in done.stdout and f"1 fail, {len(scenarios()) - 1} skip" in done.stdout
    )


@pytest.mark.realtime
def test_a_run_with_no_pass_has_failed():
    done = scudif("test", "glare", "--fault", "no-camera", "--cs", "bicc")
    assert done.returncode == 1 and "1 skipped: nothing has passed" in done.stdout


@pytest.mark.realtime
@pytest.mark.parametrize("right", [True, False])
def test_it_registers_and_calls_with_the_password_from_a_file(right, tmp_path):
    (tmp_path / "password").write_text("sésame\r\n" if right else "barley")

    async def run():
        async with desk_phone(users={"bench": "sésame"}) as phone:
            flags = "--register", "--user", "bench", "--password-file", tmp_path / "password"
            flags += "--out", tmp_path, "--cs", "bicc"
            return await scudif_meanwhile("test", "setup-cancelled", *phone.flags, *flags)

    done = asyncio.run(run())
    assert done.returncode == (0 if right else 1), done.stdout
    assert ("failed: 403 Forbidden" in done.stderr) is not right
    assert "sésame" not in done.stdout + done.stderr + (tmp_path / "report.html").read_text()


@pytest.mark.realtime
def test_a_command_steers_the_endpoint_or_says_that_it_cannot(own, tmp_path):
    orders, script = tmp_path / "orders", tmp_path / "steer it.py"
    orders.touch()
    script.write_text(
        "import sys\n"
        "if sys.argv[1] == 'hold': sys.exit(77)\n"
        "if sys.argv[1] == 'hang-up': sys.exit('no such button')\n"
        f"print(*sys.argv[1:], file=open({str(orders)!r}, 'a'))\n"
    )
    files = [
        own("keys", "call in speech", "endpoint presses *1#"),
        own("hold", "call in speech", "endpoint holds"),
        own("bye", "call in speech", "endpoint hangs up"),
    ]

    async def run():
        async with desk_phone() as phone:
            flags = "--control", f"{sys.executable} '{script}'", "--cs", "bicc", "--json"
            process = await start(*files, *phone.flags, *flags)
            while not orders.read_text().endswith("\n") and process.returncode is None:
                await asyncio.sleep(0.02)
            await phone.do(*orders.read_text().split(), None)
            return (await process.communicate())[0]

    output = asyncio.run(run())
    assert verdicts(output) == {"keys": "pass", "hold": "skipped", "bye": "fail"}
    assert b"ended hang-up with status 1: no such button" in output


@pytest.mark.realtime
def test_it_waits_to_be_called_and_asks_the_person_at_the_desk(own):
    files = own("adds", "call in speech", "endpoint adds video", "expect video"), "setup-busy"

    async def run():
        async with desk_phone() as phone:
            process = await start(*files, *phone.flags, "--wait", "--prompt", "--json")
            await process.stderr.readuntil(b"Make the endpoint call sip:5550100@127.0.0.1")
            await phone.do("call-speech", "", None)
            await process.stderr.readuntil(b"Make the endpoint add video")
            await phone.do("add-video", "", None)
            await process.stderr.readuntil(b"Make the endpoint call")
            return (await process.communicate(b"s\n"))[0], process.returncode

    output, status = asyncio.run(run())
    assert status == 0 and verdicts(output) == {"adds": "pass", "setup-busy": "skipped"}


@pytest.mark.realtime
def test_sigterm_hangs_up_and_still_writes_the_results(own, tmp_path):
    long = own("long", "call in speech", "wait 100s")

    async def run():
        async with desk_phone() as phone:
            flags = "--junit", tmp_path / "junit.xml", "--cs", "bicc"
            process = await start("setup-cancelled", long, *phone.flags, *flags)
            calls = phone.station.user.calls
            while not (len(calls) == 2 and calls[1].active) and process.returncode is None:
                await asyncio.sleep(0.02)
            process.send_signal(signal.SIGTERM)
            return (await process.communicate())[1], process.returncode, calls[1].finished

    assert asyncio.run(run()) == (b"scudif: the run was interrupted\n", 1, True)
    cases = ElementTree.parse(tmp_path / "junit.xml").iter("testcase")
    assert [case.find("skipped") is None for case in cases] == [True, False]
