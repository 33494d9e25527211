"""Session timers (RFC 4028): how a call whose peer has vanished comes to an end."""

from dataclasses import dataclass

from scudif_gateway.sip import headers
from scudif_gateway.sip.message import Header, Message, Rejected

MINIMUM, MAXIMUM = 90, 86400
"""A peer that asks for more than a day would keep its call after it has vanished."""


def check(request: Message) -> None:
    asked = headers.number(request.get("Session-Expires"))
    if asked is not None and asked < MINIMUM and request.supports("timer"):
        raise Rejected(422, "", ("Min-SE", str(MINIMUM)))


@dataclass(kw_only=True)
class SessionTimer:
    interval: int = 0
    """0 while neither end wants a timer."""
    minimum: int = MINIMUM
    we_refresh: bool = True
    refreshed: float | None = None

    def ask(self) -> list[Header]:
        """The headers for our INVITE or UPDATE."""
        if not self.interval:
            return []
        role = "uac" if self.we_refresh else "uas"
        refresher = "" if self.refreshed is None else f";refresher={role}"
        return [("Session-Expires", f"{self.interval}{refresher}"), ("Min-SE", str(self.minimum))]

    def raise_to(self, response: Message) -> bool:
        """Takes a 422. False if it names nothing that we could do better."""
        minimum = headers.number(response.get("Min-SE")) or 0
        if not self.interval < minimum <= MAXIMUM:
            return False
        self.interval = self.minimum = minimum
        return True

    def on_success(self, response: Message, now: float) -> None:
        """A peer that knows no timers leaves the refreshing to us (7.2)."""
        value = response.get("Session-Expires")
        if granted := headers.number(value):
            self.interval = min(max(granted, MINIMUM), MAXIMUM)
        self.we_refresh, self.refreshed = _refresher(value) != "uas", now

    def grant(self, request: Message, now: float) -> list[Header]:
        """The headers for our 2xx to an INVITE or UPDATE (9)."""
        value, supported = request.get("Session-Expires"), request.supports("timer")
        asked = headers.number(value)
        self.minimum = min(max(self.minimum, headers.number(request.get("Min-SE")) or 0), MAXIMUM)
        if not (asked or self.interval):
            return []
        self.interval = min(max(asked or self.interval, self.minimum), MAXIMUM)
        self.refreshed = now
        self.we_refresh = not (supported and asked) or _refresher(value) == "uas"
        granted = f"{self.interval};refresher={'uas' if self.we_refresh else 'uac'}"
        return [("Session-Expires", granted), *([("Require", "timer")] if supported else [])]

    @property
    def deadline(self) -> float | None:
        """When to refresh, or else when to give up on the peer's refresh (10)."""
        if not self.interval or self.refreshed is None:
            return None
        early = self.interval / 2 if self.we_refresh else min(32, self.interval / 3)
        return self.refreshed + self.interval - early


def _refresher(value: str) -> str:
    return headers.parameters(value).get("refresher", "").lower()
