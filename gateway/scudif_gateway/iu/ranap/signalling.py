"""The messages of a connection, but for those about its RAB."""

from dataclasses import dataclass, field
from typing import Self

from scudif_gateway.iu.rab import Value
from scudif_gateway.iu.ranap.elements import (
    Message,
    Rnc,
    WithCause,
    domain,
    ie,
    lai,
    permanent_id,
    read_imsi,
    read_lai,
)

_UIA1, _UIA2 = 0, 1
_UEA1, _UEA2 = 1, 2


@dataclass(frozen=True)
class InitialUe(Message):
    head = "initiatingMessage", 19, "ignore", "InitialUE-Message"
    title = "INITIAL UE MESSAGE"
    nas: bytes
    connection_id: int
    rnc: Rnc

    def ies(self) -> list[Value]:
        area = lai(self.rnc.area)
        return [
            domain(),
            ie("LAI", area),
            ie("SAI", area | {"sAC": b"\x00\x01"}),
            ie("NAS-PDU", self.nas),
            ie("IuSignallingConnectionIdentifier", (self.connection_id, 24)),
            self.rnc.global_id(),
        ]

    @classmethod
    def read(cls, ies: Value) -> Self:
        rnc = Rnc(read_lai(ies["LAI"]), ies.get("GlobalRNC-ID", {}).get("rNC-ID", 0))
        return cls(ies["NAS-PDU"], ies["IuSignallingConnectionIdentifier"][0], rnc)


@dataclass(frozen=True)
class DirectTransfer(Message):
    head = "initiatingMessage", 20, "ignore", "DirectTransfer"
    title = "DIRECT TRANSFER"
    nas: bytes
    downlink: bool = False

    def ies(self) -> list[Value]:
        return [ie("NAS-PDU", self.nas), *([ie("SAPI", "sapi-0")] if self.downlink else [])]

    @classmethod
    def read(cls, ies: Value) -> Self:
        return cls(ies["NAS-PDU"], "SAPI" in ies)


@dataclass(frozen=True)
class CommonId(Message):
    head = "initiatingMessage", 15, "ignore", "CommonID"
    title = "COMMON ID"
    imsi: str

    def ies(self) -> list[Value]:
        return [permanent_id(self.imsi)]

    @classmethod
    def read(cls, ies: Value) -> Self:
        return cls(read_imsi(ies))


@dataclass(frozen=True)
class SecurityModeCommand(Message):
    """Its keys are always new."""

    head = "initiatingMessage", 6, "reject", "SecurityModeCommand"
    title = "SECURITY MODE COMMAND"
    integrity_key: bytes = field(repr=False)
    cipher_key: bytes | None = field(repr=False)

    def ies(self) -> list[Value]:
        integrity = _protection([_UIA1, _UIA2], self.integrity_key)
        ies = [ie("IntegrityProtectionInformation", integrity, "reject")]
        if self.cipher_key:
            ies.append(ie("EncryptionInformation", _protection([_UEA1, _UEA2], self.cipher_key)))
        return [*ies, ie("KeyStatus", "new", "reject")]

    @classmethod
    def read(cls, ies: Value) -> Self:
        integrity, cipher = ies["IntegrityProtectionInformation"], ies.get("EncryptionInformation")
        return cls(integrity["key"][0].to_bytes(16), cipher and cipher["key"][0].to_bytes(16))


def _protection(algorithms: list[int], key: bytes) -> Value:
    return {"permittedAlgorithms": algorithms, "key": (int.from_bytes(key), 128)}


@dataclass(frozen=True)
class SecurityModeComplete(Message):
    head = "successfulOutcome", 6, "reject", "SecurityModeComplete"
    title = "SECURITY MODE COMPLETE"
    ciphered: bool = False

    def ies(self) -> list[Value]:
        cipher = [ie("ChosenEncryptionAlgorithm", _UEA1)] if self.ciphered else []
        return [ie("ChosenIntegrityProtectionAlgorithm", _UIA1, "reject"), *cipher]


class SecurityModeReject(WithCause):
    head = "unsuccessfulOutcome", 6, "reject", "SecurityModeReject"
    title = "SECURITY MODE REJECT"


class RelocationRequired(WithCause):
    """It is only ever read."""

    head = "initiatingMessage", 2, "reject", "RelocationRequired"
    title = "RELOCATION REQUIRED"


class RelocationPreparationFailure(WithCause):
    head = "unsuccessfulOutcome", 2, "reject", "RelocationPreparationFailure"
    title = "RELOCATION PREPARATION FAILURE"


class RelocationCancel(WithCause):
    head = "initiatingMessage", 4, "reject", "RelocationCancel"
    title = "RELOCATION CANCEL"


class RelocationCancelAcknowledge(Message):
    head = "successfulOutcome", 4, "reject", "RelocationCancelAcknowledge"
    title = "RELOCATION CANCEL ACKNOWLEDGE"


class IuReleaseRequest(WithCause):
    head = "initiatingMessage", 11, "ignore", "Iu-ReleaseRequest"
    title = "IU RELEASE REQUEST"


class IuReleaseCommand(WithCause):
    head = "initiatingMessage", 1, "reject", "Iu-ReleaseCommand"
    title = "IU RELEASE COMMAND"


class IuReleaseComplete(Message):
    head = "successfulOutcome", 1, "reject", "Iu-ReleaseComplete"
    title = "IU RELEASE COMPLETE"
