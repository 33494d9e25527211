"""Hold and DTMF on the MSC's leg."""

from dataclasses import dataclass

from scudif_gateway.causes import Cause
from scudif_gateway.cc import elements
from scudif_gateway.cc.messages import Ie, Type
from scudif_gateway.cc.states import IN_CALL, State
from scudif_gateway.events import Digit, Held
from scudif_gateway.iu.bearer import BearerLeg
from scudif_media.control import KEYS, PlayDigit

KEY = "key"
"""The wait for STOP DTMF."""
SHORTEST_TONE_MS, LONGEST_TONE_MS = 65, 2000
"""24.008 5.5.7.5. A key that is held for longer is passed on without waiting for STOP DTMF."""


@dataclass(kw_only=True)
class SignallingLeg(BearerLeg):
    takes_notifications: bool = False
    in_band: bool = False
    """A calling handset has been told to listen before the answer."""
    key: str = ""
    """The one that is being pressed."""

    # Hold (24.083 2).

    def on_hold(self, held: bool, now: float) -> None:
        if self.cc.state not in IN_CALL:
            refusal = Type.HOLD_REJECT if held else Type.RETRIEVE_REJECT
            self.cc.send(refusal, self.cc.cause_element(Cause.FACILITY_REJECTED), now=now)
            return
        self.cc.send(Type.HOLD_ACKNOWLEDGE if held else Type.RETRIEVE_ACKNOWLEDGE, now=now)
        if held != self.cc.held:
            self.cc.held = held
            self.emit(Held(held))

    def hold(self, held: bool, now: float) -> None:
        if self.takes_notifications and self.cc.state is not State.NULL and self.cc.cause is None:
            self.cc.send(Type.FACILITY, elements.hold_notification(held), now=now)
        self.settle(now)

    # DTMF (24.008 5.5.7).

    def on_start_dtmf(self, keypad: bytes, now: float) -> None:
        key = chr(keypad[0] & 0x7F)
        is_digit, attached = key in KEYS, self.in_band or self.cc.state in IN_CALL
        if not (is_digit and attached) or self.cc.held:
            cause = Cause.SERVICE_NOT_AVAILABLE if is_digit else Cause.SEMANTICALLY_INCORRECT
            self.cc.send(Type.START_DTMF_REJECT, self.cc.cause_element(cause), now=now)
            return
        self.end_key(now)
        self.key, self.waits[KEY] = key, now + LONGEST_TONE_MS / 1000
        self.cc.send(Type.START_DTMF_ACKNOWLEDGE, (Ie.KEYPAD, key.encode()), now=now)

    def end_key(self, now: float) -> None:
        unused_ms = round((self.waits.pop(KEY, now) - now) * 1000)
        if self.key:
            self.emit(Digit(self.key, max(LONGEST_TONE_MS - max(unused_ms, 0), SHORTEST_TONE_MS)))
            self.key = ""

    def send_digit(self, key: str, ms: int, now: float) -> None:
        """Call control has no DTMF towards the handset, so it goes in the user plane."""
        if self.ordered:
            self.emit(PlayDigit(key, ms))
