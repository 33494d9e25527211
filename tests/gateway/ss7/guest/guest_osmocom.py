"""The lab of deploy/osmocom, first with the gateway and then with osmo-msc in its place."""

import contextlib
from random import SystemRandom

import uvloop

from scudif_gateway.config import load
from scudif_gateway.events import Mode
from scudif_gateway.node import Node
from scudif_lab.user import SPEECH_FIRST
from tests.gateway.mm.handsets import Handsets
from tests.gateway.mm.osmocom import DEPLOY, program, provision
from tests.gateway.mm.subscribers import ALICE, BOB, NUMBERS
from tests.gateway.ss7.guest.rig import STP, running, until


def rnc():
    return Handsets(connect=STP, transport="sctp", registration=True, point_code="0.23.5").running()


def gateway():
    """In this process, since a second one would take minutes to load in the guest."""
    config, rng = load(DEPLOY / "scudif.toml"), SystemRandom()
    return Node(config.make_stacks(rng), config.routes, rng)


def test_handsets_authenticate_and_change_service_and_outlive_the_stps_restart(tmp_path):
    async def run():
        async with contextlib.AsyncExitStack() as stp, program("osmo-hlr", tmp_path) as hlr:
            await stp.enter_async_context(program("osmo-stp", tmp_path))
            await provision(hlr)
            async with running(gateway()) as edge, rnc() as handsets:
                iu = edge.node.stacks["iu"]
                for imsi in NUMBERS:
                    assert (await handsets.register(imsi)).tmsi
                caller, called = await handsets.call(NUMBERS[BOB], SPEECH_FIRST)
                assert called.offer.calling == NUMBERS[ALICE]
                await handsets.change(caller, called, Mode.MULTIMEDIA)
                await stp.aclose()
                await until(lambda: not (handsets.stack.ready or iu.ready), "the links to fail")
                await stp.enter_async_context(program("osmo-stp", tmp_path))
                await until(lambda: handsets.stack.ready and iu.ready, "the links")
                await handsets.change(called, caller, Mode.SPEECH)
                caller.hang_up()
                await handsets.idle()
                assert called.cause == 16

    uvloop.run(run())


def test_the_simulated_rnc_and_handsets_register_and_call_through_osmo_msc(tmp_path):
    async def run():
        async with (
            program("osmo-stp", tmp_path),
            program("osmo-hlr", tmp_path) as hlr,
            program("osmo-mgw", tmp_path),
            program("osmo-msc", tmp_path) as msc,
        ):
            await provision(hlr)
            async with rnc() as handsets:
                handsets.stack.traits.dual_mode = True
                alice, bob = await handsets.register(ALICE), await handsets.register(BOB, sqn=9000)
                for usim in alice, bob:
                    assert usim.tmsi.upper() in await msc(f"show subscriber imsi {usim.imsi}")
                caller, called = await handsets.call(NUMBERS[BOB], (Mode.SPEECH,))
                assert called.offer.calling == NUMBERS[ALICE]
                caller.hang_up()
                await handsets.idle()
                assert called.cause == 16

    try:
        uvloop.run(run())
    finally:
        print((tmp_path / "osmo-msc.log").read_text().partition("talloc report")[0])
