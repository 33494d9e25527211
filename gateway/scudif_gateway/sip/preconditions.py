"""QoS preconditions with segmented status (RFC 3312, RFC 4032).

Our own segment needs no reservation, so it is always met. Only the peer's is waited for.
"""

from scudif_gateway.sip.sdp import Lines, Media

_MIRRORED = {"send": "recv", "recv": "send", "sendrecv": "sendrecv"}
_STRENGTHS = ("mandatory", "optional", "none")


def _words(media: Media, name: str) -> list[list[str]]:
    split = (attribute.lower().split() for attribute in media.attributes)
    return [words[1:] for words in split if words[:1] == [f"{name}:qos"]]


def _current(media: Media) -> str:
    """The status of the author's own segment."""
    return next((w[1] for w in _words(media, "curr") if len(w) == 2 and w[0] == "local"), "none")


def _desired(media: Media) -> list[tuple[str, str]]:
    """The strengths and directions that the author desires for its own segment."""
    found = (w for w in _words(media, "des") if len(w) == 3 and w[1] == "local")
    return [(w[0], w[2]) for w in found if w[0] in _STRENGTHS and w[2] in _MIRRORED]


def used(media: Media) -> bool:
    return bool(_desired(media))


def met(media: Media) -> bool:
    current = _current(media)
    mandatory = (direction for strength, direction in _desired(media) if strength == "mandatory")
    return all(current in ("sendrecv", direction) for direction in mandatory)


def all_met(lines: Lines) -> bool:
    return all(met(media) for media in lines)


def attributes(theirs: Media | None) -> tuple[str, ...]:
    """Our status, and our view of the peer's as its last description gave it."""
    current = _MIRRORED.get(_current(theirs), "none") if theirs else "none"
    desired = _desired(theirs) if theirs else [("optional", "sendrecv")]
    return (
        "curr:qos local sendrecv",
        f"curr:qos remote {current}",
        "des:qos mandatory local sendrecv",
        *(f"des:qos {strength} remote {_MIRRORED[way]}" for strength, way in desired),
        *(["conf:qos remote sendrecv"] if theirs and not met(theirs) else []),
    )
