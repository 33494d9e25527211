import asyncio
import json

import pytest

from scudif_lab.processes import free_addresses
from scudif_plugin.freeswitch.check import check_codecs, check_version
from tests.plugin.freeswitch.pbx import PASSWORD, VERSIONS, Pbx, recorded_frames, serving
from tests.plugin.site import scudif

pytestmark = pytest.mark.realtime

DIALPLAN = "xml_locate dialplan"
SOFIA = "xml_locate configuration configuration name sofia.conf"
PROFILE = "sofia xmlstatus profile scudif"
GATEWAYS = "sofia xmlstatus gateway"


def installed(folder, data, version="1.10.12", media="anchored"):
    """A PBX's answers, with the recorded version and codecs, once it has the generated files."""
    scudif("plugin", "freeswitch", "config", "--out", folder, "--media", media)

    def included(name):
        return (folder / name).read_text().replace("<include>", "").replace("</include>", "")

    results = [frame.body for frame in recorded_frames(data, version, "02")]
    default = f"<context name='default'>{included('dialplan/default/00_scudif.xml')}</context>"
    status = "<name>scudif1</name><profile>scudif</profile><status>UP</status>"
    return {
        "version": next(body for body in results if body.startswith("FreeSWITCH Version")),
        "show codec as json": next(body for body in results if '"codec"' in body),
        DIALPLAN: f"<section>{included('dialplan/scudif.xml')}{default}</section>",
        SOFIA: f"<configuration>{included('sip_profiles/scudif.xml')}</configuration>",
        PROFILE: "<profile><profile-info><url>sip:a@127.0.0.1:5070</url></profile-info></profile>",
        GATEWAYS: f"<gateways><gateway>{status}</gateway></gateways>",
    }


def check(answers):
    """The advice that the command gives, which must agree with its exit status."""

    async def run():
        async with serving(Pbx(answers).script) as address:
            options = "--esl", address, "--password", PASSWORD, "--json"
            return await asyncio.to_thread(scudif, "plugin", "freeswitch", "check", *options)

    result = asyncio.run(run())
    advice = [finding["text"] for finding in json.loads(result.stdout) if not finding["ok"]]
    assert result.exit_code == bool(advice)
    return advice


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("media", ["anchored", "bypass"])
def test_the_generated_files_leave_nothing_to_change(tmp_path, data, version, media):
    assert check(installed(tmp_path, data, version, media)) == []


@pytest.mark.parametrize(
    ("media", "command", "old", "new", "advice"),
    [
        ("anchored", DIALPLAN, "proxy_media=false", "proxy_media=true", "drop proxy_media"),
        ("anchored", DIALPLAN, 'export" data="rtp_pass', 'set" data="rtp_pass', "export rtp_pass"),
        ("anchored", DIALPLAN, "filter_codec_string", "other", "export filter_codec_string"),
        ("bypass", DIALPLAN, "sip_enable_soa=false", "a=b", "export sip_enable_soa=false"),
        ("bypass", DIALPLAN, "gateway/scudif1", "gateway/other", "no extension takes calls to"),
        ("bypass", SOFIA, '"proxy-info"', '"inbound-proxy-media"', "drop inbound-proxy-media"),
        ("anchored", SOFIA, ",H264", "", "offers no video"),
        ("anchored", GATEWAYS, "UP", "DOWN", "does not answer OPTIONS"),
        ("anchored", PROFILE, "<profile>", "Invalid Profile!", "sofia profile scudif start"),
        ("anchored", "version", "1.10.12", "1.8.7", "upgrade"),
    ],
)
def test_each_fault_gets_its_advice(tmp_path, data, media, command, old, new, advice):
    answers = installed(tmp_path, data, media=media)
    answers[command] = answers[command].replace(old, new)
    given = check(answers)
    assert given
    assert all(advice in text for text in given), given


def test_answers_that_make_no_sense_are_findings():
    assert len(check({})) == 5
    assert not check_version("FreeSWITCH").ok
    assert [f.ok for f in check_codecs("[" * 100_000)] == [False]
    assert [f.ok for f in check_codecs('{"rows": [{"name": "G.711 alaw"}]}')] == [False]


def test_a_pbx_that_is_not_there_is_a_failure():
    result = scudif("plugin", "freeswitch", "check", "--esl", *free_addresses(1))
    assert result.exit_code == 1
    assert "out of reach: Connection refused" in result.stderr
