"""Reading a file from start to end, and giving each call as soon as it is over."""

from collections.abc import Iterator
from pathlib import Path

from scudif_lab.inspect.calls import Bearer, Calls
from scudif_lab.inspect.capture import Capture
from scudif_lab.inspect.files import Source, Unreadable, open_source, pcap_frames, pcapng_frames
from scudif_lab.inspect.network import Network
from scudif_lab.inspect.order import Chunk
from scudif_lab.inspect.report import CallReport
from scudif_media.errors import UsageError

OCTETS_PER_SECOND = 8000
_DUMP_CHUNK = 160


class Reading:
    """One pass over a file. With `extract`, each channel's media is written to that folder."""

    def __init__(self, path: Path, extract: Path | None = None) -> None:
        self.path = path
        self.format = ""
        self.packets = 0
        self.warnings: list[str] = []
        """What could not be read. Complete once the calls have been taken."""
        self._prefix = extract / Path(path.name.removesuffix(".gz")).stem if extract else None

    def calls(self) -> Iterator[CallReport]:
        """Raises UsageError if the file cannot be opened or holds no H.223."""
        with open_source(self.path) as source:
            if source.at_end():
                raise UsageError(f"{self.path}: the file is empty")
            self.format = source.format
            found = False
            for call in self._dump(source) if self.format == "dump" else self._capture(source):
                found = True
                yield call
        if not found:
            where = f"{self.packets} packets"
            if self.format == "dump":
                where = f"{source.offset} octets, which are not pcap or pcapng either"
            causes = [*self.warnings, f"no H.223 in {where}"]
            raise UsageError(f"{self.path}: {'; '.join(causes)}")

    def _dump(self, source: Source) -> Iterator[CallReport]:
        calls = Calls(self._prefix, is_heard=lambda key: False)
        bearer = Bearer(calls, None)
        try:
            while data := source.read(_DUMP_CHUNK):
                bearer.feed(Chunk((source.offset - len(data)) / OCTETS_PER_SECOND, data))
                yield from calls.ended()
        except Unreadable as error:
            self.warnings.append(str(error))
        bearer.close()
        yield from calls.ended()

    def _capture(self, source: Source) -> Iterator[CallReport]:
        network, capture = Network(), Capture(self._prefix)
        try:
            for frame in (pcap_frames if self.format == "pcap" else pcapng_frames)(source):
                self.packets += 1
                if packet := network.receive(frame):
                    capture.receive(packet)
                    yield from capture.calls.ended()
        except Unreadable as error:
            self.warnings.append(str(error))
        for cause, count in network.skipped.items():
            self.warnings.append(f"{count} of {self.packets} packets were {cause}")
        capture.close()
        yield from capture.calls.ended()
