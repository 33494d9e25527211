"""Has tshark read M3UA messages."""

from scudif_gateway.trace import Trace
from tests.tshark import field_rows

WARNING = 0x600000


def write(path, messages):
    with path.open("wb") as file:
        trace = Trace(file)
        for index, data in enumerate(messages):
            trace.write(index, "sctp", ("127.0.0.1", 2905), ("127.0.0.2", 2905), data)
    return path


def read(path, shown, *fields, options=()):
    """A dictionary for each packet, of the fields that it has. None may draw a warning."""
    names = [*fields, "_ws.expert.message", "_ws.expert.severity"]
    rows = [zip(names, row, strict=True) for row in field_rows(path, names, "-Y", shown, *options)]
    packets = [{name: value for name, value in row if value} for row in rows]
    faults = [packet for packet in packets if _severity(packet) >= WARNING]
    assert not faults, faults
    return packets


def _severity(packet):
    return max(map(int, packet.get("_ws.expert.severity", "0").split(",")))
