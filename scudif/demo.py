"""`scudif demo`."""

import tempfile
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scudif.ladder import Ladder
from scudif.terminal import complain, console
from scudif_media.errors import UsageError

if TYPE_CHECKING:
    from scudif_lab.demo import Phase


class Cs(StrEnum):
    IU = "iu"
    BICC = "bicc"
    CLEARMODE = "clearmode"


class Sip(StrEnum):
    BUILTIN = "builtin"
    BARESIP = "baresip"


CsOption = Annotated[Cs, typer.Option(case_sensitive=False, help="The circuit-switched leg.")]


def demo(
    cs: CsOption = Cs.IU,
    sip: Annotated[Sip, typer.Option(case_sensitive=False, help="The SIP phone.")] = Sip.BUILTIN,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the capture and the recordings go.")
    ] = Path("demo-out"),
) -> None:
    """Make one call that changes between speech and video, through a real gateway process."""
    import asyncio

    from scudif_lab.baresip import Baresip, find_baresip
    from scudif_lab.demo import CALLED, Demo
    from scudif_lab.phone import BuiltinPhone, Phone
    from scudif_lab.rig import CS_KINDS
    from scudif_media.settings import Address

    if sip is Sip.BARESIP:
        find_baresip()
    try:
        out.mkdir(parents=True, exist_ok=True)
        (out / "gateway.log").write_bytes(b"")
    except OSError as error:
        raise UsageError(f"{out}: cannot write there: {error.strerror}") from None

    with tempfile.TemporaryDirectory(prefix="scudif-") as scratch:

        def make_phone(address: Address, gateway: Address) -> Phone:
            if sip is Sip.BARESIP:
                return Baresip(Path(scratch), address, CALLED)
            return BuiltinPhone(address, gateway)

        ladder = Ladder(CS_KINDS[cs], "baresip" if sip is Sip.BARESIP else "SIP phone")
        call = Demo(cs, make_phone, out, ladder.draw)
        faults = asyncio.run(call.run())

    _print_measurements(call.phases)
    console.print(f"\nIn {out}: call.pcapng, handset.mkv, phone.mkv and gateway.log")
    for fault in faults:
        complain(fault)
    if faults:
        raise typer.Exit(1)
    console.print(
        "Each end decoded the other's sound in every phase, and its pictures in both video phases.",
        style="green",
    )


def _print_measurements(phases: list["Phase"]) -> None:
    for phase in phases:
        took = "" if phase.change_time is None else f": {phase.change_time * 1000:.0f} ms to change"
        console.print(f"\n{phase.title}{took}", style="bold")
        width = max(len(way.receiver) for way in phase.directions)
        for way in phase.directions:
            sent = way.sent
            line = f"  to the {way.receiver:{width}}  "
            line += _count("sound frames", sent.frames if sent else None, way.heard.matching)
            if phase.mode == "multimedia":
                line += "; " + _count(
                    "pictures", sent.pictures if sent else None, way.seen.matching
                )
                if way.seen.first is not None:
                    line += f", first at {(way.seen.first - phase.start) * 1000:.0f} ms"
            console.print(line)


def _count(what: str, sent: int | None, decoded: int) -> str:
    """baresip does not tell what it sent."""
    return f"{what} {decoded} decoded" if sent is None else f"{what} {sent} sent, {decoded} decoded"
