"""The RANAP messages (25.413) of the CS domain, as plain values."""

from scudif_gateway.iu.ranap.codec import NotUnderstood, decode, encode
from scudif_gateway.iu.ranap.connectionless import (
    ErrorIndication,
    Paging,
    Reset,
    ResetAcknowledge,
    ResetResource,
    ResetResourceAcknowledge,
)
from scudif_gateway.iu.ranap.elements import Message, RanapCause, Rnc
from scudif_gateway.iu.ranap.rabs import (
    RabAssignmentRequest,
    RabAssignmentResponse,
    RabModifyRequest,
    RabReleaseRequest,
)
from scudif_gateway.iu.ranap.signalling import (
    CommonId,
    DirectTransfer,
    InitialUe,
    IuReleaseCommand,
    IuReleaseComplete,
    IuReleaseRequest,
    RelocationCancel,
    RelocationCancelAcknowledge,
    RelocationPreparationFailure,
    RelocationRequired,
    SecurityModeCommand,
    SecurityModeComplete,
    SecurityModeReject,
)

__all__ = [
    "CommonId",
    "DirectTransfer",
    "ErrorIndication",
    "InitialUe",
    "IuReleaseCommand",
    "IuReleaseComplete",
    "IuReleaseRequest",
    "Message",
    "NotUnderstood",
    "Paging",
    "RabAssignmentRequest",
    "RabAssignmentResponse",
    "RabModifyRequest",
    "RabReleaseRequest",
    "RanapCause",
    "RelocationCancel",
    "RelocationCancelAcknowledge",
    "RelocationPreparationFailure",
    "RelocationRequired",
    "Reset",
    "ResetAcknowledge",
    "ResetResource",
    "ResetResourceAcknowledge",
    "Rnc",
    "SecurityModeCommand",
    "SecurityModeComplete",
    "SecurityModeReject",
    "decode",
    "encode",
]
