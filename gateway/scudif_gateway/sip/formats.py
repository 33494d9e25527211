"""Codecs as SDP payload formats, and back."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

from scudif_gateway.sip.sdp import Format
from scudif_media.bearers import ALL_AMR_MODES, G711, Amr, SpeechCodec

DYNAMIC = -1
"""The number of a format that has yet to be given one."""

EVENTS = Format(DYNAMIC, "telephone-event/8000", "0-15")
COMFORT_NOISE = Format(13, "CN/8000")
CLEARMODE = Format(DYNAMIC, "CLEARMODE/8000")

# Some MSCs refuse AMR without an fmtp line, and some phones without mode-change-capability.
_AMR_FMTP = "mode-change-capability=2;max-red=0"
_H264_LEVEL = "0c"  # 1.2

FORMATS = {
    "amr": Format(DYNAMIC, "AMR/8000", _AMR_FMTP),
    "amr-octet-aligned": Format(DYNAMIC, "AMR/8000", f"octet-align=1;{_AMR_FMTP}"),
    "pcma": Format(8, "PCMA/8000"),
    "pcmu": Format(0, "PCMU/8000"),
    "h263": Format(34, "H263/90000", "QCIF=2"),
    "h263-1998": Format(DYNAMIC, "H263-1998/90000", "QCIF=2"),
    "h263-2000": Format(DYNAMIC, "H263-2000/90000", "profile=0;level=10"),
    "mpeg4": Format(DYNAMIC, "MP4V-ES/90000", "profile-level-id=8"),
    "h264": Format(
        DYNAMIC, "H264/90000", f"profile-level-id=42e0{_H264_LEVEL};packetization-mode=1"
    ),
    "h264-single-nal": Format(
        DYNAMIC, "H264/90000", f"profile-level-id=42e0{_H264_LEVEL};packetization-mode=0"
    ),
    "vp8": Format(DYNAMIC, "VP8/90000"),
    "telephone-event": EVENTS,
    "cn": COMFORT_NOISE,
    "clearmode": CLEARMODE,
}
"""What we offer, by the names that the settings use."""

_NAMES = {format_.encoding.upper(): name for name, format_ in FORMATS.items()}


@lru_cache(maxsize=256)
def name_of(format_: Format) -> str | None:
    """Its name in `FORMATS`, if we can carry it."""
    name, parameters = _NAMES.get(format_.encoding.upper()), format_.parameters
    if name and format_.name == "H264":
        return {"0": "h264-single-nal", "1": "h264"}.get(parameters.get("packetization-mode", "0"))
    if format_.encoding.upper() != "AMR/8000":
        return name
    unsupported = any(parameters.get(key, "0") != "0" for key in ("crc", "robust-sorting"))
    if unsupported or "interleaving" in parameters or not amr_modes(format_):
        return None
    return "amr-octet-aligned" if parameters.get("octet-align") == "1" else "amr"


def amr_modes(format_: Format) -> tuple[int, ...]:
    if "mode-set" not in format_.parameters:
        return ALL_AMR_MODES
    listed = {word.strip() for word in format_.parameters["mode-set"].split(",")}
    return tuple(mode for mode in ALL_AMR_MODES if str(mode) in listed)


@lru_cache(maxsize=256)
def speech_codec(format_: Format) -> SpeechCodec | None:
    match name_of(format_):
        case "amr" | "amr-octet-aligned":
            return Amr(amr_modes(format_))
        case "pcma":
            return G711("alaw")
        case "pcmu":
            return G711("ulaw")
    return None


def shared(first: SpeechCodec | None, second: SpeechCodec | None) -> SpeechCodec | None:
    """What both ends can use with no transcoder between them."""
    if isinstance(first, Amr) and isinstance(second, Amr) and first.modes != second.modes:
        modes = tuple(mode for mode in first.modes if mode in second.modes)
        return Amr(modes) if modes else None
    return first if first == second else None


def ranked(formats: Iterable[Format], codecs: Sequence[SpeechCodec]) -> list[Format]:
    """Those that carry one of `codecs` first, in that order. Otherwise the order is kept."""

    def rank(format_: Format) -> int:
        own = speech_codec(format_)
        return next((i for i, codec in enumerate(codecs) if shared(own, codec)), len(codecs))

    return sorted(formats, key=rank)


def ours(format_: Format, codecs: Sequence[SpeechCodec] = ()) -> Format:
    """How we state a format: in an offer one of `FORMATS`, in an answer one of the peer's."""
    name = name_of(format_)
    assert name
    fmtp = FORMATS[name].fmtp
    if format_.name == "AMR":
        # An offered mode set is taken as it is or not at all (RFC 4867 8.3.1).
        wanted = next((c.modes for c in codecs if isinstance(c, Amr)), ALL_AMR_MODES)
        stated = "mode-set" in format_.parameters
        if stated or wanted != ALL_AMR_MODES:
            modes = amr_modes(format_) if stated else wanted
            fmtp = f"mode-set={','.join(map(str, modes))};{fmtp}"
    elif format_.name == "H264":
        # The profile and the packetization mode are the offer's; the level may be lower
        # (RFC 6184 8.2.2).
        offered = format_.parameters.get("profile-level-id", "").lower()
        offered = offered if re.fullmatch("[0-9a-f]{6}", offered) else "42000a"
        level = min(offered[4:], _H264_LEVEL)
        packing = format_.parameters.get("packetization-mode", "0")
        fmtp = f"profile-level-id={offered[:4]}{level};packetization-mode={packing}"
    return Format.of(format_.number, FORMATS[name].encoding, fmtp)
