"""The messages that set up, change and give up a RAB."""

from dataclasses import dataclass
from typing import Self

from scudif_gateway.iu import rab
from scudif_gateway.iu.rab import AddressForm, Configuration, Value
from scudif_gateway.iu.ranap.elements import Message, cause_value, extended, extension, ie
from scudif_media.settings import Address

_RAB_SETUP_OR_MODIFY_ITEM = 53


def _one_rab(group: str, item: Value) -> Value:
    return ie(f"RAB-{group}List", [[ie(f"RAB-{group}Item", item)]])


def _first_rab(ies: Value, group: str) -> Value:
    item: Value = dict([ies[f"RAB-{group}List"][0][0]["value"]])[f"RAB-{group}Item"]
    return item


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
            configuration = extended("RAB-Parameters", rab.parameters(self.alternative))
            second = extended("Alt-RAB-Parameters", configuration)
        item = {
            "id": _RAB_SETUP_OR_MODIFY_ITEM,
            "firstCriticality": "reject",
            "firstValue": ("RAB-SetupOrModifyItemFirst", first),
            "secondCriticality": "ignore",
            "secondValue": ("RAB-SetupOrModifyItemSecond", second),
        }
        return [ie("RAB-SetupOrModifyList", [[item]])]

    @classmethod
    def read(cls, ies: Value) -> Self:
        item = ies["RAB-SetupOrModifyList"][0][0]
        halves = dict([item["firstValue"], item["secondValue"]])
        first, second = halves["RAB-SetupOrModifyItemFirst"], halves["RAB-SetupOrModifyItemSecond"]
        alternative = extension(extension(second, "Alt-RAB-Parameters") or {}, "RAB-Parameters")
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
            return [_one_rab("Failed", item | {"cause": cause_value(self.failure)})]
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
        values = extended(*wish) if self.alternative else {}
        item = {"rAB-ID": (self.rab_id, 8), "requested-RAB-Parameter-Values": values}
        return [_one_rab("Modify", item)]

    @classmethod
    def read(cls, ies: Value) -> Self:
        item = _first_rab(ies, "Modify")
        values = item["requested-RAB-Parameter-Values"]
        wish = extension(values, "AlternativeRABConfigurationRequest")
        return cls(item["rAB-ID"][0], wish is not None)


@dataclass(frozen=True)
class RabReleaseRequest(Message):
    head = "initiatingMessage", 10, "ignore", "RAB-ReleaseRequest"
    title = "RAB RELEASE REQUEST"
    rab_id: int
    cause: int

    def ies(self) -> list[Value]:
        return [_one_rab("Release", {"rAB-ID": (self.rab_id, 8), "cause": cause_value(self.cause)})]

    @classmethod
    def read(cls, ies: Value) -> Self:
        item = _first_rab(ies, "Release")
        return cls(item["rAB-ID"][0], item["cause"][1])
