"""Interfaces, routes, secrets and the log."""

import json
import logging
import socket
import threading

import pytest

from scudif_gateway import config, network
from scudif_media import clock
from scudif_media.errors import UsageError
from scudif_media.logs import JsonFormatter

TOKEN = "correct-horse-battery"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "a.toml").write_text(text)
        return config.load(tmp_path / "a.toml")

    return load


def test_an_interface_stands_for_its_address(load):
    settings = load('media.address = "lo"\nsip.listen = "LO:5999"\nhttp.listen = "localhost:1"')
    assert (settings.media.address, settings.sip.listen) == ("127.0.0.1", ("127.0.0.1", 5999))
    with pytest.raises(UsageError, match=r"sip\.listen: 'nope0' is not an IP address, nor an .*lo"):
        load('sip.listen = "nope0:5060"')
    with pytest.raises(UsageError, match=r"sip\.peer: 'lo' is not an IP address"):
        load('sip.peer = "lo:5060"')


def test_a_route_is_asked_for_once_in_its_lifetime(monkeypatch):
    asked = []
    monkeypatch.setattr(network, "ROUTE_WAIT", 60)
    monkeypatch.setattr(
        network,
        "ask",
        lambda _: asked.append(1) or network.Path(f"127.0.1.{len(asked)}", "", 0, None),
    )
    sources = network.Sources()
    assert [sources("127.0.0.9") for _ in range(3)] == ["127.0.1.1"] * 3
    later = clock.now() + network.ROUTE_LIFETIME + 1
    monkeypatch.setattr(clock, "now", lambda: later)
    assert sources("127.0.0.9") == "127.0.1.1"
    sources._job.result()
    assert sources("127.0.0.9") == "127.0.1.2"


def test_signalling_does_not_wait_for_a_netlink_that_hangs(monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(network, "ask", lambda _: released.wait(60) and None)
    sources = network.Sources()
    assert sources("127.0.0.9") == sources("127.0.0.8") == "127.0.0.1"
    assert not sources._job.done()
    released.set()


def test_without_netlink_routes_come_from_sockets_and_interfaces_are_refused(monkeypatch, load):
    assert network.path_to("127.0.0.1").interface == "lo"
    monkeypatch.delattr(socket, "AF_NETLINK")
    monkeypatch.setattr(network, "ROUTE_WAIT", 60)
    assert network.Sources()("127.0.0.9") == "127.0.0.1"
    with pytest.raises(UsageError, match="netlink cannot be used here"):
        load('media.address = "lo"')


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_secrets_come_from_files_and_the_environment_and_are_not_shown(
    load, tmp_path, monkeypatch, encoding
):
    (tmp_path / "token").write_bytes(f"{TOKEN}\r\n".encode(encoding))
    monkeypatch.setenv("URL", f"redis://:{TOKEN}@127.0.0.1:1/0")
    settings = load('redis.url = { env = "URL" }\nhttp.token = { file = "token" }')
    assert settings.http.token.get_secret_value() == TOKEN
    assert TOKEN in settings.redis.address and TOKEN not in repr(settings)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('http.listen = "0.0.0.0:8324"', "http: listening on 0.0.0.0 needs a `token`"),
        ('http.token = "horse"', "http.token: must be at least 16"),
        ('http.token = { file = "none" }', "http.token: cannot read"),
        ('redis.url = { env = "SCUDIF_UNSET" }', "SCUDIF_UNSET is not set"),
        ('redis.url = { evn = "horse" }', "redis.url: must be text"),
        ('redis.url = "http://:horse@127.0.0.1"', "redis.url: must be redis://"),
    ],
)
def test_a_bad_secret_is_named_and_not_shown(load, text, complaint):
    with pytest.raises(UsageError) as error:
        load(text)
    assert complaint in str(error.value) and "horse" not in str(error.value)


def test_a_fault_in_a_call_is_one_line_of_json_with_the_calls_id():
    error = ValueError, ValueError("two\nlines"), None
    record = logging.LogRecord("node", logging.ERROR, "", 0, "call %s failed", ("3f2c",), error)
    (line,) = map(json.loads, JsonFormatter().format(record).splitlines())
    assert (line["call"], line["level"], line["message"]) == ("3f2c", "error", "call 3f2c failed")
    assert "two\nlines" in line["traceback"]
