"""What the commands share: options, and printing in which a peer's text stays text."""

import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, NoReturn

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from scudif_gateway.journal import printable

ConfigOption = Annotated[
    Path | None,
    typer.Option("--config", "-c", metavar="FILE", help="The gateway's configuration, in TOML."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]

console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)


def complain(text: str) -> None:
    print(f"scudif: {printable(text)}", file=sys.stderr)


def fail(text: str) -> NoReturn:
    complain(text)
    raise typer.Exit(1)


def print_json(data: object) -> None:
    print(json.dumps(data, indent=2))


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Nothing is cut off to fit the terminal."""
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*(printable(str(cell)) for cell in row))
    Console(markup=False, highlight=False, emoji=False, width=1000).print(table)
