"""The layout that SCCP and BICC share: a fixed part, variable parts behind pointers, and options.

Q.713 clause 1 and Q.1902.3 clause 5 describe it.
"""

from collections.abc import Iterable, Sequence

from scudif_media.errors import ProtocolError

Option = tuple[int, bytes]


def join(variable: Sequence[bytes], options: Iterable[Option] | None) -> bytes:
    """All that follows the fixed part. `options` is None for a message that can have none."""
    count = len(variable) + (options is not None)
    pointers, body = bytearray(), bytearray()
    for part in variable:
        pointers.append(count - len(pointers) + len(body))
        body += bytes([len(part)]) + part
    if options is not None:
        tail = b"".join(bytes([name, len(value)]) + value for name, value in options)
        pointers.append(1 + len(body) if tail else 0)
        body += tail + b"\0" if tail else b""
    return bytes(pointers + body)


def split(
    data: bytes, fixed: int, variable: int, optional: bool
) -> tuple[bytes, list[bytes], list[Option]]:
    """Takes the length of the fixed part and the number of variable ones."""
    if len(data) < fixed + variable:
        raise ProtocolError("the message is cut short")
    if 0 in data[fixed : fixed + variable]:
        raise ProtocolError("a mandatory parameter is missing")
    parts = [_value(data, at + data[at]) for at in range(fixed, fixed + variable)]
    options = []
    at = fixed + variable
    if optional and at < len(data) and data[at]:
        at += data[at]
        while at < len(data) and data[at]:
            value = _value(data, at + 1)
            options.append((data[at], value))
            at += 2 + len(value)
    return data[:fixed], parts, options


def _value(data: bytes, at: int) -> bytes:
    if at >= len(data) or at + 1 + data[at] > len(data):
        raise ProtocolError("a parameter runs past the end of the message")
    return data[at + 1 : at + 1 + data[at]]
