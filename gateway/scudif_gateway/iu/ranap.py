"""The RANAP messages (25.413) of the CS domain, as plain values over pycrate's ASN.1 codec."""

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Any, ClassVar, Self

from pycrate_asn1dir import RANAP
from pycrate_asn1rt.asnobj import ASN1Obj

from scudif_gateway.cc.elements import pack_digits, unpack_digits
from scudif_gateway.iu import rab
from scudif_gateway.iu.rab import AddressForm, Configuration, Value
from scudif_media.errors import ProtocolError
from scudif_media.settings import Address

_PDU = RANAP.RANAP_PDU_Descriptions.RANAP_PDU
ASN1Obj._SILENT = True  # or pycrate prints a line for each unknown element

_CACHED = 256
"""Most messages are the same in every call, and pycrate takes 0.1 to 1 ms for each."""


class RanapCause(IntEnum):
    """25.413 9.2.1.4. The groups of causes have numbers of their own."""

    INVALID_RAB_PARAMETERS = 19
    BIT_RATE_NOT_AVAILABLE = 21
    IU_UP_FAILURE = 28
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
    "LAI": 15,
    "NAS-PDU": 16,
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
    "IuSignallingConnectionIdentifier": 79,
    "GlobalRNC-ID": 86,
    "Alt-RAB-Parameters": 89,
    "RAB-ModifyList": 91,
    "RAB-ModifyItem": 92,
    "RAB-Parameters": 158,  # as an extension, it is the alternative RAB configuration
    "AlternativeRABConfigurationRequest": 159,
}
_RAB_SETUP_OR_MODIFY_ITEM = 53


def _ie(name: str, value: Any, criticality: str = "ignore") -> Value:
    return {"id": _IDS[name], "criticality": criticality, "value": (name, value)}


def _extended(name: str, value: Any) -> Value:
    extension = {"id": _IDS[name], "criticality": "ignore", "extensionValue": (name, value)}
    return {"iE-Extensions": [extension]}


def _extension(value: Value, name: str) -> Any:
    return dict(each["extensionValue"] for each in value.get("iE-Extensions", [])).get(name)


def _one_rab(group: str, item: Value) -> Value:
    return _ie(f"RAB-{group}List", [[_ie(f"RAB-{group}Item", item)]])


def _first_rab(ies: Value, group: str) -> Value:
    item: Value = dict([ies[f"RAB-{group}List"][0][0]["value"]])[f"RAB-{group}Item"]
    return item


def _cause(number: int) -> tuple[str, int]:
    return next(group for last, group in _CAUSE_GROUPS.items() if number <= last), int(number)


def _domain(criticality: str = "ignore") -> Value:
    return _ie("CN-DomainIndicator", "cs-domain", criticality)


def _imsi(imsi: str) -> Value:
    return _ie("PermanentNAS-UE-ID", ("iMSI", pack_digits(imsi)))


@dataclass(frozen=True)
class Rnc:
    """How an RNC names itself, and the cell that its handsets are in."""

    plmn: bytes
    identifier: int
    location_area: int = 1

    def global_id(self) -> Value:
        return _ie("GlobalRNC-ID", {"pLMNidentity": self.plmn, "rNC-ID": self.identifier})


@dataclass(frozen=True)
class Message:
    """Only what the receiver acts on is read back."""

    head: ClassVar[tuple[str, int, str, str]]
    """The kind of message, the procedure's code and criticality, and the ASN.1 type."""
    title: ClassVar[str]

    def ies(self) -> list[Value]:
        return []

    @classmethod
    def read(cls, ies: Value) -> Self:
        return cls()

    def __str__(self) -> str:
        return self.title


@dataclass(frozen=True)
class _WithCause(Message):
    cause: int = 0

    def ies(self) -> list[Value]:
        return [_ie("Cause", _cause(self.cause))]

    @classmethod
    def read(cls, ies: Value) -> Self:
        return cls(ies["Cause"][1] if "Cause" in ies else 0)


@dataclass(frozen=True)
class Reset(_WithCause):
    head = "initiatingMessage", 9, "reject", "Reset"
    title = "RESET"
    rnc: Rnc | None = None

    def ies(self) -> list[Value]:
        return [*super().ies(), _domain("reject"), *([self.rnc.global_id()] if self.rnc else [])]


@dataclass(frozen=True)
class ResetAcknowledge(Message):
    head = "successfulOutcome", 9, "reject", "ResetAcknowledge"
    title = "RESET ACKNOWLEDGE"
    rnc: Rnc | None = None

    def ies(self) -> list[Value]:
        return [_domain("reject"), *([self.rnc.global_id()] if self.rnc else [])]


@dataclass(frozen=True)
class ErrorIndication(_WithCause):
    head = "initiatingMessage", 22, "ignore", "ErrorIndication"
    title = "ERROR INDICATION"
    connectionless: bool = False
    rnc: Rnc | None = None

    def ies(self) -> list[Value]:
        sender = [_domain(), *([self.rnc.global_id()] if self.rnc else [])]
        return super().ies() + (sender if self.connectionless else [])


@dataclass(frozen=True)
class _WithImsi(Message):
    imsi: str

    @classmethod
    def read(cls, ies: Value) -> Self:
        return cls(unpack_digits(dict([ies["PermanentNAS-UE-ID"]])["iMSI"]))


@dataclass(frozen=True)
class Paging(_WithImsi):
    head = "initiatingMessage", 14, "ignore", "Paging"
    title = "PAGING"

    def ies(self) -> list[Value]:
        return [_domain(), _imsi(self.imsi)]


@dataclass(frozen=True)
class CommonId(_WithImsi):
    head = "initiatingMessage", 15, "ignore", "CommonID"
    title = "COMMON ID"

    def ies(self) -> list[Value]:
        return [_imsi(self.imsi)]


@dataclass(frozen=True)
class InitialUe(Message):
    head = "initiatingMessage", 19, "ignore", "InitialUE-Message"
    title = "INITIAL UE MESSAGE"
    nas: bytes
    connection_id: int
    rnc: Rnc

    def ies(self) -> list[Value]:
        area = {"pLMNidentity": self.rnc.plmn, "lAC": self.rnc.location_area.to_bytes(2)}
        return [
            _domain(),
            _ie("LAI", area),
            _ie("SAI", area | {"sAC": b"\x00\x01"}),
            _ie("NAS-PDU", self.nas),
            _ie("IuSignallingConnectionIdentifier", (self.connection_id, 24)),
            self.rnc.global_id(),
        ]

    @classmethod
    def read(cls, ies: Value) -> Self:
        area, identifier = ies["LAI"], ies.get("GlobalRNC-ID", {}).get("rNC-ID", 0)
        rnc = Rnc(area["pLMNidentity"], identifier, int.from_bytes(area["lAC"]))
        return cls(ies["NAS-PDU"], ies["IuSignallingConnectionIdentifier"][0], rnc)


@dataclass(frozen=True)
class DirectTransfer(Message):
    head = "initiatingMessage", 20, "ignore", "DirectTransfer"
    title = "DIRECT TRANSFER"
    nas: bytes
    downlink: bool = False

    def ies(self) -> list[Value]:
        return [_ie("NAS-PDU", self.nas), *([_ie("SAPI", "sapi-0")] if self.downlink else [])]

    @classmethod
    def read(cls, ies: Value) -> Self:
        return cls(ies["NAS-PDU"], "SAPI" in ies)


@dataclass(frozen=True)
class RabAssignmentRequest(Message):
    """Sets up one RAB, or modifies it."""

    head = "initiatingMessage", 0, "reject", "RAB-AssignmentRequest"
    title = "RAB ASSIGNMENT REQUEST"
    rab_id: int
    configuration: Configuration
    address: Address | None
    """None keeps the transport bearer that the RAB has (25.413 8.2.2)."""
    alternative: Configuration | None = None
    """What the RNC may ask for in its place (23.172 4.2.5)."""
    codec_type: int | None = None
    address_form: AddressForm = "nsap"

    def ies(self) -> list[Value]:
        first: Value = {"rAB-ID": (self.rab_id, 8)}
        if self.codec_type is not None:
            first["nAS-SynchronisationIndicator"] = self.codec_type, 4
        first["rAB-Parameters"] = rab.parameters(self.configuration)
        first["userPlaneInformation"] = rab.user_plane(self.configuration)
        if self.address:
            first["transportLayerInformation"] = rab.transport(self.address, self.address_form)
        second = {}
        if self.alternative:
            configuration = _extended("RAB-Parameters", rab.parameters(self.alternative))
            second = _extended("Alt-RAB-Parameters", configuration)
        item = {
            "id": _RAB_SETUP_OR_MODIFY_ITEM,
            "firstCriticality": "reject",
            "firstValue": ("RAB-SetupOrModifyItemFirst", first),
            "secondCriticality": "ignore",
            "secondValue": ("RAB-SetupOrModifyItemSecond", second),
        }
        return [_ie("RAB-SetupOrModifyList", [[item]])]

    @classmethod
    def read(cls, ies: Value) -> Self:
        item = ies["RAB-SetupOrModifyList"][0][0]
        halves = dict([item["firstValue"], item["secondValue"]])
        first, second = halves["RAB-SetupOrModifyItemFirst"], halves["RAB-SetupOrModifyItemSecond"]
        alternative = _extension(_extension(second, "Alt-RAB-Parameters") or {}, "RAB-Parameters")
        return cls(
            first["rAB-ID"][0],
            rab.read_parameters(first["rAB-Parameters"]),
            rab.read_transport(first.get("transportLayerInformation", {})),
            alternative and rab.read_parameters(alternative),
            first.get("nAS-SynchronisationIndicator", [None])[0],
        )

    def __str__(self) -> str:
        return f"{self.title} ({rab.mode_of(self.configuration)})"


@dataclass(frozen=True)
class RabAssignmentResponse(Message):
    head = "outcome", 0, "reject", "RAB-AssignmentResponse"
    title = "RAB ASSIGNMENT RESPONSE"
    rab_id: int | None
    """None if no outcome is given, as when the request is queued."""
    address: Address | None = None
    failure: int | None = None

    def ies(self) -> list[Value]:
        item: Value = {"rAB-ID": (self.rab_id, 8)}
        if self.failure is not None:
            return [_one_rab("Failed", item | {"cause": _cause(self.failure)})]
        if self.address:
            item |= rab.transport(self.address, "nsap")
        return [_one_rab("SetupOrModified", item)]

    @classmethod
    def read(cls, ies: Value) -> Self:
        if "RAB-FailedList" in ies:
            item = _first_rab(ies, "Failed")
            return cls(item["rAB-ID"][0], failure=item["cause"][1])
        if "RAB-SetupOrModifiedList" in ies:
            item = _first_rab(ies, "SetupOrModified")
            return cls(item["rAB-ID"][0], rab.read_transport(item))
        return cls(None)

    def __str__(self) -> str:
        return self.title if self.failure is None else f"{self.title} (failed)"


@dataclass(frozen=True)
class RabModifyRequest(Message):
    head = "initiatingMessage", 29, "ignore", "RAB-ModifyRequest"
    title = "RAB MODIFY REQUEST"
    rab_id: int
    alternative: bool = True
    """It asks for the alternative configuration, and not merely for other bit rates."""

    def ies(self) -> list[Value]:
        wish = "AlternativeRABConfigurationRequest", "alternative-RAB-configuration-Requested"
        values = _extended(*wish) if self.alternative else {}
        item = {"rAB-ID": (self.rab_id, 8), "requested-RAB-Parameter-Values": values}
        return [_one_rab("Modify", item)]

    @classmethod
    def read(cls, ies: Value) -> Self:
        item = _first_rab(ies, "Modify")
        values = item["requested-RAB-Parameter-Values"]
        wish = _extension(values, "AlternativeRABConfigurationRequest")
        return cls(item["rAB-ID"][0], wish is not None)


@dataclass(frozen=True)
class RabReleaseRequest(Message):
    head = "initiatingMessage", 10, "ignore", "RAB-ReleaseRequest"
    title = "RAB RELEASE REQUEST"
    rab_id: int
    cause: int

    def ies(self) -> list[Value]:
        return [_one_rab("Release", {"rAB-ID": (self.rab_id, 8), "cause": _cause(self.cause)})]

    @classmethod
    def read(cls, ies: Value) -> Self:
        item = _first_rab(ies, "Release")
        return cls(item["rAB-ID"][0], item["cause"][1])


class IuReleaseRequest(_WithCause):
    head = "initiatingMessage", 11, "ignore", "Iu-ReleaseRequest"
    title = "IU RELEASE REQUEST"


class IuReleaseCommand(_WithCause):
    head = "initiatingMessage", 1, "reject", "Iu-ReleaseCommand"
    title = "IU RELEASE COMMAND"


class IuReleaseComplete(Message):
    head = "successfulOutcome", 1, "reject", "Iu-ReleaseComplete"
    title = "IU RELEASE COMPLETE"


@dataclass(frozen=True)
class NotUnderstood(Message):
    """What `decode` makes of a broken message, or of a procedure that we do not have."""

    title = "a message that is not understood"
    error: RanapCause | None
    """What ERROR INDICATION is to say, if the sender is to be told (25.413 10.2, 10.3.4.1)."""


_MESSAGES: tuple[type[Message], ...] = (
    Reset,
    ResetAcknowledge,
    ErrorIndication,
    Paging,
    CommonId,
    InitialUe,
    DirectTransfer,
    RabAssignmentRequest,
    RabAssignmentResponse,
    RabModifyRequest,
    RabReleaseRequest,
    IuReleaseRequest,
    IuReleaseCommand,
    IuReleaseComplete,
)
_BY_TYPE = {kind.head[3]: kind for kind in _MESSAGES}
_BY_CRITICALITY = {
    "reject": RanapCause.ABSTRACT_SYNTAX_ERROR_REJECT,
    "notify": RanapCause.ABSTRACT_SYNTAX_ERROR_NOTIFY,
}


@lru_cache(_CACHED)
def encode(message: Message) -> bytes:
    kind, procedure, criticality, name = message.head
    value = name, {"protocolIEs": message.ies()}
    _PDU.set_val((kind, {"procedureCode": procedure, "criticality": criticality, "value": value}))
    data: bytes = _PDU.to_aper()
    return data


@lru_cache(_CACHED)
def decode(data: bytes) -> Message:
    try:
        _PDU.from_aper(data)
        envelope = _PDU.get_val()[1]
        name, content = envelope["value"]
    except Exception:  # pycrate raises errors of every kind for bad input
        is_indication = data[1:2] == bytes([ErrorIndication.head[1]])  # never answered: 10.5
        return NotUnderstood(None if is_indication else RanapCause.TRANSFER_SYNTAX_ERROR)
    if name not in _BY_TYPE:
        return NotUnderstood(_BY_CRITICALITY.get(envelope["criticality"]))
    try:
        return _BY_TYPE[name].read(dict(each["value"] for each in content["protocolIEs"]))
    except (LookupError, TypeError, ProtocolError):
        return NotUnderstood(RanapCause.ABSTRACT_SYNTAX_ERROR_REJECT)
