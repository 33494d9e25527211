"""Runs fuzz targets under atheris, one after another.

    python -m fuzz [--seconds 120] [TARGET ...]

Each target's corpus, log and findings are kept in build/fuzz/TARGET/. `--replay FILE` runs one
input. The exit status is 1 if anything was found.
"""

import argparse
import hashlib
import io
import itertools
import logging
import multiprocessing
import os
import re
import sys
import time
from contextlib import nullcontext, redirect_stderr
from pathlib import Path

import atheris

FOLDER = Path("build/fuzz")
TRACED = ["scudif_media", "scudif_gateway", "scudif_plugin", "scudif_lab", "sipmessage"]
TRACED += ["scudif", "sdp_transform", "pycrate_asn1rt"]
LIMITS = ["-timeout=30", "-rss_limit_mb=1500", "-max_len=16384"]


def fuzz_here(name: str, target, seconds: int) -> None:
    log = os.open(FOLDER / name / "log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644)
    for stream in sys.stdout, sys.stderr:
        os.dup2(log, stream.fileno())
    logging.disable(logging.WARNING)
    corpus = FOLDER / name / "corpus"
    for seed in target.seeds():
        (corpus / hashlib.sha1(seed).hexdigest()).write_bytes(seed)

    inputs = itertools.count()

    def run(data: bytes) -> None:
        count = next(inputs)
        if time.process_time() > seconds:  # libFuzzer's own limit is of the wall clock
            print(f"stat::number_of_executed_units: {count}", flush=True)
            os._exit(0)
        try:
            target.run(data)
        except Exception:  # atheris ends a forked process without saving the input
            (corpus.parent / f"crash-{hashlib.sha1(data).hexdigest()}").write_bytes(data)
            raise

    flags = ["-print_final_stats=1", f"-artifact_prefix={corpus.parent}/"]
    atheris.Setup([name, str(corpus), *flags, *LIMITS], run)
    atheris.Fuzz()


def fuzz_apart(name: str, target, seconds: int) -> bool:
    """In a process of its own, since libFuzzer ends the one that it runs in."""
    (FOLDER / name / "corpus").mkdir(parents=True, exist_ok=True)
    log, before = FOLDER / name / "log", sum(os.times()[2:4])
    child = multiprocessing.get_context("fork").Process(
        target=fuzz_here, args=(name, target, seconds)
    )
    child.start()
    child.join()
    used = sum(os.times()[2:4]) - before
    runs = re.search(r"executed_units: *(\d+)", log.read_text(errors="replace"))
    verdict = f"FAILED: see {log}" if child.exitcode else "nothing found"
    print(
        f"{name:14} {runs[1] if runs else 0:>9} inputs {used:5.0f} s of CPU  {verdict}", flush=True
    )
    return not child.exitcode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("targets", nargs="*")
    parser.add_argument("--seconds", type=int, default=120, help="of CPU, for each target")
    parser.add_argument("--replay", type=Path, metavar="FILE")
    arguments = parser.parse_args()
    tracing = nullcontext() if arguments.replay else atheris.instrument_imports(include=TRACED)
    with tracing, redirect_stderr(io.StringIO()):  # it names every module
        from fuzz.targets import TARGETS

    names = arguments.targets or list(TARGETS)
    if unknown := set(names) - set(TARGETS):
        parser.error(f"there is no target {unknown.pop()}; there are {', '.join(TARGETS)}")
    if arguments.replay:
        for name in names:
            print(
                name, "took it" if TARGETS[name].run(arguments.replay.read_bytes()) else "refused"
            )
        return 0
    verdicts = [fuzz_apart(name, TARGETS[name], arguments.seconds) for name in names]
    return not all(verdicts)


if __name__ == "__main__":
    sys.exit(main())
