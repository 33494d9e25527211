import asyncio

import pytest

from scudif_gateway.store.embedded import EmbeddedServer
from scudif_lab.processes import until
from scudif_lab.rig import GatewayProcess


@pytest.mark.realtime
def test_a_gateway_that_is_killed_leaves_no_redis_running(tmp_path, monkeypatch):
    """The server is started here, to spare the seconds that the gateway takes to get so far."""

    async def run():
        gateway, server = GatewayProcess({}, print), None
        try:
            async with gateway.running(tmp_path / "log"):
                gateway._process.kill()
                monkeypatch.setenv("SCUDIF_RUNTIME_DIR", str(gateway._folder))
                server = EmbeddedServer("left")
                await server.start()
            await until(lambda: server._process.poll() is not None, "Redis to end")
        finally:
            if server:
                await server.stop()

    asyncio.run(run())
