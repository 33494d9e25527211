"""Osmocom's programs, run for the length of a block."""

import asyncio
import contextlib
from pathlib import Path
from random import SystemRandom

from scudif_lab import processes
from tests.gateway.mm.subscribers import NUMBERS, OPC, K

DEPLOY = Path(__file__).parents[3] / "deploy/osmocom"
PATIENCE = 60

_HEAD = """log stderr
 logging filter all 1
 logging level set-all notice
line vty
 bind 127.0.0.1
ctrl
 bind 127.0.0.1
"""
_CONFIGS = {
    "osmo-mgw": """mgcp
 bind ip 127.0.0.1
 bind port 2427
 rtp bind-ip 127.0.0.1
 rtp port-range 4002 4101
 number endpoints 8
""",
    # SGs and SMPP are named because they would otherwise listen on every address.
    "osmo-msc": """network
 network country code 1
 mobile network code 1
cs7 instance 0
 point-code 0.23.1
 asp stp 2905 0 m3ua
  local-ip 127.0.0.1
  remote-ip 127.0.0.1
msc
 cs7-instance-a 0
 cs7-instance-iu 0
 mgw local-ip 127.0.0.1
 mgw remote-ip 127.0.0.1
 assign-tmsi
hlr
 remote-ip 127.0.0.1
sgs
 local-ip 127.0.0.1
smpp
 local-tcp-ip 127.0.0.1 2775
""",
}
_CONSOLES = {"osmo-stp": 4239, "osmo-mgw": 4243, "osmo-msc": 4254, "osmo-hlr": 4258}


def own_host():
    """These programs have fixed ports, so each test takes a loopback address of its own."""
    return "127." + ".".join(str(SystemRandom().randrange(2, 255)) for _ in range(3))


@contextlib.asynccontextmanager
async def program(name, folder, host="127.0.0.1"):
    """Gives a function that types on its console. What deploy/ has a file for runs with that."""
    text = _HEAD + _CONFIGS[name] if name in _CONFIGS else (DEPLOY / f"{name}.cfg").read_text()
    config, log = folder / f"{name}.cfg", folder / f"{name}.log"
    prompt = f"Osmo{name.removeprefix('osmo-').upper()}# ".encode()
    config.write_text(text.replace("127.0.0.1", host))
    async with processes.child(["env", "-C", folder, name, "-c", config], log, grace=10) as child:
        async with asyncio.timeout(PATIENCE):
            while True:
                assert child.returncode is None, log.read_text()
                with contextlib.suppress(ConnectionRefusedError):
                    reader, writer = await asyncio.open_connection(host, _CONSOLES[name])
                    break
                await asyncio.sleep(0.05)
            await reader.readuntil(b"> ")

        async def console(line):
            writer.write(line.encode() + b"\n")
            return (await asyncio.wait_for(reader.readuntil(prompt), PATIENCE)).decode("latin-1")

        with contextlib.closing(writer):
            await console("enable")
            yield console


async def provision(console):
    for imsi, number in NUMBERS.items():
        keys = f"aud3g milenage k {K.hex()} opc {OPC.hex()}"
        for command in "create", f"update msisdn {number}", f"update {keys}":
            await console(f"subscriber imsi {imsi} {command}")
