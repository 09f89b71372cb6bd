"""The tables and sentences that the printed report and the HTML page share."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from offpol_agents.evaluation.estimator_names import FULL_NAMES
from offpol_agents.evaluation.report.data import Answer, EvaluationFacts, Pair, Summary

UNTRUSTED_MARK = "*"

_VANISHING_SHARE = 1e-7


class Table(NamedTuple):
    """A table of formatted cells."""

    header: list[str]
    rows: list[list[str]]
    trusted: list[bool]  # one for each row


def digits(answer: Answer) -> int:
    """Choose just enough significant digits, from 3 to 7, to tell the ends of the interval apart."""
    width = answer.high - answer.low
    if not 0 < width < math.inf:
        return 3
    size = max(abs(answer.low), abs(answer.high))
    needed = math.ceil(math.log10(size / width)) + 2
    return min(max(needed, 3, math.floor(math.log10(size)) + 1), 7)


def _number(number: float, significant: int, sign: str = "") -> str:
    return "unknown" if math.isnan(number) else f"{number + 0.0:{sign}.{significant}g}"  # adding 0 avoids "-0"


def _value(answer: Answer, sign: str = "") -> str:
    return _number(_without_rounding_error(answer), digits(answer), sign)


def _without_rounding_error(answer: Answer) -> float:
    """The value, or 0 if it is a vanishing share of its interval's width, such as 2e-16."""
    width = answer.high - answer.low
    return 0.0 if abs(answer.value) < _VANISHING_SHARE * width < math.inf else answer.value


def _interval(answer: Answer) -> str:
    if math.isnan(answer.value):
        return ""
    return f"{_number(answer.low, digits(answer))} to {_number(answer.high, digits(answer))}"


def _mark(answer: Answer) -> str:
    return "" if answer.trusted else UNTRUSTED_MARK


def _interval_heading(confidence: float) -> str:
    return f"{100 * confidence:g}% interval"


def caption(facts: EvaluationFacts) -> str:
    """Say in one line how large the log is, and which values were requested."""
    parts = [f"{_counted(facts.steps, 'step')} in {_counted(facts.episodes, 'episode')}"]
    if facts.shared_discount is not None:
        parts.append(f"discount {facts.shared_discount:g}")
    if facts.horizon is not None:
        parts.append(f"horizon {facts.horizon:,}")
    states = facts.chosen_states
    parts.append("from the episodes' first states" if states is None else f"from {_counted(states, 'chosen state')}")
    return ", ".join(parts)


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def answers(summary: Summary) -> Table:
    """Tabulate each prediction's answer. There is a column of discounts unless all the predictions share one."""
    header = ["prediction", "value", _interval_heading(summary.confidence), "trusted", "estimator"]
    rows = [
        [row.name, _value(row.answer), _interval(row.answer), "yes" if row.answer.trusted else "no", row.estimator]
        for row in summary.rows
    ]
    if summary.facts.shared_discount is None:
        header.append("discount")
        for cells, discount in zip(rows, summary.facts.discounts, strict=False):
            cells.append("varies" if math.isnan(discount) else f"{discount:g}")
    return Table(header, rows, [row.answer.trusted for row in summary.rows])


def against_logged(summary: Summary) -> Table:
    """Tabulate the logged policy's value, and each answer's difference from it."""
    interval = _interval_heading(summary.confidence)
    rows = [
        [
            row.name,
            _value(row.logged) + _mark(row.logged),
            _interval(row.logged),
            _value(row.gain, "+") + _mark(row.gain),
            _interval(row.gain),
        ]
        for row in summary.rows
    ]
    header = ["prediction", "logged policy", interval, "difference", interval]
    return Table(header, rows, [row.gain.trusted for row in summary.rows])


def estimators(summary: Summary, in_full: bool) -> Table:
    """Tabulate every estimator's value. `in_full` adds their full names, and each interval on a second line."""

    def cell(answer: Answer, significant: int) -> str:
        if in_full:
            return f"{_value(answer)}{_mark(answer)}\n{_interval(answer)}"
        return _number(_without_rounding_error(answer), significant) + _mark(answer)

    rows = [
        [row.name, *(cell(answer, digits(row.answer)) for answer in row.estimates.values())] for row in summary.rows
    ]
    names = [f"{FULL_NAMES[name]} ({name})" if in_full else name for name in summary.rows[0].estimates]
    return Table(["prediction", *names], rows, [True] * len(rows))


def differences(pairs: Sequence[Pair], confidence: float) -> Table:
    """Tabulate the differences between pairs of predictions."""
    rows = [
        [pair.name, _value(pair.difference), _interval(pair.difference), "yes" if pair.difference.trusted else "no"]
        for pair in pairs
    ]
    header = ["difference", "value", _interval_heading(confidence), "trusted"]
    return Table(header, rows, [pair.difference.trusted for pair in pairs])


class Note(NamedTuple):
    """A sentence, and the predictions that it is about. An empty subject means all of them."""

    subject: str
    sentence: str


def reasons(summary: Summary) -> list[Note]:
    """List each prediction's reasons for doubt, and then those that only the logged policy's value has."""
    notes = [Note(row.name, reason) for row in summary.rows for reason in row.reasons]
    listed = {note.sentence for note in notes}
    logged_only = dict.fromkeys(reason for row in summary.rows for reason in row.logged_reasons if reason not in listed)
    return notes + [Note("logged policy", reason) for reason in logged_only]


def assumptions(summary: Summary) -> list[Note]:
    """List each assumption once, with the predictions that rest on it."""
    names: dict[str, list[str]] = {}
    for row in summary.rows:
        for sentence in row.assumptions:
            names.setdefault(sentence, []).append(row.name)
    return [
        Note("" if len(subjects) == len(summary.rows) else ", ".join(subjects), sentence)
        for sentence, subjects in names.items()
    ]
