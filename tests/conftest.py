"""Recorded data and outside peers, and what happens where they are missing."""

import asyncio
import os
import shutil
import tempfile
from pathlib import Path

import pytest


def missing(reason):
    if os.environ.get("SCUDIF_NO_SKIP"):
        pytest.fail(reason)
    pytest.skip(reason)


def pytest_runtest_setup(item):
    for mark in item.iter_markers("peer"):
        if not shutil.which(mark.args[0]):
            missing(f"{mark.args[0]} is not installed")


@pytest.fixture(scope="session")
def data():
    """The folder of recorded calls, which is not part of the repository."""
    folder = os.environ.get("SCUDIF_TEST_DATA")
    if not folder:
        missing("SCUDIF_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture
def runtime_folder(monkeypatch):
    """A place of this test's own for embedded servers, short enough for a socket's path."""
    with tempfile.TemporaryDirectory(prefix="scudif-") as folder:
        monkeypatch.setenv("SCUDIF_RUNTIME_DIR", folder)
        yield Path(folder)


@pytest.fixture
def redis_url(runtime_folder):
    from scudif_gateway.store.embedded import EmbeddedServer

    server = EmbeddedServer("test")
    asyncio.run(server.start())
    yield server.url
    asyncio.run(server.stop())
