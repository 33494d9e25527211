"""Plays a scenario: takes each step to its procedure, and gives the verdict."""

import contextlib
from collections.abc import Callable

from scudif_gateway.events import Mode
from scudif_lab.bench import calls, changes, codecs, judge, rules, signals
from scudif_lab.bench.endpoints import Endpoint
from scudif_lab.bench.results import Evidence, Result, Stop, Verdict
from scudif_lab.bench.scenario import AUDIO_CODECS, Place, Scenario, Step, seconds
from scudif_lab.bench.stage import Stage
from scudif_lab.bench.trial import Circumstances, Trial, Unreachable
from scudif_lab.processes import Failure
from scudif_media import control

_MODES = {"adds": Mode.MULTIMEDIA, "removes": Mode.SPEECH}
_CLEARING_TIME = 2.0


class Director:
    """Plays one scenario after another on a stage."""

    def __init__(self, stage: Stage, endpoint: Endpoint, circumstances: Circumstances) -> None:
        self._stage, self._endpoint, self._circumstances = stage, endpoint, circumstances
        self.unreachable = ""
        """Why the last scenario found nobody to talk to, if so."""

    async def play(self, scenario: Scenario, on_step: Callable[[Step], None]) -> Result:
        stage = self._stage
        trial = Trial(stage, self._endpoint, scenario, self._circumstances)
        self.unreachable = ""
        if obstacle := _obstacle(trial):
            return Result(scenario, Verdict.SKIPPED, obstacle)
        self._endpoint.reset()
        stage.reset(self._endpoint.identity)
        start, stop = stage.now(), None
        try:
            await _take_steps(trial, on_step)
        except Stop as stopped:
            stop = stopped
            self.unreachable = str(stop) if isinstance(stop, Unreachable) else ""
        except Failure as failure:
            stop = Stop(Verdict.FAIL, f"the endpoint could not be steered: {failure}")
        finally:
            await _tidy_up(trial)
        checks = sorted([*rules.judge(trial.transcript), *trial.checks], key=lambda c: c.time)
        if failed := next((check for check in checks if check.ok is False), None):
            stop = Stop(Verdict.FAIL, str(failed))
        elif stop is None:
            stop = Stop(Verdict.INCONCLUSIVE, trial.doubt) if trial.doubt else Stop(Verdict.PASS)
        took = stage.now() - start
        return Result(scenario, stop.verdict, str(stop), took, checks, _evidence(trial, start))


def _needs(step: Step) -> tuple[str, str] | None:
    """The last thing that a step has the endpoint do, and with what."""
    match step.words:
        case ("endpoint", "calls", "with", mode):
            return f"call-{mode}", "the 3G party"
        case ("endpoint", "calls", *_):
            return "call-speech", "the 3G party"
        case ("endpoint", "will", setting, _):
            return f"{setting}-video", ""
        case (*_, "endpoint", "adds", _) | ("both", *_):
            return "add-video", ""
        case ("endpoint", "changes", _, _, codec):
            return "codec", codec
        case ("endpoint", "presses", keys):
            return "press", keys
        case ("endpoint", verb, *_):
            return {"removes": "remove-video", "hangs": "hang-up"}.get(verb, verb[:-1]), ""
    return None


def _obstacle(trial: Trial) -> str | None:
    """Why a scenario cannot be played here."""
    waits, endpoint = trial.circumstances.waits, trial.endpoint
    video = False
    for step in trial.scenario.steps:
        words = step.words
        if waits and words[:2] == ("3g", "calls"):
            return "the 3G party would have to call, and with --wait the bench places no call"
        if words[0] == "expect":
            video = words[1] != "speech"
        if video and words == ("3g", "holds") and trial.stage.cs == "clearmode":
            return "a CLEARMODE trunk cannot put H.223 on hold"
        need = _needs(step)
        if words[:3] == ("endpoint", "calls", "and"):
            need = _any_call(trial), "the 3G party"
        if need and not endpoint.can(need[0]) and not (waits and words[1] == "calls"):
            return endpoint.cannot(*need)
    return None


def _any_call(trial: Trial, mode: str = "speech") -> str:
    """Not every endpoint lets its caller choose."""
    actions = f"call-{mode}", "call-video", "call-speech"
    return next(filter(trial.endpoint.can, actions), actions[0])


async def _take_steps(trial: Trial, on_step: Callable[[Step], None]) -> None:
    steps = list(trial.scenario.steps)
    if not any(step.place in (Place.ENDS_CALL, Place.WHOLE_CALL) for step in steps):
        steps.append(Step(steps[-1].line, ("3g", "hangs", "up"), Place.ENDS_CALL))
    for step in steps:
        on_step(step)
        trial.stage.events.append({"event": "step", "time": trial.now, "title": str(step)})
        if step.place in (Place.IN_CALL, Place.ENDS_CALL):
            await trial.settle()
        await _take(trial, step.words)


async def _take(trial: Trial, words: tuple[str, ...]) -> None:
    match words:
        case ("call", "in", mode):
            await _call_in(trial, mode)
        case ("3g", "calls", "with", services):
            await calls.place(trial, services)
        case ("3g", "calls", *_):
            await calls.give_up(trial)
        case ("endpoint", "calls", "with", mode):
            await calls.take(trial, f"call-{mode}")
            if trial.transcript.entries[0].has_video != (mode == "video"):
                came = trial.transcript.entries[0]
                raise Stop(Verdict.SKIPPED, f"it needs a call with {mode}, and {came} came")
        case ("endpoint", "calls", *_):
            await calls.reject(trial, _any_call(trial))
        case (party, "hangs", "up"):
            await calls.hang_up(trial, party)
            await calls.await_end(trial)
        case (party, "hangs", "up", _, asker, *_):
            await changes.hang_up_during(trial, party, asker)
        case (party, "adds" | "removes" as verb, _):
            await changes.change(trial, party, _MODES[verb])
        case ("both", *_):
            await changes.glare(trial)
        case ("endpoint", "changes", _, _, codec):
            await codecs.endpoint_codec(trial, codec)
        case ("network", "changes", _, _, codec):
            await codecs.network_codec(trial, codec)
        case ("network", "limits", codec, _, modes):
            await codecs.network_codec(trial, codec, tuple(sorted({*map(int, modes.split(","))})))
        case (party, "holds" | "resumes" as verb):
            await signals.hold(trial, party, verb == "holds")
        case (party, "presses", keys):
            await signals.press(trial, party, keys.upper())
        case ("expect", state):
            await judge.expect(trial, state)
        case ("wait", time):
            await trial.stage.wait(lambda: False, seconds(time), 0.1)
        case ("endpoint", "will", setting, _):
            await trial.endpoint.do(f"{setting}-video", "", lambda: False)
            trial.video_setting = f"{setting}-video"
        case _:
            _set(trial.stage, words)


async def _call_in(trial: Trial, mode: str) -> None:
    if not trial.circumstances.waits:
        await calls.place(trial, f"{mode}-first")
        return
    await calls.take(trial, _any_call(trial, mode))
    await changes.change(trial, "3g", Mode.SPEECH if mode == "speech" else Mode.MULTIMEDIA)


def _set(stage: Stage, words: tuple[str, ...]) -> None:
    habits = stage.party.habits
    match words:
        case ("3g", "supports", services):
            stage.support(calls.SERVICES[services])
        case ("3g", "will", setting, _):
            habits.refuses = tuple(Mode) if setting == "refuse" else ()
            habits.decides_after = changes.NEVER if setting == "ignore" else 0.0
        case ("gateway", "offers", listed):
            names = list(dict.fromkeys(listed.split(",")))
            audio = tuple(name for name in names if name in AUDIO_CODECS)
            video = tuple(name for name in names if name not in AUDIO_CODECS)
            stage.configure(
                audio_codecs=audio or stage.settings.audio_codecs,
                video_codecs=video or stage.settings.video_codecs,
            )
        case ("gateway", "waits", time):
            stage.configure(change_timeout=seconds(time))
        case ("radio", "loses", share):
            stage.radio.loss = float(share[:-1]) / 100
        case ("radio", "corrupts", share):
            stage.radio.errors = float(share[:-1]) / 100
        case _:
            raise AssertionError(f"no procedure for {words}")


async def _tidy_up(trial: Trial) -> None:
    """Leaves no call and no setting behind for the next scenario."""
    stage = trial.stage
    stage.let_through()
    stage.sip.takes_call = False
    if trial.video_setting not in (None, "accept-video") and trial.endpoint.can("accept-video"):
        with contextlib.suppress(Stop, Failure):
            await trial.endpoint.do("accept-video", "", lambda: False)
    nodes = stage.gateway, stage.party
    for node in nodes:
        for call_id in list(node.calls):
            node.hang_up(call_id, trial.now)
    await stage.wait(lambda: not any(node.calls for node in nodes), _CLEARING_TIME)
    for node in nodes:
        for call in list(node.calls.values()):
            node.command(control.Subtract(call.id))
            node.drop(call)
    await stage.pause(0.05)  # for the worker's last packets


def _evidence(trial: Trial, start: float) -> Evidence:
    return Evidence(
        start=start,
        events=list(trial.stage.events),
        messages=[(entry.time, entry.sent, entry.text) for entry in trial.transcript.entries],
        lanes=[track.lane(place) for place, track in judge.places(trial)],
        photos=trial.photos,
        capture=trial.stage.capture(),
    )
