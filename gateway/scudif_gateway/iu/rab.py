"""What a RAB assignment says of a bearer: its parameters and its address (25.413 9.2.1, 9.2.2).

Values are in the form that pycrate's RANAP takes and gives.
"""

import ipaddress
from dataclasses import dataclass
from typing import Any, Literal

from scudif_gateway.events import Mode
from scudif_media.audio.amr import BITS, SUBFLOWS
from scudif_media.bearers import ALL_AMR_MODES, Amr
from scudif_media.errors import ProtocolError
from scudif_media.settings import Address

Value = dict[str, Any]
AddressForm = Literal["nsap", "ip"]

_AMR_FRAMES_A_SECOND = 50
_NSAP_OCTETS = 20
_NSAP_PREFIXES = {4: b"\x35\x00\x01", 16: b"\x35\x00\x00"}
"""By the length of the IP address that follows (X.213 A.5.2.1.2.7)."""


@dataclass(frozen=True)
class Transparent:
    """A constant bit rate, carried in the user plane's transparent mode."""

    rate: int = 64000
    sdu_bits: int = 640
    kind: Literal["transparent"] = "transparent"


Configuration = Amr | Transparent


def mode_of(configuration: Configuration) -> Mode:
    return Mode.SPEECH if isinstance(configuration, Amr) else Mode.MULTIMEDIA


def parameters(configuration: Configuration) -> Value:
    if isinstance(configuration, Amr):
        size = BITS[configuration.modes[-1]]
        rate = size * _AMR_FRAMES_A_SECOND
        # Rate control may go no lower than the guaranteed rate.
        guaranteed = BITS[configuration.modes[0]] * _AMR_FRAMES_A_SECOND
        subflows, source = _amr_subflows(configuration), "speech"
    else:
        size, rate, guaranteed = configuration.sdu_bits, configuration.rate, configuration.rate
        subflows, source = [_unprotected(exponent=4)], "unknown"
    return {
        "trafficClass": "conversational",
        "rAB-AsymmetryIndicator": "symmetric-bidirectional",
        "maxBitrate": [rate],
        "guaranteedBitRate": [guaranteed],
        "deliveryOrder": "delivery-order-requested",
        "maxSDU-Size": size,
        "sDU-Parameters": subflows,
        "transferDelay": 100,
        "allocationOrRetentionPriority": {
            "priorityLevel": 15,
            "pre-emptionCapability": "shall-not-trigger-pre-emption",
            "pre-emptionVulnerability": "not-pre-emptable",
            "queuingAllowed": "queueing-not-allowed",
        },
        "sourceStatisticsDescriptor": source,
    }


def _unprotected(*, exponent: int) -> Value:
    return {
        "residualBitErrorRatio": {"mantissa": 1, "exponent": exponent},
        "deliveryOfErroneousSDU": "no-error-detection-consideration",
    }


def _amr_subflows(codec: Amr) -> list[Value]:
    """Classes A, B and C, each with its size in every mode, in SID and in NO_DATA."""
    class_a = {
        "sDU-ErrorRatio": {"mantissa": 7, "exponent": 3},
        "residualBitErrorRatio": {"mantissa": 1, "exponent": 4},
        "deliveryOfErroneousSDU": "yes",
    }
    frames = [*reversed(codec.modes), *(kind for kind in SUBFLOWS if kind not in ALL_AMR_MODES)]
    return [
        subflow
        | {
            "sDU-FormatInformationParameters": [
                {"subflowSDU-Size": SUBFLOWS[kind][index]} for kind in frames
            ]
        }
        for index, subflow in enumerate([class_a, *2 * [_unprotected(exponent=3)]])
    ]


def read_parameters(value: Value) -> Configuration:
    class_a = value["sDU-Parameters"][0].get("sDU-FormatInformationParameters", [])
    if value.get("sourceStatisticsDescriptor") != "speech":
        return Transparent(value["maxBitrate"][0], value["maxSDU-Size"])
    sizes = {each.get("subflowSDU-Size") for each in class_a}
    if modes := tuple(mode for mode in ALL_AMR_MODES if SUBFLOWS[mode][0] in sizes):
        return Amr(modes)
    raise ProtocolError("a speech RAB has no mode of AMR")


def user_plane(configuration: Configuration) -> Value:
    support = isinstance(configuration, Amr)
    return {
        "userPlaneMode": "support-mode-for-predefined-SDU-sizes" if support else "transparent-mode",
        "uP-ModeVersions": (1, 16),
    }


def transport(address: Address, form: AddressForm) -> Value:
    """The UDP port is the first half of the binding identifier."""
    host, port = address
    octets = ipaddress.ip_address(host).packed
    if form == "nsap":
        octets = (_NSAP_PREFIXES[len(octets)] + octets).ljust(_NSAP_OCTETS, b"\0")
    return {
        "transportLayerAddress": (int.from_bytes(octets), 8 * len(octets)),
        "iuTransportAssociation": ("bindingID", port.to_bytes(2) + bytes(2)),
    }


def read_transport(value: Value) -> Address | None:
    """Takes either form. None if no address is given, as when a RAB is only modified."""
    if "transportLayerAddress" not in value:
        return None
    number, bits = value["transportLayerAddress"]
    octets = number.to_bytes((bits + 7) // 8)
    if len(octets) not in _NSAP_PREFIXES:
        lengths = [size for size, prefix in _NSAP_PREFIXES.items() if octets.startswith(prefix)]
        if not lengths or len(octets) < 3 + lengths[0]:
            raise ProtocolError("a transport layer address is not an IP address")
        octets = octets[3 : 3 + lengths[0]]
    association, binding = value["iuTransportAssociation"]
    port = int.from_bytes(binding[:2])
    if association != "bindingID" or not port:
        raise ProtocolError("a RAB has no UDP port")
    return str(ipaddress.ip_address(octets)), port
