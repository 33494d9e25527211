"""Results as JUnit XML. Whatever is neither a pass nor a failure is a skipped test there."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from scudif_gateway.journal import printable
from scudif_lab.bench.results import Result, Verdict, tally

_MARKS = {True: "ok", False: "FAILED", None: "not observed"}


def write(path: Path, results: Sequence[Result], subject: str, cs: str) -> None:
    counts = tally(results)
    totals = {
        "tests": str(len(results)),
        "failures": str(counts[Verdict.FAIL]),
        "errors": "0",
        "skipped": str(len(results) - counts[Verdict.FAIL] - counts[Verdict.PASS]),
        "time": f"{sum(result.seconds for result in results):.3f}",
    }
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals, name=printable(f"SCUDIF: {subject}"))
    for result in results:
        names = {"classname": f"scudif.{cs}", "name": result.name}
        case = ElementTree.SubElement(suite, "testcase", names, time=f"{result.seconds:.3f}")
        text = printable(result.message)
        if result.verdict is Verdict.FAIL:
            ElementTree.SubElement(case, "failure", message=text).text = text
        elif not result.passed:
            reason = text if result.verdict is Verdict.SKIPPED else f"{result.verdict}: {text}"
            ElementTree.SubElement(case, "skipped", message=reason)
        if result.checks:
            ElementTree.SubElement(case, "system-out").text = "\n".join(
                printable(f"{_MARKS[check.ok]}: {check.expected}: {check.came} ({check.clause})")
                for check in result.checks
            )
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
