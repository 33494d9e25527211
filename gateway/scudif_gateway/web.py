"""A node's HTTP server: `/healthz` and `/metrics`, and whatever the caller adds."""

import contextlib
import errno
import hmac
import logging
import os
import socket
from collections.abc import AsyncIterator

from aiohttp import web
from aiohttp.http import HttpProcessingError
from prometheus_client.exposition import choose_encoder

from scudif_gateway.edge import bind
from scudif_gateway.host_settings import HttpSettings
from scudif_gateway.metrics import Metrics
from scudif_gateway.server import Server
from scudif_gateway.stack import Listener
from scudif_media.errors import UsageError
from scudif_media.settings import format_address

log = logging.getLogger(__name__)
# The text of a broken request may hold the token.
log.addFilter(lambda line: not isinstance((line.exc_info or [0, 0])[1], HttpProcessingError))

MAX_BODY = 4096
IDLE_TIME = 30.0


def listen(settings: HttpSettings) -> socket.socket:
    """Raises UsageError."""
    try:
        return bind(Listener("tcp", settings.listen))
    except OSError as error:
        if error.errno == errno.EADDRINUSE and "listen" not in settings.model_fields_set:
            return bind(Listener("tcp", (settings.listen[0], 0)))
        where, reason = format_address(settings.listen), os.strerror(error.errno or 0)
        raise UsageError(f"http: cannot listen on tcp {where}: {reason}") from None


def require_token(request: web.Request, settings: HttpSettings) -> None:
    if settings.token is None:
        return
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    token = settings.token.get_secret_value().encode()
    if scheme.lower() != "bearer" or not hmac.compare_digest(given.encode(errors="replace"), token):
        raise web.HTTPUnauthorized(
            text="this needs the token", headers={"WWW-Authenticate": "Bearer"}
        )


def make_app(server: Server) -> web.Application:
    registry = Metrics(server).registry

    async def health(request: web.Request) -> web.Response:
        """It fails while the node takes no calls by design, not for a peer or Redis being down."""
        node = server.node
        status = "standby" if server.standby else "draining" if node.draining else "ok"
        return web.json_response(
            {
                "status": status,
                "calls": len(node.calls),
                "redis": server.redis_up(),
                "legs": {name: stack.ready for name, stack in node.stacks.items()},
            },
            status=200 if status == "ok" else 503,
        )

    async def metrics(request: web.Request) -> web.Response:
        require_token(request, server.config.http)
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(registry), headers={"Content-Type": content_type})

    app = web.Application(client_max_size=MAX_BODY)
    app.add_routes([web.get("/healthz", health), web.get("/metrics", metrics)])
    return app


@contextlib.asynccontextmanager
async def serving(app: web.Application, sock: socket.socket) -> AsyncIterator[str]:
    """Gives the server's URL."""
    runner = web.AppRunner(
        app, access_log=None, logger=log, keepalive_timeout=IDLE_TIME, shutdown_timeout=0.5
    )
    await runner.setup()
    try:
        await web.SockSite(runner, sock).start()
        yield f"http://{format_address(sock.getsockname()[:2])}/"
    finally:
        await runner.cleanup()
