"""The rules of offer and answer that an endpoint must keep in every call."""

import re
from collections.abc import Callable, Iterator
from itertools import pairwise

from scudif_gateway.sip import formats
from scudif_gateway.sip.sdp import Format, Lines, Media
from scudif_lab.bench.results import Check
from scudif_lab.bench.transcript import Entry, Transcript

Finding = tuple[Entry, str | None]
"""A message that a rule applies to, and how it breaks the rule, if it does."""


def judge(transcript: Transcript) -> Iterator[Check]:
    """One check for each rule that applied: its first breach, or how often it was kept."""
    for expected, clause, rule in _RULES:
        findings = list(rule(transcript))
        if breach := next((finding for finding in findings if finding[1]), None):
            entry, fault = breach
            yield Check(entry.time, False, expected, f"its {entry} {fault}", clause)
        elif findings:
            came = f"kept in {len(findings)} of {len(findings)}"
            yield Check(findings[-1][0].time, True, expected, came, clause)


def _lines(entry: Entry) -> Lines:
    return entry.description.lines if entry.description else ()


def _listed(lines: Lines) -> str:
    return ", ".join(f"m={media.kind}" for media in lines) or "no m-line"


def _answers(transcript: Transcript) -> Iterator[tuple[Entry, Entry]]:
    """Each offer of the gateway's, with the endpoint's answer."""
    for transaction in transcript.transactions:
        if transaction.offer and transaction.answer and transaction.offer.sent:
            yield transaction.offer, transaction.answer


def _answered_lines(transcript: Transcript) -> Iterator[tuple[Entry, Media, Media]]:
    for offer, answer in _answers(transcript):
        for offered, answered in zip(_lines(offer), _lines(answer), strict=False):
            if offered.kind == answered.kind:
                yield answer, offered, answered


def _well_formed(transcript: Transcript) -> Iterator[Finding]:
    for entry in transcript.entries:
        if not entry.sent:
            yield entry, entry.fault and f"cannot be read: {entry.fault}"


def _answer_given(transcript: Transcript) -> Iterator[Finding]:
    for transaction in transcript.transactions:
        offer = transaction.offer
        last = transaction.final if transaction.request.sent else transaction.ack
        if offer and offer.sent and last and transaction.successful:
            yield last, None if transaction.answer else "has no SDP"


def _same_lines(transcript: Transcript) -> Iterator[Finding]:
    for offer, answer in _answers(transcript):
        offered, answered = _listed(_lines(offer)), _listed(_lines(answer))
        yield answer, None if offered == answered else f"has {answered} for the offer's {offered}"


def _lines_kept(transcript: Transcript) -> Iterator[Finding]:
    before: Lines = ()
    for transaction in transcript.transactions:
        offer = transaction.offer
        if offer and before and not offer.sent:
            fault = f"has {_listed(_lines(offer))} where the session had {_listed(before)}"
            yield offer, fault if len(_lines(offer)) < len(before) else None
        if offer and transaction.answer:
            before = _lines(offer)


def _version_rises(transcript: Transcript) -> Iterator[Finding]:
    own = [e for e in transcript.entries if e.description and not e.sent and e.message.status < 300]
    for earlier, later in pairwise(own):
        assert earlier.description and later.description
        old, new = earlier.description.version, later.description.version
        if _party(earlier) == _party(later) and _content(earlier) != _content(later):
            rose = old.isdecimal() and new.isdecimal() and (len(new), new) > (len(old), old)
            yield later, None if rose else f"changes the SDP with version {new} after {old}"


def _party(entry: Entry) -> str:
    """Each fork of a call counts its own versions."""
    return entry.message.to_tag if entry.message.status else entry.message.from_tag


def _content(entry: Entry) -> list[bytes]:
    return re.sub(rb"(?m)^o=.*", b"", entry.message.body).split()


def _port_zero(transcript: Transcript) -> Iterator[Finding]:
    for answer, offered, answered in _answered_lines(transcript):
        if not offered.port:
            yield answer, f"gives m={answered.kind} port {answered.port}" if answered.port else None


def _direction(transcript: Transcript) -> Iterator[Finding]:
    for answer, offered, answered in _answered_lines(transcript):
        if offered.port and answered.port:
            ours, theirs = offered.direction, answered.direction
            fits = theirs.sends <= ours.receives and theirs.receives <= ours.sends
            yield answer, None if fits else f"answers {ours} {offered.kind} with {theirs}"


def _codecs(media: Media) -> set[str]:
    return {format_.name for format_ in media.formats} - {"TELEPHONE-EVENT", "CN"}


def _shared_codec(transcript: Transcript) -> Iterator[Finding]:
    for answer, offered, answered in _answered_lines(transcript):
        if offered.port and answered.port:
            fault = f"has {', '.join(sorted(_codecs(answered))) or 'no codec'} for {offered.kind}"
            yield answer, None if _codecs(offered) & _codecs(answered) else fault


def _amr_pairs(transcript: Transcript) -> Iterator[tuple[Entry, Format, Format]]:
    """Each AMR format of an answer, with the offer's that has its number, or else its packing."""
    for answer, offered, answered in _answered_lines(transcript):
        ours = [format_ for format_ in offered.formats if format_.name == "AMR"]
        for theirs in answered.formats:
            if ours and theirs.name == "AMR":
                likeness = {f: (f.number == theirs.number, _same_packing(f, theirs)) for f in ours}
                yield answer, max(ours, key=likeness.__getitem__), theirs


def packing(octet_aligned: bool) -> str:
    return "octet-aligned" if octet_aligned else "bandwidth-efficient"


def is_octet_aligned(format_: Format) -> bool:
    return format_.parameters.get("octet-align") == "1"


def _same_packing(one: Format, other: Format) -> bool:
    return is_octet_aligned(one) == is_octet_aligned(other)


def _amr_packing(transcript: Transcript) -> Iterator[Finding]:
    for answer, ours, theirs in _amr_pairs(transcript):
        offered, answered = (packing(is_octet_aligned(format_)) for format_ in (ours, theirs))
        fault = f"makes payload type {theirs.number} {answered}, which was offered {offered}"
        yield answer, None if offered == answered else fault


def _amr_mode_set(transcript: Transcript) -> Iterator[Finding]:
    for answer, ours, theirs in _amr_pairs(transcript):
        if offered := ours.parameters.get("mode-set"):
            stated = theirs.parameters.get("mode-set")
            fault = f"has {f'mode-set={stated}' if stated else 'no mode-set'} for {offered}"
            yield answer, None if formats.amr_modes(ours) == formats.amr_modes(theirs) else fault


_RULES: tuple[tuple[str, str, Callable[[Transcript], Iterator[Finding]]], ...] = (
    ("well-formed SIP and SDP", "RFC 3261 7, RFC 8866 5", _well_formed),
    ("an answer to each offer that is accepted", "RFC 3261 13.2.1", _answer_given),
    ("the offer's m-lines in each answer", "RFC 3264 6", _same_lines),
    ("every m-line to be kept in a new offer", "RFC 3264 8", _lines_kept),
    ("a rising version in each changed SDP", "RFC 3264 8", _version_rises),
    ("port 0 in answer to port 0", "RFC 3264 8.2", _port_zero),
    ("a direction that fits the offer's", "RFC 3264 6.1", _direction),
    ("one of the offered codecs in each stream", "RFC 3264 6.1", _shared_codec),
    ("the offer's AMR packing in the answer", "RFC 4867 8.3.1", _amr_packing),
    ("the offer's AMR mode-set in the answer", "RFC 4867 8.3.1", _amr_mode_set),
)
