"""What RANAP messages are made of, in the form that `scudif_media.per` takes and gives."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, Self

from scudif_gateway.cc.elements import pack_digits, unpack_digits
from scudif_gateway.iu.rab import Value
from scudif_gateway.mm.identities import Area, is_imsi
from scudif_media.errors import ProtocolError


class RanapCause(IntEnum):
    """25.413 9.2.1.4. The groups of causes have numbers of their own."""

    RADIO_PROCEDURE_FAILED = 14
    UTRAN_GENERATED_REASON = 15
    INVALID_RAB_PARAMETERS = 19
    BIT_RATE_NOT_AVAILABLE = 21
    IU_UP_FAILURE = 28
    RELOCATION_NOT_SUPPORTED = 44
    RADIO_CONNECTION_LOST = 46
    NORMAL_RELEASE = 83
    TRANSFER_SYNTAX_ERROR = 97
    ABSTRACT_SYNTAX_ERROR_REJECT = 100
    ABSTRACT_SYNTAX_ERROR_NOTIFY = 101
    OM_INTERVENTION = 113


_CAUSE_GROUPS = {
    64: "radioNetwork",
    80: "transmissionNetwork",
    96: "nAS",
    112: "protocol",
    128: "misc",
    256: "non-Standard",
    512: "radioNetworkExtension",
}
"""By their highest numbers."""

_IDS = {
    "CN-DomainIndicator": 3,
    "Cause": 4,
    "ChosenEncryptionAlgorithm": 5,
    "ChosenIntegrityProtectionAlgorithm": 6,
    "EncryptionInformation": 11,
    "IntegrityProtectionInformation": 12,
    "LAI": 15,
    "NAS-PDU": 16,
    "PagingAreaID": 21,
    "PagingCause": 22,
    "PermanentNAS-UE-ID": 23,
    "RAB-FailedItem": 34,
    "RAB-FailedList": 35,
    "RAB-ReleaseItem": 40,
    "RAB-ReleaseList": 41,
    "RAB-SetupOrModifiedItem": 51,
    "RAB-SetupOrModifiedList": 52,
    "RAB-SetupOrModifyList": 54,
    "SAI": 58,
    "SAPI": 59,
    "TemporaryUE-ID": 64,
    "KeyStatus": 75,
    "ResetResourceList": 77,
    "ResetResourceAckList": 77,
    "ResetResourceItem": 78,
    "ResetResourceAckItem": 78,
    "IuSignallingConnectionIdentifier": 79,
    "GlobalRNC-ID": 86,
    "Alt-RAB-Parameters": 89,
    "RAB-ModifyList": 91,
    "RAB-ModifyItem": 92,
    "RAB-Parameters": 158,  # as an extension, it is the alternative RAB configuration
    "AlternativeRABConfigurationRequest": 159,
}


def ie(name: str, value: Any, criticality: str = "ignore") -> Value:
    return {"id": _IDS[name], "criticality": criticality, "value": (name, value)}


def extended(name: str, value: Any) -> Value:
    extension = {"id": _IDS[name], "criticality": "ignore", "extensionValue": (name, value)}
    return {"iE-Extensions": [extension]}


def extension(value: Value, name: str) -> Any:
    return dict(each["extensionValue"] for each in value.get("iE-Extensions", [])).get(name)


def cause_value(number: int) -> tuple[str, int]:
    return next(group for last, group in _CAUSE_GROUPS.items() if number <= last), int(number)


def domain(criticality: str = "ignore") -> Value:
    return ie("CN-DomainIndicator", "cs-domain", criticality)


def permanent_id(imsi: str) -> Value:
    return ie("PermanentNAS-UE-ID", ("iMSI", pack_digits(imsi)))


def read_imsi(ies: Value) -> str:
    imsi = unpack_digits(dict([ies["PermanentNAS-UE-ID"]])["iMSI"])
    if not is_imsi(imsi):
        raise ProtocolError("an IMSI is not 6 to 15 digits")
    return imsi


def lai(area: Area) -> Value:
    return {"pLMNidentity": area.plmn, "lAC": area.code.to_bytes(2)}


def read_lai(value: Value) -> Area:
    return Area.decode(value["pLMNidentity"] + value["lAC"])


@dataclass(frozen=True)
class Rnc:
    """How an RNC names itself, and the cell that its handsets are in."""

    area: Area
    identifier: int

    def global_id(self) -> Value:
        return ie("GlobalRNC-ID", {"pLMNidentity": self.area.plmn, "rNC-ID": self.identifier})


@dataclass(frozen=True)
class Message:
    """Only what the receiver acts on is read back."""

    head: ClassVar[tuple[str, int, str, str]]
    """The kind of message, the procedure's code and criticality, and the ASN.1 type."""
    title: ClassVar[str]
    by_type: ClassVar[dict[str, type["Message"]]] = {}

    def __init_subclass__(cls) -> None:
        if "head" in vars(cls):
            Message.by_type[cls.head[3]] = cls

    def ies(self) -> list[Value]:
        return []

    @classmethod
    def read(cls, ies: Value) -> Self:
        return cls()

    def __str__(self) -> str:
        return self.title


@dataclass(frozen=True)
class WithCause(Message):
    cause: int = 0

    def ies(self) -> list[Value]:
        return [ie("Cause", cause_value(self.cause))]

    @classmethod
    def read(cls, ies: Value) -> Self:
        return cls(ies["Cause"][1] if "Cause" in ies else 0)
