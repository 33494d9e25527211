"""DTMF in BAT signals, and call hold in notifications (Q.733.2)."""

from collections.abc import Callable
from dataclasses import dataclass

from scudif_gateway.bicc import messages
from scudif_gateway.bicc.bat import Action, Bat
from scudif_gateway.bicc.circuit import CircuitLeg, State, Timer
from scudif_gateway.bicc.messages import Kind, Message, Name
from scudif_gateway.events import Digit, Held, Mode
from scudif_media.control import KEYS, PlayDigit

SHORTEST_MS, LONGEST_MS = 70, 2000


@dataclass(kw_only=True)
class SignallingLeg(CircuitLeg):
    joins_cs: bool = False
    """The other leg is CS too, so that H.223 may pass through and we cannot add to it."""
    holding: bool = False
    pressed: tuple[str, float] | None = None
    """The key that the peer has started with no duration, and when."""

    def hold(self, held: bool, now: float) -> None:
        if self.state is State.ACTIVE and held != self.holding:
            self.holding = held
            notification = messages.REMOTE_HOLD if held else messages.REMOTE_RETRIEVAL
            options = ((Name.GENERIC_NOTIFICATION, notification),)
            message = Message(Kind.CPG, bytes([messages.EVENT_PROGRESS]), options=options)
            self._send(message, now, "hold" if held else "retrieve")

    def send_digit(self, key: str, ms: int, now: float) -> None:
        if self.clearing or not self.bearer_up or len(key) != 1 or key.upper() not in KEYS:
            return
        if not self.negotiated or (self.mode is Mode.MULTIMEDIA and not self.joins_cs):
            self.emit(PlayDigit(key, ms))
            return
        signal = Bat(action=Action.START_SIGNAL, signal=KEYS.index(key.upper()))
        signal.duration = _bounded(ms)
        self._send_bat(signal, now, f"DTMF {key}")

    def _expiries(self) -> dict[Timer, Callable[[float], None]]:
        return super()._expiries() | {Timer.SIGNAL: self._end_signal}

    def _on_notification(self, message: Message) -> bool:
        """False if the message tells of no hold or retrieval."""
        for value in message.every(Name.GENERIC_NOTIFICATION):
            if value in (messages.REMOTE_HOLD, messages.REMOTE_RETRIEVAL):
                self.emit(Held(value == messages.REMOTE_HOLD))
                return True
        return False

    def _on_start_signal(self, data: Bat, now: float) -> None:
        self._end_signal(now)
        reply = Action.START_SIGNAL_ACKNOWLEDGE
        if data.signal is None or data.signal >= len(KEYS):
            reply = Action.START_SIGNAL_REJECT
        elif data.duration:
            self.emit(Digit(KEYS[data.signal], _bounded(data.duration)))
        else:
            self.pressed = KEYS[data.signal], now
            self.timers[Timer.SIGNAL] = now + LONGEST_MS / 1000
        if data.action is Action.START_SIGNAL_NOTIFY:
            self._send_bat(Bat(action=reply), now)

    def _on_stop_signal(self, data: Bat, now: float) -> None:
        self._end_signal(now)
        if data.action is Action.STOP_SIGNAL_NOTIFY:
            self._send_bat(Bat(action=Action.STOP_SIGNAL_ACKNOWLEDGE), now)

    def _end_signal(self, now: float) -> None:
        if self.pressed:
            (key, since), self.pressed = self.pressed, None
            self.timers.pop(Timer.SIGNAL, None)
            self.emit(Digit(key, _bounded(round(1000 * (now - since)))))


def _bounded(ms: int) -> int:
    return min(max(ms, SHORTEST_MS), LONGEST_MS)
