"""Why a call ended or a change was refused: Q.850's numbers, which 24.008 and BICC share."""

from enum import IntEnum


class Cause(IntEnum):
    """The causes that we name. Any other number from a peer is carried as a plain `int`."""

    UNASSIGNED_NUMBER = 1
    NO_ROUTE_TO_DESTINATION = 3
    NORMAL_CLEARING = 16
    USER_BUSY = 17
    NO_USER_RESPONDING = 18
    NO_ANSWER = 19
    SUBSCRIBER_ABSENT = 20
    CALL_REJECTED = 21
    NUMBER_CHANGED = 22
    EXCHANGE_ROUTING_ERROR = 25
    DESTINATION_OUT_OF_ORDER = 27
    INVALID_NUMBER_FORMAT = 28
    FACILITY_REJECTED = 29
    RESPONSE_TO_STATUS_ENQUIRY = 30
    NORMAL_UNSPECIFIED = 31
    NO_CIRCUIT_AVAILABLE = 34
    NETWORK_OUT_OF_ORDER = 38
    TEMPORARY_FAILURE = 41
    CONGESTION = 42
    RESOURCES_UNAVAILABLE = 47
    BEARER_NOT_AUTHORIZED = 57
    BEARER_NOT_AVAILABLE = 58
    SERVICE_NOT_AVAILABLE = 63
    BEARER_NOT_IMPLEMENTED = 65
    ONLY_RESTRICTED_DIGITAL = 70
    SERVICE_NOT_IMPLEMENTED = 79
    INVALID_TRANSACTION_IDENTIFIER = 81
    INCOMPATIBLE_DESTINATION = 88
    SEMANTICALLY_INCORRECT = 95
    INVALID_MANDATORY_INFORMATION = 96
    MESSAGE_TYPE_UNKNOWN = 97
    MESSAGE_TYPE_NOT_COMPATIBLE = 98
    CONDITIONAL_IE_ERROR = 100
    MESSAGE_NOT_COMPATIBLE = 101
    RECOVERY_ON_TIMER_EXPIRY = 102
    PROTOCOL_ERROR = 111
    INTERWORKING = 127


def describe(cause: int) -> str:
    """As in `#17 user busy`."""
    try:
        return f"#{int(cause)} {Cause(cause).name.lower().replace('_', ' ')}"
    except ValueError:
        return f"#{cause}"
