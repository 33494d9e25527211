"""The `scudif` command. Each command imports what it needs when it runs, so that help is quick."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from scudif import calls, demo, gateway, inspect, lab, plugin, subscribers, test
from scudif.terminal import complain
from scudif_media.errors import UsageError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for command in (
    demo.demo,
    gateway.run,
    gateway.check,
    lab.lab,
    lab.dial,
    calls.calls,
    calls.switch,
    calls.hangup,
    calls.drain,
    subscribers.subscribers,
    inspect.inspect,
    test.test,
):
    app.command()(command)
app.add_typer(plugin.app, name="plugin")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"scudif {version('scudif')}")
        raise typer.Exit


@app.callback()
def scudif(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """A gateway between 3G circuit-switched calls and SIP, with change between speech and video.

    Exit status 0 is success, 1 a failed call or test, and 2 wrong use or bad input.
    """


def main() -> None:
    try:
        app(prog_name="scudif")
    except UsageError as error:
        complain(str(error))
        sys.exit(2)
