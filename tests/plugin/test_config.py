import json
import re
import stat
from xml.etree import ElementTree

import pytest

from scudif_media.errors import UsageError
from tests.plugin.site import scudif

BAD_ADDRESSES = [
    "127.0.0.1",
    "127.0.0.1:0",
    "127.0.0.1:65536",
    "0.0.0.0:5060",
    "pbx.example:5060",
    '127.0.0.1:5060"/><x',
    "127.0.0.1:5060\nlisten=udp:127.0.0.1:1",
    '[::1%"\nloadmodule "exec.so"]:5060',
]


def refused(tmp_path, pbx, *options):
    with pytest.raises(UsageError) as error:
        scudif("plugin", pbx, "config", "--out", tmp_path / "out", *options)
    assert not (tmp_path / "out").exists()
    return str(error.value)


@pytest.mark.parametrize("pbx", ["kamailio", "freeswitch"])
@pytest.mark.parametrize("option", ["--listen", "--gateway"])
def test_only_an_address_is_taken_for_an_address(tmp_path, pbx, option):
    for text in BAD_ADDRESSES:
        assert refused(tmp_path, pbx, option, text).startswith(option)


@pytest.mark.parametrize(
    ("pbx", "option", "text"),
    [
        ("kamailio", "--gateway", "127.0.0.1:5070"),
        ("kamailio", "--gateway", "[::1]:5060"),
        ("kamailio", "--gateway", "192.0.2.1:5060"),
        ("kamailio", "--peer", "127.0.0.1:5060"),
        ("kamailio", "--allow", "everyone"),
        ("kamailio", "--allow", '::1%"'),
        ("freeswitch", "--prefix", "9)|(.*"),
        ("freeswitch", "--context", "${system(id)}"),
        ("freeswitch", "--context", "scudif"),
    ],
)
def test_an_option_that_cannot_work_is_named(tmp_path, pbx, option, text):
    assert refused(tmp_path, pbx, option, text).startswith(option)


@pytest.mark.parametrize(
    "rest",
    [
        "rediss://{}host",
        "redis://{}host:x",
        "redis://{}host/1;a",
        'unix://{}/a";b',
        "redis://{}a;b",
    ],
)
def test_a_redis_that_kamailio_cannot_use_is_refused_without_its_password(tmp_path, rest):
    assert "secret" not in refused(tmp_path, "kamailio", "--redis", rest.format(":secret@"))


def test_a_folder_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UsageError, match=r"--out: .*file"):
        scudif("plugin", "kamailio", "config", "--out", tmp_path / "file")


def test_kamailio_admits_loopback_by_default(tmp_path):
    scudif("plugin", "kamailio", "config", "--out", tmp_path)
    assert json.loads((tmp_path / "scudif.json").read_text())["allow"] == ["127.0.0.0/8", "::1/128"]


def test_the_gateways_redis_password_goes_into_one_closed_file(tmp_path):
    config, out = tmp_path / "scudif.toml", tmp_path / "out"
    config.write_text('[redis]\nurl = "redis://:secret@127.0.0.1:6390/2"\n')
    result = scudif("plugin", "kamailio", "config", "--out", out, "-c", config)
    (holder,) = [path for path in out.iterdir() if "secret" in path.read_text()]
    assert stat.S_IMODE(holder.stat().st_mode) == 0o640
    assert "port=6390;db=2" in (out / "scudif.cfg").read_text()
    assert "secret" not in result.output


def test_freeswitch_tries_each_gateway_and_passes_on_only_numbers(tmp_path):
    pool = "--gateway", "[::1]:5061", "--gateway", "[::1]:5062"
    scudif("plugin", "freeswitch", "config", "--out", tmp_path, "--listen", "[::1]:5070", *pool)
    profile = ElementTree.parse(tmp_path / "sip_profiles/scudif.xml")
    proxies = {
        g.get("name"): g.find("param[@name='proxy']").get("value") for g in profile.iter("gateway")
    }
    assert proxies == {"scudif1": "[::1]:5061", "scudif2": "[::1]:5062"}

    condition = ElementTree.parse(tmp_path / "dialplan/default/00_scudif.xml").find(
        ".//condition[last()]"
    )
    bridges = [action.get("data") for action in condition.iterfind("action[@application='bridge']")]
    assert bridges == [f"sofia/gateway/{name}/$1" for name in proxies]
    assert re.match(condition.get("expression"), "*3+15550100")[1] == "+15550100"
    for dialled in "5550100", "*31,sofia/external/2", "*3${system(id)}":
        assert not re.match(condition.get("expression"), dialled)
