"""Keeps keys and authentication vectors out of the M3UA messages that go into traces."""

from scudif_gateway.iu import ranap
from scudif_gateway.mm import messages as mm
from scudif_gateway.ss7 import m3ua, sccp
from scudif_media.errors import ProtocolError


def without_secrets(data: bytes) -> bytes:
    """Each secret lies on whole octets, and is overwritten with zeros."""
    for secret in _secrets(data):
        if secret and (at := data.rfind(secret)) >= 0:
            data = data[:at] + bytes(len(secret)) + data[at + len(secret) :]
    return data


def _secrets(data: bytes) -> list[bytes]:
    try:
        kind, parameters = m3ua.decode(data)
        if kind is not m3ua.Kind.DATA:
            return []
        transfer = m3ua.Transfer.decode(parameters.require(m3ua.Tag.PROTOCOL_DATA))
        carrier = sccp.decode(transfer.data)
        match ranap.decode(carrier.data) if carrier.kind is sccp.Kind.DT1 else None:
            case ranap.SecurityModeCommand(integrity_key=integrity_key, cipher_key=cipher_key):
                return [integrity_key, cipher_key or b""]
            case ranap.DirectTransfer(nas=nas):
                return mm.secrets_in(nas)
    except ProtocolError:
        pass
    return []
