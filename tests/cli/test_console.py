"""The console of a real lab: in a browser, and as other sites and bad input would meet it."""

import asyncio
import json

import pytest

from scudif_gateway.events import Mode
from scudif_gateway.sip import identity
from scudif_lab.player import PHONE, judge_pictures, read_png
from scudif_lab.processes import until
from tests.browser import browser
from tests.cli.lab import PATIENCE, Lab, change
from tests.tshark import tshark

pytestmark = [pytest.mark.realtime, pytest.mark.usefixtures("runtime_folder")]

TOKEN = "correct-horse-battery"
MARKUP = "<img/src=x/onerror=alert(1)>"


def using(lab, operator, **options):
    """Runs `operator(page, run)` beside the lab. `run` awaits something where the phone lives."""

    def use(loop):
        with browser(**options) as page:
            page.get(lab.url)
            operator(page, lambda job: asyncio.run_coroutine_threadsafe(job, loop).result(PATIENCE))

    async def session():
        async with lab.running(), lab.phone.running():
            await asyncio.to_thread(use, asyncio.get_running_loop())

    asyncio.run(session())


@pytest.mark.peer("chromedriver")
@pytest.mark.peer("tshark")
@pytest.mark.timeout(240)
def test_an_operator_dials_watches_changes_captures_and_hangs_up(tmp_path):
    lab = Lab(tmp_path)

    def operator(page, run):
        def shows(selector, *words):
            page.until(lambda: all(each in page.text(selector) for each in words), PATIENCE)

        shows("#nodes", "SIP", "Iu", "peer 0.23.5 is up")
        bystander = run(lab.call("4321"))
        page.all("#number")[0].send_keys("2001")
        page.click("#dial button[value=speech]")
        shows("#heading", "5550100 → 2001", "speech")
        shows("#calls", "2001 → 4321", "AMR", "% lost")
        call = lab.phone.station.last_call

        page.click("#capture")
        shows("#capture", "Stop")
        page.click("#switch")
        shows("#changes", "video by operator")
        shows("#ladder", "SETUP", "INVITE", "MODIFY", "H.245")
        page.until(lambda: len(page.all("#legs img")) == 2, PATIENCE)

        def shows_the_phones_picture():
            page.all("#legs img")[1].screenshot(str(tmp_path / "picture.png"))
            return judge_pictures([(0, read_png(tmp_path / "picture.png"))], PHONE).matching

        page.until(shows_the_phones_picture)
        run(change(call, Mode.SPEECH))
        shows("#changes", "speech by SIP")
        assert page.classes("#timeline span") == ["", "speech", "multimedia", "speech"]
        call.habits.refuses = (Mode.MULTIMEDIA,)
        shows("#switch", "Change to video")
        page.click("#switch")
        shows("#notice", "refused", "#58")

        page.click("#hangup")
        shows("#heading", "ended", "operator")
        shows("#ladder", "RELEASE COMPLETE")
        shows("#recent", "5550100 → 2001")
        assert (call.cause, bystander.active) == (16, True)
        page.click("#download")
        page.until(lambda: list(tmp_path.glob("call-*.pcapng")))
        assert page.errors() == []

    using(lab, operator, downloads=tmp_path)
    (capture,) = tmp_path.glob("call-*.pcapng")
    summary = tshark(capture)
    for word in "Setup", "INVITE", "Modify Complete", "BYE", "Release Complete", "RTP":
        assert word in summary
    assert summary.count("(CC) Setup") == 1
    assert len(set(tshark(capture, "-Y", "sip", "-Tfields", "-e", "sip.Call-ID").split())) == 1


@pytest.mark.peer("chromedriver")
def test_the_page_asks_for_its_token_and_shows_a_peers_markup_as_text(tmp_path, monkeypatch):
    lab = Lab(tmp_path, "--cs", "bicc", config=f'http.token = "{TOKEN}"')
    wire, tokens = lab.phone.station.stack.wire, iter([MARKUP])
    ordinary = wire.token
    monkeypatch.setattr(wire, "token", lambda *size: next(tokens, None) or ordinary(*size))
    monkeypatch.setattr(identity, "sender", lambda *_: f'"{MARKUP}" <sip:2001@127.0.0.1>')

    def operator(page, run):
        assert run(lab.call("1234")).active
        page.until(lambda: page.all("#token")[0].is_displayed())
        page.all("#token")[0].send_keys("a-wrong-token\n")
        page.until(lambda: "not the token" in page.text("#notice"))
        assert "1234" not in page.text()
        page.all("#token")[0].send_keys(f"{TOKEN}\n")
        page.click("#calls a")
        page.until(lambda: MARKUP in page.text("#legs"))
        assert page.all("main img") == []
        assert [error for error in page.errors() if "401" not in error] == []

    using(lab, operator)
    assert TOKEN not in lab.log.read_text()


def test_requests_that_are_not_the_operators_change_nothing(tmp_path):
    config = f'[http]\ntoken = "{TOKEN}"\nnames = ["Gateway.example"]'
    lab, key = Lab(tmp_path, "--cs", "bicc", config=config), {"Authorization": f"Bearer {TOKEN}"}

    async def status(path, method="POST", headers=key, **options):
        return (await lab.http(path, method, headers=headers, **options)).status

    async def session():
        async with lab.running(), lab.phone.running():
            call, found = await lab.call("1234"), []
            while not found:
                found = json.loads((await lab.http("api/state", headers=key)).body)["calls"]
            node = f"api/nodes/{found[0]['node']}"
            path = f"{node}/calls/{found[0]['id']}"

            assert [
                await status(each, "GET", {}) for each in ("healthz", "metrics", "api/state")
            ] == [200, 401, 401]
            assert await status("metrics", "GET") == 200
            for headers, expected in (
                ({"Authorization": f"Bearer {TOKEN}é"}, 401),
                (key | {"Origin": "http://other.example"}, 403),
                (key | {"Origin": "http://127.0.0.1:1"}, 403),
                (key | {"Origin": "null"}, 403),
                (key | {"Sec-Fetch-Site": "same-site"}, 403),
                (key | {"Host": "other.example", "Origin": "http://other.example"}, 403),
                (key | {"Host": "127.0.0.1.other.example"}, 403),
            ):
                assert await status(f"{path}/hangup", headers=headers, json={}) == expected
            assert await status(f"{path}/hangup", data="{}") == 415
            assert await status(f"{path}/hangup", "GET") == 405
            for body in [], {}, {"mode": 1}:
                assert await status(f"{path}/switch", json=body) == 400
            assert await status(f"{path}/switch", json={"mode": "x" * 5000}) == 413
            assert await status(f"{path}/switch", json={"mode": "fax"}) == 409
            assert await status(f"{path}?after=x", "GET") == 409
            assert await status(f"{node}/calls/0/hangup", json={}) == 409
            assert await status(f"{node}/dial", json={"number": "1\r\n", "mode": "speech"}) == 409
            assert call.active

            assert "default-src 'none'" in (await lab.http("")).headers["Content-Security-Policy"]
            named = key | {"Host": "gateway.example", "Origin": "https://gateway.example"}
            assert await status(f"{path}/hangup", headers=named, json={}) == 200
            await until(lambda: call.finished, "the release", PATIENCE)

    asyncio.run(session())
