"""What operators and their programs say to a node that has a call, and what they hear from it.

HTTP goes through aiohttp's own parser to our handlers, and no socket or Redis is opened.
"""

import asyncio
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import chain
from pathlib import Path
from unittest.mock import AsyncMock, Mock, patch

from aiohttp.web import AppRunner

from fuzz.edits import damaged
from fuzz.seeds import GAP
from scudif.console import api
from scudif_gateway import web
from scudif_gateway.call import Refused
from scudif_gateway.config import Config
from scudif_gateway.events import Mode
from scudif_gateway.server import Server
from scudif_gateway.store import commands, records
from scudif_gateway.store.client import Client
from scudif_media.state import to_json
from scudif_plugin.freeswitch import bridge, frames
from scudif_plugin.freeswitch.matcher import Matcher
from tests.gateway.pairs import Pair

TOKEN = "a-token-for-fuzzing"
CALL = "ca11"
"""Stands in the input for the call's id."""


class Gateway(Client):
    """A server with one call on the simulated network, as its Redis would show it."""

    def __init__(self) -> None:
        self.pair = Pair("bicc", "sip").connect()
        self.call_id, self.redis = self.pair.call.id, AsyncMock()
        config = Config.model_validate({"http": {"token": TOKEN}})
        fakes = {"Node": Mock(return_value=self.pair.gateway), "Workers": Mock()}
        with patch.multiple(Server.__module__, runtime_folder=Path, **fakes):
            self.server = Server(config)

    def carry_out(self, text: str) -> dict:
        command = commands._parse(text)
        reply = commands._carry_out(command, self.server.handlers) if command else {"ok": False}
        self.pair.world.run(1)
        return json.loads(to_json(reply).encode())

    async def nodes(self) -> list[dict]:
        return [self.server.status()]

    async def calls(self) -> list[dict]:
        return [records.summary(call) for call in self.server.node.calls.values()]

    async def switch(self, call_id: str, mode: str) -> dict:
        return await self.command("", "switch", call=call_id, mode=mode)

    async def command(self, node: str, command: str, **fields: object) -> dict:
        reply = self.carry_out(to_json({"id": "1", "command": command, **fields}))
        if not reply["ok"]:
            raise Refused(reply["error"])
        return reply


@contextmanager
def _gateway() -> Iterator[Gateway]:
    """A fault that is only logged is a finding too."""
    gateway, faults = Gateway(), logging.Handler(logging.ERROR)
    faults.emit = Mock()
    logging.root.addHandler(faults)
    try:
        with patch("scudif_media.clock.now", lambda: gateway.pair.world.now):
            yield gateway
    finally:
        logging.root.removeHandler(faults)
    for (line,), _ in faults.emit.call_args_list:
        raise line.exc_info[1] if line.exc_info else AssertionError(line.getMessage())


def command(data: bytes) -> None:
    with _gateway() as gateway:
        for piece in data.split(GAP)[:10]:
            gateway.carry_out(piece.decode(errors="replace").replace(CALL, gateway.call_id))


def command_seeds() -> list[bytes]:
    fields = {
        "capture": {"on": True},
        "switch": {"mode": "multimedia"},
        "history": {"after": 1},
        "packets": {"media": True, "first": 0},
        "pictures": {},
        "drain": {"on": False},
        "hangup": {},
        "recent": {},
    }
    every = [
        json.dumps({"id": "1", "command": name, "call": CALL} | more).encode()
        for name, more in fields.items()
    ]
    return [*every, GAP.join(every)]


class _Browser(asyncio.Transport):
    def __init__(self) -> None:
        super().__init__({"peername": ("127.0.0.1", 1), "sockname": ("127.0.0.1", 8324)})
        self.heard, self._closed = b"", False

    def write(self, data: bytes) -> None:
        self.heard += data

    def close(self) -> None:
        self._closed = True

    def is_closing(self) -> bool:
        return self._closed

    def pause_reading(self) -> None:
        """All that it has to say comes in one piece."""

    resume_reading = pause_reading


async def _ask(gateway: Gateway, request: bytes) -> bytes:
    app = web.make_app(gateway.server)
    with patch.object(api, "Client", lambda url: gateway):
        api.add_console(app, gateway.server.config.http, "")
    runner = AppRunner(app, access_log=None, logger=web.log, shutdown_timeout=0.01)
    await runner.setup()
    connection, browser = runner.server(), _Browser()
    connection.connection_made(browser)
    connection.data_received(request)
    for _ in range(100):
        await asyncio.sleep(0)
    connection.connection_lost(None)
    await runner.cleanup()
    return browser.heard


def http(data: bytes) -> None:
    """No request may meet a fault, and none without the token may learn of the call."""
    with _gateway() as gateway:
        answer = asyncio.run(_ask(gateway, data.replace(CALL.encode(), gateway.call_id.encode())))
    if TOKEN.encode() not in data:
        assert b"5550199" not in answer
        assert gateway.pair.call.mode is Mode.SPEECH


def http_seeds() -> list[bytes]:
    node = "/api/nodes/gw"
    call = f"{node}/calls/{CALL}"
    pages = ["/", "/healthz", "/metrics", "/api/state", f"{node}/recent", f"{call}?after=1"]
    pages += [f"{call}/pictures", f"{call}/capture"]
    orders = {
        f"{node}/dial": '{"number": "1", "mode": "speech"}',
        f"{call}/capture": '{"on": true}',
        f"{call}/switch": '{"mode": "multimedia"}',
        f"{call}/hangup": "{}",
    }
    head = (
        "HTTP/1.1\r\nHost: localhost:8324\r\nOrigin: http://localhost:8324\r\n"
        f"Accept: application/openmetrics-text;version=1.0.0\r\nAuthorization: Bearer {TOKEN}\r\n"
    )
    posting = f"{head}Content-Type: application/json; charset=utf-8\r\n"
    requests = [f"GET {path} {head}\r\n" for path in pages]
    for path, body in orders.items():
        chunks = f"Transfer-Encoding: chunked\r\n\r\n{len(body):x}\r\n{body}\r\n0\r\n\r\n"
        for rest in f"Content-Length: {len(body)}\r\n\r\n{body}", chunks:
            requests.append(f"POST {path} {posting}{rest}")
    return [request.encode() for request in requests]


@cache
def _news() -> str:
    pair = Pair("bicc", "sip").connect()
    summary = records.summary(pair.call)
    for step in lambda user: user.switch(Mode.MULTIMEDIA), lambda user: user.hang_up():
        step(pair.users[0])
        pair.world.run(1)
    events = chain.from_iterable(map(pair.events, ("started", "answered", "change", "ended")))
    events = [event | {"timeline": []} for event in events]
    return to_json([[summary], *events]).replace(summary["legs"][1]["reference"], "reference")


def event(data: bytes) -> None:
    """The FreeSWITCH bridge reads a damaged list of calls and their events, and then goes on."""
    matcher = Matcher()
    for count, news in enumerate(damaged(_news(), data)):
        with suppress(*bridge.UNREADABLE):
            (matcher.on_call_event if count else matcher.on_call_list)("store", news, 0)
    matcher.on_channel_event({"Unique-ID": "a", "variable_sip_call_id": "reference"}, 0)
    for each in matcher.commands:
        assert "\r" not in each and not frames.parse_event(each).body
        each.encode()
