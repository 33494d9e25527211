"""report.html and JUnit hold the evidence, and an endpoint's text stays text in both."""

import base64
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from scudif_lab.bench import junit, report
from tests.browser import browser
from tests.lab.bench.simulated import SimulatedStage

HOSTILE = '<script>document.title=1</script><img src=x>"&amp;\x1b'


@pytest.fixture(scope="module")
def results():
    stage = SimulatedStage(faults=["stale-version"])
    agent = f"\r\nUser-Agent: {HOSTILE}\r\nCall-ID".encode()
    stage.from_phone = lambda data: data.replace(b"\r\nCall-ID", agent)
    played = [stage.play(name) for name in ("setup-video", "change-3g-adds-video")]
    played[0].evidence.capture = b"the capture"
    played[1].message += HOSTILE
    played[1].scenario = replace(played[1].scenario, title=HOSTILE)
    return [*played, stage.play_stranger("glare"), stage.play_stranger("dtmf-from-3g-in-speech")]


def test_junit_has_a_case_for_each_scenario_and_only_a_pass_passes(results, tmp_path):
    junit.write(tmp_path / "junit.xml", results, HOSTILE, "iu")
    suite = ElementTree.parse(tmp_path / "junit.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["4", "1", "2"]
    outcomes = [[child.tag for child in case if child.tag != "system-out"] for case in suite]
    assert outcomes == [[], ["failure"], ["skipped"], ["skipped"]]
    assert "a rising version" in suite[1][0].get("message")
    assert suite[3][0].get("message").startswith("inconclusive: 159#")


@pytest.mark.peer("chromedriver")
@pytest.mark.realtime
def test_the_page_shows_its_evidence_with_nothing_beside_it(results, tmp_path):
    page = report.write(tmp_path / "out", results, "sip:<b>@host", "iu", "udp")
    assert (tmp_path / "out/setup-video.pcapng").read_bytes() == b"the capture"
    with browser() as b:
        b.get(page.rename(tmp_path / "alone.html").as_uri())
        assert b.title == "SCUDIF test of sip:<b>@host" and b.text("h1").endswith("Failed")
        assert b.text(".overview .badge").split() == ["fail", "inconclusive", "pass", "skipped"]
        assert HOSTILE[:-1] in b.text("dd") and HOSTILE[:-1] in b.text("h2")
        assert not b.all("script, img[src=x]")
        failed = b.all("#change-3g-adds-video")[0].text
        for shown in "re-INVITE (audio, video)", "MODIFY", "FAILED: expected a rising version":
            assert shown in failed
        assert b.all("#setup-video rect.sound") and b.all("#setup-video rect.multimedia")
        widths = [image.get_property("naturalWidth") for image in b.all("#setup-video img")]
        assert widths == [176] * 4
        link = b.all("#setup-video a[download]")[0].get_attribute("href")
        assert base64.b64decode(link.partition(",")[2]) == b"the capture"
        assert not b.errors()
