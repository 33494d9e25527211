import asyncio
import errno
import threading

import pytest

from scudif_media.errors import UsageError
from scudif_plugin.freeswitch import esl
from tests.plugin.freeswitch.pbx import (
    PASSWORD,
    VERSIONS,
    Pbx,
    log_in,
    reads,
    recorded_frames,
    reply,
    serving,
    with_body,
)

pytestmark = pytest.mark.realtime


def talk(script, client, password=PASSWORD, timeout=20):
    async def run():
        async with serving(script) as address, esl.connect(address, password, timeout) as pbx:
            return await client(pbx)

    return asyncio.run(run())


def replay(recording):
    """FreeSWITCH's side, cut as it was read, to a client that must say what greenswitch said."""

    async def script(reader, writer):
        for who, octets in recording:
            if octets and who == "fs":
                writer.write(octets)
                await asyncio.sleep(0.001)
            elif octets:
                assert await reader.readexactly(len(octets)) == octets

    return script


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", ["02", "03", "04", "05", "06"])
def test_each_recorded_command_gets_its_reply_and_every_event_arrives(data, version, name):
    recording = reads(data, version, name)
    commands = [octets.decode()[:-2] for who, octets in recording if who == "client" and octets]
    sent = list(recorded_frames(data, version, name))

    async def client(pbx):
        replies, events = [await pbx.send(command) for command in commands[1:]], []
        with pytest.raises(esl.Lost, match="closed the connection"):
            while True:
                events.append(await pbx.next_event())
        return dict(zip(commands[1:], replies, strict=True)), events

    replies, events = talk(replay(recording), client)
    assert replies["exit"] == "+OK bye"
    assert len(events) == sum(frame.kind == "text/event-plain" for frame in sent) > 0
    assert all(len(event.headers["Core-UUID"]) == 36 for event in events)
    if name == "02":
        assert version in replies["api version"]
        assert replies["nosuchverb"] == "-ERR command not found"


@pytest.mark.parametrize("version", VERSIONS)
def test_a_wrong_password_is_told_from_other_faults(data, version):
    with pytest.raises(esl.WrongPassword):
        talk(replay(reads(data, version, "01")), None, password="wrong")


@pytest.mark.parametrize(
    ("greeting", "why"),
    [
        (b"", "has not answered"),
        (with_body("text/rude-rejection", "Access Denied, go away.\n"), "apply-inbound-acl"),
        (b"220 mail\n\n", "not an event socket"),
    ],
)
def test_a_server_that_does_not_greet_is_given_up(greeting, why):
    async def script(reader, writer):
        writer.write(greeting)
        await reader.read()

    with pytest.raises(esl.Lost, match=why):
        talk(script, None, timeout=20 if greeting else 0.1)


@pytest.mark.parametrize(
    ("answer", "why"),
    [
        (b"", "closed the connection"),
        (with_body("api/response", "a long result")[:-5], "closed the connection"),
        (b"Content-Type: api/response\nContent-Length: many\n\n", "length"),
        (reply("+OK") * 2, "no command"),
        (None, "has not answered"),
    ],
    ids=["bare close", "close in mid-body", "bad length", "unexpected reply", "silence"],
)
def test_a_fault_ends_every_wait_and_the_thread(answer, why):
    async def script(reader, writer):
        await log_in(reader, writer)
        await reader.readuntil(b"\n\n")
        writer.write(await reader.read() if answer is None else answer)

    async def client(pbx):
        waits = pbx.api("version"), pbx.api("status"), pbx.next_event()
        return await asyncio.gather(*waits, return_exceptions=True)

    before = set(threading.enumerate())
    _, *errors = talk(script, client, timeout=2 if answer is None else 20)
    assert all(isinstance(error, esl.Lost) and why in str(error) for error in errors), errors
    for thread in set(threading.enumerate()) - before:
        thread.join(20)
        assert not thread.is_alive()


def test_what_is_not_understood_is_passed_over():
    async def script(reader, writer):
        await log_in(reader, writer)
        await reader.readuntil(b"\n\n")
        writer.write(with_body("text/event-json", "{}") + b"Strange: yes\n\n")
        writer.write(with_body("api/response", b"caf\xe9"))
        await reader.read()

    assert talk(script, lambda pbx: pbx.api("version")) == "caf\ufffd"


def test_a_large_command_is_written_whole():
    async def script(reader, writer):
        await log_in(reader, writer)
        await reader.readexactly(8_000_002)
        writer.write(reply("+OK whole"))
        await reader.read()

    assert talk(script, lambda pbx: pbx.send("x" * 8_000_000)) == "+OK whole"


def test_concurrent_commands_get_their_own_replies_though_one_is_cancelled():
    answers = {f"echo {number}": f"é{number}" for number in range(100)}

    async def client(pbx):
        first, *rest = [asyncio.create_task(pbx.api(*command.split())) for command in answers]
        await asyncio.sleep(0)
        first.cancel()
        return await asyncio.gather(*rest, pbx.api("nothing"))

    assert talk(Pbx(answers).script, client) == [*list(answers.values())[1:], None]


def test_events_that_nobody_reads_end_the_connection(monkeypatch):
    monkeypatch.setattr(esl, "MAX_WAITING_EVENTS", 5)

    async def script(reader, writer):
        await log_in(reader, writer)
        await reader.readuntil(b"\n\n")
        writer.write(with_body("text/event-plain", "Event-Name: HEARTBEAT\n\n") * 6)
        await reader.read()

    with pytest.raises(esl.Lost, match="faster"):
        talk(script, lambda pbx: pbx.api("version"))


def test_neither_a_password_nor_a_command_can_start_a_second_command():
    with pytest.raises(UsageError):
        talk(Pbx().script, None, password="labpass\n\napi shutdown")
    with pytest.raises(ValueError, match="second command"):
        talk(Pbx().script, lambda pbx: pbx.send("api version\n\napi shutdown"))


def test_a_socket_that_cannot_be_made_is_a_lost_connection(monkeypatch):
    def refuse(family):
        raise OSError(errno.EMFILE, "Too many open files")

    monkeypatch.setattr(esl.socket, "socket", refuse)

    async def run():
        async with (
            serving(log_in) as address,
            asyncio.timeout(20),
            esl.connect(address, PASSWORD),
        ):
            pass

    with pytest.raises(esl.Lost, match="Too many open files"):
        asyncio.run(run())
