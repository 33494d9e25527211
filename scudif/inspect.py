"""`scudif inspect`: what the 3G-324M calls in a file said and carried."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from scudif_lab.inspect.report import Arrow, CallReport, ChannelReport, StreamReport, Terminal

if TYPE_CHECKING:
    from scudif_lab.inspect.reading import Reading

_CODECS = {"amr": "AMR", "amr-wb": "AMR-WB", "h263": "H.263", "mpeg4": "MPEG-4", "h264": "H.264"}
_BIT_ORDERS = {"msb": "MSB first (flag 87 B2)", "lsb": "LSB first (flag E1 4D)"}
_COLOURS = {"a": "cyan", "b": "magenta"}
_ROUTINE = (
    "packets",
    "sdus",
    "commands",
    "repeated_commands",
    "synchronisations",
    "skipped_octets",
)
_LADDER_WIDTH = 56


def inspect(
    file: Annotated[
        Path,
        typer.Argument(
            help="A raw bearer dump, or a pcap or pcapng capture; gzipped or not.", readable=False
        ),
    ],
    extract: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write each channel's sound or video to a file here."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show the terminals, H.245 messages, channels and errors of recorded video calls."""
    from scudif_lab.inspect.reading import Reading

    reading = Reading(file, extract)
    (_print_json if as_json else _print_text)(reading)


def _print_json(reading: "Reading") -> None:
    # A call at a time, so that memory does not grow with the file.
    opening = '{"calls": [\n'
    for call in reading.calls():
        typer.echo(opening + json.dumps(asdict(call)), nl=False)
        opening = ",\n"
    rest = {
        "file": str(reading.path),
        "format": reading.format,
        "packets": reading.packets,
        "warnings": reading.warnings,
    }
    typer.echo("\n], " + json.dumps(rest).removeprefix("{"))


def _print_text(reading: "Reading") -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = max(console.width, 120)
    count = 0
    for call in reading.calls():
        count += 1
        _print_call(console, call)
    kind = f"{reading.format}, {reading.packets} packets" if reading.packets else "bearer dump"
    console.print(f"{reading.path}: {kind}, {_many(count, 'call')}", style="bold", soft_wrap=True)
    for warning in reading.warnings:
        console.print(f"warning: {warning}", style="yellow", soft_wrap=True)


def _print_call(console: Console, call: CallReport) -> None:
    end = max(stream.end for stream in call.streams)
    console.print(f"Call {call.number}, from {call.start:.2f} s to {end:.2f} s", style="bold")
    console.print(_overview(call))
    if call.ladder:
        console.print(f"{'H.245':>10}  A{' ' * _LADDER_WIDTH}B", style="bold")
    else:
        console.print("  No H.245: the call was set up before the recording, or never.")
    for arrow in call.ladder:
        console.print(_arrow(arrow), soft_wrap=True)
    if call.arrows_omitted:
        console.print(f"  and {_many(call.arrows_omitted, 'more message')}")
    channels = [(stream, channel) for stream in call.streams for channel in stream.channels]
    console.print(_channels(channels) if channels else "")
    if files := [channel.file for _, channel in channels if channel.file]:
        console.print("".join(f"  wrote {file}\n" for file in files), soft_wrap=True)


def _overview(call: CallReport) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column(style="dim", no_wrap=True)
    for stream in call.streams:
        style = f"bold {_COLOURS[stream.side]}"
        table.add_column(f"Sent by {stream.side.upper()}", header_style=style, overflow="fold")
    columns = [_facts(stream) for stream in call.streams]
    for label in columns[0]:
        if any(column[label] for column in columns):
            table.add_row(label, *(Text(column[label]) for column in columns))
    return table


def _facts(stream: StreamReport) -> dict[str, str]:
    carrier, terminal, picture = stream.carrier, stream.terminal, stream.time_to_first_picture
    counters = {**(carrier.counters if carrier else {}), **stream.counters}
    errors = {name: count for name, count in counters.items() if name not in _ROUTINE}
    kind = "" if terminal.type is None else f"type {terminal.type}"
    return {
        "Path": f"{carrier.source} > {carrier.destination}" if carrier else "",
        "Carried in": _joined(carrier.transport, carrier.detail) if carrier else "",
        "H.223": _joined(f"level {stream.level}", f"{stream.rate // 1000} kbit/s", stream.control),
        "Bit order": _BIT_ORDERS.get(stream.bit_order, ""),
        "Terminal": _joined(terminal.vendor, kind),
        "Receives": "\n".join(_capabilities(terminal)),
        "Multiplex": "\n".join(
            f"{code:>2} {text}" for code, text in stream.multiplex_table.items()
        ),
        "First flag": f"at {stream.start:.2f} s",
        "First picture": "none" if picture is None else f"{picture:.2f} s into the call",
        "Counts": _counts({name: counters[name] for name in _ROUTINE if name in counters}),
        "Errors": _counts(errors) or "none",
    }


def _capabilities(terminal: Terminal) -> list[str]:
    lines = [
        _CODECS.get(can.codec, can.codec)
        + (f" up to {can.bit_rate / 1000:g} kbit/s" if can.bit_rate else "")
        for can in terminal.capabilities
    ]
    if terminal.user_input:
        lines.append(f"user input: {_joined(*terminal.user_input)}")
    if terminal.max_al2_sdu is not None:
        audio = "/".join(f"AL{layer}" for layer in terminal.audio_layers) or "nothing"
        video = "/".join(f"AL{layer}" for layer in terminal.video_layers) or "nothing"
        lines.append(f"audio in {audio}, video in {video}")
        lines.append(f"SDUs up to {terminal.max_al2_sdu} (AL2), {terminal.max_al3_sdu} (AL3)")
    return lines


def _arrow(arrow: Arrow) -> Text:
    label, colour = f" {arrow.text} ", _COLOURS[arrow.sender]
    shaft = "-" * max(0, _LADDER_WIDTH - len(label) - 3)
    left, right = ("--", f"{shaft}>") if arrow.sender == "a" else (f"<{shaft}", "--")
    time = f"{arrow.time:10.3f}", "dim"
    return Text.assemble(time, "  |", (left, colour), label, (right, colour), "|")


def _channels(channels: list[tuple[StreamReport, ChannelReport]]) -> Table:
    table = Table("Channel", "Codec", "Layer", "Media", box=box.SIMPLE_HEAD)
    for heading in ("First SDU", "SDUs", "Bad CRC"):
        table.add_column(heading, justify="right")
    for stream, channel in channels:
        table.add_row(
            Text(f"{stream.side.upper()} {channel.number}", _COLOURS[stream.side]),
            _CODECS.get(channel.codec, channel.codec),
            channel.layer.replace(" with sequence numbers", ", numbered"),
            _media(channel),
            "" if channel.first_sdu is None else f"{channel.first_sdu:.2f} s",
            str(channel.sdus),
            Text(str(channel.crc_errors), "red" if channel.crc_errors else ""),
        )
    return table


def _media(channel: ChannelReport) -> str:
    if not channel.frames:
        return _many(channel.octets, "octet") if channel.octets else "nothing"
    if channel.medium == "video":
        size = "{}x{}".format(*channel.size) if channel.size else ""
        return _joined(_many(channel.frames, "picture"), size)
    sid = f" ({channel.sid_frames} SID)" if channel.sid_frames else ""
    return _many(channel.frames, "frame") + sid


def _counts(counters: dict[str, int]) -> str:
    return "\n".join(
        f"{name.replace('_', ' ').replace('crc', 'CRC').replace('sdus', 'SDUs')}: {count}"
        for name, count in counters.items()
    )


def _joined(*parts: str) -> str:
    return ", ".join(part for part in parts if part)


def _many(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
