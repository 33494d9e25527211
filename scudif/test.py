"""`scudif test`."""

import contextlib
import gc
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.text import Text

from scudif.demo import Cs, CsOption
from scudif.terminal import JsonOption, complain, console, print_json
from scudif_gateway.journal import printable
from scudif_media.errors import UsageError

if TYPE_CHECKING:
    from scudif_lab.bench import Bench, Result
    from scudif_lab.bench.scenario import Scenario

_STYLES = {"pass": "green", "fail": "bold red", "declined": "cyan", "inconclusive": "yellow"}
_REACHING, _STEERING = "Reaching the endpoint", "Steering the endpoint"


def _option(metavar: str, text: str, panel: str | None = None) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


def _flag(name: str, text: str, panel: str | None = None) -> Any:
    return typer.Option(name, help=text, rich_help_panel=panel, show_default=False)


def test(
    scenario: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SCENARIO]...",
            help="Built-in names, patterns such as 'hold-*', files or folders. By default, all.",
        ),
    ] = None,
    list_: Annotated[bool, _flag("--list", "Print the scenarios' names, and play none.")] = False,
    target: Annotated[
        str | None, _option("SIP-URI", "The endpoint. By default, the built-in phone.")
    ] = None,
    cs: CsOption = Cs.IU,
    junit: Annotated[Path | None, _option("FILE", "Write the results as JUnit XML.")] = None,
    out: Annotated[Path | None, _option("DIR", "Write report.html and the captures.")] = None,
    as_json: JsonOption = False,
    fault: Annotated[
        list[str] | None, _option("NAME", "Give the built-in phone a fault, as sends-no-video.")
    ] = None,
    transport: Annotated[
        str | None, _option("udp|tcp|tls", "By default the URI's, or else UDP.", _REACHING)
    ] = None,
    listen: Annotated[
        str | None, _option("HOST:PORT", "The bench's own SIP address.", _REACHING)
    ] = None,
    proxy: Annotated[str | None, _option("HOST:PORT", "An outbound proxy.", _REACHING)] = None,
    ca: Annotated[
        Path | None, _option("FILE", "Who vouches for its TLS certificate.", _REACHING)
    ] = None,
    user: Annotated[
        str | None,
        _option("NAME", "The bench's account. Its password is in SCUDIF_PASSWORD.", _REACHING),
    ] = None,
    password_file: Annotated[
        Path | None, _option("FILE", "Holds the password instead.", _REACHING)
    ] = None,
    register: Annotated[
        bool, _flag("--register", "Register with the target's host first.", _REACHING)
    ] = False,
    wait: Annotated[
        bool, _flag("--wait", "Place no call: wait for one in each scenario.", _REACHING)
    ] = False,
    baresip: Annotated[
        str | None, _option("HOST:PORT", "By baresip's ctrl_tcp port.", _STEERING)
    ] = None,
    control: Annotated[
        str | None, _option("COMMAND", "By a command, which is given each action.", _STEERING)
    ] = None,
    prompt: Annotated[
        bool | None,
        _flag("--prompt/--no-prompt", "By asking you: the default in a terminal.", _STEERING),
    ] = None,
    patience: Annotated[
        float,
        typer.Option(
            metavar="SECONDS",
            help="How long it may take to pick up or to act.",
            rich_help_panel=_STEERING,
        ),
    ] = 30.0,
) -> None:
    """Play the 3G side against a SIP endpoint, and judge signalling, sound and pictures."""
    from scudif_gateway.config_file import read_text
    from scudif_lab.bench import Bench, scenarios
    from scudif_lab.bench.results import succeeded
    from scudif_lab.bench.scenario import select

    chosen = select(scenario or scenarios())
    if list_:
        _print_list(chosen, as_json)
        return
    if prompt is None:
        attended = sys.stdin.isatty() and sys.stderr.isatty()
        prompt = attended and bool(target or wait) and not (baresip or control)
    bench = Bench(
        target,
        cs=cs,
        transport=transport,
        listen=listen,
        proxy=proxy,
        ca=ca,
        user=user,
        password=read_text(password_file).rstrip("\n") if password_file else None,
        register=register,
        wait=wait,
        baresip=baresip,
        control=control,
        prompt=prompt,
        faults=[name for names in fault or () for name in names.split(",")],
        patience=patience,
    )
    for path in filter(None, (junit, out and out / "report.html")):
        with _writing(path):  # now, not after minutes of calls
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(b"")
    finished = _run(bench, chosen, quiet=as_json, spinner=not prompt, waits=wait)
    _conclude(bench, junit, out, as_json)
    if not (finished and succeeded(bench.results)):
        raise typer.Exit(1)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UsageError(f"{path}: cannot write there: {error.strerror}") from None


def _describe(scenario: "Scenario") -> dict[str, str]:
    return {"name": scenario.name, "title": scenario.title, "clause": scenario.clause}


def _print_list(chosen: list["Scenario"], as_json: bool) -> None:
    if as_json:
        print_json([_describe(scenario) for scenario in chosen])
    else:
        print("\n".join(scenario.name for scenario in chosen))


def _run(
    bench: "Bench", chosen: list["Scenario"], *, quiet: bool, spinner: bool, waits: bool
) -> bool:
    """False if the run was cut short. Every scenario gets a result all the same."""
    from scudif_lab.bench import Result, Verdict
    from scudif_lab.processes import Failure

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may have it ignored
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    console.quiet = quiet
    count = f"{len(chosen)} scenario{'s' * (len(chosen) != 1)}"
    console.print(printable(f"{count} against {bench.subject}, from {bench.cs}"), style="bold")
    width = max(len(scenario.name) for scenario in chosen)
    try:
        with bench:
            gc.freeze()  # or a collection would walk RANAP's definitions in mid-call
            if waits:
                print(f"Waiting for calls to {bench.address}", file=sys.stderr, flush=True)
            for scenario in chosen:
                _print_result(_play(bench, scenario, spinner), width)
        return True
    except Failure as failure:
        why = str(failure)
        bench.results.append(Result(chosen[0], Verdict.FAIL, why))
    except KeyboardInterrupt:
        why = "the run was interrupted"
    complain(why)
    rest = chosen[len(bench.results) :]
    bench.results += [Result(scenario, Verdict.SKIPPED, f"not run: {why}") for scenario in rest]
    return False


def _play(bench: "Bench", scenario: "Scenario", spinner: bool) -> "Result":
    if not (spinner and console.is_terminal):
        return bench.run(scenario)
    with console.status(Text(scenario.name)) as status:
        return bench.run(scenario, lambda step: status.update(Text(f"{scenario.name}: {step}")))


def _print_result(result: "Result", width: int) -> None:
    if result.message.startswith("not run: "):
        return
    verdict = Text(f"{result.verdict.upper():12}", _STYLES.get(result.verdict, "dim"))
    took = f"{result.seconds:5.1f} s" if result.seconds else ""
    note = printable(result.message)
    console.print(Text.assemble(verdict, f" {result.name:{width}} {took:7}  {note}".rstrip()))


def _conclude(bench: "Bench", junit: Path | None, out: Path | None, as_json: bool) -> None:
    from scudif_lab.bench import junit as junit_xml
    from scudif_lab.bench.results import succeeded, tally

    results = bench.results
    counts = ", ".join(f"{count} {verdict}" for verdict, count in tally(results).items() if count)
    if not any(result.passed or result.verdict == "fail" for result in results):
        counts += ": nothing has passed"
    console.print(f"\n{counts}", style="green" if succeeded(results) else "bold red")
    if junit:
        with _writing(junit):
            junit_xml.write(junit, results, bench.subject, bench.cs)
    if out:
        with _writing(out):
            console.print(f"The evidence is in {bench.write_report(out)}")
    if as_json:
        print_json(
            [
                _describe(result.scenario)
                | {"verdict": result.verdict, "message": result.message}
                | {"seconds": round(result.seconds, 3)}
                for result in results
            ]
        )
