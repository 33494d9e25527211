"""One logical channel's media: counted, and written to a file that players open."""

from pathlib import Path

from scudif_lab.inspect.report import ChannelReport
from scudif_media.audio import amr
from scudif_media.bearers import VideoCodec
from scudif_media.errors import ProtocolError, UsageError
from scudif_media.frames import AMR_SID, Picture
from scudif_media.h324.capabilities import AMR, Channel
from scudif_media.h324.events import AudioReceived, OtherReceived, VideoReceived
from scudif_media.video import PictureAssembler, describe

_SUFFIXES = {AMR: "amr", VideoCodec.H263: "h263", VideoCodec.MPEG4: "m4v", VideoCodec.H264: "h264"}
_BUFFER = 16 << 10


class Recorder:
    """With a `prefix`, writes `<prefix>.lc<number>.<suffix>` once there is something to write."""

    def __init__(self, channel: Channel, time: float, prefix: Path | None) -> None:
        media = self._format = channel.format
        layer = str(channel.layer or "unsupported")
        self.report = ChannelReport(channel.number, media.medium, media.codec, layer, time)
        self.first_picture: float | None = None
        name = f"lc{channel.number}.{_SUFFIXES.get(media.codec, f'{media.codec}.raw')}"
        self._path = Path(f"{prefix}.{name}") if prefix else None
        self._last_time = time
        self._unwritten = bytearray()
        self._pictures: PictureAssembler | None = None

    def take(self, sdu: AudioReceived | VideoReceived | OtherReceived, time: float) -> None:
        if isinstance(sdu, VideoReceived):
            self._pictures = self._pictures or PictureAssembler(sdu.codec, self._format.config)
            self._last_time = time
            self._count(self._pictures.receive(sdu.data, time, sdu.damaged))
        report = self.report
        if sdu.damaged:
            report.crc_errors += bool(sdu.data)
            return
        if report.first_sdu is None:
            report.first_sdu = time
        report.sdus += 1
        report.octets += len(sdu.data)
        self._write(self._stored(sdu.data) if isinstance(sdu, AudioReceived) else sdu.data)

    def close(self) -> None:
        if self._pictures:
            self._count(self._pictures.poll(float("inf")))
        self._flush()

    def _stored(self, sdu: bytes) -> bytes:
        try:
            frame = amr.from_if2(sdu)
        except ProtocolError:
            return b""
        self.report.frames += 1
        self.report.sid_frames += frame.type == AMR_SID
        return amr.to_storage(frame)

    def _count(self, pictures: list[Picture]) -> None:
        for picture in pictures:
            self.report.frames += 1
            if self.first_picture is None:
                self.first_picture = self._last_time
            if self.report.size is None and not picture.damaged:
                self.report.size = describe(picture.codec, picture.data).size

    def _write(self, data: bytes) -> None:
        if self._path:
            self._unwritten += data
            if len(self._unwritten) > _BUFFER:
                self._flush()

    def _flush(self) -> None:
        # No file stays open: a capture may hold more calls at once than a process may have files.
        if not (self._path and self._unwritten):
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab" if self.report.file else "wb") as file:
                if not self.report.file:
                    file.write(self._header())
                file.write(self._unwritten)
        except OSError as error:
            raise UsageError(f"{error.filename or self._path}: {error.strerror}") from None
        self.report.file = str(self._path)
        self._unwritten.clear()

    def _header(self) -> bytes:
        if self._format.codec == AMR:
            return amr.STORAGE_MAGIC
        # MPEG-4 cannot be decoded without its configuration, which need not be repeated in band.
        config = self._format.config
        return b"" if self._unwritten.startswith(config[:4]) else config
