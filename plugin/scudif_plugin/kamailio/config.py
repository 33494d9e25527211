"""Writes Kamailio's configuration: a whole proxy, built on a fragment that others can include."""

import ipaddress
import json
import os
import re
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

from scudif_media.errors import UsageError
from scudif_media.settings import Address, format_address
from scudif_plugin.trunk import Trunk, read_neighbour, write_files

DISPATCHER_SET = 324
LOOPBACK = ("127.0.0.0/8", "::1")
SCRIPT = "scudif_kemi.py"

_PROXY = """\
#!KAMAILIO
# A whole proxy in front of scudif gateways, from `scudif plugin kamailio config`.
# The routing is in scudif_kemi.py.

debug=1
children=4
auto_aliases=no
rev_dns=no
listen=udp:{listen}
listen=tcp:{listen}

loadmodule "kex.so"
loadmodule "tm.so"
loadmodule "sl.so"
loadmodule "rr.so"
loadmodule "pv.so"
loadmodule "maxfwd.so"
loadmodule "sanity.so"
loadmodule "siputils.so"
loadmodule "usrloc.so"
loadmodule "registrar.so"

include_file "scudif.cfg"

# When every gateway is full, the caller gets the last one's 503 with its Retry-After.
modparam("tm", "remap_503_500", 0)
modparam("sanity", "autodrop", 0)
modparam("usrloc", "preload", "location")
modparam("registrar", "max_contacts", 10)
modparam("registrar", "max_expires", 3600)
modparam("dispatcher", "ds_ping_from", "sip:kamailio@{listen}")
modparam("dispatcher", "event_callback", "scudif_gateway_state")

cfgengine "python"
"""

_FRAGMENT = """\
# What a proxy needs to reach scudif gateways, from `scudif plugin kamailio config`.
# Include it after loading tm, sl, rr and pv. A later modparam overrides one of these.

loadmodule "dispatcher.so"
modparam("dispatcher", "list_file", {gateways})
modparam("dispatcher", "flags", 2)
modparam("dispatcher", "ds_probing_mode", 1)
modparam("dispatcher", "ds_ping_interval", 5)
{redis}
loadmodule "app_python3.so"
modparam("app_python3", "load", {script})
"""

_REDIS = """
# While Redis is slow or down, a request goes to the gateway that its URI names.
loadmodule "ndb_redis.so"
modparam("ndb_redis", "server", {server})
modparam("ndb_redis", "init_without_redis", 1)
modparam("ndb_redis", "connect_timeout", 200)
modparam("ndb_redis", "cmd_timeout", 200)
modparam("ndb_redis", "allowed_timeouts", 1)
modparam("ndb_redis", "disable_time", 5)
"""

_ROUTES = """\
# For a proxy written in Kamailio's own language: include this among its routes.

# True if a gateway sent the request.
route[SCUDIF_FROM_GATEWAY] {
    if (python_exec("scudif_from_gateway")) return 1;
    return -1;
}

# Relays a new call. Admit the caller and record_route() first.
route[SCUDIF_TO_GATEWAY] {
    python_exec("scudif_to_gateway");
    exit;
}

# After loose_route(): aims the request at the gateway that has the call now.
route[SCUDIF_TO_OWNER] {
    python_exec("scudif_to_owner");
    return 1;
}

failure_route[scudif_fail_over] {
    python_exec("scudif_fail_over");
}
"""


class _Redis(NamedTuple):
    server: str
    """As ndb_redis takes it."""
    database: str
    login: list[str]


def write_config(
    folder: Path, trunk: Trunk, *, allow: Sequence[str] = (), peer: str = "", redis_url: str = ""
) -> list[Path]:
    """Raises UsageError, and then writes nothing unless the folder itself is at fault."""
    networks = [_network(text) for text in allow or LOOPBACK]
    next_hop = _next_hop(peer, trunk) if peer else None
    redis = _read_redis_url(redis_url) if redis_url else None
    settings = {
        "dispatcher_set": DISPATCHER_SET,
        "allow": [*networks, _network(next_hop[0])] if next_hop else networks,
        "peer": next_hop and {"host": _uri_host(next_hop), "port": next_hop[1]},
        "redis": redis and {"database": redis.database, "login": redis.login},
    }
    # Kamailio changes its working folder before it opens these two files.
    home = folder.absolute()
    files = {
        "kamailio.cfg": _PROXY.format(listen=format_address(trunk.listen)),
        "scudif.cfg": _FRAGMENT.format(
            gateways=_literal(home / "scudif.list"),
            script=_literal(home / SCRIPT),
            redis=_REDIS.format(server=_literal(redis.server)) if redis else "",
        ),
        "scudif_routes.cfg": _ROUTES,
        "scudif.list": "".join(
            f"{DISPATCHER_SET} sip:{format_address(gateway)}\n" for gateway in trunk.gateways
        ),
        "scudif.json": json.dumps(settings, indent=2) + "\n",
        SCRIPT: resources.files(__package__).joinpath(SCRIPT).read_text(encoding="utf-8"),
    }
    return write_files(folder, files, "scudif.json" if redis and redis.login else "")


def _network(text: str) -> str:
    try:
        if "%" not in text:
            return str(ipaddress.ip_network(text.strip(), strict=False))
    except ValueError:
        pass
    raise UsageError(f"--allow: {text!r} is not an IP address or a network such as 192.0.2.0/24")


def _next_hop(text: str, trunk: Trunk) -> Address:
    address = read_neighbour("--peer", text, trunk.listen)
    if address in trunk.gateways:
        raise UsageError(f"--peer: {text!r} is a gateway, so its calls would come back to it")
    return address


def _uri_host(address: Address) -> str:
    return format_address(address).rpartition(":")[0]


def _read_redis_url(url: str) -> _Redis:
    """No error repeats the URL, which may hold a password."""
    wrong = UsageError("Kamailio 5.6 reaches Redis only by redis://HOST:PORT/DB or unix://PATH")
    try:
        parts = urlsplit(url)
        port = parts.port or 6379
    except ValueError:
        raise wrong from None
    database = parse_qs(parts.query).get("db", [""])[0]
    if parts.scheme == "unix" and re.fullmatch(r'[^"\\\0-\x1f]+', unquote(parts.path)):
        place = f'unix="{unquote(parts.path)}"'
    elif parts.scheme == "redis" and re.fullmatch(r"[a-z0-9_.:-]+", parts.hostname or ""):
        place, database = f'addr="{parts.hostname}";port={port}', database or parts.path.strip("/")
    else:
        raise wrong
    if not re.fullmatch("[0-9]{0,5}", database):
        raise wrong
    database = database or "0"
    login = (
        [unquote(parts.username or "default"), unquote(parts.password)] if parts.password else []
    )
    return _Redis(f"name=scudif;{place};db={database}", database, login)


def _literal(text: str | Path) -> str:
    """A string in Kamailio's language that stands for exactly these octets."""

    def escape(match: re.Match[bytes]) -> bytes:
        return b'\\"' if match[0] == b'"' else b"\\%03o" % match[0][0]

    return '"' + re.sub(rb"[^\w ./:;=-]", escape, os.fsencode(text)).decode() + '"'
