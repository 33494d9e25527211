"""The endpoint under test, and the means of making it act."""

import asyncio
import contextlib
import os
import select
import shlex
import shutil
import signal
import sys
import tempfile
import termios
from collections.abc import AsyncIterator, Callable
from typing import IO, TYPE_CHECKING

from scudif_lab.baresip import Control
from scudif_lab.bench.results import Stop, Verdict
from scudif_lab.player import Identity
from scudif_lab.processes import Failure
from scudif_media.errors import UsageError
from scudif_media.settings import Address, format_address

if TYPE_CHECKING:
    from scudif_lab.bench.tracks import Track

ACTIONS = {
    "call-speech": "call {} without video",
    "call-video": "call {} with video",
    "add-video": "add video",
    "remove-video": "remove video",
    "accept-video": "accept video from now on",
    "refuse-video": "refuse video with port 0",
    "reject-video": "reject video with 488",
    "ignore-video": "leave an offer of video unanswered",
    "codec": "change its speech codec to {}",
    "hold": "hold the call",
    "resume": "resume the call",
    "press": "send the digits {}",
    "digits": "tell which digits it has received",
    "hang-up": "hang up",
}
"""What an endpoint may be made to do, by the names that a user's command is given."""

SETTINGS = ("accept-video", "refuse-video", "reject-video", "ignore-video")
"""The actions that put nothing on the wire."""

CANNOT = 77
"""The status with which a command says that it has no such action, as in Automake's tests."""
_MAX_OUTPUT = 4096
_CONNECT_TIMEOUT = 5.0

Seen = Callable[[], object]


def in_words(action: str, argument: str = "") -> str:
    return ACTIONS[action].format(argument)


class Endpoint:
    """One that only answers."""

    identity: Identity | None = None
    """Its tune and picture, where they are known."""
    track: "Track | None" = None
    """What it hears and sees, where that can be observed."""
    means = "nothing steers it; see --baresip, --control and --prompt"

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        yield

    def reset(self) -> None:
        """A scenario begins."""

    def can(self, action: str) -> bool:
        return False

    async def do(self, action: str, argument: str, seen: Seen) -> str:
        """Returns what `digits` asks for. `seen` tells if the deed has shown on the wire."""
        raise Stop(Verdict.SKIPPED, self.cannot(action, argument))

    def cannot(self, action: str, argument: str) -> str:
        return f"the endpoint would have to {in_words(action, argument)}, and {self.means}"


class BaresipPort(Endpoint):
    means = "baresip has no command for that"

    def __init__(self, address: Address) -> None:
        self._address = address
        self._commands = {
            "call-video": ("dial", ""),
            "add-video": ("video_dir", "sendrecv"),
            "remove-video": ("video_dir", "inactive"),
            "hold": ("hold", ""),
            "resume": ("resume", ""),
            "press": ("sndcode", ""),
            "digits": ("listcalls", ""),  # any command brings the events in
            "hang-up": ("hangup", ""),
        }

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                self._control = Control(*await asyncio.open_connection(*self._address))
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else "it does not answer"
            where = format_address(self._address)
            raise Failure(f"baresip's control port {where} cannot be reached: {cause}") from None
        with contextlib.closing(self._control):
            yield

    def can(self, action: str) -> bool:
        return action in self._commands

    async def do(self, action: str, argument: str, seen: Seen) -> str:
        command, parameters = self._commands[action]
        await self._control.command(command, parameters or argument)
        digits = ""
        for event in self._control.events:
            if event.get("type") in ("CALL_ESTABLISHED", "CALL_CLOSED"):
                digits = ""
            elif event.get("type") == "CALL_DTMF_START":
                digits += str(event.get("param", ""))
        return digits


class Command(Endpoint):
    """The user's own program, run with the action and its argument. No shell reads them."""

    means = "the --control command cannot do that"

    def __init__(self, command: str, patience: float) -> None:
        try:
            self._command = shlex.split(command)
        except ValueError as error:
            raise UsageError(f"--control: {error}") from None
        if not (self._command and shutil.which(self._command[0])):
            raise UsageError(f"--control: {command!r} does not start with a program")
        self._patience = patience

    def can(self, action: str) -> bool:
        return True

    async def do(self, action: str, argument: str, seen: Seen) -> str:
        # Files, since a program that it leaves running would hold a pipe open.
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as complaint:
            status = await self._run([*filter(None, (action, argument))], output, complaint)
            if status == CANNOT:
                return await super().do(action, argument, seen)
            if status:
                last = "".join(f": {line}" for line in _tail(complaint).splitlines()[-1:])
                raise Failure(f"the --control command ended {action} with status {status}{last}")
            return _tail(output)

    async def _run(self, arguments: list[str], output: IO[bytes], complaint: IO[bytes]) -> int:
        try:
            process = await asyncio.create_subprocess_exec(
                *self._command,
                *arguments,
                stdin=asyncio.subprocess.DEVNULL,
                stdout=output,
                stderr=complaint,
                process_group=0,
            )
        except OSError as error:
            raise Failure(f"the --control command cannot be run: {error.strerror}") from None
        try:
            return await asyncio.wait_for(process.wait(), self._patience)
        except TimeoutError:
            late = f"the --control command took over {self._patience:g} s for {arguments[0]}"
            raise Failure(late) from None
        finally:
            if process.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                await process.wait()


def _tail(file: IO[bytes]) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - _MAX_OUTPUT, 0))
    return file.read().decode(errors="replace").strip()


class Person(Endpoint):
    """Is asked on standard error, and answers on standard input."""

    means = "the person at the desk did not do that"

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._typed = b""

    def can(self, action: str) -> bool:
        return True

    async def do(self, action: str, argument: str, seen: Seen) -> str:
        if action == "digits":
            request = "Type the digits that the endpoint received, and Enter"
        else:
            request = f"Make the endpoint {in_words(action, argument)}"
            request += ", then press Enter" if action in SETTINGS else ""
        if sys.stdin.isatty():  # an Enter for an earlier request is no answer to this one
            termios.tcflush(sys.stdin, termios.TCIFLUSH)
        print(f"  > {request} (s and Enter skips)", file=sys.stderr, flush=True)
        answer = await self._read_line(seen)
        if answer is None or answer.lower() in ("s", "skip"):
            return await super().do(action, argument, seen)
        return answer

    async def _read_line(self, seen: Seen) -> str | None:
        """Empty as soon as the deed is seen. None if nobody is there."""
        deadline = asyncio.get_running_loop().time() + self._patience
        while b"\n" not in self._typed:
            if seen():
                return ""
            if asyncio.get_running_loop().time() > deadline:
                return None
            if select.select([sys.stdin], [], [], 0)[0]:
                if not (typed := os.read(sys.stdin.fileno(), _MAX_OUTPUT)):
                    return None
                self._typed = (self._typed + typed)[-_MAX_OUTPUT:]
            await asyncio.sleep(0.02)
        line, _, self._typed = self._typed.partition(b"\n")
        return line.decode(errors="replace").strip()
