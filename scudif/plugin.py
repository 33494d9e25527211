"""`scudif plugin`: Kamailio's and FreeSWITCH's configuration, the ESL bridge and its check."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from scudif.nodes import redis_of
from scudif.terminal import ConfigOption, JsonOption, fail, print_json
from scudif_gateway.journal import printable
from scudif_media.errors import UsageError
from scudif_plugin.freeswitch.config import Media, Options, Video
from scudif_plugin.trunk import Trunk, read_address

app = typer.Typer(no_args_is_help=True, help="Put Kamailio or FreeSWITCH beside the gateway.")
kamailio = typer.Typer(no_args_is_help=True, help="Kamailio, in front of one gateway or many.")
freeswitch = typer.Typer(no_args_is_help=True, help="FreeSWITCH, with the gateway as a trunk.")
app.add_typer(kamailio, name="kamailio")
app.add_typer(freeswitch, name="freeswitch")

# These two are the defaults of the gateway's [sip] peer and listen.
LISTEN, GATEWAY = "127.0.0.1:5070", "127.0.0.1:5060"
EVENT_SOCKET, STOCK_PASSWORD = "127.0.0.1:8021", "ClueCon"

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write into.")]
Listen = Annotated[str, typer.Option(metavar="HOST:PORT", help="The PBX's own SIP address.")]
Gateways = Annotated[
    list[str] | None,
    typer.Option(
        "--gateway",
        metavar="HOST:PORT",
        help="A gateway's SIP address. Repeat it for a pool.",
        show_default=GATEWAY,
    ),
]
RedisUrl = Annotated[
    str, typer.Option("--redis", metavar="URL", help="The gateways' Redis, if -c does not name it.")
]
EventSocket = Annotated[
    str, typer.Option("--esl", metavar="HOST:PORT", help="FreeSWITCH's event socket.")
]
Password = Annotated[
    str, typer.Option(envvar="SCUDIF_ESL_PASSWORD", help="The event socket's password.")
]


@kamailio.command("config")
def kamailio_config(
    out: Out,
    listen: Listen = LISTEN,
    gateways: Gateways = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="NETWORK", help="Who may call. Repeatable.", show_default="loopback"),
    ] = None,
    peer: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Takes calls that no registered phone does.")
    ] = "",
    config: ConfigOption = None,
    redis: RedisUrl = "",
) -> None:
    """Write kamailio.cfg, its script, and fragments for an existing proxy."""
    from scudif_plugin.kamailio.config import write_config

    trunk = Trunk.parse(listen, gateways or [GATEWAY])
    if config and not redis:
        from scudif_gateway.config import load

        redis = load(config).redis.address
    _list_files(write_config(out, trunk, allow=allow or (), peer=peer, redis_url=redis))


@freeswitch.command("config")
def freeswitch_config(
    out: Out,
    listen: Listen = LISTEN,
    gateways: Gateways = None,
    media: Annotated[
        Media, typer.Option(case_sensitive=False, help="Through FreeSWITCH, or past it.")
    ] = Media.ANCHORED,
    video: Annotated[
        Video, typer.Option(case_sensitive=False, help="The one video format of anchored calls.")
    ] = Video.H264,
    prefix: Annotated[str, typer.Option(help="What phones dial before a 3G number.")] = "*3",
    context: Annotated[str, typer.Option(help="The context for calls from 3G.")] = "public",
) -> None:
    """Write the trunk and the dialplan, laid out as FreeSWITCH's configuration folder is."""
    from scudif_plugin.freeswitch.config import write_config

    trunk = Trunk.parse(listen, gateways or [GATEWAY])
    _list_files(write_config(out, trunk, Options(media, video, prefix, context)))


@freeswitch.command("run")
def freeswitch_run(
    event_socket: EventSocket = EVENT_SOCKET,
    password: Password = STOCK_PASSWORD,
    config: ConfigOption = None,
    redis: RedisUrl = "",
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log every command.")] = False,
) -> None:
    """Run the bridge that shows FreeSWITCH each call's mode, and takes its commands."""
    from scudif_gateway.server import cancel, stop_signal
    from scudif_plugin.freeswitch.bridge import Bridge
    from scudif_plugin.freeswitch.esl import WrongPassword

    bridge = Bridge(read_address("--esl", event_socket), password, _stores(config, redis))

    async def serve() -> None:
        running = asyncio.create_task(bridge.run())
        stopped = asyncio.create_task(stop_signal().wait())
        await asyncio.wait([running, stopped], return_when=asyncio.FIRST_COMPLETED)
        await cancel(running)

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.INFO)
    logging.getLogger("scudif_plugin").setLevel(logging.DEBUG if verbose else logging.INFO)
    try:
        asyncio.run(serve())
    except WrongPassword:
        raise _wrong_password(event_socket) from None


@freeswitch.command("check")
def freeswitch_check(
    event_socket: EventSocket = EVENT_SOCKET,
    password: Password = STOCK_PASSWORD,
    as_json: JsonOption = False,
) -> None:
    """Check a running FreeSWITCH. The exit status is 1 if there is something to change."""
    from scudif_gateway.check import Finding
    from scudif_plugin.freeswitch import esl
    from scudif_plugin.freeswitch.check import check_pbx

    async def ask() -> list[Finding]:
        async with esl.connect(read_address("--esl", event_socket), password) as pbx:
            return await check_pbx(pbx)

    try:
        findings = asyncio.run(ask())
    except esl.WrongPassword:
        raise _wrong_password(event_socket) from None
    except esl.Lost as error:
        fail(f"FreeSWITCH at {event_socket} is out of reach: {error}")
    if as_json:
        print_json([asdict(finding) for finding in findings])
    else:
        for each in findings:
            print(printable(f"{'ok' if each.ok else 'change':7} {each.subject}: {each.text}"))
    if not all(finding.ok for finding in findings):
        raise typer.Exit(1)


def _list_files(paths: list[Path]) -> None:
    for path in paths:
        print(f"wrote {printable(str(path))}")


def _wrong_password(event_socket: str) -> UsageError:
    return UsageError(f"FreeSWITCH at {event_socket} refuses the password: set SCUDIF_ESL_PASSWORD")


def _stores(config: Path | None, url: str) -> Callable[[], list[str]]:
    """The Redis that is named, or else every embedded one of this user's, now or later."""
    from scudif_gateway.store import embedded, keys

    if config and not url:
        from scudif_gateway.config import load

        url = redis_of(load(config))
    if not url:
        return embedded.running_servers
    try:
        keys.connect(url)
    except ValueError:
        raise UsageError("--redis: must be redis://HOST:PORT/DB or unix://PATH") from None
    return lambda: [url]
