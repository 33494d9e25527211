"""What a request must pass before a call hears of it (RFC 3261 8.2)."""

from scudif_gateway.sip import digest, headers, session_timer
from scudif_gateway.sip.message import Message, Rejected
from scudif_gateway.sip.wire import Wire

METHODS = ("INVITE", "ACK", "CANCEL", "BYE", "OPTIONS", "INFO", "PRACK", "UPDATE")
EXTENSIONS = ("100rel", "timer", "precondition")
ALLOW = "Allow", ", ".join(METHODS)
RETRY_AFTER = "Retry-After", "2"

_OTHER_METHODS = ("REGISTER", "SUBSCRIBE", "NOTIFY", "REFER", "MESSAGE", "PUBLISH")


def check(request: Message) -> None:
    if request.method not in METHODS:
        raise Rejected(405 if request.method in _OTHER_METHODS else 501, "", ALLOW)
    if request.method == "CANCEL":
        return
    if request.uri.partition(":")[0].lower() not in ("sip", "sips", "tel"):
        raise Rejected(416)
    if unknown := [tag for tag in request.values("Require") if tag.lower() not in EXTENSIONS]:
        raise Rejected(420, "", ("Unsupported", ", ".join(unknown)))
    if request.body and headers.bare(request.get("Content-Encoding")) not in ("", "identity"):
        raise Rejected(415, "", ("Accept-Encoding", "identity"))
    if request.method in ("INVITE", "UPDATE"):
        session_timer.check(request)


class Admission:
    """Who may signal, and how often they may call."""

    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._settings = wire.settings
        self._guard = digest.Guard(wire)
        self._credit = self._credited = 0.0

    def hears(self, host: str) -> bool:
        """With `users` and no `allow`, anybody may come and be challenged."""
        return self._wire.is_known(host) or bool(self._settings.users and not self._settings.allow)

    def check_call(self, invite: Message, host: str, now: float) -> None:
        if self._settings.users:
            self._guard.check(invite, host, now)
        rate = self._settings.max_call_rate
        self._credit = min(self._credit + rate * (now - self._credited), max(rate, 1))
        self._credited = now
        if self._credit < 1:
            raise Rejected(503, "calls come too fast", RETRY_AFTER)
        self._credit -= 1
