"""Who may use the console, and what its page may do."""

import ipaddress

from aiohttp import web

from scudif_gateway.host_settings import HttpSettings

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def check_host(request: web.Request, settings: HttpSettings) -> None:
    """Another site can point a name of its own at this server, but cannot pass for an address."""
    host = request.headers.get("Host", "").lower()
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        known = ipaddress.ip_address(name).is_loopback or not settings.on_loopback
    except ValueError:
        known = name == "localhost"
    if not (known or name in settings.names):
        raise web.HTTPForbidden(text="this host name is not in [http] names")


def check_origin(request: web.Request) -> None:
    """A browser names the origin of a command. Another origin cannot send JSON without asking."""
    origin, host = request.headers.get("Origin"), request.headers["Host"].lower()
    foreign = origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")
    if foreign or request.headers.get("Sec-Fetch-Site", "none") not in ("same-origin", "none"):
        raise web.HTTPForbidden(text="requests from other origins are refused")
    if request.method == "POST" and request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="a command is JSON")
