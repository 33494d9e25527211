"""Draws a call's messages as they happen, between the CS side, the gateway and the SIP side."""

from typing import Any

from rich.text import Text

from scudif.terminal import console
from scudif_gateway.journal import printable

_STYLES = {"24.008": "cyan", "BICC": "cyan", "SIP": "green", "H.245": "magenta"}
_MARGIN = 7


class Ladder:
    def __init__(self, left: str, right: str) -> None:
        self._names = left, "gateway", right
        width = max(min(console.width if console.is_terminal else 100, 110), 80) - _MARGIN - 3
        self._widths = width * 4 // 7, width * 3 // 7
        self._start: float | None = None

    def draw(self, event: dict[str, Any]) -> None:
        if self._start is None:
            self._start = event["time"]
            left, middle, right = self._names
            room = self._widths[1] + 1 - len(middle) // 2
            heading = (
                left.ljust(self._widths[0] + 1 - len(middle) // 2) + middle + right.rjust(room)
            )
            console.print(" " * _MARGIN + heading, style="bold")
        if event["event"] == "step":
            console.print(f"{'':{_MARGIN}}{self._rule(event['title'])}", style="bold yellow")
        elif event["event"] == "message":
            console.print(self._arrow(event, event["time"] - self._start))

    def _rule(self, title: str) -> str:
        return f"== {title} ".ljust(sum(self._widths) + 3, "=")

    def _arrow(self, event: dict[str, Any], seconds: float) -> Text:
        column = int(event["leg"] == "sip")
        room = self._widths[column] - 5
        label = printable(event["text"])
        label = label if len(label) <= room else label[: room - 2] + ".."
        line = f" {label} ".center(room + 4, "-")
        arrow = f"{line}>" if event["sent"] == bool(column) else f"<{line}"
        cells = [Text(" " * width) for width in self._widths]
        cells[column] = Text(arrow, _STYLES.get(event["protocol"], "dim"))
        return Text.assemble((f"{seconds:6.3f} ", "dim"), "|", cells[0], "|", cells[1], "|")
