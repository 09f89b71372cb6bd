"""The small pieces of HTML in the report: numbers and names for table cells, notices, and folded sections."""

import math

import pandas as pd

from offpol_agents.study.report import labels
from offpol_agents.study.sweeps.results import Results, is_least_squares
from offpol_agents.system.html_page import escape


def no_wrap(html: str) -> str:
    """Keep a piece of a table's cell on one line. The page's style does that for a `span` in a cell."""
    return f"<span>{html}</span>"


def notice(html: str) -> str:
    """Make a highlighted paragraph."""
    return f'<p class="notice">{html}</p>'


def folded(summary_html: str, body_html: str) -> str:
    """Make a section that shows only its summary until it is opened."""
    return f"<details><summary>{summary_html}</summary>{body_html}</details>"


def number(value: float) -> str:
    """Format a number with three decimals, or with two significant digits if it is very small or large."""
    if math.isinf(value):
        return "∞"
    text = f"{value:.3f}" if 0.01 <= abs(value) < 1000 else f"{value:.2g}"
    return text.replace("-", "−")


def score(row: pd.Series, criterion: str) -> str:
    """Show a setting's score with its standard error, or ∞ with the share of its runs that diverged."""
    if row["diverged"] > 0:
        cause = "had no solution" if is_least_squares(row) else "diverged"
        return no_wrap(f"∞ ({row['diverged']:.1%} {cause})")
    text = number(row[criterion])
    stderr = row[f"{criterion}_stderr"]
    if 5e-4 <= stderr < 1000:
        text += f" ± {stderr:.3f}"
    elif not math.isnan(stderr):
        text += f" ± {stderr:.1g}"
    return no_wrap(text)


def series_name(results: Results, row: pd.Series) -> str:
    """Show the name of a row's series after a dot of its colour in the figures."""
    dot = f'<i class="dot" style="background:{labels.color(row["learner"])}"></i>'
    return no_wrap(dot + escape(labels.series_name(results, row)))
