"""report.html: one page with all the evidence in it, and no script."""

import base64
import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from scudif_gateway.sip import message
from scudif_lab.bench import figures
from scudif_lab.bench.markup import Child, Markup, tag
from scudif_lab.bench.results import Check, Result, Verdict, succeeded, tally
from scudif_lab.rig import CS_KINDS

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LEGS = {"iu": "Iu-CS", "bicc": "BICC", "clearmode": "CLEARMODE"}
_MEANINGS = {
    Verdict.PASS: "all that was observed was right",
    Verdict.FAIL: "something was wrong",
    Verdict.DECLINED: "the endpoint lawfully said no",
    Verdict.INCONCLUSIVE: "the point could not be observed",
    Verdict.SKIPPED: "it could not be played here",
}
_ORDER = Verdict.FAIL, Verdict.DECLINED, Verdict.INCONCLUSIVE, Verdict.PASS, Verdict.SKIPPED
_MARKS = {True: ("pass", "ok"), False: ("fail", "failed"), None: ("skipped", "not observed")}
_KEY = {
    "speech": "speech",
    "multimedia": "multimedia",
    "sound": "sound decoded",
    "silence": "silence or noise",
    "pictures": "a picture decoded",
}


def write(folder: Path, results: Sequence[Result], subject: str, cs: str, transport: str) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for result in results:
        if result.evidence.capture:
            (folder / f"{result.name}.pcapng").write_bytes(result.evidence.capture)
    style = (Path(__file__).parent / "report.css").read_text(encoding="utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"SCUDIF test of {subject}"),
        tag("link", rel="icon", href="data:,"),
        tag("style", Markup(style)),
    )
    ranked = sorted(results, key=lambda result: _ORDER.index(result.verdict))
    body = tag(
        "body",
        _header(results, subject, cs, transport),
        _overview(ranked),
        (_section(result, CS_KINDS[cs]) for result in ranked if result.evidence.events),
    )
    path = folder / "report.html"
    path.write_text(f"<!doctype html>\n{tag('html', head, body, lang='en')}\n", encoding="utf-8")
    return path


def _header(results: Sequence[Result], subject: str, cs: str, transport: str) -> Markup:
    counts = tally(results)
    outcome = "Passed" if succeeded(results) else "Failed" if counts[Verdict.FAIL] else "No pass"
    agents = (_agent(text) for r in results for _, sent, text in r.evidence.messages if not sent)
    started = next((r.evidence.start for r in results if r.evidence.start), time.time())
    facts = {
        "Endpoint": next(filter(None, agents), None),
        "Path": f"simulated {CS_KINDS[cs]}, {_LEGS[cs]}, gateway, SIP over {transport.upper()}",
        "Started": time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(started)),
        "Bench": f"scudif {version('scudif')}",
    }
    return tag(
        "header",
        tag("p", "SCUDIF test: changing between speech and video in mid-call", class_="faint"),
        tag("h1", subject, " ", _badge("pass" if succeeded(results) else "fail", outcome)),
        tag("dl", ([tag("dt", name), tag("dd", fact)] for name, fact in facts.items() if fact)),
        tag(
            "ul",
            (
                tag("li", tag("b", f"{count} {v}"), _MEANINGS[v], class_=v if count else "none")
                for v, count in counts.items()
            ),
            class_="tally",
        ),
    )


def _agent(text: str) -> str:
    parsed, _ = message.parse(text.encode())
    return (parsed.get("User-Agent") or parsed.get("Server"))[:200]


def _badge(kind: str, text: str) -> Markup:
    return tag("span", text, class_=f"badge {kind}")


def _table(columns: Sequence[str], rows: Child, kind: str) -> Markup:
    heads = tag("thead", tag("tr", (tag("th", column) for column in columns)))
    return tag("table", heads, tag("tbody", rows), class_=kind)


def _overview(results: Sequence[Result]) -> Markup:
    def row(result: Result) -> Markup:
        link = f"#{result.name}" if result.evidence.events else None
        note = tag("p", result.message, class_=result.verdict) if result.message else None
        return tag(
            "tr",
            tag("td", _badge(result.verdict, result.verdict)),
            tag("td", tag("a", result.name, href=link)),
            tag("td", result.scenario.title, note),
            tag("td", result.scenario.clause),
        )

    columns = "Verdict", "Scenario", "What it tests", "Clause"
    return tag("section", _table(columns, map(row, results), "overview"))


def _section(result: Result, party: str) -> Markup:
    evidence, scenario = result.evidence, result.scenario
    failed = result.verdict is Verdict.FAIL
    capture = evidence.capture and tag(
        "a",
        f"Capture for Wireshark ({len(evidence.capture) // 1000} kB)",
        href=_inline("application/x-pcapng", evidence.capture),
        download=f"{result.name}.pcapng",
    )
    facts = " · ".join(filter(None, (result.name, scenario.clause, f"{result.seconds:.1f} s")))
    checks = (_check(check, evidence.start) for check in result.checks)
    photos = [
        tag(
            "figure",
            tag("img", src=_inline("image/png", photo.png), alt=f"The picture {photo.place}"),
            tag("figcaption", f"{photo.place}, {photo.time - evidence.start:.1f} s"),
        )
        for photo in evidence.photos
    ]
    messages = (
        [
            tag("p", f"{at - evidence.start:.3f} s, {'to' if sent else 'from'} the endpoint"),
            tag("pre", text.strip(), class_="sent" if sent else "received"),
        ]
        for at, sent, text in evidence.messages
    )
    return tag(
        "section",
        tag("h2", _badge(result.verdict, result.verdict), " ", scenario.title),
        tag("p", tag("span", facts), capture or None, class_="facts"),
        tag("p", result.message, class_=f"message {result.verdict}") if result.message else None,
        figures.timeline(result),
        tag("p", (tag("span", text, class_=kind) for kind, text in _KEY.items()), class_="key"),
        tag("div", photos, class_="photos") if photos else None,
        _fold(
            f"Checks ({len(result.checks)})",
            _table(("Time", "Result", "Expected", "Came", "Clause"), checks, "checks"),
            failed,
        ),
        _fold("Ladder", figures.ladder(result, party), failed),
        _fold(f"SIP messages ({len(evidence.messages)})", messages, False),
        id=result.name,
        class_="scenario",
    )


def _check(check: Check, start: float) -> Markup:
    cells = f"{check.time - start:.2f} s", _badge(*_MARKS[check.ok])
    return tag("tr", (tag("td", c) for c in (*cells, check.expected, check.came, check.clause)))


def _fold(title: str, content: Child, unfolded: bool) -> Markup:
    return tag("details", tag("summary", title), content, open="" if unfolded else None)


def _inline(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
