"""The test bench: plays the 3G side against a SIP endpoint, and judges what comes of it.

The names here keep working in every later release. docs/testing.md describes them.
"""

from scudif_lab.bench.api import Bench
from scudif_lab.bench.results import Result, Verdict
from scudif_lab.bench.scenario import scenarios

__all__ = ["Bench", "Result", "Verdict", "scenarios"]
