"""A scenario's ladder and media timeline, as SVG."""

from collections.abc import Iterable, Iterator
from typing import Any

from scudif_lab.bench.markup import Markup, tag
from scudif_lab.bench.results import Result

WIDTH = 1000
_POSTS = (70, 560, 950)
_ROW = 19
_MAX_ROWS = 400
_MAX_LABEL = 60
_MARGIN, _LANE = 150, 34
_BREAK = 0.1
"""Frames further apart than this are drawn apart."""


def _svg(height: float, label: str, *content: Any) -> Markup:
    return tag("svg", content, viewBox=f"0 0 {WIDTH} {height:.0f}", role="img", aria_label=label)


def ladder(result: Result, party: str) -> Markup:
    rows = [event for event in result.evidence.events if event["event"] in ("step", "message")]
    rows += [
        {"event": "failure", "time": check.time, "title": f"FAILED: expected {check.expected}"}
        for check in result.checks
        if check.ok is False
    ]
    rows.sort(key=lambda event: event["time"])
    if len(rows) > _MAX_ROWS:
        half, left_out = _MAX_ROWS // 2, len(rows) - _MAX_ROWS
        title = f"{left_out} rows are left out here; the capture has their messages"
        rows[half:-half] = [{"event": "step", "time": rows[half]["time"], "title": title}]
    height = _ROW * (len(rows) + 2)
    posts = [
        [
            tag("line", x1=x, x2=x, y1=_ROW, y2=height, class_="post"),
            tag("text", name, x=x, y=12, class_="head"),
        ]
        for x, name in zip(_POSTS, (party, "gateway", "endpoint"), strict=True)
    ]
    drawn = (_row(e, _ROW * (i + 2), e["time"] - result.evidence.start) for i, e in enumerate(rows))
    return _svg(height, "The ladder of messages", posts, drawn)


def _row(event: dict[str, Any], y: int, seconds: float) -> Markup:
    time = tag("text", f"{seconds:.3f}", x=52, y=y + 3, class_="time")
    if event["event"] != "message":
        band = tag("rect", x=_POSTS[0] - 10, y=y - 10, width=WIDTH - _POSTS[0], height=17, rx=3)
        title = tag("text", event["title"], x=_POSTS[0], y=y + 3)
        return tag("g", time, band, title, class_=event["event"])
    far = _POSTS[2] if event["leg"] == "sip" else _POSTS[0]
    start, end = (_POSTS[1], far) if event["sent"] else (far, _POSTS[1])
    barb, text = 7 if start > end else -7, event["text"]
    label = text if len(text) <= _MAX_LABEL else text[: _MAX_LABEL - 1] + "…"
    return tag(
        "g",
        tag("title", f"{event['protocol']}: {text}"),
        time,
        tag("path", d=f"M{start} {y + 4}H{end}m{barb} -3L{end} {y + 4}l{barb} 3"),
        tag("text", label, x=(start + end) // 2, y=y, class_="label"),
        class_={"SIP": "sip", "H.245": "h245"}.get(event["protocol"], "cs"),
    )


def timeline(result: Result) -> Markup:
    evidence, length = result.evidence, max(result.seconds, 0.1)
    scale = (WIDTH - _MARGIN - 20) / length

    def x(time: float) -> float:
        return _MARGIN + min(max(time - evidence.start, 0.0), length) * scale

    def bar(start: float, end: float, y: int, kind: str) -> Markup:
        width = max(x(end) - x(start), 1.0)
        return tag("rect", x=x(start), y=y, width=width, height=12, class_=kind)

    bottom = _LANE * (len(evidence.lanes) + 1)
    tick = next((step for step in (0.1, 0.25, 0.5, 1, 2, 5, 10) if length / step < 12), length / 10)
    parts = [tag("text", "mode", x=0, y=19)]
    for seconds in (index * tick for index in range(int(length / tick) + 1)):
        at = x(evidence.start + seconds)
        parts.append(tag("line", x1=at, x2=at, y1=4, y2=bottom, class_="grid"))
        parts.append(tag("text", f"{seconds:.3g} s", x=at, y=bottom + 13, class_="label faint"))
    parts += [bar(start, end, 9, mode) for start, end, mode in _modes(result)]
    for index, lane in enumerate(evidence.lanes, 1):
        y = _LANE * index
        parts.append(tag("text", lane.name, x=0, y=y + 17))
        parts += [bar(start, end, y, kind) for start, end, kind in _runs(lane.sound)]
        marks = "".join(f"M{x(time):.1f} {y + 15}v11" for time in lane.pictures)
        parts.append(tag("path", d=marks, class_="pictures"))
    for check in result.checks:
        if check.ok is False:
            at = x(check.time)
            parts.append(tag("line", x1=at, x2=at, y1=0, y2=bottom, class_="failed"))
    return _svg(bottom + 18, "The timeline of sound and pictures", parts)


def _modes(result: Result) -> Iterator[tuple[float, float, str]]:
    since, mode = 0.0, None
    for event in result.evidence.events:
        if event["event"] in ("answered", "ended") or (
            event["event"] == "change" and event["done"]
        ):
            if mode:
                yield since, event["time"], mode
            since, mode = event["time"], event.get("mode")


def _runs(frames: Iterable[tuple[float, bool]]) -> list[tuple[float, float, str]]:
    runs: list[tuple[float, float, str]] = []
    for time, wanted in frames:
        kind = "sound" if wanted else "silence"
        joins = runs and runs[-1][2] == kind and time - runs[-1][1] < _BREAK
        start = runs.pop()[0] if joins else time
        runs.append((start, time + 0.02, kind))
    return runs
