"""The docs name only what exists, and every key that does."""

import re
import typing
from pathlib import Path

import pytest
from pydantic import BaseModel

from scudif_gateway.config import Config, load

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def missing_from(text):
    """The files and tests that a text names in vain."""
    named = re.findall(r"`((?:tests|gateway|media|lab|plugin)/[\w/]+\.py)(?:::(\w+))?`", text)
    return [
        f"{path}::{test}"
        for path, test in named
        if not (ROOT / path).exists() or (test and f"def {test}(" not in (ROOT / path).read_text())
    ]


def test_a_test_that_does_not_exist_is_noticed():
    assert missing_from("`tests/test_docs.py::test_none`") == ["tests/test_docs.py::test_none"]


def test_each_conformance_row_names_a_test_or_a_reason():
    rows = re.findall(
        r"^\| (?:draft )?\d.*\| (.*) \|$", (ROOT / "docs/conformance.md").read_text(), re.M
    )
    assert len(rows) > 100
    assert all("::test_" in last or len(last.split()) > 1 for last in rows)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_names_only_files_tests_and_pages_that_exist(page):
    text = page.read_text()
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert missing_from(text) + [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_links_only_to_headings_that_exist(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / (name or page.name)).read_text(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield field.alias or name
            yield from keys_of(field.annotation)
    for inner in typing.get_args(annotation):
        yield from keys_of(inner)


def test_every_configuration_key_is_described():
    quoted = re.findall(r"`([^`\n]+)`", "".join(page.read_text() for page in PAGES))
    assert set(keys_of(Config)) - set(re.findall(r"\w+", " ".join(quoted))) == set()


def test_the_commented_configuration_holds_the_defaults():
    assert load(ROOT / "deploy/scudif.toml").model_dump() == Config().model_dump()
