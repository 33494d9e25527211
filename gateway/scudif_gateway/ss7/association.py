"""One M3UA link, and the state of the ASP at its client's end (RFC 4666 4.3 and 4.4)."""

import logging
from collections.abc import Callable
from enum import Enum, auto

from scudif_gateway.ss7 import m3ua
from scudif_gateway.ss7.m3ua import ErrorCode, Kind, M3uaError, Parameters, Tag, Transfer
from scudif_gateway.ss7.settings import M3uaSettings
from scudif_media.clock import earliest

log = logging.getLogger(__name__)

T_ACK = 2.0
T_BEAT = 30.0
"""Silence for this long is probed with BEAT, and for as long again ends the link."""
T_ACTIVE = 60.0
"""A link that is out of service for this long is closed."""
T_AUDIT = 10.0
"""Point codes that DUNA named are asked about this often (4.5.3)."""
MAX_POINT_CODES = 256

AS_INACTIVE, AS_ACTIVE, ALTERNATE_ASP_ACTIVE = 0x10002, 0x10003, 0x20002
REGISTERED, INSUFFICIENT_RESOURCES, ALREADY_REGISTERED = 0, 8, 12
DEREGISTERED, NOT_REGISTERED = 0, 4


class State(Enum):
    DOWN = auto()
    INACTIVE = auto()
    ACTIVE = auto()


class Association:
    """What both ends do. It ends with its connection, so it is no part of a call's state."""

    def __init__(self, settings: M3uaSettings, write: Callable[[bytes], None], now: float) -> None:
        self.settings = settings
        self.write = write
        self.state = State.DOWN
        self.context = settings.routing_context
        self.appearance: int | None = None
        self.registered: dict[int, int] = {}
        """The point code that the client has registered for each routing context."""
        self.prohibited: dict[int, int] = {}
        """What DUNA named: point codes, each with the number of low bits that are wild."""
        self.dead = False
        self._heard = now
        self._probed = False
        self._give_up: float | None = now + T_ACTIVE
        self._retry: float | None = None
        self._audit: float | None = None
        self._handlers: dict[Kind, Callable[[Parameters, float], None]] = {
            Kind.ERR: self._on_error,
            Kind.BEAT: lambda parameters, _: self._send(Kind.BEAT_ACK, *parameters),
            Kind.DUNA: self._on_unavailable,
            Kind.DAVA: self._on_available,
            Kind.DRST: self._on_available,
        }
        self._ignored = {Kind.BEAT_ACK, Kind.NTFY, Kind.SCON, Kind.DUPU}

    def reaches(self, point_code: int) -> bool:
        for code, wild in self.prohibited.items():
            if code >> wild == point_code >> wild:
                return False
        return self.state is State.ACTIVE

    def transfer(self, transfer: Transfer) -> None:
        contexts = (rc for rc, code in self.registered.items() if code == transfer.relation.remote)
        self._send(
            Kind.DATA,
            (Tag.NETWORK_APPEARANCE, self.appearance),
            (Tag.ROUTING_CONTEXT, next(contexts, self.context)),
            (Tag.PROTOCOL_DATA, transfer.encode()),
        )

    def receive(self, data: bytes, now: float) -> Transfer | None:
        """Raises M3uaError for a message that `refuse` should answer."""
        self._heard, self._probed = now, False
        kind, parameters = m3ua.decode(data)
        if kind is Kind.DATA:
            return self._on_data(parameters)
        if handler := self._handlers.get(kind):
            handler(parameters, now)
        elif kind not in self._ignored:
            raise M3uaError(ErrorCode.UNEXPECTED_MESSAGE)
        return None

    def refuse(self, data: bytes, code: ErrorCode) -> None:
        if data[2:4] != Kind.ERR.to_bytes(2):  # 3.8.1: an error never answers an error
            self._send(Kind.ERR, (Tag.ERROR_CODE, code), (Tag.DIAGNOSTIC, data[:40]))

    @property
    def deadline(self) -> float | None:
        if self.dead:
            return None
        return earliest(self._silence_ends, self._give_up, self._retry, self._audit)

    def tick(self, now: float) -> None:
        if self._give_up is not None and now >= self._give_up:
            self.dead = True
        elif now >= self._silence_ends:
            self.dead = self._probed
            self._heard, self._probed = now, True
            self._send(Kind.BEAT)

    @property
    def _silence_ends(self) -> float:
        return self._heard + T_BEAT

    def _send(self, kind: Kind, *parameters: m3ua.Parameter) -> None:
        self.write(m3ua.encode(kind, *parameters))

    def _enter(self, state: State, now: float) -> None:
        self.state = state
        self._give_up = None if state is State.ACTIVE else self._give_up or now + T_ACTIVE

    def _take_context(self, parameters: Parameters) -> None:
        """With none configured, we answer in whatever routing context the peer uses."""
        context = parameters.optional(Tag.ROUTING_CONTEXT)
        if context is None or context in self.registered:
            return
        if self.settings.routing_context not in (None, context):
            raise M3uaError(ErrorCode.INVALID_ROUTING_CONTEXT)
        self.context = context

    def _on_data(self, parameters: Parameters) -> Transfer:
        if self.state is not State.ACTIVE:
            raise M3uaError(ErrorCode.UNEXPECTED_MESSAGE)
        transfer = Transfer.decode(parameters.require(Tag.PROTOCOL_DATA))
        self._take_context(parameters)
        self.appearance = parameters.optional(Tag.NETWORK_APPEARANCE)
        if self.prohibited:
            self._allow(transfer.relation.remote, 0)
        return transfer

    def _on_error(self, parameters: Parameters, now: float) -> None:
        log.warning("the M3UA peer reports error %d", parameters.number(Tag.ERROR_CODE))

    def _on_unavailable(self, parameters: Parameters, now: float) -> None:
        for affected in parameters.numbers(Tag.AFFECTED_POINT_CODE):
            if len(self.prohibited) < MAX_POINT_CODES:
                self.prohibited[affected & 0xFFFFFF] = affected >> 24

    def _on_available(self, parameters: Parameters, now: float) -> None:
        for affected in parameters.numbers(Tag.AFFECTED_POINT_CODE):
            self._allow(affected & 0xFFFFFF, affected >> 24)

    def _allow(self, point_code: int, mask: int) -> None:
        self.prohibited = {
            code: wild
            for code, wild in self.prohibited.items()
            if (code ^ point_code) >> max(wild, mask)
        }


class Client(Association):
    """The ASP: it comes up, registers if it should, and goes active."""

    def __init__(self, settings: M3uaSettings, write: Callable[[bytes], None], now: float) -> None:
        super().__init__(settings, write, now)
        self._must_register = settings.registration
        self._handlers |= {
            Kind.ASPUP_ACK: self._on_up,
            Kind.REG_RSP: self._on_registered,
            Kind.ASPAC_ACK: self._on_active,
            Kind.ASPIA_ACK: lambda _, now: self._fall_to(State.INACTIVE, now),
            Kind.ASPDN_ACK: lambda _, now: self._fall_to(State.DOWN, now),
            Kind.NTFY: self._on_notify,
        }
        self._ask(now)

    def tick(self, now: float) -> None:
        super().tick(now)
        if self._retry is not None and now >= self._retry:
            self._ask(now)
        if self._audit is not None and now >= self._audit:
            self._audit = now + T_AUDIT if self.prohibited else None
            self._ask_about([wild << 24 | code for code, wild in self.prohibited.items()])

    def _ask_about(self, point_codes: list[int]) -> None:
        if affected := b"".join(code.to_bytes(4) for code in point_codes):
            context = Tag.ROUTING_CONTEXT, self.context
            self._send(Kind.DAUD, context, (Tag.AFFECTED_POINT_CODE, affected))

    def _on_unavailable(self, parameters: Parameters, now: float) -> None:
        super()._on_unavailable(parameters, now)
        self._audit = self._audit or now + T_AUDIT

    def _ask(self, now: float) -> None:
        """Sends the request that leads on from the present state."""
        self._retry = now + T_ACK
        if self.state is State.DOWN:
            self._send(Kind.ASPUP)
        elif self._must_register:
            # The point code alone: osmo-stp refuses a key with a service indicator.
            key = (
                (Tag.LOCAL_KEY_ID, 1),
                (Tag.ROUTING_CONTEXT, self.settings.routing_context),
                (Tag.DESTINATION_POINT_CODE, self.settings.point_code),
            )
            self._send(Kind.REG_REQ, (Tag.ROUTING_KEY, m3ua.pack(key)))
        else:
            self._send(Kind.ASPAC, (Tag.ROUTING_CONTEXT, self.context))

    def _on_up(self, parameters: Parameters, now: float) -> None:
        if self.state is State.DOWN:
            self._enter(State.INACTIVE, now)
            self._must_register = self.settings.registration
            self._ask(now)

    def _on_registered(self, parameters: Parameters, now: float) -> None:
        result = Parameters.decode(parameters.require(Tag.REGISTRATION_RESULT))
        status = result.number(Tag.REGISTRATION_STATUS)
        if status not in (REGISTERED, ALREADY_REGISTERED):
            log.warning("the M3UA peer refuses our registration with status %d", status)
        elif self._must_register:
            self.context = result.number(Tag.ROUTING_CONTEXT)
            self._must_register = False
            self._ask(now)

    def _on_active(self, parameters: Parameters, now: float) -> None:
        if self.state is State.INACTIVE:
            self._enter(State.ACTIVE, now)
            self._retry = None
            # Behind an STP our peer may not be there yet, and only asking tells (4.5.3).
            if self.context is not None:
                self._ask_about(self.settings.peer_point_codes)

    def _on_notify(self, parameters: Parameters, now: float) -> None:
        if parameters.number(Tag.STATUS) == ALTERNATE_ASP_ACTIVE:
            self._fall_to(State.INACTIVE, now)

    def _fall_to(self, state: State, now: float) -> None:
        """The server has taken us out of service unasked; we try to return (4.3.4.2, 4.3.4.4)."""
        if self.state is not State.DOWN:
            self._enter(state, now)
            self._retry = now + T_ACK


class Server(Association):
    """The SGP, or the IPSP that waits: it grants what the client asks for."""

    def __init__(self, settings: M3uaSettings, write: Callable[[bytes], None], now: float) -> None:
        super().__init__(settings, write, now)
        self._handlers |= {
            Kind.ASPUP: self._on_up,
            Kind.ASPDN: self._on_down,
            Kind.ASPAC: self._on_active,
            Kind.ASPIA: self._on_inactive,
            Kind.REG_REQ: self._on_register,
            Kind.DEREG_REQ: self._on_deregister,
            Kind.DAUD: self._on_audit,
        }

    def _require_up(self) -> None:
        if self.state is State.DOWN:
            raise M3uaError(ErrorCode.UNEXPECTED_MESSAGE)

    def _move(self, state: State, status: int, now: float) -> None:
        if state is not self.state:
            self._enter(state, now)
            self._send(Kind.NTFY, (Tag.STATUS, status), (Tag.ROUTING_CONTEXT, self.context))

    def _on_up(self, parameters: Parameters, now: float) -> None:
        was_active = self.state is State.ACTIVE
        self._send(Kind.ASPUP_ACK)
        self._enter(State.INACTIVE, now)
        if was_active:  # 4.3.4.1
            raise M3uaError(ErrorCode.UNEXPECTED_MESSAGE)

    def _on_down(self, parameters: Parameters, now: float) -> None:
        self._send(Kind.ASPDN_ACK)
        self.registered.clear()
        self._enter(State.DOWN, now)

    def _on_active(self, parameters: Parameters, now: float) -> None:
        self._acknowledge(Kind.ASPAC_ACK, parameters)
        self._move(State.ACTIVE, AS_ACTIVE, now)

    def _on_inactive(self, parameters: Parameters, now: float) -> None:
        self._acknowledge(Kind.ASPIA_ACK, parameters)
        self._move(State.INACTIVE, AS_INACTIVE, now)

    def _acknowledge(self, kind: Kind, parameters: Parameters) -> None:
        self._require_up()
        self._take_context(parameters)
        echoed = (Tag.TRAFFIC_MODE, Tag.ROUTING_CONTEXT)
        self._send(kind, *(parameter for parameter in parameters if parameter[0] in echoed))

    def _on_register(self, parameters: Parameters, now: float) -> None:
        self._require_up()
        parameters.require(Tag.ROUTING_KEY)
        keys = [Parameters.decode(key) for key in parameters.every(Tag.ROUTING_KEY)]
        self._send(Kind.REG_RSP, *((Tag.REGISTRATION_RESULT, self._register(key)) for key in keys))

    def _register(self, key: Parameters) -> bytes:
        key_id = key.number(Tag.LOCAL_KEY_ID)
        point_code = key.number(Tag.DESTINATION_POINT_CODE) & 0xFFFFFF
        context = key.optional(Tag.ROUTING_CONTEXT) or self.settings.routing_context or point_code
        if len(self.registered) < MAX_POINT_CODES:
            status, self.registered[context] = REGISTERED, point_code
        else:
            status, context = INSUFFICIENT_RESOURCES, 0
        return m3ua.pack(
            [
                (Tag.LOCAL_KEY_ID, key_id),
                (Tag.REGISTRATION_STATUS, status),
                (Tag.ROUTING_CONTEXT, context),
            ]
        )

    def _on_deregister(self, parameters: Parameters, now: float) -> None:
        self._require_up()
        results = []
        for context in parameters.numbers(Tag.ROUTING_CONTEXT)[:MAX_POINT_CODES]:
            status = NOT_REGISTERED if self.registered.pop(context, None) is None else DEREGISTERED
            result = [(Tag.ROUTING_CONTEXT, context), (Tag.DEREGISTRATION_STATUS, status)]
            results.append((Tag.DEREGISTRATION_RESULT, m3ua.pack(result)))
        self._send(Kind.DEREG_RSP, *results)

    def _on_audit(self, parameters: Parameters, now: float) -> None:
        """We answer under any point code, so each is available."""
        self._require_up()
        affected = Tag.AFFECTED_POINT_CODE, parameters.require(Tag.AFFECTED_POINT_CODE)
        self._send(Kind.DAVA, (Tag.ROUTING_CONTEXT, self.context), affected)
