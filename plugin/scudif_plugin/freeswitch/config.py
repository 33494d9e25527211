"""Writes FreeSWITCH's trunk and dialplan, laid out as its configuration folder is."""

import re
from enum import StrEnum
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Comment, Element, SubElement

from scudif_media.errors import UsageError
from scudif_media.settings import format_address
from scudif_plugin.trunk import Trunk, write_files

PROFILE = "scudif"
"""The name of the Sofia profile, and of the context that its calls enter."""


class Media(StrEnum):
    ANCHORED = "anchored"
    BYPASS = "bypass"


PASS_CHANGES = {"rtp_pass_codecs_on_stream_change": "true", "sip_proxy_info": "true"}
"""Without these FreeSWITCH answers a video re-INVITE and a fast-update INFO, and tells nobody."""

EXPORTS = {
    Media.ANCHORED: PASS_CHANGES,
    # With SOA on, video that was once refused is offered with port 0 ever after.
    Media.BYPASS: {"sip_enable_soa": "false", "sip_proxy_info": "true"},
}
"""What both channels of a call need."""

# No AMR: FreeSWITCH does not convert between its two packings, and the gateway has G.711.
CODECS = "PCMA,PCMU,H264,VP8,H263-1998,H263"
_TRY_NEXT_ON = (
    "GATEWAY_DOWN",
    "NETWORK_OUT_OF_ORDER",
    "NORMAL_CIRCUIT_CONGESTION",
    "NORMAL_TEMPORARY_FAILURE",
    "SWITCH_CONGESTION",
)


def write_config(
    folder: Path, trunk: Trunk, *, media: Media, prefix: str, context: str
) -> list[Path]:
    """Raises UsageError."""
    if not re.fullmatch(r"[0-9*+]{0,16}", prefix):
        raise UsageError(f"--prefix: {prefix!r} is not up to 16 of the characters 0-9, * and +")
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,64}", context) or context == PROFILE:
        raise UsageError(f"--context: {context!r} is not the name of one of your own contexts")
    files = {
        "sip_profiles/scudif.xml": _profile(trunk, media),
        "dialplan/scudif.xml": _from_gateway(trunk, media, context),
        "dialplan/default/00_scudif.xml": _to_gateway(trunk, media, prefix),
    }
    return write_files(folder, {name: _document(root) for name, root in files.items()})


def _gateway_names(trunk: Trunk) -> list[str]:
    return [f"scudif{number}" for number in range(1, len(trunk.gateways) + 1)]


def _profile(trunk: Trunk, media: Media) -> Element:
    host, port = trunk.listen
    profile = Element("profile", name=PROFILE)
    gateways = SubElement(profile, "gateways")
    for name, address in zip(_gateway_names(trunk), trunk.gateways, strict=True):
        settings = {
            "proxy": format_address(address),
            "register": "false",
            "caller-id-in-from": "true",
            "ping": "10",
        }
        _add_parameters(SubElement(gateways, "gateway", name=name), settings)
    settings = {
        "sip-ip": host,
        "sip-port": str(port),
        "rtp-ip": host,
        "dialplan": "XML",
        "context": PROFILE,
        "auth-calls": "false",
        "disable-register": "true",
        "manage-presence": "false",
        "inbound-late-negotiation": "true",
        "inbound-codec-prefs": CODECS,
        "outbound-codec-prefs": CODECS,
        "enable-soa": "false" if media is Media.BYPASS else "true",
        "proxy-info": "true",
    }
    _add_parameters(SubElement(profile, "settings"), settings)
    return profile


def _from_gateway(trunk: Trunk, media: Media, context: str) -> Element:
    # Not apply-inbound-acl, which cuts an IPv6 address at its first colon.
    hosts = "|".join(dict.fromkeys(re.escape(host) for host, _ in trunk.gateways))
    root = Element("context", name=PROFILE)
    extension = SubElement(root, "extension", name="from_scudif")
    SubElement(extension, "condition", field="network_addr", expression=f"^({hosts})$")
    call = _number_condition(extension, "")
    _add_media_actions(call, media)
    _add_action(call, "transfer", f"$1 XML {context}")
    others = SubElement(SubElement(root, "extension", name="not_from_scudif"), "condition")
    _add_action(others, "respond", "403")
    return root


def _to_gateway(trunk: Trunk, media: Media, prefix: str) -> Element:
    extension = Element("extension", name="to_scudif")
    call = _number_condition(extension, prefix)
    _add_media_actions(call, media)
    _add_action(call, "set", "hangup_after_bridge=true")
    _add_action(call, "set", f"continue_on_fail={','.join(_TRY_NEXT_ON)}")
    for name in _gateway_names(trunk):
        _add_action(call, "bridge", f"sofia/gateway/{name}/$1")
    return extension


def _number_condition(extension: Element, prefix: str) -> Element:
    """Only a number becomes `$1`, so that what a peer dials cannot be read as a dial string."""
    expression = rf"^{re.escape(prefix)}(\+?[0-9*]+)$"
    return SubElement(extension, "condition", field="destination_number", expression=expression)


def _add_media_actions(condition: Element, media: Media) -> None:
    _add_action(condition, "set", "proxy_media=false")
    _add_action(condition, "set", f"bypass_media={str(media is Media.BYPASS).lower()}")
    for name, value in EXPORTS[media].items():
        _add_action(condition, "export", f"{name}={value}")


def _add_action(condition: Element, application: str, data: str) -> None:
    SubElement(condition, "action", application=application, data=data)


def _add_parameters(parent: Element, settings: dict[str, str]) -> None:
    for name, value in settings.items():
        SubElement(parent, "param", name=name, value=value)


def _document(content: Element) -> str:
    root = Element("include")
    root.extend([Comment(" From `scudif plugin freeswitch config`. "), content])
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="unicode") + "\n"
