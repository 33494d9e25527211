"""The recorded event socket connections, and a server that plays FreeSWITCH's part."""

import asyncio
import contextlib
import io
import json

from scudif_plugin.freeswitch import frames

PASSWORD = "labpass"
VERSIONS = ["1.10.12", "1.11.1"]
GREETING = b"Content-Type: auth/request\n\n"


def reads(data, version, name):
    """Who wrote each piece of a recording, and its octets; None for the close."""
    (path,) = (data / "freeswitch" / version).glob(f"{name}*.jsonl")
    lines = map(json.loads, path.read_text().splitlines())
    return [(r["from"], None if r.get("eof") else r["latin1"].encode("latin-1")) for r in lines]


def recorded_frames(data, version, name):
    octets = b"".join(part or b"" for who, part in reads(data, version, name) if who == "fs")
    stream = io.BytesIO(octets)
    with contextlib.suppress(EOFError):
        while True:
            yield frames.read_frame(stream)


def recorded_events(data, version, name):
    """The text of each plain event."""
    return [f.body for f in recorded_frames(data, version, name) if f.kind == "text/event-plain"]


def with_body(kind, body):
    body = body if isinstance(body, bytes) else body.encode()
    return f"Content-Type: {kind}\nContent-Length: {len(body)}\n\n".encode() + body


def reply(text):
    return f"Content-Type: command/reply\nReply-Text: {text}\n\n".encode()


@contextlib.asynccontextmanager
async def serving(script):
    """Runs `script(reader, writer)` for each connection to the address that it gives."""
    tasks = []

    async def serve(reader, writer):
        tasks.append(asyncio.current_task())
        ends = asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError
        with contextlib.closing(writer), contextlib.suppress(*ends):
            await script(reader, writer)

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        try:
            yield server.sockets[0].getsockname()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks)


async def log_in(reader, writer):
    writer.write(GREETING)
    accepted = await reader.readuntil(b"\n\n") == f"auth {PASSWORD}\n\n".encode()
    writer.write(reply("+OK accepted" if accepted else "-ERR invalid"))
    return accepted


class Pbx:
    """Answers `api` from a table, and keeps the variables and events that it is given."""

    def __init__(self, answers=()):
        self.answers = {"show channels as json": '{"row_count": 0}', **dict(answers)}
        self.variables, self.events = {}, []
        self.subscriber = None

    async def script(self, reader, writer):
        if not await log_in(reader, writer):
            return
        while True:
            command = (await reader.readuntil(b"\n\n")).decode()
            verb, _, rest = command.strip().partition(" ")
            if verb == "event":
                self.subscriber = writer
            elif verb == "sendevent":
                self.events.append(frames.parse_event(command).headers)
            writer.write(
                with_body("api/response", self._api(rest)) if verb == "api" else reply("+OK")
            )

    def raise_event(self, text):
        self.subscriber.write(with_body("text/event-plain", text))

    def _api(self, command):
        match command.split(" ", 3):
            case ["uuid_setvar", uuid, name, *value]:
                self.variables.setdefault(uuid, {})[name] = "".join(value)
                return "+OK\n"
            case ["uuid_getvar", uuid, name]:
                return self.variables.get(uuid, {}).get(name) or "_undef_"
        return self.answers.get(command, "-ERR Command not found!\n")
