"""How log lines are written, by the gateway and by its media workers alike."""

import json
import logging
import os
from datetime import UTC, datetime

_FORMAT = "_SCUDIF_LOG_FORMAT"
"""How a worker learns its parent's format."""


class JsonFormatter(logging.Formatter):
    """A line is about a call if it has `call` among its extras, or starts with `call %s`."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": instant(record.created),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if hasattr(record, "call"):
            line["call"] = record.call
        elif str(record.msg).startswith("call %s") and isinstance(record.args, tuple):
            line["call"] = str(record.args[0])
        if hasattr(record, "event"):
            line["event"] = record.event
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, separators=(",", ":"))


def instant(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds")


def log_to_stderr(level: int = logging.INFO, form: str | None = None) -> None:
    """With no `form`, in that of the process which started this one."""
    os.environ[_FORMAT] = form = form or os.environ.get(_FORMAT, "text")
    logging._srcfile = None  # No line says where it was written, which is slow to find out.
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    handler = logging.StreamHandler()
    text = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(JsonFormatter() if form == "json" else text)
    logging.basicConfig(handlers=[handler], level=level, force=True)
