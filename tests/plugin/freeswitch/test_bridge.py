import asyncio
import json
import sys

import pytest

from scudif_gateway.events import Mode
from scudif_lab.phone import BuiltinPhone
from scudif_lab.processes import child, until
from scudif_media.settings import format_address
from tests.plugin.freeswitch.pbx import PASSWORD, Pbx, serving
from tests.plugin.site import PATIENCE, Site

pytestmark = pytest.mark.realtime


def bridge(folder, address, password, redis):
    options = "--esl", format_address(address), "--password", password, "--redis", redis
    command = [sys.executable, "-m", "scudif", "plugin", "freeswitch", "run", *options]
    return child(command, folder / "bridge.log", grace=PATIENCE)


def test_the_bridge_joins_a_running_call_steers_it_and_catches_up_after_a_break(tmp_path):
    site, pbx = Site(tmp_path), Pbx()
    site.phone = BuiltinPhone(site.pbx, site.sip)  # its dialog stands for the trunk's channel

    async def shows(**expected):
        def shown():
            variables = pbx.variables["phone"].items() & pbx.variables["trunk"].items()
            return {(f"scudif_{name}", value) for name, value in expected.items()} <= variables

        await until(shown, f"the variables {expected}", PATIENCE)

    async def told(name):
        await until(lambda: pbx.events, f"the event {name}", PATIENCE)
        assert pbx.events[0]["Scudif-Event"] == name
        return pbx.events.pop(0)

    def order(command, channel="phone"):
        headers = f"Scudif-Command: {command}\nScudif-Channel: {channel}"
        pbx.raise_event(f"Event-Name: CUSTOM\nEvent-Subclass: scudif%3A%3Acommand\n{headers}\n\n")

    async def run():
        async with site.running(), serving(pbx.script) as address:
            handset, phone, answered = await site.dial(site.handset, "1000")
            pbx.variables = {
                "trunk": {"sip_call_id": answered["references"][1], "signal_bond": "phone"},
                "phone": {"sip_call_id": "another", "signal_bond": "trunk"},
            }
            rows = [{"uuid": uuid} for uuid in pbx.variables]
            pbx.answers["show channels as json"] = json.dumps({"row_count": 2, "rows": rows})
            async with bridge(tmp_path, address, PASSWORD, site.gateway.client.url) as process:
                await shows(call=answered["call"], mode="speech")

                order("dance")
                assert "video or speech" in (await told("command-refused"))["Scudif-Reason"]
                order("video", "nobody")
                assert "no call" in (await told("command-refused"))["Scudif-Reason"]

                handset.habits.refuses = (Mode.MULTIMEDIA,)
                order("video")
                assert (await told("change-refused"))["Scudif-Cause"] == "58"
                await shows(mode="speech", cause="58", refusal="bearer not available")

                handset.habits.refuses = ()
                order("VIDEO")
                assert (await told("changed"))["Scudif-By"] == "operator"
                await shows(mode="video", refusal="")
                await site.converse(Mode.MULTIMEDIA)

                site.events.clear()
                pbx.subscriber.close()
                log = tmp_path / "bridge.log"
                await until(lambda: "out of reach" in log.read_text(), "the break", PATIENCE)
                await site.change(handset, Mode.SPEECH)
                assert (await told("changed"))["Scudif-Mode"] == "speech"
                await shows(mode="speech")
            assert process.returncode == 0
            assert "Traceback" not in log.read_text()
            await site.change(phone, Mode.MULTIMEDIA)  # no call depends on the bridge

    asyncio.run(run())


def test_the_bridge_stops_at_a_wrong_password(tmp_path):
    async def run():
        async with (
            serving(Pbx().script) as address,
            bridge(tmp_path, address, "wrong", f"unix://{tmp_path}/none.sock") as process,
        ):
            return await asyncio.wait_for(process.wait(), 3 * PATIENCE)

    assert asyncio.run(run()) == 2
    assert "refuses the password" in (tmp_path / "bridge.log").read_text()
