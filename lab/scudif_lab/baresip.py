"""A real SIP phone: baresip, run without a screen and steered through its control port."""

import asyncio
import contextlib
import json
import shutil
from collections import deque
from collections.abc import AsyncIterator
from itertools import count
from pathlib import Path

import numpy as np

from scudif_gateway.server import cancel
from scudif_lab import player
from scudif_lab.player import Heard, Identity, Seen
from scudif_lab.processes import Failure, child, free_addresses, last_line
from scudif_media import clock
from scudif_media.audio.codecs import RATE, Pcm
from scudif_media.errors import UsageError
from scudif_media.settings import Address, format_address
from scudif_media.state import Plain
from scudif_media.video.drawing import Rgb

_MODULE_FOLDERS = ("/usr/lib", "/usr/local/lib", "/usr/lib64", "/opt/homebrew/lib")
_MODULES = "amr g711 aufile aubridge sndfile avcodec vp8 avfilter fakevideo snapshot"
_LONGEST_CALL = 600
"""Seconds of tune to play: baresip hangs up at the end of the file."""
_WAV_HEADER = 44
_LOOK_EVERY = 0.1
_TIMEOUT = 10.0
_MAX_EVENTS = 1000
_BROKEN = OSError, EOFError, ValueError, TypeError, RecursionError, asyncio.LimitOverrunError


def find_baresip() -> tuple[str, Path]:
    """The program, and the folder of its modules. Raises UsageError."""
    program = shutil.which("baresip")
    folders = (Path(folder, "baresip/modules") for folder in _MODULE_FOLDERS)
    modules = next((folder for folder in folders if (folder / "avcodec.so").exists()), None)
    if not (program and modules):
        raise UsageError("baresip is not installed with its codecs; on Debian: apt install baresip")
    return program, modules


class Control:
    """A connection to the port of baresip's ctrl_tcp module, which takes one at a time."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self._lock = asyncio.Lock()
        self._tokens = count()
        self.events: deque[Plain] = deque(maxlen=_MAX_EVENTS)
        """Those that came before the last reply."""

    async def command(self, command: str, parameters: str = "") -> str:
        """One command of baresip's menu, as JSON in a netstring. Returns what it printed."""
        token = str(next(self._tokens))
        request = json.dumps({"command": command, "params": parameters, "token": token}).encode()
        try:
            async with self._lock, asyncio.timeout(_TIMEOUT):
                self._writer.write(b"%d:%b," % (len(request), request))
                while True:
                    length = int((await self._reader.readuntil(b":"))[:-1])
                    data = (await self._reader.readexactly(length + 1))[:-1]
                    reply = dict(json.loads(data.decode(errors="replace"), strict=False))
                    if reply.get("token") == token:
                        return str(reply.get("data", ""))
                    self.events.append(reply)
        except _BROKEN as error:
            raise Failure(f"baresip did not answer {command}: {error!r}") from None

    def close(self) -> None:
        self._writer.close()


class Baresip:
    """Answers every call to `user`, plays the phone's tune, and shows moving colour bars."""

    identity: Identity | None = None
    """Its picture is its own."""

    def __init__(
        self, folder: Path, address: Address, user: str, audio: str = "AMR", video: str = "H263"
    ) -> None:
        self._folder, self._address, self._user = folder, address, user
        self._codecs = f"audio_codecs={audio};video_codecs={video}"
        self._control: Control | None = None
        self._read: dict[Path, int] = {}
        limit = round(_LONGEST_CALL / _LOOK_EVERY)
        self._sounds: deque[tuple[float, Pcm]] = deque(maxlen=limit)
        self._pictures: deque[tuple[float, Rgb]] = deque(maxlen=limit // 4)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        program, modules = find_baresip()
        (control,) = free_addresses(1)
        self.configure(modules, control)
        log = self._folder / "baresip.log"
        # With a BYE unanswered it outlives SIGTERM, hence the short grace.
        async with child([program, "-4", "-f", self._folder], log, grace=1.0) as process:
            deadline = clock.now() + _TIMEOUT
            while not self._control:
                if process.returncode is not None or clock.now() > deadline:
                    raise Failure(f"baresip did not start: {last_line(log)}")
                await asyncio.sleep(0.05)
                with contextlib.suppress(OSError):
                    self._control = Control(*await asyncio.open_connection(*control))
            await self.command("avfilter", "scroll=h=0.013,hue=h=n*7")
            watching = asyncio.create_task(self._watch())
            try:
                yield
            finally:
                await cancel(watching)
                self._control.close()

    async def set_video(self, on: bool) -> None:
        await self.command("video_dir", "sendrecv" if on else "inactive")

    async def command(self, command: str, parameters: str = "") -> str:
        assert self._control
        return await self._control.command(command, parameters)

    def sent(self, start: float, end: float) -> None:
        """It does not tell."""

    def heard(self, sender: Identity, start: float, end: float) -> Heard:
        pieces = [pcm for time, pcm in self._sounds if start <= time < end]
        heard = np.concatenate([np.zeros(0, np.int16), *pieces])
        silence = np.zeros(max(round((end - start) * RATE) - len(heard), 0), np.int16)
        return player.judge_sound(np.concatenate([heard, silence]), sender)

    def seen(self, sender: Identity | None, start: float, end: float) -> Seen:
        """Of the snapshots, ten a second at most: baresip records no video."""
        return player.judge_pictures([p for p in self._pictures if start <= p[0] < end], sender)

    def write_recording(self, path: Path) -> None:
        start = self._sounds[0][0] if self._sounds else 0.0
        pcm = np.concatenate([np.zeros(1, np.int16), *(pcm for _, pcm in self._sounds)])
        player.write_recording(path, pcm, [(time - start, rgb) for time, rgb in self._pictures])

    def configure(self, modules: Path, control: Address) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        player.write_wav(self._folder / "tune.wav", player.tune(player.PHONE, _LONGEST_CALL))
        address = format_address(self._address)
        settings = [
            f"net_interface {self._address[0]}",
            f"dns_server {self._address[0]}:53",
            f"sip_listen {address}",
            f"ctrl_tcp_listen {format_address(control)}",
            f"audio_source aufile,{self._folder / 'tune.wav'}",
            "audio_player aubridge,earpiece",
            "audio_alert aubridge,bell",
            f"snd_path {self._folder}",
            "video_source fakevideo,nil",
            "video_display fakevideo,nil",
            "video_size 176x144",
            "video_fps 15",
            "video_bitrate 128000",
            f"module_path {modules}",
            *(f"module {name}.so" for name in _MODULES.split()),
            "module_tmp account.so",
            "module_app menu.so",
            "module_app ctrl_tcp.so",
        ]
        (self._folder / "config").write_text("\n".join(settings) + "\n")
        account = f"<sip:{self._user}@{address}>;regint=0;answermode=auto;{self._codecs}\n"
        (self._folder / "accounts").write_text(account)

    async def _watch(self) -> None:
        """Follows the file of decoded sound, and takes snapshots of the decoded picture."""
        snapshot = self._folder / "snapshot.png"
        while True:
            await self.command("snapshot_recv", str(snapshot))
            await asyncio.sleep(_LOOK_EVERY)
            with contextlib.suppress(UsageError, OSError):  # no picture came, or half of one
                self._pictures.append((clock.now(), player.read_png(snapshot)))
            snapshot.unlink(missing_ok=True)
            for dump in sorted(self._folder.glob("dump-*-dec.wav")):
                self._listen(dump)

    def _listen(self, dump: Path) -> None:
        position = self._read.get(dump, _WAV_HEADER)
        if position > dump.stat().st_size:  # it was begun again within one second
            position = _WAV_HEADER
        with dump.open("rb") as file:
            file.seek(position)
            data = file.read()
        if pcm := len(data) // 2:
            self._read[dump] = position + 2 * pcm
            self._sounds.append((clock.now(), np.frombuffer(data, "<i2", pcm)))
