"""A terminal that is saved, and restored elsewhere."""

import json

import pytest

from scudif_media import state
from scudif_media.bearers import Multimedia
from scudif_media.control import DigitHeard
from scudif_media.h324.events import IntraRequested, SessionFailed
from scudif_media.h324.framing import Level
from scudif_media.h324.options import Options, Retransmission
from scudif_media.h324.terminal import Terminal
from tests.media.h324.calls import Call


def restored(saved):
    return state.restore(Terminal, json.loads(json.dumps(saved)))


@pytest.mark.parametrize(
    ("peer", "bearer"),
    [
        (Options(), Multimedia()),
        (Options(levels=(Level.ZERO,), video_layers=(3,)), Multimedia(56000)),
    ],
)
def test_restoring_at_every_step_changes_nothing_on_the_wire(peer, bearer):
    plain, interrupted = Call(b=peer, bearer=bearer).run(1), Call(b=peer, bearer=bearer)
    while interrupted.now < plain.now:
        interrupted.step()
        interrupted.a.terminal = restored(state.save(interrupted.a.terminal))
    assert interrupted.a.wire == plain.a.wire
    assert interrupted.a.events == plain.a.events and plain.a.heard()


@pytest.mark.parametrize("protocol", Retransmission)
def test_a_stale_snapshot_goes_on_in_its_session(protocol):
    call = Call(b=Options(retransmission=protocol)).up().run(2)
    saved, revision = state.save(call.a.terminal), call.a.terminal.revision
    call.run(5)
    assert call.a.terminal.revision == revision  # media does not move it

    call.a.terminal, call.a.events = restored(saved), []
    call.run(1).carries_media()
    call.a.terminal.send_digit("1", 80)
    call.b.terminal.send_digit("2", 90)
    call.run(1)
    assert call.b.of(DigitHeard) == [DigitHeard("1", 80)]
    assert call.a.of(DigitHeard) == [DigitHeard("2", 90)]
    assert call.a.of(IntraRequested) and not call.a.of(SessionFailed)
    assert call.a.terminal.revision > revision


@pytest.mark.parametrize("protocol", [Retransmission.NSRP, Retransmission.WNSRP])
def test_a_snapshot_that_missed_the_last_commands_goes_on_too(protocol):
    call = Call(b=Options(retransmission=protocol)).up().run(1)
    saved = state.save(call.a.terminal)
    for key in "12":
        call.a.terminal.send_digit(key, 80)
        call.b.terminal.send_digit(key, 80)
        call.run(0.3)
    call.a.terminal = restored(saved)
    call.a.terminal.send_digit("3", 80)
    call.b.terminal.send_digit("3", 80)
    call.run(6)
    for end in (call.a, call.b):
        assert [digit.key for digit in end.of(DigitHeard)] == ["1", "2", "3"]
