"""The `expect` steps: the call's mode, and what is heard and seen in it."""

from collections import Counter
from collections.abc import Iterator

from scudif_gateway.events import Mode
from scudif_lab.bench.results import Photo, Stop, Verdict
from scudif_lab.bench.tracks import Flow, Track
from scudif_lab.bench.transcript import Transaction
from scudif_lab.bench.trial import Trial
from scudif_lab.player import to_png
from scudif_media.bearers import StreamMode

SOUND = 0.3
"""Seconds of sound that must be heard each way."""
PICTURES = 3
MEDIA_TIME = 5.0
"""How long they may take to come."""
QUIET, STOP_TIME = 0.5, 2.0
"""A stream has stopped when no packet has come for QUIET, which must be within STOP_TIME."""
MAX_PHOTOS = 9

_POLL = 0.1
_MEDIA_CLAUSE = "RFC 3264 5.1, 6.1"
_LIMIT_CLAUSE = "23.172 4.2.4; the limit is the scenario's"
_STATES = {
    "speech": (Mode.SPEECH, False),
    "video": (Mode.MULTIMEDIA, True),
    "still": (Mode.MULTIMEDIA, False),
}
"""The 3G party's mode, and whether SDP has video."""


async def expect(trial: Trial, state: str) -> None:
    def present() -> tuple[Mode, bool]:
        return trial.user.mode, trial.transcript.has_video

    declined = state == "video" and _refusal(trial)
    if not declined:
        await trial.wait(lambda: present() == _STATES[state], MEDIA_TIME)
    await trial.settle()
    if declined and trial.video_setting != "accept-video":
        await _judge_sound(trial, trial.now)
        raise Stop(Verdict.DECLINED, f"the endpoint declined video with {declined}; sound went on")
    mode, video = present()
    came = f"the 3G party is in {mode} and SDP has {'video' if video else 'no video'}"
    trial.check(present() == _STATES[state], f"a call in {state}", _after(came, declined))

    start = trial.now
    await _judge_sound(trial, start)
    if video:
        await _judge_video(trial, start)
    else:
        await _judge_no_video(trial, start)
    if state == "still":
        await _judge_still(trial, start)
    if trial.sound_since is not None:
        _judge_gap(trial, trial.sound_since)
        trial.sound_since = trial.now


def _after(came: str, refusal: str | bool | None) -> str:
    return f"{came}, after the endpoint's {refusal}" if refusal else came


def _refusal(trial: Trial) -> str | None:
    """How the endpoint turned down the gateway's last offer of video, if it did."""
    offers = [t for t in trial.transcript.transactions if t.offer and t.offer.has_video]
    if trial.transcript.has_video or not offers or not offers[-1].request.sent:
        return None
    last = offers[-1]
    if last.answer:
        return None if last.answer.has_video else str(last.answer)
    return str(last.final) if is_lawful_refusal(last) else None


def is_lawful_refusal(transaction: Transaction) -> bool:
    """The statuses with which RFC 3261 13.3.1.3, 14.2 and 21 let an offer be turned down."""
    return transaction.status in (403, 406, 415, 488, 603, 606)


def _direction(trial: Trial, kind: str) -> StreamMode:
    """As the endpoint sees it."""
    lines = [entry.line(kind) for entry in trial.transcript.agreed or ()]
    if not (lines and lines[0] and lines[1]):
        return StreamMode.INACTIVE
    ours, theirs = lines[0].direction, lines[1].direction
    ways = theirs.sends and ours.receives, theirs.receives and ours.sends
    return next(mode for mode in StreamMode if (mode.sends, mode.receives) == ways)


def places(trial: Trial) -> Iterator[tuple[str, Track]]:
    """Each way, in the order of travel, so that a failure is told where it begins."""
    yield "from the endpoint", trial.stage.wiretap.inward
    yield "at the 3G party", trial.stage.track
    yield "to the endpoint", trial.stage.wiretap.outward
    if trial.endpoint.track:
        yield "at the endpoint", trial.endpoint.track


# Sound.


async def _judge_sound(trial: Trial, start: float) -> None:
    direction, inward = _direction(trial, "audio"), trial.stage.wiretap.inward
    trial.check(
        direction is StreamMode.SENDRECV,
        "audio both ways",
        f"SDP has it {direction}",
        "RFC 3264 8.4",
    )
    tracks = list(places(trial))
    await trial.wait(
        lambda: all(track.seconds_heard(start) >= SOUND for _, track in tracks), MEDIA_TIME, _POLL
    )
    _judge_packets(trial, inward, "audio", start)
    if not inward.sender and inward.seconds_heard(start) < SOUND:
        silent = "its RTP came and was decoded, but held silence"
        trial.unobserved("sound from the endpoint", silent, vital=True)
        tracks = tracks[2:]
    for place, track in tracks:
        if (heard := track.seconds_heard(start)) < SOUND:
            came = f"{heard:.2f} s of it was decoded in {trial.now - start:.1f} s"
            trial.fails(f"sound {place}", came, _MEDIA_CLAUSE)
    heard_at = (f"{track.seconds_heard(start):.1f} s {place}" for place, track in tracks)
    trial.passes("sound to be decoded", ", ".join(heard_at), _MEDIA_CLAUSE)
    if not trial.endpoint.track:
        trial.unobserved("sound at the endpoint", "the bench cannot hear its earpiece")


def _judge_packets(trial: Trial, flow: Flow, kind: str, start: float) -> None:
    packets, window = flow.packets(kind, start), trial.now - start
    if not packets:
        came = f"no {kind} RTP came in {window:.1f} s"
        trial.fails(f"the {kind} that the endpoint agreed to send", came, _MEDIA_CLAUSE)
    faults = Counter(fault for time, fault in flow.faults[kind] if time >= start)
    if faults.total() > packets / 4:
        fault, count = faults.most_common(1)[0]
        clause = "RFC 4867 4.3, 4.4" if "AMR" in fault else _MEDIA_CLAUSE
        came = f"in {count} of {packets} packets {fault}"
        trial.fails(f"{kind} in the agreed format", came, clause)


def _judge_gap(trial: Trial, since: float) -> None:
    gap, limit = trial.stage.wiretap.inward.longest_gap(since), trial.scenario.gap
    came = f"{gap * 1000:.0f} ms of it went missing"
    if gap <= limit:  # The 3G party's gap holds the bearer's change and H.245 too.
        came += f"; {trial.stage.track.longest_gap(since) * 1000:.0f} ms at the 3G party"
    expected = f"no gap over {limit * 1000:.0f} ms in the endpoint's sound"
    stalled = sum(length for time, length in trial.stage.stalls if time > since)
    if gap - stalled <= limit < gap:
        why = f"{came}, but this machine kept the bench waiting for {stalled * 1000:.0f} ms"
        trial.unobserved("the gap in the endpoint's sound", why, vital=True)
    else:
        trial.check(gap <= limit, expected, came, _LIMIT_CLAUSE)


# Pictures.


def _pictures(track: Track, start: float) -> int:
    """A stranger's picture may lawfully stand still."""
    seen = track.seen(track.sender, start)
    return seen.different if track.sender else seen.matching


async def _judge_video(trial: Trial, start: float) -> None:
    direction, inward = _direction(trial, "video"), trial.stage.wiretap.inward
    tracks = list(places(trial))
    tracks = (tracks[:2] if direction.sends else []) + (tracks[2:] if direction.receives else [])
    await trial.wait(
        lambda: all(_pictures(track, start) >= PICTURES for _, track in tracks),
        trial.scenario.first_picture + MEDIA_TIME - (trial.now - start),
        _POLL,
    )
    _photograph(trial, tracks)
    began = _video_began(trial)
    if direction.sends:
        _judge_packets(trial, inward, "video", began)
    for place, track in tracks:
        if (count := _pictures(track, start)) < PICTURES:
            came = f"{count} could be decoded in {trial.now - start:.1f} s"
            trial.fails(f"at least {PICTURES} new pictures {place}", came, _MEDIA_CLAUSE)
    counts = (f"{_pictures(track, start)} {place}" for place, track in tracks)
    trial.passes("pictures to be decoded", ", ".join(counts), _MEDIA_CLAUSE)
    if not trial.endpoint.track:
        trial.unobserved("pictures at the endpoint", "the bench cannot see its screen")
    if direction is not StreamMode.SENDRECV:
        raise Stop(Verdict.DECLINED, f"the endpoint takes video one way only ({direction})")
    if trial.first_picture_due:
        trial.first_picture_due = False
        _judge_first_picture(trial, began)


def _video_began(trial: Trial) -> float:
    """When the answer was given that started the present run of video."""
    began = trial.now
    for transaction in reversed(trial.transcript.transactions):
        if transaction.answer and transaction.final:
            if not transaction.answer.has_video:
                break
            began = transaction.final.time
    return began


def _judge_first_picture(trial: Trial, began: float) -> None:
    theirs, shown = (
        (track.seen(track.sender, began).first or trial.now) - began
        for track in (trial.stage.wiretap.inward, trial.stage.track)
    )
    limit = trial.scenario.first_picture
    trial.check(
        theirs <= limit,
        f"the endpoint's first picture within {limit * 1000:.0f} ms of the answer",
        f"it took {theirs * 1000:.0f} ms; {shown * 1000:.0f} ms to the 3G party's screen",
        _LIMIT_CLAUSE,
    )


async def _judge_no_video(trial: Trial, start: float) -> None:
    if trial.stage.wiretap.inward.arrivals["video"]:
        await judge_stop(trial, "video", start, "RFC 3264 8.2")
    trial.first_picture_due = True


async def judge_stop(trial: Trial, kind: str, start: float, clause: str) -> None:
    tap = trial.stage.wiretap
    flow = tap.inward

    def last() -> float:
        """RFC 6263 keeps a silent stream's path open with packets that hold no sound."""
        if kind == "audio":
            return max((sound.time for sound in flow.since(start) if sound.codec), default=start)
        return max(flow.arrivals[kind][-1], start)

    stopped = await trial.wait(lambda: tap.time - last() >= QUIET, STOP_TIME + QUIET, _POLL)
    came = f"it did after {(last() - start) * 1000:.0f} ms"
    if not stopped:
        came = f"{flow.packets(kind, start)} more packets came in {trial.now - start:.1f} s"
    trial.check(stopped, f"the endpoint's {kind} to stop", came, clause)


async def _judge_still(trial: Trial, start: float) -> None:
    track = trial.stage.track
    await trial.wait(lambda: track.seen(None, start).still, MEDIA_TIME, _POLL)
    _photograph(trial, [("at the 3G party", track)])
    stills = track.seen(None, start).still
    trial.check(stills, "the gateway's still picture at the 3G party", f"{stills} came")


def _photograph(trial: Trial, tracks: list[tuple[str, Track]]) -> None:
    if len(trial.photos) + len(tracks) > MAX_PHOTOS:
        return
    for place, track in tracks:
        if (image := track.last_picture()) is not None:
            shrink = max(image.shape[1] // 320, 1)
            trial.photos.append(Photo(trial.now, place, to_png(image[::shrink, ::shrink].copy())))
