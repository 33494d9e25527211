"""Messages to and from octets, in aligned PER."""

from dataclasses import dataclass
from functools import lru_cache

from pycrate_asn1dir import RANAP

from scudif_gateway.iu.ranap.connectionless import ErrorIndication
from scudif_gateway.iu.ranap.elements import (
    Message,
    RanapCause,
)
from scudif_media.errors import ProtocolError
from scudif_media.per import compile_type

_PDU = compile_type(RANAP.RANAP_PDU_Descriptions.RANAP_PDU)

_CACHED = 256
"""Most messages are the same in every call."""


@dataclass(frozen=True)
class NotUnderstood(Message):
    """What `decode` makes of a broken message, or of a procedure that we do not have."""

    title = "a message that is not understood"
    error: RanapCause | None
    """What ERROR INDICATION is to say, if the sender is to be told (25.413 10.2, 10.3.4.1)."""


_BY_CRITICALITY = {
    "reject": RanapCause.ABSTRACT_SYNTAX_ERROR_REJECT,
    "notify": RanapCause.ABSTRACT_SYNTAX_ERROR_NOTIFY,
}


@lru_cache(_CACHED)
def encode(message: Message) -> bytes:
    kind, procedure, criticality, name = message.head
    value = name, {"protocolIEs": message.ies()}
    envelope = {"procedureCode": procedure, "criticality": criticality, "value": value}
    return _PDU.encode((kind, envelope))


@lru_cache(_CACHED)
def decode(data: bytes) -> Message:
    try:
        (_, envelope), _ = _PDU.decode(data)
        if isinstance(envelope, bytes):
            raise ProtocolError("the kind of message is not known")
    except ProtocolError:
        is_indication = data[1:2] == bytes([ErrorIndication.head[1]])  # never answered: 10.5
        return NotUnderstood(None if is_indication else RanapCause.TRANSFER_SYNTAX_ERROR)
    name, content = envelope["value"]
    if name not in Message.by_type:
        return NotUnderstood(_BY_CRITICALITY.get(envelope["criticality"]))
    try:
        ies = dict(each["value"] for each in content["protocolIEs"])
        if ies.get("CN-DomainIndicator") == "ps-domain":
            raise ProtocolError("a message is for the SGSN")
        return Message.by_type[name].read(ies)
    except (LookupError, TypeError, ValueError, ProtocolError):
        return NotUnderstood(RanapCause.ABSTRACT_SYNTAX_ERROR_REJECT)
