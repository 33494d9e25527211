"""Recorded data and outside peers, and what happens where they are missing."""

import os
import shutil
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
