"""An evaluation as it prints."""

import textwrap

from offpol_agents.evaluation.report import tables
from offpol_agents.evaluation.report.data import Summary
from offpol_agents.evaluation.report.tables import Note, Table
from offpol_gym.rendering.names import printable

SHOWN = 30  # predictions
_WIDTH = 100


def report(summary: Summary) -> str:
    hidden = summary.rows[SHOWN:]
    summary = summary._replace(rows=summary.rows[:SHOWN])
    sections = [tables.question(summary.setting), aligned(tables.answers(summary))]
    if hidden:
        trusted = sum(row.answer.trusted for row in hidden)
        sections[-1] += f"\nand {len(hidden):,} more, of which {trusted:,} are trusted"
    if reasons := tables.reasons(summary):
        sections.append("\n".join(map(_paragraph, reasons)))
    beside = [aligned(tables.against_logged(summary)), aligned(tables.estimators(summary, in_full=False))]
    answers = [each for row in summary.rows for each in (row.gain, *row.estimates.values())]
    if not all(each.trusted for each in answers):
        beside[-1] += f"\n{tables.UNTRUSTED_MARK} not trusted"
    sections += beside
    if assumptions := tables.assumptions(summary):
        sections.append("\n".join(["Assumptions:", *(_paragraph(note, "- ") for note in assumptions)]))
    return "\n\n".join(sections)


def aligned(table: Table) -> str:
    rows = [list(map(printable, row)) for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _paragraph(note: Note, bullet: str = "") -> str:
    subject = f"{note.subject}: " if note.subject else ""
    return textwrap.fill(printable(bullet + subject + note.sentence), _WIDTH, subsequent_indent="  ")
