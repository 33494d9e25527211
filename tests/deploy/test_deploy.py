"""What can be checked of deploy/ with no service manager and no container engine running."""

import asyncio
import re
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
import typer.main
import yaml

from scudif.cli import app
from scudif_gateway import check, config
from tests.cli.running import scudif

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
UNITS = sorted(DEPLOY.glob("systemd/*.service"))
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def parse(arguments):
    """As the command line would, running nothing. Raises an error for an unknown flag."""
    command = typer.main.get_command(app)
    while hasattr(command, "commands"):
        command = command.commands[arguments.pop(0)]
    return command.make_context("scudif", arguments).params


@pytest.mark.peer("systemd-analyze")
def test_the_units_verify_and_are_confined(tmp_path):
    shutil.copytree(DEPLOY / "systemd", tmp_path, dirs_exist_ok=True)
    (tmp_path / "scudif.service.d").mkdir()
    shutil.copy(DEPLOY / "systemd/service-address.conf", tmp_path / "scudif.service.d")
    assert len(UNITS) == 2
    for unit in *UNITS, tmp_path / "scudif.service":
        verified = run("systemd-analyze", "verify", unit)
        assert (verified.returncode, "scudif" in verified.stderr) == (0, False), verified.stderr
    for unit in UNITS:
        assert (
            run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit).returncode
            == 0
        )
        (line,) = re.findall(r"^ExecStart=/usr/bin/env scudif (.*)", unit.read_text(), re.MULTILINE)
        assert str(parse(line.split())["config"]) == "/etc/scudif/scudif.toml"


@pytest.mark.parametrize("example", sorted(DEPLOY.glob("examples/*.toml")), ids=lambda p: p.stem)
def test_an_example_passes_the_check(example, monkeypatch):
    """Its ports are well-known ones, where other programs on this host may be: none is touched."""

    async def spared(subject, *where):
        return check.Finding(True, subject, "")

    for probe in "_connect", "_ask_options", "_check_redis":
        monkeypatch.setattr(check, probe, spared)
    monkeypatch.setattr(check, "_check_listener", lambda name, _: check.Finding(True, name, ""))
    findings = asyncio.run(check.check_gateway(config.load(example)))
    assert [each for each in findings if not each.ok and each.subject != "call records"] == []
    assert any("the route to 127.0.0.1" in each.text for each in findings)


def test_the_compose_file_the_image_and_the_configuration_agree():
    services, dockerfile = COMPOSE["services"], (DEPLOY / "Dockerfile").read_text()
    stages = re.findall(r"^FROM \S+ AS (\w+)", dockerfile, re.MULTILINE)
    assert all(each["build"]["target"] in stages for each in services.values() if "build" in each)

    source, target, _ = services["gateway"]["volumes"][0].split(":")
    assert str(parse(list(services["gateway"]["command"]))["config"]) == target
    gateway = config.load(DEPLOY / source)
    proxy = parse(shlex.split(services["kamailio-config"]["command"]))
    assert proxy["listen"] == "{}:{}".format(*gateway.sip.peer)
    assert list(proxy["gateways"]) == ["{}:{}".format(*gateway.sip.listen)]
    assert proxy["redis"] == gateway.redis.address
    assert "http://{}:{}/healthz".format(*gateway.http.listen) in dockerfile

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    copied = re.findall(r"^!(.*)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.MULTILINE)
    assert {package.split("/")[0] for package in packages} <= set(copied)


@pytest.mark.peer("kamailio")
def test_kamailio_takes_the_configuration_that_compose_writes(tmp_path):
    command = shlex.split(COMPOSE["services"]["kamailio-config"]["command"])
    assert scudif(*(tmp_path if word == "/proxy" else word for word in command)).returncode == 0
    checked = run("kamailio", "-c", "-f", tmp_path / "kamailio.cfg", "-Y", tmp_path)
    assert checked.returncode == 0, checked.stderr
