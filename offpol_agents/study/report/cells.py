"""Numbers and learners' names as they stand in the report's tables."""

import math
from typing import Any

from offpol_agents.study.report import labels
from offpol_agents.study.sweeps.results import Results, is_least_squares
from offpol_agents.system.html_page import escape


def number(value: float) -> str:
    if math.isinf(value):
        return "∞"
    return (f"{value:.3f}" if 0.01 <= abs(value) < 1000 else f"{value:.2g}").replace("-", "−")


def score(row: Any, criterion: str) -> str:
    if row["diverged"] > 0:
        cause = "had no solution" if is_least_squares(row) else "diverged"
        return f"<span>∞ ({row['diverged']:.1%} {cause})</span>"
    stderr = row[f"{criterion}_stderr"]
    spread = "" if math.isnan(stderr) else f" ± {stderr:.3f}" if 5e-4 <= stderr < 1000 else f" ± {stderr:.1g}"
    return f"<span>{number(row[criterion])}{spread}</span>"


def name(results: Results, row: Any) -> str:
    dot = f'<i class="dot" style="background:{labels.color(row["learner"])}"></i>'
    return f"<span>{dot}{escape(labels.series(results, row))}</span>"
