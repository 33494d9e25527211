"""SRTP keys in SDP (RFC 4568)."""

import base64
import re
import secrets
from collections.abc import Iterator

from scudif_gateway.sip.sdp import Crypto, Media
from scudif_media.bearers import Srtp

SUITES = ("AES_CM_128_HMAC_SHA1_80", "AES_CM_128_HMAC_SHA1_32")
_INLINE = re.compile(r"inline:([A-Za-z0-9+/]{40})(\|(2\^)?[0-9]+)?")  # a lifetime, but no MKI


def new_key() -> str:
    return "inline:" + base64.b64encode(secrets.token_bytes(30)).decode()


def usable(media: Media) -> Crypto | None:
    return next(_sound(media), None)


def agreed(local: Media, remote: Media) -> Srtp | None:
    theirs = usable(remote)
    for own in _sound(local):
        if theirs and own.suite == theirs.suite:
            return Srtp(suite=own.suite, send_key=_key(own), receive_key=_key(theirs))
    return None


def _sound(media: Media) -> Iterator[Crypto]:
    """The lines whose suite we have, and whose key can be read."""
    return (c for c in media.crypto if c.suite in SUITES and _INLINE.fullmatch(c.key))


def _key(crypto: Crypto) -> bytes:
    return base64.b64decode(crypto.key.removeprefix("inline:").partition("|")[0])
