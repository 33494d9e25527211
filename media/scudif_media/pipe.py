"""Messages between a process and its own media worker, over a socket that only their user holds."""

import asyncio
import pickle
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from scudif_media.settings import MediaSettings

_LENGTH_OCTETS = 4
_MAX_BATCH = 256

_DEFINITIONS = ("bearers.py", "control.py", "pipe.py", "settings.py")
DIALECT = zlib.crc32(b"".join(Path(__file__).with_name(f).read_bytes() for f in _DEFINITIONS))
"""Two versions that differ in this may share no message but a lone `Start` and its `Ready`."""


@dataclass(frozen=True)
class Start:
    """The first message to a worker."""

    settings: MediaSettings
    rendezvous: Path | None = None
    """Where it waits for a successor, if its parent dies while it has calls."""
    standby: bool = False


@dataclass(frozen=True)
class Ready:
    """The answer to `Start`, unless that is a `UsageError`."""

    pid: int
    contexts: list[str]
    """Those that it kept running for an earlier parent."""
    dialect: int = 0


@dataclass(frozen=True)
class Lease:
    """The node's calls are surely its own until this time."""

    until: float


@dataclass(frozen=True)
class Stop:
    """The parent is ending on purpose."""


@dataclass(frozen=True)
class Room:
    """The worker can take so many more calls, until it says otherwise."""

    calls: int


class Pipe(asyncio.Protocol):
    """What is sent in one turn of the event loop crosses in one piece, which costs far less."""

    def __init__(self, on_message: Callable[[Any], None], on_close: Callable[[], None]) -> None:
        self._on_message = on_message
        self._on_close = on_close
        self._transport: asyncio.Transport | None = None
        self._received = bytearray()
        self._batch: list[object] = []
        self._early = bytearray()
        """What was sent before the connection was made."""

    @property
    def backlog(self) -> int:
        """The octets that the other end has not yet taken."""
        return self._transport.get_write_buffer_size() if self._transport else len(self._early)

    def send(self, message: object) -> None:
        self._batch.append(message)
        if len(self._batch) == 1:
            asyncio.get_running_loop().call_soon(self.flush)
        elif len(self._batch) == _MAX_BATCH:
            self.flush()

    def flush(self) -> None:
        if not self._batch:
            return
        batch, self._batch = self._batch, []
        body = pickle.dumps(batch if len(batch) > 1 else batch[0])
        data = len(body).to_bytes(_LENGTH_OCTETS) + body
        if self._transport is None:
            self._early += data
        elif not self._transport.is_closing():
            self._transport.write(data)

    def close(self) -> None:
        """Once all that was sent has been taken."""
        self.flush()
        if self._transport:
            self._transport.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.write(bytes(self._early))
        self._early.clear()

    def data_received(self, data: bytes) -> None:
        received = self._received
        received += data
        while len(received) >= (end := _LENGTH_OCTETS + int.from_bytes(received[:_LENGTH_OCTETS])):
            batch = pickle.loads(received[_LENGTH_OCTETS:end])
            del received[:end]
            for message in batch if isinstance(batch, list) else [batch]:
                self._on_message(message)

    def connection_lost(self, exc: Exception | None) -> None:
        self._on_close()
