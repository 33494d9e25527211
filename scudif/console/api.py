"""What the page asks for. Each answer comes from Redis, or through it from the call's node."""

import asyncio
import base64
import io
from collections.abc import Awaitable, Callable
from functools import partial
from importlib.resources import files

from aiohttp import web
from redis import RedisError

from scudif.console import guard
from scudif_gateway.call import Refused
from scudif_gateway.causes import Cause, describe
from scudif_gateway.host_settings import HttpSettings
from scudif_gateway.store.client import Client
from scudif_gateway.trace import Frame, Trace
from scudif_gateway.web import require_token
from scudif_media import clock
from scudif_media.state import Plain

Handler = Callable[[web.Request], Awaitable[web.Response]]

MAX_CALLS = 200
"""The newest so many are listed."""
MAX_PAGES = 200
MAX_REQUESTS = 32

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_NODE = "/api/nodes/{node:[A-Za-z0-9_.:-]{1,300}}"
_CALL = _NODE + "/calls/{call:[0-9a-f]{1,32}}"


def add_console(app: web.Application, settings: HttpSettings, redis_url: str) -> None:
    api = Api(settings, Client(redis_url))
    for file in (files("scudif.console") / "static").iterdir():
        if content_type := _TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/{file.name}"
            app.router.add_get(path, partial(_static, settings, file.read_bytes(), content_type))
    for method, path, handler in (
        ("GET", "/api/state", api.state),
        ("GET", _NODE + "/recent", api.recent),
        ("POST", _NODE + "/dial", api.dial),
        ("GET", _CALL, api.history),
        ("GET", _CALL + "/pictures", api.pictures),
        ("GET", _CALL + "/capture", api.download),
        ("POST", _CALL + "/capture", api.capture),
        ("POST", _CALL + "/switch", api.switch),
        ("POST", _CALL + "/hangup", api.hang_up),
    ):
        app.router.add_route(method, path, partial(api.guarded, handler))
    app.on_response_prepare.append(_add_headers)
    app.on_cleanup.append(lambda app: api.client.redis.aclose())


async def _static(
    settings: HttpSettings, body: bytes, content_type: str, request: web.Request
) -> web.Response:
    guard.check_host(request, settings)
    return web.Response(body=body, content_type=content_type, charset="utf-8")


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(guard.HEADERS)


class Api:
    def __init__(self, settings: HttpSettings, client: Client) -> None:
        self.client = client
        self._settings = settings
        self._requests = 0

    async def guarded(self, handler: Handler, request: web.Request) -> web.Response:
        guard.check_host(request, self._settings)
        guard.check_origin(request)
        require_token(request, self._settings)
        if self._requests >= MAX_REQUESTS:
            raise web.HTTPServiceUnavailable(text="the console is busy")
        self._requests += 1
        try:
            return await handler(request)
        except Refused as refusal:
            raise web.HTTPConflict(text=str(refusal).encode(errors="replace").decode()) from None
        except (RedisError, OSError):
            raise web.HTTPServiceUnavailable(text="Redis is out of reach; calls go on") from None
        finally:
            self._requests -= 1

    async def state(self, request: web.Request) -> web.Response:
        calls = await self.client.calls()
        return web.json_response(
            {
                "time": clock.now(),
                "nodes": await self.client.nodes(),
                "calls": calls[-MAX_CALLS:],
                "call_count": len(calls),
                "causes": {int(cause): describe(cause) for cause in Cause},
            }
        )

    async def recent(self, request: web.Request) -> web.Response:
        return web.json_response(await self._ask(request, "recent"))

    async def history(self, request: web.Request) -> web.Response:
        after = request.query.get("after", "0")[:20]
        return web.json_response(await self._ask(request, "history", after=after))

    async def pictures(self, request: web.Request) -> web.Response:
        return web.json_response(await self._ask(request, "pictures"))

    async def dial(self, request: web.Request) -> web.Response:
        fields = await _fields(request, number=str, mode=str)
        return web.json_response(await self._ask(request, "dial", **fields))

    async def capture(self, request: web.Request) -> web.Response:
        fields = await _fields(request, on=bool)
        return web.json_response(await self._ask(request, "capture", **fields))

    async def switch(self, request: web.Request) -> web.Response:
        mode = str((await _fields(request, mode=str))["mode"])
        return web.json_response(await self.client.switch(request.match_info["call"], mode))

    async def hang_up(self, request: web.Request) -> web.Response:
        return web.json_response(await self._ask(request, "hangup"))

    async def download(self, request: web.Request) -> web.Response:
        packets = await self._packets(request, media=False)
        packets += await self._packets(request, media=True)
        name = f"call-{request.match_info['call']}.pcapng"
        return web.Response(
            body=await asyncio.to_thread(_pcapng, packets),
            content_type="application/x-pcapng",
            headers={"Content-Disposition": f'attachment; filename="{name}"'},
        )

    async def _packets(self, request: web.Request, *, media: bool) -> list[Frame]:
        packets: list[Frame] = []
        first = 0
        for _ in range(MAX_PAGES):
            page = await self._ask(request, "packets", media=media, first=first)
            packets += [
                Frame(time, framing, tuple(source), tuple(destination), base64.b64decode(data))
                for time, framing, source, destination, data in page["packets"]
            ]
            if (first := page["next"]) is None:
                break
        return packets

    async def _ask(self, request: web.Request, command: str, **fields: object) -> Plain:
        where = request.match_info
        return await self.client.command(where["node"], command, call=where.get("call"), **fields)


async def _fields(request: web.Request, **types: type) -> Plain:
    try:
        body = await request.json()
    except (ValueError, LookupError, RecursionError):
        body = None
    for name, kind in types.items():
        value = body.get(name) if isinstance(body, dict) else None
        if not isinstance(value, kind) or len(str(value)) > 100:
            raise web.HTTPBadRequest(text=f"the command is a JSON object with `{name}`")
    return {name: body[name] for name in types}


def _pcapng(packets: list[Frame]) -> bytes:
    file = io.BytesIO()
    trace = Trace(file)
    for frame in sorted(packets, key=lambda frame: frame.time):
        trace.write(*frame)
    return file.getvalue()
