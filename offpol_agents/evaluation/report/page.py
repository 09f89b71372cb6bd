"""An evaluation as HTML: a self-contained page, and a shorter view for notebooks."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from offpol_agents.evaluation.report import chart, tables, text
from offpol_agents.evaluation.report.data import EvaluationFacts, Pair, Summary
from offpol_agents.evaluation.report.tables import Note, Table
from offpol_agents.system import html_page
from offpol_agents.system.html_page import escape

_STYLE = "body { max-width: 900px; } td { overflow-wrap: anywhere; min-width: 5rem; } h2 { margin-top: 2rem; }"
# Inline, since a notebook shares no style sheet with the page.
_UNTRUSTED_ROW = "background: #fde8e6; color: #8c1d18"
_BADGE = '<b style="background: #b3261e; color: #fff; padding: .1rem .4rem; white-space: nowrap">NOT TRUSTED</b>'
_MARK_NOTE = f"A {tables.UNTRUSTED_MARK} marks a number that is not trusted."


class Picture(NamedTuple):
    """A PNG image and its alternative text."""

    description: str
    png: bytes


def _cells(header: list[str], row: list[str], trusted: bool) -> Iterator[str]:
    """Yield the HTML of a row's cells. Only the first, which is the user's name for the row, may wrap."""
    yield escape(row[0])
    for heading, cell in zip(header[1:], row[1:], strict=True):
        lines = (f'<span style="white-space: nowrap">{escape(line)}</span>' for line in cell.split("\n"))
        yield _BADGE if heading == "trusted" and not trusted else "<br>".join(lines)


def _table(table: Table) -> str:
    rows = [_cells(table.header, row, trusted) for row, trusted in zip(table.rows, table.trusted, strict=True)]
    styles = ["" if trusted else _UNTRUSTED_ROW for trusted in table.trusted]
    return html_page.table(map(escape, table.header), rows, styles)


def _notes(notes: Sequence[Note]) -> str:
    subjects = (f"<b>{escape(note.subject)}</b>: " if note.subject else "" for note in notes)
    items = (f"<li>{subject}{escape(note.sentence)}</li>" for subject, note in zip(subjects, notes, strict=True))
    return f"<ul>{''.join(items)}</ul>"


def _section(heading: str, level: int, *parts: str) -> str:
    return f"<h{level}>{heading}</h{level}>\n" + "\n".join(parts) + "\n"


def _main_sections(summary: Summary, level: int) -> str:
    """Write the sections that the page and the notebook view share, with headings of the given `level`."""
    reasons = tables.reasons(summary)
    return "".join(
        [
            f"<p>{escape(tables.caption(summary.facts))}.</p>\n",
            _table(tables.answers(summary)),
            f"<p>{chart.svg(summary)}</p>\n",
            _section("Reasons for doubt", level, _notes(reasons)) if reasons else "",
            _section(
                "Against the logged policy",
                level,
                f"<p>The difference is each value less that of the policy that made the log. {_MARK_NOTE}</p>",
                _table(tables.against_logged(summary)),
            ),
            _section(
                "Each estimator",
                level,
                f"<p>Each gives a value and its interval. {_MARK_NOTE}</p>",
                _table(tables.estimators(summary, in_full=True)),
            ),
            _section("Assumptions", level, _notes(tables.assumptions(summary))),
        ]
    )


def notebook_view(summary: Summary) -> str:
    """Write the HTML that a notebook shows, which has only the first predictions if there are many."""
    hidden = len(summary.rows) - text.MAX_SHOWN
    more = f"<p>And {hidden:,} more predictions, which <code>to_frame()</code> shows.</p>" if hidden > 0 else ""
    return f"<div>{_main_sections(summary._replace(rows=summary.rows[: text.MAX_SHOWN]), 4)}{more}</div>"


def _describe_columns(facts: EvaluationFacts) -> str:
    if not facts.observation_columns:
        return ""
    observation, action = (
        ", ".join(f"<code>{escape(name)}</code>" for name in names)
        for names in (facts.observation_columns, facts.action_columns)
    )
    return f"<p>The observation is {observation}. The action is {action}.</p>"


def report(summary: Summary, pairs: Sequence[Pair], pictures: Sequence[Picture], title: str | None) -> str:
    """Write the whole page.

    Args:
        summary: the evaluation.
        pairs: the differences between predictions to show, if any.
        pictures: the coverage plots to show, if any.
        title: the name by which the page refers to the log.
    """
    source = f"the log <code>{escape(title)}</code>" if title else "a log"
    body = f"""<h1>What each policy would get</h1>
<p>This is an off-policy evaluation from {source}. Where a value is not trusted, neither is its interval.</p>
{_main_sections(summary, 2)}"""
    if pairs:
        body += _section("One policy against another", 2, _table(tables.differences(pairs, summary.confidence)))
    drawn = [html_page.picture(picture.png, picture.description) for picture in pictures]
    if drawn or summary.facts.observation_columns:
        body += _section(
            "Where the log covers each policy" if drawn else "The log", 2, _describe_columns(summary.facts), *drawn
        )
    return html_page.page(title or "Off-policy evaluation", _STYLE, body)
