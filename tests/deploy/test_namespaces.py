"""A gateway with two interfaces, between a CS side and a SIP side that cannot reach each other."""

import asyncio
import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from scudif_lab.processes import child, until
from tests.cli.lab import PATIENCE
from tests.cli.running import SCUDIF
from tests.conftest import missing
from tests.tshark import tshark

pytestmark = [
    pytest.mark.realtime,
    pytest.mark.peer("ip"),
    pytest.mark.usefixtures("runtime_folder"),
]

NETWORKS = {"cs": "192.0.2", "sip": "198.51.100"}
CONFIG = """
node.trace = "call.pcapng"
media.address = "0.0.0.0"

[{kind}]
listen = "cs0:2905"
peers = ["192.0.2.2"]

[sip]
listen = "0.0.0.0:5060"
peer = "198.51.100.2:5060"
allow = ["198.51.100.0/24"]
"""


def space(name):
    return f"scudif-{os.getpid()}-{name}"


def inside(name, *command):
    return ["ip", "netns", "exec", space(name), *command]


def ip(name, line):
    subprocess.run(["ip", "-n", space(name), *line.split()], check=True, timeout=30)


@pytest.fixture
def hosts():
    with contextlib.ExitStack() as cleanup:
        for name in "gateway", *NETWORKS:
            if subprocess.run(["ip", "netns", "add", space(name)], timeout=30).returncode:
                missing("only root can make network namespaces")
            cleanup.callback(subprocess.run, ["ip", "netns", "delete", space(name)], timeout=30)
            ip(name, "link set lo up")
        for name, network in NETWORKS.items():
            ip("gateway", f"link add {name}0 type veth peer name eth0 netns {space(name)}")
            for host, device, number in ("gateway", f"{name}0", 1), (name, "eth0", 2):
                ip(host, f"address add {network}.{number}/24 dev {device}")
                ip(host, f"link set {device} up")
        yield


@pytest.mark.peer("tshark")
@pytest.mark.parametrize("kind", ["iu", "bicc"])
def test_a_call_crosses_three_namespaces(hosts, tmp_path, kind):
    (tmp_path / "gateway.toml").write_text(CONFIG.format(kind=kind))
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}

    async def says(name, words):
        log = tmp_path / f"{name}.log"
        await until(lambda: words in log.read_text(), f"{words!r} in {log}", PATIENCE)

    async def call():
        party = sys.executable, "-m", "tests.deploy.party"
        async with contextlib.AsyncExitStack() as running:
            for name, command, words in (
                ("sip", [*party, "sip", "198.51.100.2", "198.51.100.1"], "started"),
                ("gateway", [*SCUDIF, "run", "-c", tmp_path / "gateway.toml"], "ready"),
                ("cs", [*party, kind, "192.0.2.2", "192.0.2.1"], "heard and saw"),
            ):
                process = child(inside(name, *command), tmp_path / f"{name}.log", grace=10, env=env)
                await running.enter_async_context(process)
                await says(name, words)
            await says("sip", "heard and saw")

    asyncio.run(call())
    fields = "-e", "sip.Via.sent-by.address", "-e", "sdp.connection_info.address"
    invites = tshark(tmp_path / "call.pcapng", "-Y", 'sip.Method == "INVITE"', "-Tfields", *fields)
    assert set(invites.split()) == {"198.51.100.1"}


def test_check_finds_what_is_wrong_with_addresses_routes_and_mtu(hosts, tmp_path):
    config = CONFIG.format(kind="bicc").replace('"0.0.0.0"', '"192.0.2.77"')
    (tmp_path / "a.toml").write_text(config + 'backup_peers = ["203.0.113.5:5060"]\n')
    ip("gateway", "link set sip0 mtu 1280")
    command = inside("gateway", *SCUDIF, "check", "--json", "-c", tmp_path / "a.toml")
    findings = json.loads(subprocess.run(command, capture_output=True, timeout=100).stdout)
    verdicts = {each["text"]: each["ok"] for each in findings}
    assert (
        verdicts.items()
        >= {
            "192.0.2.1 is on cs0": True,
            "the route to 192.0.2.2 is on cs0, from 192.0.2.1, with MTU 1500": True,
            "192.0.2.77 is not an address of this host": False,
            "there is no route to 203.0.113.5": False,
            "the route to 198.51.100.2 is on sip0, from 198.51.100.1, with MTU 1280: "
            "below 1328, SIP and video are fragmented": False,
        }.items()
    )
