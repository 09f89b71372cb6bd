"""An evaluation as plain text."""

import textwrap
from collections.abc import Iterable, Sequence

from offpol_agents.evaluation.report import tables
from offpol_agents.evaluation.report.data import Summary
from offpol_agents.evaluation.report.tables import Note, Table
from offpol_gym.rendering.escaping import printable

MAX_SHOWN = 30  # predictions
_WIDTH = 100


def report(summary: Summary) -> str:
    """Write the text that an `Evaluation` prints as, which has only the first predictions if there are many."""
    hidden = summary.rows[MAX_SHOWN:]
    summary = summary._replace(rows=summary.rows[:MAX_SHOWN])
    sections = [tables.caption(summary.facts), format_table(tables.answers(summary))]
    if hidden:
        trusted = sum(row.answer.trusted for row in hidden)
        sections[-1] += f"\nand {len(hidden):,} more, of which {trusted:,} are trusted"
    if reasons := tables.reasons(summary):
        sections.append("\n".join(map(_paragraph, reasons)))
    comparisons = [
        format_table(tables.against_logged(summary)),
        format_table(tables.estimators(summary, in_full=False)),
    ]
    answers = [answer for row in summary.rows for answer in (row.gain, *row.estimates.values())]
    if not all(answer.trusted for answer in answers):
        comparisons[-1] += f"\n{tables.UNTRUSTED_MARK} not trusted"
    sections += comparisons
    if assumptions := tables.assumptions(summary):
        sections.append("\n".join(["Assumptions:", *(_paragraph(note, "- ") for note in assumptions)]))
    return "\n\n".join(sections)


def format_table(table: Table) -> str:
    """Lay out a table under its header."""
    return "\n".join(align_columns([table.header, *table.rows]))


def align_columns(rows: Iterable[Sequence[str]]) -> list[str]:
    """Turn rows of cells into printable lines with left-aligned columns."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _paragraph(note: Note, bullet: str = "") -> str:
    subject = f"{note.subject}: " if note.subject else ""
    return textwrap.fill(printable(bullet + subject + note.sentence), _WIDTH, subsequent_indent="  ")
