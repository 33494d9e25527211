"""Statuses, and their mapping to and from Q.850 causes (RFC 3398 7.2.4.1 and 8.2.6.1, RFC 3326)."""

from scudif_gateway.causes import Cause
from scudif_gateway.sip import headers

_PHRASES = {
    100: "Trying",
    180: "Ringing",
    181: "Call Is Being Forwarded",
    182: "Queued",
    183: "Session Progress",
    199: "Early Dialog Terminated",
    200: "OK",
    300: "Multiple Choices",
    301: "Moved Permanently",
    302: "Moved Temporarily",
    400: "Bad Request",
    401: "Unauthorized",
    403: "Forbidden",
    404: "Not Found",
    405: "Method Not Allowed",
    407: "Proxy Authentication Required",
    408: "Request Timeout",
    410: "Gone",
    413: "Request Entity Too Large",
    415: "Unsupported Media Type",
    416: "Unsupported URI Scheme",
    420: "Bad Extension",
    421: "Extension Required",
    422: "Session Interval Too Small",
    423: "Interval Too Brief",
    480: "Temporarily Unavailable",
    481: "Call/Transaction Does Not Exist",
    482: "Loop Detected",
    483: "Too Many Hops",
    484: "Address Incomplete",
    486: "Busy Here",
    487: "Request Terminated",
    488: "Not Acceptable Here",
    491: "Request Pending",
    500: "Server Internal Error",
    501: "Not Implemented",
    502: "Bad Gateway",
    503: "Service Unavailable",
    504: "Server Time-out",
    505: "Version Not Supported",
    580: "Precondition Failure",
    600: "Busy Everywhere",
    603: "Decline",
    604: "Does Not Exist Anywhere",
    606: "Not Acceptable",
}
_CLASSES = ("Progress", "Success", "Redirection", "Failure", "Server Failure", "Global Failure")

_CAUSES_OF_STATUS = {
    403: (21, 55, 57, 87),
    404: (1, 2, 3, 26),
    408: (18,),
    410: (22, 23),
    480: (16, 19, 20, 31),
    483: (25,),
    484: (28,),
    486: (17,),
    488: (65, 70),
    501: (29, 79),
    502: (27,),
    503: (34, 38, 41, 42, 44, 47, 58, 88),
    504: (102,),
}
_STATUSES_OF_CAUSE = {
    Cause.UNASSIGNED_NUMBER: (404, 485, 604),
    Cause.USER_BUSY: (486, 600),
    Cause.NO_USER_RESPONDING: (480,),
    Cause.CALL_REJECTED: (401, 402, 403, 407, 603),
    Cause.NUMBER_CHANGED: (410,),
    Cause.EXCHANGE_ROUTING_ERROR: (482, 483),
    Cause.INVALID_NUMBER_FORMAT: (484,),
    Cause.NORMAL_UNSPECIFIED: (487,),
    Cause.NETWORK_OUT_OF_ORDER: (502,),
    Cause.TEMPORARY_FAILURE: (400, 481, 500, 503),
    Cause.RESOURCES_UNAVAILABLE: (580,),
    Cause.SERVICE_NOT_AVAILABLE: (405,),
    Cause.BEARER_NOT_IMPLEMENTED: (488, 606),
    Cause.SERVICE_NOT_IMPLEMENTED: (406, 415, 501),
    Cause.RECOVERY_ON_TIMER_EXPIRY: (408, 504),
}
_STATUS = {cause: status for status, causes in _CAUSES_OF_STATUS.items() for cause in causes}
_CAUSE = {status: cause for cause, statuses in _STATUSES_OF_CAUSE.items() for status in statuses}


def phrase(status: int) -> str:
    return _PHRASES.get(status, _CLASSES[status // 100 - 1])


def status_for(cause: int) -> int:
    return _STATUS.get(cause, 500)


def cause_for(status: int) -> int:
    return _CAUSE.get(status, Cause.INTERWORKING)


def reason(cause: int) -> tuple[str, str]:
    return "Reason", f"Q.850;cause={int(cause)}"


def stated_cause(reasons: list[str]) -> int | None:
    """The Q.850 cause among the values of a Reason header."""
    for value in reasons:
        cause = headers.number(headers.parameters(value).get("cause"))
        if headers.bare(value) == "q.850" and cause and cause < 128:
            return cause
    return None
