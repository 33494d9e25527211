"""The `scudif` command as a user runs it."""

import asyncio
import subprocess
import sys

SCUDIF = [sys.executable, "-P", "-m", "scudif"]


def scudif(*arguments, cwd=None, timeout=100):
    command = [*SCUDIF, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=timeout)


async def scudif_meanwhile(*arguments):
    """While simulated parties go on in this process."""
    return await asyncio.to_thread(scudif, *arguments)
