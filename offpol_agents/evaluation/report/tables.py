"""The tables and sentences that the printed report and the page share."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from offpol_agents.evaluation.report.data import Answer, Pair, Setting, Summary

_ESTIMATOR_NAMES = {
    "is": "importance sampling",
    "wis": "weighted importance sampling",
    "dr": "doubly robust",
    "lstd": "least-squares TD",
    "fqe": "fitted Q evaluation",
}
UNTRUSTED_MARK = "*"


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    trusted: list[bool]  # of each row


def digits(answer: Answer) -> int:
    """Just enough significant digits to tell the ends of the interval apart."""
    width = answer.high - answer.low
    if not 0 < width < math.inf:
        return 3
    size = max(abs(answer.low), abs(answer.high))
    needed = math.ceil(math.log10(size / width)) + 2
    return min(max(needed, 3, math.floor(math.log10(size)) + 1), 7)


def _number(number: float, significant: int, sign: str = "") -> str:
    return "unknown" if math.isnan(number) else f"{number + 0.0:{sign}.{significant}g}"


def _value(answer: Answer, sign: str = "") -> str:
    return _number(answer.value, digits(answer), sign)


def _interval(answer: Answer) -> str:
    if math.isnan(answer.value):
        return ""
    return f"{_number(answer.low, digits(answer))} to {_number(answer.high, digits(answer))}"


def _mark(answer: Answer) -> str:
    return "" if answer.trusted else UNTRUSTED_MARK


def _interval_heading(confidence: float) -> str:
    return f"{100 * confidence:g}% interval"


def question(setting: Setting) -> str:
    """One line that says what was asked, of how much data."""
    parts = [f"{_counted(setting.steps, 'step')} in {_counted(setting.episodes, 'episode')}"]
    if setting.shared_discount is not None:
        parts.append(f"discount {setting.shared_discount:g}")
    if setting.horizon is not None:
        parts.append(f"horizon {setting.horizon:,}")
    states = setting.chosen_states
    parts.append("from the episodes' first states" if states is None else f"from {_counted(states, 'chosen state')}")
    return ", ".join(parts)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def answers(summary: Summary) -> Table:
    """It has a column of discounts, unless all the predictions share one."""
    by_row = summary.setting.shared_discount is None
    header = ["prediction", "value", _interval_heading(summary.confidence), "trusted", "estimator"]
    rows = [
        [row.name, _value(row.answer), _interval(row.answer), "yes" if row.answer.trusted else "no", row.estimator]
        + ["varies" if math.isnan(discount) else f"{discount:g}"] * by_row
        for row, discount in zip(summary.rows, summary.setting.discounts, strict=False)
    ]
    return Table(header + ["discount"] * by_row, rows, [row.answer.trusted for row in summary.rows])


def against_logged(summary: Summary) -> Table:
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
    """In full, it has the estimators' whole names, and each interval on a second line of its cell."""

    def cell(answer: Answer, significant: int) -> str:
        if in_full:
            return f"{_value(answer)}{_mark(answer)}\n{_interval(answer)}"
        return _number(answer.value, significant) + _mark(answer)

    rows = [[row.name, *(cell(each, digits(row.answer)) for each in row.estimates.values())] for row in summary.rows]
    names = [f"{_ESTIMATOR_NAMES[name]} ({name})" if in_full else name for name in summary.rows[0].estimates]
    return Table(["prediction", *names], rows, [True] * len(rows))


def differences(pairs: Sequence[Pair], confidence: float) -> Table:
    rows = [
        [pair.name, _value(pair.difference), _interval(pair.difference), "yes" if pair.difference.trusted else "no"]
        for pair in pairs
    ]
    header = ["difference", "value", _interval_heading(confidence), "trusted"]
    return Table(header, rows, [pair.difference.trusted for pair in pairs])


class Note(NamedTuple):
    subject: str
    sentence: str


def reasons(summary: Summary) -> list[Note]:
    """Each prediction's, and then those that the logged policy's value alone has."""
    notes = [Note(row.name, reason) for row in summary.rows for reason in row.reasons]
    said = {note.sentence for note in notes}
    of_logged = dict.fromkeys(reason for row in summary.rows for reason in row.logged_reasons if reason not in said)
    return notes + [Note("logged policy", reason) for reason in of_logged]


def assumptions(summary: Summary) -> list[Note]:
    """Each one once, with the predictions that it is for."""
    names: dict[str, list[str]] = {}
    for row in summary.rows:
        for sentence in row.assumptions:
            names.setdefault(sentence, []).append(row.name)
    return [Note("" if len(own) == len(summary.rows) else ", ".join(own), sentence) for sentence, own in names.items()]
