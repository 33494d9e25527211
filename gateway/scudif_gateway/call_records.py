"""A line of JSON for each call that ends. docs/deployment.md has the format."""

import asyncio
import contextlib
import json
import logging
import os
from collections import deque
from collections.abc import AsyncIterator
from pathlib import Path

from scudif_media.errors import UsageError
from scudif_media.logs import instant
from scudif_media.state import Plain

log = logging.getLogger(__name__)

FORMAT = 1
MAX_WAITING = 10_000
"""How many records are kept while the file cannot be written."""
INTERVAL = 0.5


def make_record(ended: Plain, node: str) -> Plain:
    """From an `ended` event."""
    answer = next((step for step in ended["timeline"] if step["event"] == "answered"), None)
    return {
        "format": FORMAT,
        "call": ended["call"],
        "node": node,
        "calling": ended["calling"],
        "called": ended["called"],
        "legs": [
            {"kind": kind, "reference": reference}
            for kind, reference in zip(ended["legs"], ended["references"], strict=True)
        ],
        "started": instant(ended["started"]),
        "answered": answer and instant(answer["time"]),
        "ended": instant(ended["time"]),
        "first_mode": answer and answer["mode"],
        "seconds": ended["seconds"],
        "changes": [
            {"time": instant(step["time"])}
            | {key: step[key] for key in ("mode", "by", "done", "cause")}
            for step in ended["timeline"]
            if step["event"] == "change"
        ],
        "changes_left_out": ended["left_out"],
        "ended_by": ended["by"],
        "cause": ended["cause"],
        "reason": ended["reason"],
    }


class CallRecords:
    """The file is written on another thread, and opened anew each time, for rotation."""

    def __init__(self, path: Path, node: str) -> None:
        self.lost = 0
        self._path, self._node = path, node
        self._waiting: deque[bytes] = deque()
        self._healthy = True

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def on_event(self, event: Plain) -> None:
        if event["event"] != "ended":
            return
        line = json.dumps(make_record(event, self._node), separators=(",", ":")).encode() + b"\n"
        if len(self._waiting) < MAX_WAITING:
            self._waiting.append(line)
        else:
            self._give_up(line)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Raises UsageError if the file cannot be opened."""
        try:
            os.close(self._open())
        except OSError as error:
            raise UsageError(f"node.call_records: {self._path}: {error.strerror}") from None
        stop = asyncio.Event()
        writing = asyncio.create_task(self._write_until(stop))
        try:
            yield
        finally:
            stop.set()
            await writing
            await self.write()
            while self._waiting:
                self._give_up(self._waiting.popleft())

    async def write(self) -> None:
        if not (lines := list(self._waiting)):
            return
        try:
            await asyncio.to_thread(self._append, b"".join(lines))
        except OSError as error:
            if self._healthy:
                log.error("%s: %s; its records wait in memory", self._path, error.strerror)
            self._healthy = False
            return
        for _ in lines:
            self._waiting.popleft()
        if not self._healthy:
            log.info("%s can be written again", self._path)
        self._healthy = True

    async def _write_until(self, stop: asyncio.Event) -> None:
        while not stop.is_set():
            await self.write()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), INTERVAL)

    def _give_up(self, line: bytes) -> None:
        self.lost += 1
        log.error("%s did not take this record: %s", self._path, line.decode().rstrip())

    def _open(self) -> int:
        return os.open(self._path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o640)

    def _append(self, data: bytes) -> None:
        """All of it or none, so that a full disk leaves no half of a line."""
        file = self._open()
        try:
            size = os.fstat(file).st_size
            if size and os.pread(file, 1, size - 1) != b"\n":  # the host lost power
                data = b"\n" + data
            try:
                while data:
                    data = data[os.write(file, data) :]
            except OSError:
                with contextlib.suppress(OSError):
                    os.ftruncate(file, size)
                raise
        finally:
            os.close(file)
