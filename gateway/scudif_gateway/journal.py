"""The log, and its lines about calls."""

import logging

from scudif_gateway.causes import describe
from scudif_media.logs import log_to_stderr
from scudif_media.state import Plain

log = logging.getLogger("scudif.call")


def describe_event(event: Plain) -> str:
    match event["event"]:
        case "started":
            return f"from {event['calling'] or 'unknown'} to {event['called']}, on {event['by']}"
        case "answered":
            return f"answered in {event['mode']}"
        case "change" | "codec-change" as kind:
            what = f"change to {event['mode']}" if kind == "change" else "change of codec"
            result = "done" if event["done"] else f"refused, {describe(event['cause'])}"
            return f"{what} by {event['by']}: {result} ({event['seconds'] * 1000:.0f} ms)"
        case "restored":
            return "taken over from a lost node" if event["moved"] else "restored"
        case "hold":
            return f"{'held' if event['held'] else 'retrieved'} by {event['by']}"
        case "modem":
            return f"V.8 ended: {event['reason']}"
        case "ended":
            return f"ended by {event['by']}: {event['reason']}"
        case "message":
            arrow = "to" if event["sent"] else "from"
            return f"{event['protocol']} {event['text']} {arrow} {event['leg']}"
        case other:
            return str(other)


def printable(text: str) -> str:
    """A peer's text with its control characters spelt out, so that it stays on its line."""
    return text if text.isprintable() else repr(text)[1:-1]


def log_event(event: Plain) -> None:
    level = logging.DEBUG if event["event"] == "message" else logging.INFO
    if log.isEnabledFor(level):
        text = printable(describe_event(event))
        log.log(
            level, "call %s %s", event["call"], text, extra={"call": event["call"], "event": event}
        )


def start_logging(level: str, form: str) -> None:
    """Libraries say nothing below `info`: their debugging may show secrets."""
    number = logging.getLevelNamesMapping()[level.upper()]
    log_to_stderr(max(number, logging.INFO), form)
    logging.getLogger("pyroute2").setLevel(logging.ERROR)
    log.setLevel(number)
