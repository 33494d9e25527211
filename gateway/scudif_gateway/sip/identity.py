"""Telephone numbers in URIs (RFC 3966), asserted identity (RFC 3325) and privacy (RFC 3323)."""

import re
from urllib.parse import quote

from scudif_gateway.events import Setup
from scudif_gateway.numbers import is_number
from scudif_gateway.sip import headers
from scudif_gateway.sip.message import Header, Message
from scudif_media.errors import ProtocolError

_ANONYMOUS = '"Anonymous" <sip:anonymous@anonymous.invalid>'


def _number_in(uri: str) -> str:
    """Empty if the user part is a name."""
    user = (headers.parse_uri(uri).user or "").partition(";")[0]
    number = re.sub(r"[-.()]", "", user)
    return number if is_number(number) else ""


def _first_number(values: list[str]) -> str:
    for value in values:
        try:
            if number := _number_in(headers.uri_in(value)):
                return number
        except ProtocolError:
            continue
    return ""


def called(invite: Message, username: str | None) -> str:
    """A PBX that calls our registered contact gives the number in To."""
    number = _number_in(invite.uri)
    return number if number and number != username else _first_number([invite.get("To")])


def calling(invite: Message) -> str:
    return _first_number([*invite.values("P-Asserted-Identity"), invite.get("From")])


def is_private(invite: Message) -> bool:
    wishes = re.split(r"[;,\s]+", ";".join(invite.lines("Privacy")).lower())
    return bool({"id", "user", "header"} & set(wishes))


def uri(number: str, domain: str) -> str:
    if not number:
        return f"sip:{domain}"
    phone = ";user=phone" if number.startswith("+") else ""
    return f"sip:{quote(number, safe='+*')}@{domain}{phone}"


def sender(setup: Setup, domain: str, account: str | None) -> str:
    """The From of a call. A PBX that we are registered with knows us by our account."""
    if account:
        return f"<{uri(account.partition('@')[0], domain)}>"
    return f"<{uri(setup.calling, domain)}>" if setup.calling and not setup.private else _ANONYMOUS


def assertion(setup: Setup, domain: str) -> list[Header]:
    asserted = [("P-Asserted-Identity", f"<{uri(setup.calling, domain)}>")] if setup.calling else []
    return [*asserted, ("Privacy", "id")] if setup.private else asserted
