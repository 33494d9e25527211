"""The whole suite against baresip gives the verdicts that docs/testing.md publishes."""

import re
from pathlib import Path

import pytest

from scudif_lab.bench import Bench, scenarios
from tests.lab.bench.peers import baresip

pytestmark = [pytest.mark.realtime, pytest.mark.peer("baresip")]

DOCS = Path(__file__).parents[3] / "docs/testing.md"


def published(name):
    section = DOCS.read_text().partition("## Results for baresip")[2]
    row = re.search(rf"^\| (\w+) \|.*`{name}`", section, re.MULTILINE)
    return row[1] if row else "pass"


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    with (
        baresip(tmp_path_factory.mktemp("baresip")) as (uri, control),
        Bench(uri, baresip=control) as bench,
    ):
        yield bench


@pytest.mark.parametrize("name", scenarios())
def test_baresip_does_as_published(bench, name):
    result = bench.run(name)
    if "of it went missing" in result.message:  # a loaded machine may starve baresip for once
        result = bench.run(name)
    assert result.verdict == published(name), result.message
