"""Asks a running FreeSWITCH whether it can carry service changes, and says what to change."""

import json
import re
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from scudif_gateway.check import Finding
from scudif_plugin.freeswitch.config import PROFILE
from scudif_plugin.freeswitch.esl import Connection

OLDEST = (1, 10, 12)
"""The oldest release whose behaviour is known."""
_PASS = "rtp_pass_codecs_on_stream_change"
_FILTER = "filter_codec_string"
_VIDEO = {"H263": r"H\.?263", "H264": r"H\.?264", "VP8": r"VP8"}
"""The formats that the gateway has, and how FreeSWITCH's modules name them."""
_INSTALL = "run `scudif plugin freeswitch config`, and then `reloadxml`"


async def check_pbx(pbx: Connection) -> list[Finding]:
    """Raises Lost."""
    sofia = _xml(
        await pbx.api("xml_locate", "configuration", "configuration", "name", "sofia.conf")
    )
    dialplan = _xml(await pbx.api("xml_locate", "dialplan"))
    trunk = _xml(await pbx.api("sofia", "xmlstatus", "profile", PROFILE))
    gateways = _xml(await pbx.api("sofia", "xmlstatus", "gateway"))
    return [
        check_version(await pbx.api("version") or ""),
        *check_codecs(await pbx.api("show", "codec", "as", "json") or ""),
        *check_trunk(trunk, gateways),
        *check_profiles(sofia),
        *check_dialplan(dialplan, await pbx.api("global_getvar", _PASS) == "true"),
    ]


def check_version(text: str) -> Finding:
    found = re.search(r"Version (\d{1,4})\.(\d{1,4})\.(\d{1,4})", text)
    if not found:
        return Finding(False, "version", f"cannot be told from {text[:80]!r}")
    version = ".".join(found.groups())
    if tuple(map(int, found.groups())) < OLDEST:
        oldest = ".".join(map(str, OLDEST))
        return Finding(False, "version", f"{version} is untried: upgrade to {oldest} or later")
    return Finding(True, "version", version)


def check_codecs(listing: str) -> Iterator[Finding]:
    try:
        names = " ".join(row["name"] for row in json.loads(listing)["rows"])
    except (ValueError, LookupError, TypeError, RecursionError):
        yield Finding(False, "codecs", "are not listed: load mod_commands, and do not use -nosql")
        return
    video = [name for name, pattern in _VIDEO.items() if re.search(pattern, names)]
    if "G.711" not in names:
        yield Finding(False, "codecs", "G.711 is missing, and the trunk needs it")
    elif "H264" in video or "H263" in video:
        yield Finding(True, "codecs", ", ".join(["G.711", *video]))
    else:
        advice = "H.264 and H.263 are missing, which anchored video needs"
        yield Finding(False, "codecs", f"{advice}: load mod_av, or mod_h26x on 1.10")


def check_trunk(profile: Element, gateways: Element) -> Iterator[Finding]:
    url = profile.findtext("profile-info/url")
    if url is None:
        advice = f"{_INSTALL} and `sofia profile {PROFILE} start`"
        yield Finding(False, "trunk", f"profile {PROFILE} is not running: {advice}")
        return
    yield Finding(True, "trunk", f"profile {PROFILE} listens on {url.rpartition('@')[2]}")
    ours = [each for each in gateways.iter("gateway") if each.findtext("profile") == PROFILE]
    if not ours:
        yield Finding(False, "trunk", f"profile {PROFILE} has no gateway: {_INSTALL}")
    for gateway in ours:
        name = f"gateway {gateway.findtext('name')} at {gateway.findtext('proxy')}"
        if gateway.findtext("status") != "UP":
            advice = "start scudif there, with this PBX as its [sip] peer"
            yield Finding(False, "trunk", f"{name} does not answer OPTIONS: {advice}")
        elif gateway.findtext("pingtime") == "0.00":  # UP is also what a gateway starts as
            yield Finding(True, "trunk", f"{name} has not been probed yet: ask again in a minute")
        else:
            yield Finding(True, "trunk", f"{name} is up")


def check_profiles(sofia: Element) -> Iterator[Finding]:
    for profile in sofia.iter("profile"):
        name = f"profile {profile.get('name')}"
        settings = {p.get("name"): p.get("value", "") for p in profile.iterfind("settings/param")}
        codecs = settings.get("outbound-codec-prefs") or settings.get("codec-prefs", "")
        faults = []
        if _is_true(settings.get("inbound-proxy-media", "")):
            faults.append("proxies media, which leaves the caller silent: drop inbound-proxy-media")
        if not any(video in codecs.upper() for video in _VIDEO):
            faults.append("offers no video: add H264, VP8 or H263 to its codec preferences")
        for fault in faults:
            yield Finding(False, "settings", f"{name} {fault}")
        if not faults:
            yield Finding(True, "settings", f"{name} can carry video")


def check_dialplan(dialplan: Element, passes_globally: bool) -> Iterator[Finding]:
    """Judges the extensions that take calls from the trunk, and those that bridge to it."""
    inward = [
        extension
        for extension in dialplan.iterfind(f"context[@name='{PROFILE}']/extension")
        if _data(extension, "transfer", "bridge")
    ]
    outward = [
        extension
        for extension in dialplan.iter("extension")
        if re.search(rf"sofia/(gateway/)?{PROFILE}", " ".join(_data(extension, "bridge")))
    ]
    for way, extensions in ("from", inward), ("to", outward):
        if not extensions:
            yield Finding(
                False, "dialplan", f"no extension takes calls {way} the trunk: {_INSTALL}"
            )
        for extension in extensions:
            yield _check_extension(extension, passes_globally)


def _check_extension(extension: Element, passes_globally: bool) -> Finding:
    name = f"extension {extension.get('name')}"
    own, both = _variables(extension, "set", "export"), _variables(extension, "export")
    if _is_true(own.get("proxy_media", "")):
        fault = "proxies media, which leaves the caller silent: drop proxy_media"
    elif _is_true(own.get("bypass_media", "")):
        if not _is_true(both.get("sip_enable_soa", "true")):
            return Finding(True, "dialplan", f"{name} bypasses media, with SOA off")
        fault = "cannot add video after a refusal: export sip_enable_soa=false"
    elif not (passes_globally or _is_true(both.get(_PASS, ""))):
        fault = f"keeps video changes from the other party: export {_PASS}=true"
    elif len(video := re.findall("H26[34][^,]*|VP8", both.get(_FILTER, "").upper())) != 1:
        fault = f"loses the picture if the format changes: export {_FILTER} with one video format"
    else:
        return Finding(True, "dialplan", f"{name} anchors media, and passes {video[0]} video on")
    return Finding(False, "dialplan", f"{name} {fault}")


def _data(extension: Element, *applications: str) -> list[str]:
    actions = extension.iter("action")
    return [each.get("data", "") for each in actions if each.get("application") in applications]


def _variables(extension: Element, *applications: str) -> dict[str, str]:
    pairs = (data.partition("=") for data in _data(extension, *applications))
    return {name.strip(): value for name, _, value in pairs}


def _is_true(value: str) -> bool:
    return value.strip().lower() in ("true", "yes", "on", "t", "enabled", "active", "allow", "1")


def _xml(text: str | None) -> Element:
    """Empty for an error, which FreeSWITCH words in many ways."""
    try:
        return ElementTree.fromstring(text or "")
    except ElementTree.ParseError:
        return Element("nothing")
