"""SCTP, which few development machines have.

Every `guest/guest_*.py` is a pytest module that needs it. They all run in one boot of a guest
whose kernel has SCTP, and which has loopback alone, so they may use fixed ports.
"""

import compileall
import errno
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from scudif_gateway.edge import Edge
from scudif_gateway.node import Node
from scudif_gateway.ss7 import m3ua
from scudif_media.errors import UsageError
from tests.conftest import missing
from tests.gateway.ss7.wire import client, server

ROOT = Path(__file__).parents[3]
PACKAGES = ["scudif", "media/scudif_media", "gateway/scudif_gateway", "lab/scudif_lab"]
SECONDS = 600


@pytest.mark.parametrize("make", [client, server])
def test_a_kernel_without_sctp_is_reported_with_the_tcp_setting(make, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EPROTONOSUPPORT, "Protocol not supported")

    stack = make(transport="sctp")
    monkeypatch.setattr(socket, "socket", refuse)
    with pytest.raises(UsageError, match=r'no SCTP.*transport = "tcp" in \[iu\]'):
        Edge(Node({"iu": stack}, [], stack.rng), None).bind()


def test_data_avoids_stream_0_and_each_sls_keeps_to_one_stream():
    def data(sls):
        transfer = m3ua.Transfer(m3ua.Relation(1, 2), 3, sls, b"x")
        return m3ua.encode(m3ua.Kind.DATA, (m3ua.Tag.PROTOCOL_DATA, transfer.encode()))

    assert [m3ua.stream(data(sls), 4) for sls in range(5)] == [1, 2, 3, 1, 2]
    assert m3ua.stream(m3ua.encode(m3ua.Kind.ASPUP), 4) == m3ua.stream(data(5), 1) == 0


@pytest.mark.realtime
@pytest.mark.peer("qemu-system-x86_64")
@pytest.mark.peer("osmo-stp")
@pytest.mark.peer("osmo-hlr")
@pytest.mark.peer("osmo-msc")
@pytest.mark.peer("osmo-mgw")
@pytest.mark.timeout(SECONDS + 120)
def test_the_guest_cases_pass_on_a_kernel_with_sctp(tmp_path):
    tool = os.environ.get("SCUDIF_WITH_SCTP")
    if not tool:
        missing("SCUDIF_WITH_SCTP is not set")
    for package in *PACKAGES, "tests", "deploy":  # the guest sees this folder, and not the checkout
        shutil.copytree(ROOT / package, tmp_path / Path(package).name)
    compileall.compile_dir(tmp_path, quiet=1)  # which the guest would do far more slowly
    cases = sorted(tmp_path.glob("tests/gateway/ss7/guest/guest_*.py"))
    command = ["env", "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1", "python", "-m", "pytest", "-v"]
    command += ["--noconftest", "--import-mode=importlib", "--durations=0", *cases]
    settings = {"WITH_SCTP_PYTHON": sys.executable, "WITH_SCTP_TIMEOUT": str(SECONDS)}
    run = subprocess.run(
        [tool, tmp_path, *command],
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=SECONDS + 90,
    )
    print(run.stdout)
    assert run.returncode == 0 and "skipped" not in run.stdout
