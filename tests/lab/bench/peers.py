"""baresip as a user would have it running before the bench starts."""

import contextlib
import subprocess
import time

from scudif_lab.baresip import Baresip, find_baresip
from scudif_lab.processes import free_addresses
from scudif_media.settings import format_address


@contextlib.contextmanager
def baresip(folder, audio="AMR,PCMA,PCMU", video="H263"):
    """Gives its URI and its control port."""
    program, modules = find_baresip()
    sip, control = free_addresses(2)
    Baresip(folder, sip, "phone", audio, video).configure(modules, control)
    log = folder / "baresip.log"
    with log.open("wb") as output:
        command = [program, "-4", "-f", folder]
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 30
        while b"baresip is ready" not in log.read_bytes():
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)
        yield f"sip:phone@{format_address(sip)}", format_address(control)
    finally:
        process.kill()
        process.wait()
