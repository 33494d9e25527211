"""Digest authentication (RFC 3261 22, RFC 8760), with MD5 and SHA-256."""

import hashlib
import hmac
import secrets

from scudif_gateway.sip import headers
from scudif_gateway.sip.message import Header, Message, Rejected
from scudif_gateway.sip.settings import AgentSettings
from scudif_gateway.sip.wire import Wire

NONCE_LIFETIME = 30
"""In seconds. No longer than the `Wire` remembers that a nonce was used."""

_HASHES = {"md5": hashlib.md5, "sha-256": hashlib.sha256}
_ANSWERS = {"WWW-Authenticate": "Authorization", "Proxy-Authenticate": "Proxy-Authorization"}
CREDENTIALS = tuple(_ANSWERS.values())


def _fields(value: str) -> dict[str, str]:
    scheme, _, rest = value.partition(" ")
    return headers.pairs(headers.split(rest, ",")) if scheme.lower() == "digest" else {}


def _algorithm(fields: dict[str, str]) -> str:
    return fields.get("algorithm", "md5").lower()


def response_for(fields: dict[str, str], method: str, password: str) -> str:
    """RFC 7616 3.4.1."""

    def hashed(*parts: str) -> str:
        return _HASHES[_algorithm(fields)](":".join(parts).encode()).hexdigest()

    secret = hashed(fields["username"], fields["realm"], password)
    counted = [fields.get(name, "") for name in ("nc", "cnonce", "qop")] if "qop" in fields else []
    return hashed(secret, fields["nonce"], *counted, hashed(method, fields["uri"]))


def credentials(request: Message, refusal: Message, settings: AgentSettings) -> list[Header]:
    """The headers that meet a 401 or 407. None if they could not, or were just turned down."""
    if refusal.status not in (401, 407) or not (settings.username and settings.password):
        return []
    found = []
    for asked, name in _ANSWERS.items():
        challenge = _best(refusal.lines(asked))
        if challenge is None:
            continue
        repeated = _fields(request.get(name)).get("realm") == challenge["realm"]
        if repeated and challenge.get("stale", "").lower() != "true":
            return []
        fields = {"username": settings.username, "uri": request.uri}
        fields |= {k: v for k, v in challenge.items() if k in ("realm", "nonce", "opaque")}
        tokens = {"algorithm": _algorithm(challenge).upper()}
        if "qop" in challenge:
            fields["cnonce"] = secrets.token_hex(8)
            tokens |= {"qop": "auth", "nc": "00000001"}
        password = settings.password.get_secret_value()
        fields["response"] = response_for(fields | tokens, request.method, password)
        written = {key: headers.quoted(value) for key, value in fields.items()} | tokens
        found.append((name, "Digest " + ", ".join(f"{k}={v}" for k, v in written.items())))
    return found


def _best(challenges: list[str]) -> dict[str, str] | None:
    """The first that we can meet: they come in the server's order (RFC 8760 2.4)."""
    for fields in map(_fields, challenges):
        qop = "auth" in headers.split(fields.get("qop", "auth"), ",")
        complete = fields.keys() >= {"realm", "nonce"}
        if qop and complete and _algorithm(fields) in _HASHES:
            return fields
    return None


class Guard:
    """Challenges callers. A nonce is good for one address, a short time and a single use."""

    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._settings = wire.settings
        self._realm = wire.settings.domain or "scudif"
        self._key = secrets.token_bytes(32)

    def check(self, request: Message, host: str, now: float) -> None:
        offered = map(_fields, request.lines("Authorization"))
        fields = next((f for f in offered if f.get("realm") == self._realm), None)
        if fields is None:
            raise self._challenge(host, now)
        if not self._is_right(fields, request.method):
            raise Rejected(403, "the user or the password is wrong")
        issued = headers.number(fields["nonce"]) or 0
        salt = fields["nonce"].partition(".")[2].partition(".")[0]
        genuine = _same(fields["nonce"], self._nonce(issued, salt, host))
        used = f"nonce {fields['nonce']}"
        if not genuine or now - issued > NONCE_LIFETIME or self._wire.absorb(used):
            raise self._challenge(host, now, ", stale=true")
        self._wire.remember(used, None, now)

    def _is_right(self, fields: dict[str, str], method: str) -> bool:
        """`uri` is not compared with the Request-URI, which proxies rewrite (RFC 3261 22.4)."""
        complete = fields.keys() >= {"username", "nonce", "uri", "response"}
        if not complete or _algorithm(fields) not in self._settings.digest_algorithms:
            return False
        password = self._settings.users.get(fields["username"])
        expected = response_for(fields, method, password.get_secret_value() if password else "")
        return _same(fields["response"].lower(), expected) and password is not None

    def _nonce(self, issued: int, salt: str, host: str) -> str:
        seal = hmac.digest(self._key, f"{issued} {salt} {host}".encode(), "sha256")
        return f"{issued}.{salt}.{seal[:16].hex()}"

    def _challenge(self, host: str, now: float, stale: str = "") -> Rejected:
        nonce = self._nonce(int(now), secrets.token_hex(8), host)
        start = f'Digest realm="{self._realm}", nonce="{nonce}", qop="auth"{stale}, algorithm='
        algorithms = self._settings.digest_algorithms
        return Rejected(401, "", *(("WWW-Authenticate", start + a.upper()) for a in algorithms))


def _same(first: str, second: str) -> bool:
    return hmac.compare_digest(first.encode(), second.encode())
