"""What `scudif inspect` prints."""

import json

import pytest

from scudif.inspect import inspect
from scudif_media.errors import UsageError
from scudif_media.h324 import h245
from scudif_media.h324.framing import FLAG, Framer, Level
from scudif_media.h324.srp import LAST_SEGMENT, Frame, Header
from tests.lab.inspect.captures import Recorded, iax_call, pcap


def dump(*messages):
    framer = Framer(Level.TWO)
    octets = b"".join(h245.encode(*message).octets for message in messages)
    command = Frame(Header.COMMAND, 0, LAST_SEGMENT + octets).encode()
    return FLAG + framer.stuff(400) + framer.frame(0, command, True) + framer.stuff(400)


@pytest.fixture
def cut_capture(data, tmp_path):
    call = Recorded(data, "tcp0")
    path = tmp_path / "nokia.pcap"
    path.write_bytes(pcap(iax_call(call.caller, call.callee))[:-9])
    return path


def test_a_call_is_shown_with_its_ladder_channels_and_files(cut_capture, tmp_path, capsys):
    inspect(cut_capture, extract=tmp_path / "new/folder")
    text = capsys.readouterr().out
    for expected in (
        "192.0.2.1:4569 > 192.0.2.2:4569",
        "RM-36",
        "AMR up to 12.2 kbit/s",
        "|-- OpenLogicalChannel 2 h263 ---",
        "--- OpenLogicalChannel 101 amr --|",
        "19 pictures, 176x144",
        f"wrote {tmp_path}/new/folder/nokia.call1.a.lc2.h263",
        "the file is cut off",
    ):
        assert expected in text


def test_json_is_one_object(cut_capture, capsys):
    inspect(cut_capture, as_json=True)
    report = json.loads(capsys.readouterr().out)
    [call] = report["calls"]
    assert [channel["frames"] for channel in call["streams"][0]["channels"]] == [109, 19]
    assert report["format"] == "pcap" and "cut off" in report["warnings"][0]


def test_a_peers_text_stays_text(tmp_path, capsys):
    vendor = {"vendor": ("object", (1, 2, 3)), "productNumber": b"[red]:smile:\x1b[2J[/]"}
    path = tmp_path / "[b]x.bin"
    path.write_bytes(
        dump(("vendorIdentification", vendor), ("userInput", ("alphanumeric", "\x1b[2J[/b]")))
    )
    inspect(path)
    text = capsys.readouterr().out
    assert text.count("[red]:smile:[2J[/]") == 2 and "[b]x.bin" in text
    assert r"'\x1b[2J[/b]'" in text and "\x1b" not in text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file or directory"),
        (b"", "the file is empty"),
        (b"some text\n", "no H.223 in 10 octets"),
        (pcap([]), "no H.223 in 0 packets"),
        (pcap([])[:10], "offset 0: the file is cut off in the file header"),
        (pcap([]) + b"\xff" * 16, "offset 40: a packet claims 4294967295 octets"),
        (b"\x1f\x8b\x08" + b"\0" * 7 + b"\xff" * 20, "offset 0: the gzip stream is damaged"),
    ],
    ids=range(7),
)
@pytest.mark.parametrize("as_json", [False, True])
def test_a_bad_file_gets_one_line(tmp_path, capsys, content, cause, as_json):
    path = tmp_path / "bad"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(UsageError) as error:
        inspect(path, as_json=as_json)
    assert str(error.value).startswith(f"{path}: {cause}") and "\n" not in str(error.value)
    assert not capsys.readouterr().out


def test_a_folder_is_not_a_file(tmp_path):
    with pytest.raises(UsageError, match="Is a directory"):
        inspect(tmp_path)


def test_a_folder_that_cannot_be_made_is_named(cut_capture):
    with pytest.raises(UsageError, match=r"nokia\.pcap/out: Not a directory"):
        inspect(cut_capture, extract=cut_capture / "out")
