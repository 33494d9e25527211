"""sipp as caller and as callee. It checks the order of our messages, and what they say."""

import asyncio

import pytest

from scudif_gateway.events import Mode
from scudif_lab.processes import free_addresses, until
from scudif_lab.user import Habits
from scudif_media import clock
from tests.gateway.sip.sipp import (
    AUDIO,
    KEEP_INVITE,
    NO_VIDEO,
    VIDEO,
    expect,
    keep,
    reply,
    send,
    sipp,
)
from tests.gateway.sip.sockets import PATIENCE, station

pytestmark = [pytest.mark.peer("sipp"), pytest.mark.realtime]

RUNG = [expect(100), expect(180)]
ENDED_BY_US = [expect("BYE", "Reason: Q.850;cause=16"), reply(200)]


def bye(number):
    return [send("BYE", number), expect(200)]


def qos(own, other="none"):
    desired = [f"a=des:qos mandatory {segment} sendrecv" for segment in ("local", "remote")]
    return [f"a=curr:qos local {own}", f"a=curr:qos remote {other}", *desired]


@pytest.fixture
def play(tmp_path):
    """Plays a scenario. `user` is what our user does in the active call."""

    def run(steps, user=None, options=(), habits=None, **settings):
        async def call():
            (address,) = free_addresses(1)
            async with station(address, habits, **settings) as edge:
                node = edge.node
                async with sipp(tmp_path, address, node.stack.settings.listen, steps, *options):
                    if steps[0].startswith("<recv"):
                        node.dial("555", calling="+15551234")
                        edge.flush()
                    if user:
                        await until(
                            lambda: node.last_call and node.last_call.active, "ACK", PATIENCE
                        )
                        await user(edge, node.last_call)
                await until(lambda: not node.calls, "the call's end", PATIENCE)
            return edge

        return asyncio.run(call())

    return run


async def hang_up(edge, call):
    call.hang_up()


@pytest.mark.parametrize("transport", ["u1", "t1"])
def test_sipp_adds_video_by_reinvite_and_drops_it_by_update(play, transport):
    edge = play(
        [
            *(send("INVITE", 1, media=[AUDIO], first=True), *RUNG, expect(200), send("ACK", 1)),
            send("INVITE", 2, media=[AUDIO, VIDEO]),
            *(expect(100), expect(200, "m=video [1-9]", "o=scudif [0-9]+ 2 "), send("ACK", 2)),
            *(send("UPDATE", 3, media=[AUDIO, NO_VIDEO]), expect(200, "m=video 0 ")),
            *bye(4),
        ],
        options=["-t", transport],
    )
    assert [bool(bearer.video) for bearer in edge.media.bearers] == [False, True, False]


def test_sipp_calls_with_a_real_vilte_offer_prack_and_preconditions(play, data):
    offer = (data / "sdp/vilte_offer.sdp").read_text().partition("t=0 0\n")[2]
    # sipp would read the brackets of these lines as its own keywords.
    media = [line for line in offer.splitlines() if "imageattr" not in line]
    reserved = [line.replace("curr:qos local none", "curr:qos local sendrecv") for line in media]
    answer = "AMR/8000", "RTP/AVPF 123", "Require: 100rel, precondition", "conf:qos remote"
    edge = play(
        [
            send("INVITE", 1, "Supported: 100rel, precondition", media=media, first=True),
            *(expect(100), expect(183, *answer, keeping=keep("RSeq"))),
            *(send("PRACK", 2, "RAck:[$rseq] 1 INVITE"), expect(200, "CSeq: 2 PRACK")),
            '<pause milliseconds="300"/>',  # in which a 180 would fail the scenario
            *(send("UPDATE", 3, media=reserved), expect(200, "curr:qos remote sendrecv")),
            *(expect(180), expect(200, "CSeq: 1 INVITE"), send("ACK", 1), *bye(4)),
        ]
    )
    assert edge.node.last_call.mode is Mode.MULTIMEDIA


def test_sipp_answers_with_prack_preconditions_and_update(play):
    offered = "Supported: 100rel, timer, precondition", "curr:qos local sendrecv"
    play(
        [
            expect("INVITE", *offered, "P-Asserted-Identity: <sip:.15551234@", keeping=KEEP_INVITE),
            reply(183, "Require: 100rel", "RSeq: 5", media=[AUDIO, *qos("none")], tag=True),
            *(expect("PRACK", "RAck: 5 1 INVITE"), reply(200)),
            send("UPDATE", 1, media=[AUDIO, *qos("sendrecv", "sendrecv")], callee=True),
            expect(200, "curr:qos remote sendrecv"),
            reply(180, "Require: 100rel", "RSeq: 6", kept=True, tag=True),
            *(expect("PRACK", "RAck: 6 1 INVITE"), reply(200)),
            *(reply(200, kept=True, tag=True), expect("ACK", "CSeq: 1 ACK"), *ENDED_BY_US),
        ],
        hang_up,
        preconditions=True,
    )


def test_sipp_is_told_our_least_session_interval_and_refreshes(play):
    def timer(seconds):
        return "Supported: timer", f"Session-Expires: {seconds}"

    granted = "Session-Expires: 90;refresher=uac", "Require: timer"
    play(
        [
            send("INVITE", 1, *timer(30), media=[AUDIO], first=True),
            *(expect(422, "Min-SE: 90"), send("ACK", 1, branch="INVITE")),
            send("INVITE", 2, *timer(90), media=[AUDIO], first=True),
            *(*RUNG, expect(200, *granted), send("ACK", 2)),
            *(send("UPDATE", 3, *timer(90)), expect(200, *granted), *bye(4)),
        ]
    )


def test_sipp_raises_our_session_interval_and_is_refreshed(play):
    async def skip_to_the_refresh(edge, call):
        edge.node.wire_leg(call).timer.refreshed -= 60
        edge.node.settle("user", [call], clock.now())
        edge.flush()
        await until(lambda: edge.ladder[-2:] == ["> UPDATE", "< 200 OK"], "the refresh", PATIENCE)
        call.hang_up()

    granted = "Session-Expires: 120;refresher=uac", "Require: timer", "Allow: UPDATE"
    play(
        [
            expect("INVITE", "Session-Expires: 90"),
            *(reply(422, "Min-SE: 120", tag=True), expect("ACK")),
            expect("INVITE", "Session-Expires: 120", "Min-SE: 120"),
            *(reply(200, *granted, media=[AUDIO], tag=True), expect("ACK")),
            *(expect("UPDATE", granted[0]), reply(200, *granted), *ENDED_BY_US),
        ],
        skip_to_the_refresh,
        session_expires=90,
    )


@pytest.mark.parametrize("callee", [False, True], ids=["sipp calls", "sipp is called"])
def test_reinvites_cross_and_ours_comes_again(play, callee):
    async def add_video(edge, call):
        call.switch(Mode.MULTIMEDIA)
        await until(lambda: call.mode is Mode.MULTIMEDIA, "video", PATIENCE)
        call.hang_up()

    if callee:
        parties = keep("From") + keep("To")
        start = [
            expect("INVITE", keeping=parties),
            reply(200, media=[AUDIO], tag=True),
            expect("ACK"),
        ]
    else:
        start = [send("INVITE", 1, media=[AUDIO], first=True), *RUNG, expect(200), send("ACK", 1)]
    crossing = keep("Via") + keep("CSeq") + ("" if callee else keep("From") + keep("To"))
    play(
        [
            *(*start, expect("INVITE", "m=video [1-9]", keeping=crossing), reply(100)),
            send("INVITE", 2, media=[AUDIO, "a=sendonly"], callee=callee),
            *(expect(491), send("ACK", 2, branch="INVITE", callee=callee)),
            *(reply(491, kept=True, tag=callee), expect("ACK")),
            *(expect("INVITE", "m=video [1-9]"), reply(200, media=[AUDIO, VIDEO]), expect("ACK")),
            *ENDED_BY_US,
        ],
        add_video,
    )


@pytest.mark.parametrize("password", ["s3cret", "guess"])
def test_sipp_meets_our_challenge_only_with_the_password(play, password):
    credentials = f"[authentication username=pbx password={password}]"
    accepted = [*RUNG, expect(200), send("ACK", 2), *bye(3)]
    play(
        [
            send("INVITE", 1, media=[AUDIO], first=True),
            *(expect(401, attributes='auth="true"'), send("ACK", 1, branch="INVITE")),
            send("INVITE", 2, credentials, media=[AUDIO], first=True),
            *(accepted if password == "s3cret" else [expect(403), send("ACK", 2, branch="INVITE")]),
        ],
        users={"pbx": "s3cret"},
    )


def test_sipp_verifies_our_credentials(play):
    verify = '<verifyauth assign_to="valid" username="gw" password="s3cret"/>'
    challenge = 'WWW-Authenticate: Digest realm="pbx", nonce="47ebe028", qop="auth"'
    steps = [
        *(expect("INVITE"), reply(401, challenge, tag=True), expect("ACK")),
        expect("INVITE", keeping=verify),
        '<nop test="valid" next="admitted"/>',
        *(reply(403, tag=True), expect("ACK", attributes='next="end"'), '<label id="admitted"/>'),
        *(reply(486, tag=True), expect("ACK"), '<label id="end"/>'),
    ]
    causes = [play(steps, username="gw", password=p).node.last_call.cause for p in ("s3cret", "no")]
    assert causes == [17, 21]


def test_sipp_cancels(play):
    edge = play(
        [
            *(send("INVITE", 1, media=[AUDIO], first=True), *RUNG),
            send("CANCEL", 1, branch="INVITE", first=True),
            *(expect(200, "CSeq: 1 CANCEL"), expect(487), send("ACK", 1, branch="INVITE")),
        ],
        habits=Habits(answers_after=None),
    )
    assert edge.node.last_call.cause == 16
