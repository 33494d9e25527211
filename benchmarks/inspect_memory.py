"""The CPU time and peak memory of `scudif inspect` on captures of growing length.

Run from the repository's root: `python -m benchmarks.inspect_memory BEARER_DUMP`. Each capture
holds that dump as one RTP call after another, each beside a G.711 call of noise.
"""

import random
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.lab.inspect.captures import A, B, cut, pcap, rtp

CALLS = (5, 20, 80)
PCAP_HEADER = 24
# The process reads its own peak: the one that wait4 gives includes its parent's.
INSPECT = """
import pathlib, sys, time, scudif.inspect
scudif.inspect.inspect(*map(pathlib.Path, sys.argv[1:]), as_json=True)
print(time.process_time(), open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def write_capture(path: Path, bearer: bytes, calls: int) -> None:
    noise = random.Random(1).randbytes(len(bearer))
    with path.open("wb") as file:
        for call in range(calls):
            start = call * len(bearer) / 8000
            video = rtp(cut(bearer), (A[0], 2000 + 4 * call), B, start=start)
            speech = rtp(cut(noise), (A[0], 2002 + 4 * call), B, start=start, pt=8)
            file.write(pcap(video + speech)[PCAP_HEADER if call else 0 :])


def main() -> None:
    bearer = Path(sys.argv[1]).read_bytes()
    print("calls  file MiB  CPU s  peak MiB")
    for calls in CALLS:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "calls.pcap")
            write_capture(path, bearer, calls)
            command = [sys.executable, "-c", INSPECT, str(path), folder]
            done = subprocess.run(command, capture_output=True, text=True, check=True)
            if not list(Path(folder).glob(f"calls.call{calls}.*")):
                sys.exit("the calls were not all extracted")
            cpu, peak = map(float, done.stdout.splitlines()[-1].split())
            print(f"{calls:5}  {path.stat().st_size / 2**20:8.1f}  {cpu:5.1f}  {peak / 1024:8.1f}")


if __name__ == "__main__":
    main()
