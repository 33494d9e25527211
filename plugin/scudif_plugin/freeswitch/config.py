"""Writes FreeSWITCH's trunk and dialplan, laid out as its configuration folder is."""

import re
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Comment, Element, SubElement

from scudif_media.errors import UsageError
from scudif_media.settings import format_address
from scudif_plugin.trunk import Trunk, write_files

PROFILE = "scudif"
"""The name of the Sofia profile, and of the context that its calls enter."""

PASS_CHANGES = {"rtp_pass_codecs_on_stream_change": "true", "sip_proxy_info": "true"}
"""Without these FreeSWITCH answers a video re-INVITE and a fast-update INFO, and tells nobody."""

_AUDIO = "PCMA,PCMU"
_TRY_NEXT_ON = (
    "GATEWAY_DOWN",
    "NETWORK_OUT_OF_ORDER",
    "NORMAL_CIRCUIT_CONGESTION",
    "NORMAL_TEMPORARY_FAILURE",
    "SWITCH_CONGESTION",
)


class Media(StrEnum):
    ANCHORED = "anchored"
    BYPASS = "bypass"


class Video(StrEnum):
    H263 = "h263"
    H263_1998 = "h263-1998"
    H264 = "h264"
    VP8 = "vp8"


@dataclass(frozen=True)
class Options:
    media: Media
    video: Video
    prefix: str
    context: str

    @property
    def codecs(self) -> str:
        """For anchored media.

        No AMR, since FreeSWITCH does not convert between its two packings. One video format, since
        no pictures pass once a later offer in the call has agreed on another.
        """
        return f"{_AUDIO},{self.video.upper()}"

    @property
    def exports(self) -> dict[str, str]:
        """What both channels of a call need."""
        if self.media is Media.ANCHORED:
            return PASS_CHANGES | {"codec_string": self.codecs, "filter_codec_string": self.codecs}
        # With SOA on, video that was once refused is offered with port 0 ever after.
        return {"sip_enable_soa": "false", "sip_proxy_info": "true"}


def write_config(folder: Path, trunk: Trunk, options: Options) -> list[Path]:
    """Raises UsageError."""
    prefix, context = options.prefix, options.context
    if not re.fullmatch(r"[0-9*+]{0,16}", prefix):
        raise UsageError(f"--prefix: {prefix!r} is not up to 16 of the characters 0-9, * and +")
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,64}", context) or context == PROFILE:
        raise UsageError(f"--context: {context!r} is not the name of one of your own contexts")
    files = {
        "sip_profiles/scudif.xml": _profile(trunk, options),
        "dialplan/scudif.xml": _from_gateway(trunk, options),
        "dialplan/default/00_scudif.xml": _to_gateway(trunk, options),
    }
    return write_files(folder, {name: _document(root) for name, root in files.items()})


def _gateway_names(trunk: Trunk) -> list[str]:
    return [f"scudif{number}" for number in range(1, len(trunk.gateways) + 1)]


def _profile(trunk: Trunk, options: Options) -> Element:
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
        "inbound-codec-prefs": options.codecs,
        "outbound-codec-prefs": options.codecs,
        "enable-soa": "false" if options.media is Media.BYPASS else "true",
        "proxy-info": "true",
    }
    _add_parameters(SubElement(profile, "settings"), settings)
    return profile


def _from_gateway(trunk: Trunk, options: Options) -> Element:
    # Not apply-inbound-acl, which cuts an IPv6 address at its first colon.
    hosts = "|".join(dict.fromkeys(re.escape(host) for host, _ in trunk.gateways))
    root = Element("context", name=PROFILE)
    extension = SubElement(root, "extension", name="from_scudif")
    SubElement(extension, "condition", field="network_addr", expression=f"^({hosts})$")
    call = _call_condition(extension, "", options)
    _add_action(call, "transfer", f"$1 XML {options.context}")
    others = SubElement(SubElement(root, "extension", name="not_from_scudif"), "condition")
    _add_action(others, "respond", "403")
    return root


def _to_gateway(trunk: Trunk, options: Options) -> Element:
    extension = Element("extension", name="to_scudif")
    call = _call_condition(extension, options.prefix, options)
    _add_action(call, "set", "hangup_after_bridge=true")
    _add_action(call, "set", f"continue_on_fail={','.join(_TRY_NEXT_ON)}")
    for name in _gateway_names(trunk):
        _add_action(call, "bridge", f"sofia/gateway/{name}/$1")
    return extension


def _call_condition(extension: Element, prefix: str, options: Options) -> Element:
    """Sets up the media of a call to a number, and gives the condition in which `$1` is that.

    Only a number matches, so that what a peer dials cannot be read as a dial string.
    """
    number = {"field": "destination_number", "expression": rf"^{re.escape(prefix)}(\+?[0-9*]+)$"}
    if options.media is Media.ANCHORED:
        SubElement(extension, "condition", number)
        _limit_first_offer(extension, options)
    call = SubElement(extension, "condition", number)
    _add_action(call, "set", "proxy_media=false")
    _add_action(call, "set", f"bypass_media={str(options.media is Media.BYPASS).lower()}")
    for name, value in options.exports.items():
        _add_action(call, "export", f"{name}={value}")
    return call


def _limit_first_offer(extension: Element, options: Options) -> None:
    """Holds the INVITE to the called party to the trunk's codecs, with video only if the caller
    has offered it.

    The limit goes at the answer: a channel that kept it would accept video its partner refused.
    """
    limit = "absolute_codec_string"
    has_video = {"field": "${ep_codec_string}", "expression": f"{options.video.upper()}([@~,]|$)"}
    condition = SubElement(extension, "condition", has_video | {"break": "never"})
    for tag, codecs in ("action", options.codecs), ("anti-action", _AUDIO):
        SubElement(condition, tag, application="export", data=f"nolocal:{limit}={codecs}")
    lift = f"nolocal:execute_on_answer_scudif=multiunset {limit} originator_codec"
    _add_action(SubElement(extension, "condition"), "export", lift)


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
