"""baresip and Kamailio judge the signalling: transports, SDES, hold, INFO and registration."""

import asyncio
import subprocess

import pytest

from scudif_gateway.events import Mode
from scudif_lab.baresip import Baresip
from scudif_lab.processes import child, free_addresses, until
from scudif_media import clock
from scudif_media.bearers import Amr, VideoFormat
from scudif_media.control import IntraWanted
from scudif_media.settings import format_address
from tests.gateway.sip.sockets import PATIENCE, is_bound, station

pytestmark = pytest.mark.realtime

REGISTRAR = """#!KAMAILIO
children=1
log_stderror=yes
disable_tcp=yes
dns=no
rev_dns=no
auto_aliases=no
listen=udp:{address}
loadmodule "tm.so"
loadmodule "sl.so"
loadmodule "pv.so"
loadmodule "auth.so"
loadmodule "usrloc.so"
loadmodule "registrar.so"
loadmodule "rr.so"
modparam("auth", "algorithm", "SHA-256")
modparam("registrar", "min_expires", 120)
modparam("registrar", "min_expires_mode", 1)
request_route {{
    if (loose_route() || $rm == "ACK") {{ t_relay(); exit; }}
    if ($rm == "OPTIONS") {{ sl_send_reply("200", "OK"); exit; }}
    if ($rm == "REGISTER") {{
        if (!pv_www_authenticate("pbx", "s3cret", "0")) {{ www_challenge("pbx", "1"); exit; }}
        save("location");
        exit;
    }}
    if (!pv_proxy_authenticate("pbx", "s3cret", "0")) {{ proxy_challenge("pbx", "1"); exit; }}
    record_route();
    if (lookup("location")) {{ t_relay(); }} else {{ sl_send_reply("404", "Not Found"); }}
}}
"""


class Phone(Baresip):
    """With more lines in its configuration, and more parameters in its account."""

    def __init__(self, folder, address, config=(), account=""):
        super().__init__(folder, address, "555")
        self.additions = config, account

    def configure(self, modules, control):
        super().configure(modules, control)
        config, accounts = self._folder / "config", self._folder / "accounts"
        lines = "\n".join([*self.additions[0], "module_tmp account.so"])
        config.write_text(config.read_text().replace("module_tmp account.so", lines))
        accounts.write_text(accounts.read_text().strip() + self.additions[1] + "\n")


async def soon(condition):
    await until(condition, "the peer", PATIENCE)


async def change_both_ways(edge, call, phone):
    await soon(lambda: call.active)
    for mode in Mode.MULTIMEDIA, Mode.SPEECH:
        call.switch(mode)
        await soon(lambda: not call.asking)
        assert call.mode is mode
    edge.node.wire_leg(call).on_media(IntraWanted(), clock.now())
    edge.node.settle("user", [call], clock.now())
    edge.flush()
    await soon(lambda: edge.ladder[-2:] == ["> INFO", "< 200 OK"])
    await phone.set_video(True)
    await soon(lambda: call.mode is Mode.MULTIMEDIA)


@pytest.mark.peer("baresip")
@pytest.mark.peer("openssl")
def test_baresip_is_called_over_tls_with_sdes_and_changes_service(tmp_path):
    pem = tmp_path / "phone.pem"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=phone"
    names = "-addext", "subjectAltName=IP:127.0.0.1"
    files = "-keyout", tmp_path / "key", "-out", pem
    subprocess.run([*command.split(), *names, *files], check=True, capture_output=True, timeout=60)
    pem.write_text(pem.read_text() + (tmp_path / "key").read_text())

    async def run():
        address, own = free_addresses(2)
        tls = {"listen": own, "certificate": pem, "ca": pem}
        config = f"sip_certificate {pem}", "module srtp.so"
        phone = Phone(tmp_path, address, config, ";mediaenc=srtp-mand")
        settings = {"transport": "tls", "tls": tls, "srtp": "required"}
        async with phone.running(), station((address[0], address[1] + 1), **settings) as edge:
            call = edge.node.dial("555")
            edge.flush()
            await change_both_ways(edge, call, phone)
            call.hang_up()
            await soon(lambda: not edge.node.calls)
        return edge

    edge = asyncio.run(run())
    bearer = edge.media.bearers[-1]
    assert (bearer.audio.codec, bearer.audio.octet_aligned) == (Amr(), True)
    assert (bearer.video.format, bearer.video.payload_type) == (VideoFormat.H263, 34)
    assert bearer.audio.srtp and bearer.video.srtp
    assert edge.ladder[-2:] == ["> BYE", "< 200 OK"]


@pytest.mark.peer("baresip")
def test_baresip_calls_over_tcp_with_a_password_and_each_end_holds(tmp_path):
    async def run():
        (address,) = free_addresses(1)
        phone = Phone(tmp_path, address, account=";auth_pass=s3cret")
        async with phone.running(), station(address, users={"555": "s3cret"}) as edge:
            node = edge.node
            own = format_address(node.stack.settings.listen)
            await phone.command("dial", f"sip:123@{own};transport=tcp")
            await soon(lambda: node.last_call and node.wire_leg(node.last_call).confirmed)
            call = node.last_call
            for held, command in (True, "hold"), (False, "resume"):
                await soon(lambda: edge.ladder[-1] == "< ACK")
                await phone.command(command)
                await soon(lambda held=held: call.held == held)
            call.put_on_hold()
            await soon(lambda: edge.ladder[-1] == "> ACK")
            assert node.wire_leg(call).dialog.link.transport == "tcp"
            await phone.command("hangup")
            await soon(lambda: not node.calls)
        return edge, call

    edge, call = asyncio.run(run())
    assert (call.offer.called, call.offer.calling, call.mode) == ("123", "555", Mode.MULTIMEDIA)
    assert "< 200 OK (audio recvonly, video recvonly)" in edge.ladder


@pytest.mark.peer("kamailio")
def test_kamailio_takes_our_sha_256_registration_and_calls_and_answers_our_probes(tmp_path):
    async def run():
        (address,) = free_addresses(1)
        config = tmp_path / "kamailio.cfg"
        config.write_text(REGISTRAR.format(address=format_address(address)))
        command = ["kamailio", "-DD", "-f", config, "-Y", tmp_path, "-m", "16"]
        trunk = {"password": "s3cret", "registration": 60, "probe_interval": 60, "domain": "pbx"}
        async with child(command, tmp_path / "kamailio.log", grace=5.0):
            await soon(lambda: is_bound(address))
            async with (
                station(address, username="100", **trunk) as caller,
                station(address, username="200", **trunk) as callee,
            ):
                await soon(lambda: caller.node.stack.ready and callee.node.stack.ready)
                call = caller.node.dial("200")
                caller.flush()
                await soon(lambda: call.active)
                callee.node.last_call.switch(Mode.MULTIMEDIA)
                await soon(lambda: call.mode is Mode.MULTIMEDIA)
                call.hang_up()
                await soon(lambda: not caller.node.calls and not callee.node.calls)
                assert not caller.node.stack.transactions
        return caller, callee

    caller, callee = asyncio.run(run())
    assert "< 407 Proxy Authentication Required" in caller.ladder
    assert callee.node.last_call.offer.called == "200"
