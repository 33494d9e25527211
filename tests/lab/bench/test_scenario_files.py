"""Scenario files are read alike however they were saved, and a mistake is told where it is."""

import re
from pathlib import Path

import pytest

from scudif_lab.bench import scenarios
from scudif_lab.bench.endpoints import ACTIONS
from scudif_lab.bench.faults import Fault
from scudif_lab.bench.scenario import FORMS, load, select
from scudif_media.errors import UsageError

DOCS = Path(__file__).parents[3] / "docs"
TEXT = """\
# Jürgen's own
title: Video, and back  # and a comment
clause: 23.172 4.2.4
gap: 0.2s

call in speech
repeat 2
  3g adds video
  3g presses 1#
end
wait 1.5s
"""


def read(tmp_path, text, encoding="utf-8", name="own.scenario"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return load(tmp_path / name)


def test_a_file_gives_its_headings_and_its_steps_with_their_lines(tmp_path):
    scenario = read(tmp_path, TEXT)
    assert (scenario.name, scenario.title) == ("own", "Video, and back")
    assert (scenario.clause, scenario.gap, scenario.first_picture) == ("23.172 4.2.4", 0.2, 3)
    assert [(step.line, str(step)) for step in scenario.steps] == [
        (6, "call in speech"),
        *[(8, "3g adds video"), (9, "3g presses 1#")] * 2,
        (11, "wait 1.5s"),
    ]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_it_reads_the_same_however_it_was_saved(tmp_path, encoding, ending):
    assert read(tmp_path, TEXT.replace("\n", ending), encoding) == read(tmp_path, TEXT)


def test_case_and_spacing_do_not_matter(tmp_path):
    typed = TEXT.replace("3g adds video", "3G\tAdds\xa0 VIDEO ").replace("1.5s", "1.5 s")
    assert read(tmp_path, typed.replace("gap:", "Gap :")) == read(tmp_path, TEXT)


def test_a_name_has_no_spaces_whatever_the_file_is_called(tmp_path):
    assert read(tmp_path, TEXT, name="my first call.txt").name == "my-first-call"


@pytest.mark.parametrize(
    ("text", "mistake"),
    [
        ("", "line 1: the scenario makes no call"),
        ("call in speech\n\n3g adds vidoe", "line 3: after '3g adds' comes video, not 'vidoe'"),
        ("call in", "line 1: after 'call in' comes speech or video, but the line ends"),
        ("call in video now", "line 1: after 'call in video' comes the end of the line, not 'now'"),
        ("phone calls", "line 1: a step starts with call, 3g, endpoint, "),
        ("call in speech\nwait 0s", "line 2: after 'wait' comes a time under 300s"),
        ("radio loses 101%", "line 1: after 'radio loses' comes a percentage"),
        ("call in speech\nnetwork limits amr to 8", "line 2: after 'network limits amr to' comes"),
        ("titel: A call", "line 1: 'titel' is no heading"),
        ("title: A\ntitle: B", "line 2: title is given twice"),
        ("clause:", "line 1: clause has no value"),
        ("gap: soon", "line 1: gap must be a time"),
        ("expect video", "line 1: there is no call yet"),
        ("call in video\n3g hangs up\n3g holds", "line 3: the call has ended, on line 2"),
        ("call in video\ncall in speech", "line 2: the scenario's one call was made on line 1"),
        ("call in speech\nnetwork adds video", "line 2: a network adds only video that it removed"),
        ("call in speech\nrepeat 2\n3g holds", "line 2: this `repeat` has no `end`"),
        ("call in speech\nend", "line 2: this `end` has no `repeat`"),
        ("repeat 2\nrepeat 2", "line 2: the `repeat` of line 1 has had no `end`"),
        ("repeat 999\nwait 1s\nwait 1s\nend", "line 1: this makes more than 1000 steps"),
    ],
)
def test_a_mistake_is_told_with_file_line_and_cause(tmp_path, text, mistake):
    with pytest.raises(UsageError, match=re.escape(f"{tmp_path / 'own.scenario'}: {mistake}")):
        read(tmp_path, text)


def test_names_patterns_files_and_folders_select_scenarios_once_each(tmp_path):
    read(tmp_path, TEXT)
    chosen = select(["Glare", "network-up*", tmp_path, tmp_path / "own.scenario", "glare"])
    assert [s.name for s in chosen] == [
        "glare",
        "network-upgrade",
        "network-upgrade-refused",
        "own",
    ]


def test_what_selects_nothing_or_two_of_one_name_is_refused(tmp_path):
    with pytest.raises(UsageError, match="did you mean glare"):
        select(["glaer"])
    with pytest.raises(UsageError, match="the folder has no"):
        select([tmp_path])
    read(tmp_path, TEXT, name="glare.scenario")
    with pytest.raises(UsageError, match="have the same name"):
        select(["glare", tmp_path])


def test_the_built_in_scenarios_cite_their_clauses_and_use_every_step():
    built_in = select(scenarios())
    assert len(built_in) >= 30
    assert all(re.fullmatch(r"(RFC \d+|2\d\.\d{3}) \d[\d.]*", s.clause) for s in built_in)
    lines = {str(step) for scenario in built_in for step in scenario.steps}
    for form in FORMS.keys() - {"repeat COUNT", "end"}:
        pattern = " ".join(r"\S+" if w.isupper() else f"({w})" for w in form.split())
        assert any(re.fullmatch(pattern, line) for line in lines), form


def test_the_docs_describe_every_scenario_step_fault_and_action():
    text = "".join((DOCS / page).read_text() for page in ("testing.md", "scenarios.md"))
    described = set(re.findall(r"`([^`\n]+)`", text.replace("\\|", "|")))
    assert {*scenarios(), *FORMS, *Fault, *ACTIONS} <= described
