"""The gateway's range of UDP ports."""

from collections import OrderedDict

from scudif_media.control import Sockets

MAX_TRIES = 256
"""The most busy pairs that one request passes over, so that it never holds up other calls."""


class PortPool:
    """Pairs of an even port and the next. A freed pair is used last: stray packets may follow."""

    def __init__(self, first: int, last: int, sockets: Sockets) -> None:
        self._range = range(first + first % 2, last, 2)
        self._free: OrderedDict[int, None] = OrderedDict.fromkeys(self._range)
        self._sockets = sockets

    def take_any(self) -> int | None:
        for _ in range(min(len(self._free), MAX_TRIES)):
            port = next(iter(self._free))
            if self.take(port):
                return port
            self._free.move_to_end(port)
        return None

    def take(self, port: int) -> bool:
        """It may be outside the range: a call that is taken over keeps its ports."""
        if not 0 < port < 0xFFFF or (port in self._range and port not in self._free):
            return False
        if not self._sockets.open(port):
            return False
        if not self._sockets.open(port + 1):
            self._sockets.close(port)
            return False
        self._free.pop(port, None)
        return True

    def release(self, port: int) -> None:
        self._sockets.close(port)
        self._sockets.close(port + 1)
        if port in self._range:
            self._free[port] = None
