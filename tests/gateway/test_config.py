import pytest

from scudif_gateway.config import Config, load
from scudif_media.errors import UsageError

CLEAN = """\
# Grüße
[sip]
listen = "127.0.0.1:5080"
transport = "tcp"

[[route]]
prefix = "49"
to = "iu"
"""


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "gw.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(path)

    return read


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace('"tcp"', '"TCP"').replace('"iu"', '"Iu"').encode(),
    ],
    ids=["bom", "utf-16", "utf-16 without a mark", "crlf", "letter case"],
)
def test_a_file_reads_the_same_however_it_was_saved(read, saved):
    config = read(saved)
    assert config == read(CLEAN)
    assert (config.sip.listen[1], config.sip.transport, config.route[0].to) == (5080, "tcp", "iu")


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("[sip]\nlisen = 1", "sip.lisen: unknown key; did you mean 'listen'?"),
        ("[SIP]", "SIP: unknown key; did you mean 'sip'?"),
        ("[[route]]\ntoo = 'sip'", "route[1].too: unknown key; did you mean 'to'?"),
        ("[[route]]\nto = 'isdn'", "route[1].to: must be one of sip, iu"),
        ("[[route]]\nprefix = '1'", "route[1].to: is required"),
        ("[sip]\nlisten = '127.0.0.1:99999'", "sip.listen: '127.0.0.1:99999' is not HOST:PORT"),
        ("[media]\nworkers = 0", "media.workers: must be greater than or equal to 1"),
        ("[node]\ntrace = '~no-such-user/t'", "node.trace: ~no-such-user is nobody's home folder"),
        ('[node]\ntrace = "a\\u0000"', "node.trace: a path cannot hold a NUL"),
        ("[sip]\nlisten = ['127.0.0.1', 99999]", "sip.listen: '127.0.0.1:99999' is not HOST:PORT"),
        ("sip = 3", "sip: must be a section"),
        ("[sip]\nlisten = ", "not valid TOML"),
        (b"[sip]\n# caf\xe9\n", "line 2: not valid text"),
        ('"a\\nb" = 1', "a\\nb: unknown key"),
    ],
)
def test_a_mistake_gets_one_line_with_file_key_and_cause(read, content, complaint):
    with pytest.raises(UsageError) as caught:
        read(content)
    assert f"gw.toml: {complaint}" in str(caught.value)
    assert "\n" not in str(caught.value)


def test_a_bad_redis_url_is_not_repeated(read):
    with pytest.raises(UsageError, match=r"redis\.url") as caught:
        read("[redis]\nurl = 'http://:hunter2@127.0.0.1'")
    assert "hunter2" not in str(caught.value)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(UsageError, match=r"none\.toml: No such file"):
        load(tmp_path / "none.toml")


def test_a_path_is_relative_to_the_file(read, tmp_path):
    assert read("[node]\ntrace = 'calls.pcapng'").node.trace == tmp_path / "calls.pcapng"


@pytest.mark.parametrize(
    ("sections", "kinds"),
    [
        ({}, ["sip", "iu"]),
        ({"sip": {}}, ["sip", "iu"]),
        ({"clearmode": {}}, ["sip", "clearmode"]),
        ({"iu": {}, "bicc": {}}, ["iu", "bicc"]),
        ({"route": [{"from": "bicc", "to": "bicc"}]}, ["bicc"]),
    ],
)
def test_the_sections_and_routes_say_which_legs_run(sections, kinds):
    assert Config.model_validate(sections).kinds == kinds
