"""The API, used as docs/testing.md shows it."""

from unittest import SkipTest

import pytest

from scudif_lab.bench import Bench, Result, Verdict
from scudif_lab.bench.scenario import select
from scudif_lab.bench.target import Target
from scudif_media.errors import UsageError
from tests.tshark import tshark


@pytest.mark.realtime
@pytest.mark.peer("tshark")
@pytest.mark.parametrize(
    ("cs", "transport", "protocol"), [("bicc", "tcp", "bicc"), ("clearmode", "udp", "sip")]
)
def test_a_bench_plays_scenarios_on_real_sockets(cs, transport, protocol, tmp_path):
    own = tmp_path / "own.scenario"
    own.write_text(
        "gap: 9s\nfirst-picture: 9s\n"
        "call in speech\n3g adds video\nexpect video\nradio loses 9%\nwait 1s"
    )
    with Bench(cs=cs, transport=transport) as bench:
        results = [bench.run("setup-busy"), bench.run(own)]
    assert [result.message for result in results if not result.passed] == []
    assert bench.write_report(tmp_path).exists()
    layers = tshark(tmp_path / "own.pcapng", "-Tfields", "-eframe.protocols")
    assert f"{transport}:sip:sdp" in layers and protocol in layers and "rtp:h263p" in layers


def test_check_fails_a_failure_and_skips_whatever_else_is_no_pass():
    (scenario,) = select(["glare"])
    Result(scenario, Verdict.PASS).check()
    with pytest.raises(AssertionError, match="glare: why"):
        Result(scenario, Verdict.FAIL, "why").check()
    for verdict in Verdict.DECLINED, Verdict.INCONCLUSIVE, Verdict.SKIPPED:
        with pytest.raises(SkipTest, match=f"{verdict}: why"):
            Result(scenario, verdict, "why").check()


@pytest.mark.parametrize(
    ("text", "target"),
    [
        ("sip:Phone@pbx1", Target("Phone", "pbx1", None, None)),
        (" <SIP:%2B49@[::1]:5070;transport=TCP> ", Target("+49", "[::1]", 5070, "tcp")),
        ("sips:localhost", Target("", "localhost", None, "tls")),
        ("100@127.0.0.1:5070", Target("100", "127.0.0.1", 5070, None)),
    ],
)
def test_a_target_is_read_as_people_write_it(text, target):
    assert Target.parse(text) == target


HERE = "sip:phone@127.0.0.1"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"target": ""}, "--target must be a SIP URI"),
        ({"target": "http://localhost"}, "--target must be a SIP URI"),
        ({"target": "tel:+49"}, "--target must be a SIP URI"),
        ({"target": "sip:a@localhost:99999"}, "--target must be a SIP URI"),
        ({"target": "sip:a@localhost:0"}, "--target must be a SIP URI"),
        ({"target": "sip:a:secret@localhost"}, "may not hold a password"),
        ({"target": f"{HERE};transport=ws"}, "the transport must be"),
        ({"transport": "sctp"}, "--transport must be"),
        ({"cs": "isdn"}, "--cs must be"),
        ({"listen": "5060"}, "--listen: '5060' is not HOST:PORT"),
        ({"patience": float("nan")}, "--patience must be"),
        ({"faults": ["gremlins"]}, "is none of sends-no-video, "),
        ({"faults": ["mute"], "target": HERE}, "--fault is for the built-in phone"),
        ({"register": True}, "need a --target"),
        ({"register": True, "target": HERE}, "need --user"),
        ({"user": "a", "target": HERE}, "--user needs a password"),
        ({"prompt": True}, "need a --target"),
        ({"prompt": True, "control": "true", "target": HERE}, "choose one of"),
        ({"control": "no-such-program", "target": HERE}, "does not start with a program"),
        ({"control": "true 'a", "target": HERE}, "No closing quotation"),
    ],
)
def test_a_mistaken_argument_is_refused_at_once(arguments, cause, monkeypatch):
    monkeypatch.delenv("SCUDIF_PASSWORD", raising=False)
    with pytest.raises(UsageError, match=cause) as refusal:
        Bench(**arguments)
    assert "secret" not in str(refusal.value)
