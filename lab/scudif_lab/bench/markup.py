"""HTML and SVG in which text can only be text: whatever is not `Markup` is escaped."""

import html
from collections.abc import Iterable

from scudif_gateway.journal import printable

_VOID = ("img", "meta", "link")


class Markup(str):
    pass


Child = str | None | Iterable["Child"]


def tag(name: str, /, *children: Child, **attributes: object) -> Markup:
    """`class_="a"` and `text_anchor="end"` become `class` and `text-anchor`."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_escape(_value(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    rest = "" if name in _VOID else f"{_join(children)}</{name}>"
    return Markup(f"<{name}{written}>{rest}")


def _value(value: object) -> str:
    return f"{value:.1f}" if isinstance(value, float) else str(value)


def _join(child: Child) -> str:
    if child is None or isinstance(child, Markup):
        return child or ""
    return _escape(child) if isinstance(child, str) else "".join(map(_join, child))


def _escape(text: str) -> str:
    return html.escape("\n".join(map(printable, text.replace("\r\n", "\n").split("\n"))))
