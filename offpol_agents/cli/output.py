"""Print numbers and plain-text tables for the commands."""

from collections.abc import Iterable, Sequence

from offpol_agents.evaluation.report.text import align_columns


def number(value: float, typical: float = 1.0) -> str:
    """Format a number with six decimals, or in scientific notation if it is huge or `typical` values are tiny."""
    return f"{value:.6f}" if abs(value) < 1e6 and not 0 < typical < 1e-3 else f"{value:.3e}"


def print_table(rows: Iterable[Sequence[str]]) -> None:
    """Print rows of cells in aligned columns, indented by two spaces."""
    for line in align_columns(rows):
        print(f"  {line}")
