"""The connection to the HLR, which is kept up for as long as the gateway runs."""

import logging
from collections.abc import Callable
from enum import Enum, auto
from typing import Literal

from scudif_gateway.mm import gsup
from scudif_gateway.mm.gsup import Element, Ie, Message, Procedure
from scudif_gateway.stack import Connect, Disconnect, Link, Packet
from scudif_media.settings import Address, format_address

log = logging.getLogger(__name__)

FIRST_BACK_OFF, LAST_BACK_OFF = 0.25, 8.0
T_PING = 20.0
"""Silence for this long is probed, and for as long again ends the connection."""
MAX_WAITING = 256


class State(Enum):
    DOWN = auto()
    CONNECTING = auto()  # until the HLR has asked who we are
    UP = auto()


class HlrLink:
    protocol: Literal["gsup"] = "gsup"
    frame = staticmethod(gsup.frame)
    without_secrets = staticmethod(gsup.without_secrets)

    def __init__(
        self, address: Address, name: str, emit: Callable[[Packet | Connect | Disconnect], None]
    ) -> None:
        self.link = Link("tcp", None, address)
        self.state = State.DOWN
        self.deadline: float | None = None
        self._name = name
        self._emit = emit
        self._waiting: list[Message] = []
        self._back_off = FIRST_BACK_OFF
        self._probed = False

    def request(self, procedure: Procedure, imsi: str, *elements: Element, now: float) -> None:
        """A link that is down is tried at once, so that no handset waits for the back-off."""
        message = Message(procedure, gsup.REQUEST, imsi, (*elements, (Ie.DOMAIN, gsup.CS_DOMAIN)))
        if self.state is State.UP:
            self._write(message.encode())
        elif len(self._waiting) < MAX_WAITING:
            self._waiting.append(message)
            self.connect(now)

    def acknowledge(self, request: Message) -> None:
        self._write(Message(request.procedure, gsup.RESULT, request.imsi).encode())

    def refuse(self, request: Message, cause: int) -> None:
        elements: list[Element] = [(Ie.CAUSE, bytes([cause]))]
        if session := request.get(Ie.SESSION_ID):
            elements += [(Ie.SESSION_ID, session), (Ie.SESSION_STATE, gsup.SESSION_END)]
        if reference := request.get(Ie.MESSAGE_REFERENCE):
            elements.append((Ie.MESSAGE_REFERENCE, reference))
        self._write(Message(request.procedure, gsup.ERROR, request.imsi, tuple(elements)).encode())

    def connect(self, now: float) -> None:
        if self.state is State.DOWN:
            self.state, self.deadline, self._probed = State.CONNECTING, now + T_PING, True
            self._emit(Connect(self.link))

    def link_down(self, now: float) -> None:
        if self.state is State.UP:
            log.warning("the link with the HLR at %s is down", format_address(self.link.remote))
        self.state, self.deadline = State.DOWN, now + self._back_off
        self._back_off = min(2 * self._back_off, LAST_BACK_OFF)
        self._waiting.clear()

    def receive(self, data: bytes, now: float) -> Message | None:
        """Raises ProtocolError."""
        self.deadline, self._probed = now + T_PING, False
        content = gsup.unwrap(data)
        if not content.startswith(gsup.CONTROL):
            return Message.decode(content)
        if content.startswith(gsup.PING):
            self._write(gsup.PONG)
        elif content.startswith(gsup.IDENTITY_REQUEST):
            log.info("the link with the HLR at %s is up", format_address(self.link.remote))
            self.state, self._back_off = State.UP, FIRST_BACK_OFF
            self._write(gsup.identity_response(self._name))
            while self._waiting:
                self._write(self._waiting.pop(0).encode())
        return None

    def tick(self, now: float) -> None:
        if self.deadline is None or now < self.deadline:
            return
        if self.state is State.DOWN:
            self.connect(now)
        elif self._probed:
            self.deadline = None
            self._emit(Disconnect(self.link))
        else:
            self.deadline, self._probed = now + T_PING, True
            self._write(gsup.PING)

    def _write(self, content: bytes) -> None:
        self._emit(Packet(self.link, gsup.wrap(content)))
